//! The data phase: sealed frames of blocks, each behind a masked length.

use bytes::BufMut;
use ramson_base::{Now, Rng};
use ramson_crypto::aead::{Aead, TAG_LEN};
use ramson_crypto::noise::Noise;
use ramson_crypto::{Key, hkdf};
use ramson_i2np::{Batch, Message, MessageMut};
use ramson_structures::{Error as Format, Read, Reader, RouterInfo, block};
use rand::RngExt;
use siphasher::sip::SipHasher24;

use crate::Error;

pub(crate) const OPTIONS: u8 = 1;
pub(crate) const ROUTER_INFO: u8 = 2;
const TERMINATION: u8 = 4;

const MAX_PAYLOAD: usize = u16::MAX as usize - TAG_LEN;

/// Large enough for the AEAD's full speed. The receiver can use none of a frame until it has
/// all of it, so larger ones only add delay.
const FULL_FRAME: usize = 16 * 1024 + 512;
const MAX_PADDING: usize = 63;

/// An established session. The halves are independent.
pub struct Session {
    pub sealer: Sealer,
    pub opener: Opener,
}

impl Session {
    pub(crate) fn initiator(noise: &Noise, rng: &mut Rng) -> Self {
        let [forth, back] = Direction::both(noise);
        Self::new(forth, back, rng)
    }

    pub(crate) fn responder(noise: &Noise, rng: &mut Rng) -> Self {
        let [forth, back] = Direction::both(noise);
        Self::new(back, forth, rng)
    }

    fn new(out: Direction, into: Direction, rng: &mut Rng) -> Self {
        Self {
            sealer: Sealer { direction: out, rng: rng.fork() },
            opener: Opener { direction: into, next_len: None },
        }
    }
}

/// Why a session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub u8);

impl Reason {
    pub const NORMAL: Self = Self(0);
    pub const IDLE: Self = Self(2);
    pub const SHUTDOWN: Self = Self(3);
    pub const AEAD_FAILURE: Self = Self(4);
    pub const PAYLOAD_FORMAT: Self = Self(10);
}

/// Writes frames.
pub struct Sealer {
    direction: Direction,
    rng: Rng,
}

impl Sealer {
    /// Appends the messages to `out`, in as few frames as will hold them.
    pub fn messages(&mut self, batch: &Batch, out: &mut Vec<u8>) {
        out.reserve(batch.len() + batch.len() / 64 + 128);
        let mut blocks = batch.blocks().peekable();
        while let Some(first) = blocks.next() {
            self.frame(out, |out| {
                let limit = out.len() + FULL_FRAME;
                out.put_slice(first);
                while let Some(block) = blocks.next_if(|block| out.len() + block.len() <= limit) {
                    out.put_slice(block);
                }
            });
        }
    }

    /// Tells the peer our time and our current RouterInfo.
    pub fn greeting(&mut self, us: &RouterInfo, now: Now, out: &mut Vec<u8>) {
        self.frame(out, |out| {
            block::put(out, block::DATE_TIME, |out| out.put_u32(now.wall.rounded_secs()));
            put_router_info(out, us);
        });
    }

    pub fn termination(&mut self, reason: Reason, opener: &Opener, out: &mut Vec<u8>) {
        self.frame(out, |out| {
            block::put(out, TERMINATION, |out| {
                out.put_u64(opener.direction.frames);
                out.put_u8(reason.0);
            });
        });
    }

    pub(crate) fn frame(&mut self, out: &mut Vec<u8>, write_blocks: impl FnOnce(&mut Vec<u8>)) {
        out.put_u16(0);
        let start = out.len();
        write_blocks(out);
        if let Some(room) = MAX_PAYLOAD.checked_sub(out.len() - start + block::HEADER_LEN) {
            block::put_padding(out, self.rng.random_range(0..=room.min(MAX_PADDING)));
        }
        self.direction.aead.seal(self.direction.frames, &[], out, start);
        self.direction.frames += 1;
        let masked = (out.len() - start) as u16 ^ self.direction.next_mask();
        out[start - 2..start].copy_from_slice(&masked.to_be_bytes());
    }
}

pub(crate) fn put_router_info(out: &mut Vec<u8>, info: &RouterInfo) {
    block::put(out, ROUTER_INFO, |out| {
        out.put_u8(0);
        out.put_slice(info.as_bytes());
    });
}

/// Reads frames.
pub struct Opener {
    direction: Direction,
    /// The length of a frame that has not all arrived. A mask can be drawn only once.
    next_len: Option<usize>,
}

/// What some frames held. It borrows from the buffer that they were opened in.
#[derive(Default)]
pub struct Received<'a> {
    /// How many bytes were used. The rest must be offered again, with more behind them.
    pub consumed: usize,
    pub messages: Vec<MessageMut<'a>>,
    /// The last one sent, not yet verified.
    pub router_info: Option<&'a [u8]>,
    pub termination: Option<Reason>,
}

impl Opener {
    /// Decrypts, in place, every whole frame at the start of `buffer`. An error ends the session.
    pub fn open<'a>(&mut self, mut buffer: &'a mut [u8]) -> Result<Received<'a>, Error> {
        let messages = Vec::with_capacity(Batch::likely_count(buffer.len()));
        let mut received = Received { messages, ..Received::default() };
        while let (Some(masked), None) = (buffer.get(..2), received.termination) {
            let masked = u16::parse(masked)?;
            let len =
                *self.next_len.get_or_insert_with(|| (masked ^ self.direction.next_mask()).into());
            let Some(frame) = buffer.split_off_mut(..2 + len) else { break };
            let payload = self.direction.aead.open(self.direction.frames, &[], &mut frame[2..])?;
            self.direction.frames += 1;
            self.next_len = None;
            received.consumed += 2 + len;
            received.add(payload)?;
        }
        Ok(received)
    }
}

impl<'a> Received<'a> {
    fn add(&mut self, payload: &'a mut [u8]) -> Result<(), Format> {
        for block in block::split(payload) {
            match block? {
                (Batch::BLOCK, message) => self.messages.push(Message::from_short(message)?),
                (ROUTER_INFO, [_flags, info @ ..]) => self.router_info = Some(info),
                (TERMINATION, content) => {
                    let mut reader = Reader::new(content);
                    let _frames: u64 = reader.read()?;
                    self.termination = Some(Reason(reader.read()?));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

struct Direction {
    aead: Aead,
    frames: u64,
    /// SipHash's key, then its first IV.
    sip: Key,
    iv: [u8; 8],
}

impl Direction {
    /// Alice to Bob, and Bob to Alice.
    fn both(noise: &Noise) -> [Self; 2] {
        let [ask_master, _] = noise.chaining_key().derive("ask");
        let [sip_master, _] = hkdf(&ask_master, &[&noise.hash()[..], b"siphash"].concat(), "");
        let ([forth, back], [sip_forth, sip_back]) = (noise.split(), sip_master.derive(""));
        [(forth, sip_forth), (back, sip_back)].map(|(key, sip)| {
            let iv = sip.expose().as_chunks().0[2];
            Self { aead: Aead::new(&key), frames: 0, sip, iv }
        })
    }

    fn next_mask(&mut self) -> u16 {
        let hash = SipHasher24::new_with_key(&self.sip.expose().as_chunks().0[0]).hash(&self.iv);
        self.iv = hash.to_le_bytes();
        hash as u16
    }
}
