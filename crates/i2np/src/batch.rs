use ramson_structures::{Read, Reader, RouterHash, block};

use crate::{Header, Message, MessageMut, MessageRef};

/// Messages packed end to end in one buffer, so that queueing one allocates nothing.
///
/// Each is laid out as the I2NP block of both transports.
#[derive(Default)]
pub struct Batch(Vec<u8>);

impl Batch {
    /// The block type of an I2NP message.
    pub const BLOCK: u8 = 3;
    /// What a message takes beyond its body.
    pub const OVERHEAD: usize = block::HEADER_LEN + Header::SHORT_LEN;
    /// The largest body that an NTCP2 frame holds.
    pub const MAX_BODY: usize = 65_519 - Self::OVERHEAD;

    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.0.reserve(bytes);
    }

    /// Appends a message, unless no transport could carry it.
    pub fn push(&mut self, message: MessageRef<'_>) {
        if message.body.len() <= Self::MAX_BODY {
            block::put(&mut self.0, Self::BLOCK, |out| message.write_short(out));
        }
    }

    /// The size in bytes.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The blocks, end to end.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Each message as a whole block, ready to go in a frame.
    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let len = u16::parse(rest.get(1..block::HEADER_LEN)?).ok()?;
            rest.split_off(..block::HEADER_LEN + usize::from(len))
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = MessageRef<'_>> {
        self.blocks().filter_map(|block| {
            let mut reader = Reader::new(&block[block::HEADER_LEN..]);
            Some(Message { header: reader.read().ok()?, body: reader.rest() })
        })
    }

    /// Its messages, as having come from a peer.
    pub fn arrival(&mut self, from: RouterHash) -> Arrival<'_> {
        let mut messages = Vec::with_capacity(Self::likely_count(self.len()));
        messages.extend(self.iter_mut());
        Arrival::new(from, messages)
    }

    /// Room for the messages in so many bytes, if most of them are tunnel messages.
    pub fn likely_count(len: usize) -> usize {
        len / 1024 + 1
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = MessageMut<'_>> {
        block::split(&mut self.0).filter_map(|block| Message::from_short(block.ok()?.1).ok())
    }
}

impl<'a> FromIterator<MessageRef<'a>> for Batch {
    fn from_iter<I: IntoIterator<Item = MessageRef<'a>>>(messages: I) -> Self {
        let mut batch = Self::default();
        batch.extend(messages);
        batch
    }
}

impl<'a> Extend<MessageRef<'a>> for Batch {
    fn extend<I: IntoIterator<Item = MessageRef<'a>>>(&mut self, messages: I) {
        messages.into_iter().for_each(|message| self.push(message));
    }
}

/// Messages that have come together from one peer, still in the buffer that they came in.
pub struct Arrival<'a> {
    pub from: RouterHash,
    pub messages: Vec<MessageMut<'a>>,
    /// Set by whoever takes them, if any was for one of our own tunnels.
    pub own: bool,
}

impl<'a> Arrival<'a> {
    pub fn new(from: RouterHash, messages: Vec<MessageMut<'a>>) -> Self {
        Self { from, messages, own: false }
    }
}

#[cfg(test)]
mod tests {
    use ramson_base::Now;

    use super::*;
    use crate::{Kind, MessageId};

    #[test]
    fn messages_come_out_as_they_went_in_unless_too_large() {
        let header = Header::new(Kind::DATA, MessageId(1), Now::for_tests());
        let sizes = [0, Batch::MAX_BODY + 1, Batch::MAX_BODY, 7];
        let messages = sizes.map(|len| Message { header, body: vec![len as u8; len] });
        let mut batch: Batch = messages.iter().map(Message::view).collect();
        let expected = [0, 2, 3].map(|index| messages[index].clone());
        assert!(batch.iter().map(|message| message.to_vec()).eq(expected.clone()));
        assert!(batch.iter_mut().map(|message| message.to_vec()).eq(expected));
    }
}
