//! What one destination sends another, and the gzip framing that it travels in.

use ramson_i2np::gzip;
use ramson_structures::{DestHash, Error, Reader};

#[derive(Clone, PartialEq, Eq)]
pub struct Payload {
    pub protocol: Protocol,
    pub ports: Ports,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocol(pub u8);

impl Protocol {
    pub const STREAMING: Self = Self(6);
}

/// Zero stands for none in particular.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub from: u16,
    pub to: u16,
}

impl Ports {
    /// The ports of an answer.
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}

impl Payload {
    const MAX_LEN: usize = 64 << 10;

    /// Nothing is compressed: most traffic will not shrink, and the size of what does can give
    /// its content away.
    pub fn pack(&self) -> Packed {
        let Self { protocol, ports, .. } = *self;
        let ([a, b], [c, d]) = (ports.from.to_be_bytes(), ports.to.to_be_bytes());
        Packed { protocol, ports, bytes: gzip::store([a, b, c, d, 2, protocol.0], &self.data) }
    }
}

/// A payload in its gzip framing, whose header holds the ports and the protocol. I2CP clients
/// send and receive it in this form, so it passes through the router untouched.
#[derive(Clone, PartialEq, Eq)]
pub struct Packed {
    protocol: Protocol,
    ports: Ports,
    bytes: Vec<u8>,
}

impl Packed {
    /// What fits a tunnel's largest message, beside a LeaseSet or any handshake but ML-KEM-1024's.
    pub const MAX_LEN: usize = 61_000;

    /// Reads the header alone.
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes);
        let [0x1f, 0x8b, 8, _flags]: [u8; 4] = reader.read()? else {
            return Err(Error::Invalid("gzip data"));
        };
        let ports = Ports { from: reader.read()?, to: reader.read()? };
        let [_effort, protocol]: [u8; 2] = reader.read()?;
        Ok(Self { protocol: Protocol(protocol), ports, bytes: bytes.to_vec() })
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn ports(&self) -> Ports {
        self.ports
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn unpack(&self) -> Result<Payload, Error> {
        let (_, data) = gzip::decompress(&self.bytes, Payload::MAX_LEN)?;
        Ok(Payload { protocol: self.protocol, ports: self.ports, data })
    }

    /// What it costs to keep in a queue.
    pub fn weight(&self) -> usize {
        self.bytes.len() + 192
    }
}

/// A payload that has arrived.
#[derive(Clone, PartialEq, Eq)]
pub struct Incoming {
    pub packed: Packed,
    /// A destination whose LeaseSet lists the key that authenticated the garlic, if we know one.
    pub sender: Option<DestHash>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_and_protocol_ride_in_the_gzip_header() {
        let payload = Payload {
            protocol: Protocol::STREAMING,
            ports: Ports { from: 0x0102, to: 80 },
            data: vec![9],
        };
        let bytes = payload.pack().bytes;
        assert_eq!(bytes[..10], [0x1f, 0x8b, 8, 0, 1, 2, 0, 80, 2, 6]);
        assert!(Packed::new(&bytes).and_then(|packed| packed.unpack()) == Ok(payload));
        assert!(Packed::new(&bytes[..9]).is_err() && Packed::new(&bytes[1..]).is_err());
    }
}
