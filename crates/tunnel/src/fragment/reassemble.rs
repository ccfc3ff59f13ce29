use std::time::{Duration, Instant};

use ramson_base::{Now, OrderedMap, Share};
use ramson_i2np::MessageId;
use ramson_structures::{Error, Reader};

use super::{CHECKSUM_LEN, Delivery, FOLLOW_ON, FRAGMENTED, IV_LEN, MAX_MESSAGE_LEN, checksum};
use crate::layer::Data;

const TIMEOUT: Duration = Duration::from_secs(30);
/// What one tunnel's unfinished messages may take. Past it, the oldest go.
const MAX_HELD: usize = 512 << 10;
/// Counted for each fragment, so that tiny ones cannot exceed the cap through bookkeeping.
const FRAGMENT_COST: usize = 160;

/// An endpoint's half: collects fragments, which may come in any order or more than once.
pub struct Reassembler {
    partial: OrderedMap<MessageId, Partial>,
    held: usize,
    share: Share,
}

struct Partial {
    delivery: Option<Delivery>,
    last: Option<u8>,
    /// Sorted by number.
    fragments: Vec<(u8, Box<[u8]>)>,
    cost: usize,
    end: Instant,
}

struct Fragment<'a> {
    id: MessageId,
    number: u8,
    is_last: bool,
    delivery: Option<Delivery>,
    bytes: &'a [u8],
}

impl Reassembler {
    pub fn new(share: Share) -> Self {
        Self { partial: OrderedMap::default(), held: 0, share }
    }

    /// Reads a tunnel message that has no layers left, and delivers each message it completes.
    pub fn receive(
        &mut self,
        data: &Data,
        now: Now,
        mut deliver: impl FnMut(Delivery, &[u8]),
    ) -> Result<(), Error> {
        let (iv, rest) = data.split_at(IV_LEN);
        let (sum, rest) = rest.split_at(CHECKSUM_LEN);
        let zero =
            rest.iter().position(|byte| *byte == 0).ok_or(Error::Invalid("tunnel padding"))?;
        let fragments = &rest[zero + 1..];
        if checksum(fragments, iv) != sum {
            return Err(Error::Invalid("tunnel checksum"));
        }
        self.expire(now);

        let mut reader = Reader::new(fragments);
        while !reader.is_empty() {
            let flags: u8 = reader.read()?;
            let (number, is_last, delivery) = match flags & FOLLOW_ON {
                0 => (0, false, Some(Delivery::read(flags, &mut reader)?)),
                _ => ((flags & !FOLLOW_ON) >> 1, flags & 1 != 0, None),
            };
            match delivery {
                Some(delivery) if flags & FRAGMENTED == 0 => {
                    deliver(delivery, reader.prefixed::<u16>()?)
                }
                None if number == 0 => return Err(Error::Invalid("fragment number")),
                _ => {
                    let fragment = Fragment {
                        id: reader.read()?,
                        number,
                        is_last,
                        delivery,
                        bytes: reader.prefixed::<u16>()?,
                    };
                    if let Some((delivery, message)) = self.add(&fragment, now) {
                        deliver(delivery, &message);
                    }
                }
            }
        }
        Ok(())
    }

    pub fn expire(&mut self, now: Now) {
        while self.partial.front().is_some_and(|(_, partial)| now.has_reached(partial.end)) {
            self.drop_oldest();
        }
        if self.partial.is_empty() {
            self.share.trim(0);
        }
    }

    fn add(&mut self, fragment: &Fragment<'_>, now: Now) -> Option<(Delivery, Vec<u8>)> {
        let cost = FRAGMENT_COST + fragment.bytes.len();
        while self.held + cost > MAX_HELD || !self.share.cover(self.held + cost) {
            self.drop_oldest()?;
        }
        if !self.partial.contains_key(&fragment.id) {
            let partial = Partial {
                delivery: None,
                last: None,
                fragments: Vec::new(),
                cost: 0,
                end: now.after(TIMEOUT),
            };
            self.partial.insert(fragment.id, partial);
        }
        let partial = &mut self.partial[&fragment.id];
        let place = partial
            .fragments
            .binary_search_by_key(&fragment.number, |(number, _)| *number)
            .err()?;
        partial.fragments.insert(place, (fragment.number, fragment.bytes.into()));
        partial.delivery = partial.delivery.or(fragment.delivery);
        partial.last = partial.last.or(fragment.is_last.then_some(fragment.number));
        partial.cost += cost;
        self.held += cost;

        let last = partial.last?;
        partial.fragments.get(usize::from(last)).filter(|(number, _)| *number == last)?;
        let whole = self.partial.remove(&fragment.id)?;
        self.held -= whole.cost;
        let mut message = Vec::with_capacity(whole.cost);
        whole.fragments[..=last.into()]
            .iter()
            .for_each(|(_, bytes)| message.extend_from_slice(bytes));
        (message.len() <= MAX_MESSAGE_LEN).then_some((whole.delivery?, message))
    }

    fn drop_oldest(&mut self) -> Option<()> {
        self.held -= self.partial.pop_front()?.1.cost;
        self.share.trim(self.held);
        Some(())
    }
}
