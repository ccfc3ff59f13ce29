//! The datagrams that stand for UDP packets.

use std::net::SocketAddr;
use std::time::Duration;
use std::vec;

use ramson_datagram::{Kind, Receiver, Sender, Sending, Source};
use ramson_destination::{Binding, Error, Inbox, Incoming, LocalDestination, Port, Ports};
use ramson_structures::DestHash;
use tokio::net::UdpSocket;

/// How long a flow lasts without a datagram either way.
pub(crate) const FLOW_TIMEOUT: Duration = Duration::from_secs(120);

/// Takes every datagram whose sender is proven: by its signature, or for the raw ones that i2pd
/// sends in between, by its garlic session.
pub(crate) struct Mailbox {
    signed: [Receiver; 2],
    raw: Inbox,
    batch: vec::IntoIter<Incoming>,
    _raw_port: Port,
}

pub(crate) struct Outbox {
    senders: [Sender; 2],
    /// An offline key cannot sign Datagram1.
    offline: bool,
}

pub(crate) struct Arrival {
    pub(crate) from: DestHash,
    pub(crate) kind: Kind,
    pub(crate) ports: Ports,
    pub(crate) data: Vec<u8>,
}

impl Mailbox {
    pub(crate) fn bind(destination: &LocalDestination, port: u16) -> Result<(Outbox, Self), Error> {
        let binding = |kind: Kind| Binding { protocol: Some(kind.protocol()), port };
        let [first, second] = [Kind::Datagram1, Kind::Datagram2].map(|kind| {
            ramson_datagram::bind(destination, kind, binding(kind)).map_err(|error| match error {
                ramson_datagram::Error::Destination(error) => error,
                _ => Error::Closed,
            })
        });
        let (first, second, (raw_port, raw)) =
            (first?, second?, destination.bind(binding(Kind::Raw))?);
        let offline = destination.keys()?.offline().is_some();
        let batch = Vec::new().into_iter();
        Ok((
            Outbox { senders: [first.0, second.0], offline },
            Self { signed: [first.1, second.1], raw, batch, _raw_port: raw_port },
        ))
    }

    /// `None` once the destination has stopped. Cancelling the wait loses nothing.
    pub(crate) async fn recv(&mut self) -> Option<Arrival> {
        loop {
            for Incoming { packed, sender } in &mut self.batch {
                if let (Some(from), Ok(payload)) = (sender, packed.unpack()) {
                    let (ports, data) = (payload.ports, payload.data);
                    return Some(Arrival { from, kind: Kind::Raw, ports, data });
                }
            }
            let [first, second] = &mut self.signed;
            let (kind, datagram) = tokio::select! {
                datagram = first.recv() => (Kind::Datagram1, datagram?),
                datagram = second.recv() => (Kind::Datagram2, datagram?),
                batch = self.raw.recv() => {
                    self.batch = batch?.into_iter();
                    continue;
                }
            };
            if let Source::Proven(from) = datagram.source {
                let (ports, data) = (datagram.ports, datagram.data);
                return Some(Arrival { from: from.hash(), kind, ports, data });
            }
        }
    }
}

impl Outbox {
    /// Sends Datagram2 to a peer that `speaks` it. One that is too large is lost, as any may be.
    pub(crate) async fn send(&self, speaks: Kind, to: DestHash, ports: Ports, data: &[u8]) {
        let sender = &self.senders[usize::from(self.offline || speaks == Kind::Datagram2)];
        let _ = sender.send(to, data, Sending { ports, ..Sending::default() }).await;
    }
}

/// The next packet. No buffer is held meanwhile, so that quiet flows cost little.
pub(crate) async fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    loop {
        if socket.readable().await.is_err() {
            // The runtime is shutting down.
            return std::future::pending().await;
        }
        let mut data = Vec::with_capacity(1 << 16);
        // An error reports that an earlier packet found nobody listening.
        if let Ok((_, from)) = socket.try_recv_buf_from(&mut data) {
            return (data, from);
        }
    }
}
