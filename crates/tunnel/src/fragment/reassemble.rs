use std::cell::Cell;
use std::time::{Duration, Instant};

use ramson_base::{Now, OrderedMap, Share};
use ramson_i2np::MessageId;
use ramson_structures::{Error, Reader};

use super::{Delivery, FOLLOW_ON, FRAGMENTED, Fragments, MAX_MESSAGE_LEN};

const TIMEOUT: Duration = Duration::from_secs(30);
/// What one tunnel's unfinished messages may take. Past it, the oldest go.
const MAX_HELD: usize = 512 << 10;
/// The same once half the budget is spent, so that a few tunnels cannot take all of it.
const MODEST_HELD: usize = 16 << 10;
/// Room for two fragments, as a full streaming packet has. It is counted for each message.
const SPARE_LEN: usize = 2048;
/// Counted for each fragment, so that tiny ones cannot exceed the cap through bookkeeping.
const FRAGMENT_COST: usize = 160;

thread_local! {
    /// The buffer of the last message that was whole, for the next.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// An endpoint's half: collects fragments, which may come in any order or more than once.
pub struct Reassembler {
    partial: OrderedMap<MessageId, Partial>,
    held: usize,
    share: Share,
}

struct Partial {
    delivery: Option<Delivery>,
    last: Option<u8>,
    /// The fragments from the first up to `next`, joined.
    joined: Vec<u8>,
    next: u8,
    /// Those that came before their turn, highest number first.
    early: Vec<(u8, Box<[u8]>)>,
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

    /// Takes what a tunnel message held, and delivers each message that it completes.
    pub fn receive(
        &mut self,
        Fragments(fragments): Fragments<'_>,
        now: Now,
        mut deliver: impl FnMut(Delivery, &[u8]),
    ) -> Result<(), Error> {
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
                        if message.capacity() <= SPARE_LEN {
                            SPARE.set(message);
                        }
                    }
                }
            }
        }
        // A share that an idle tunnel kept would be lost to all others.
        self.share.trim(self.held);
        Ok(())
    }

    pub fn expire(&mut self, now: Now) {
        while self.partial.front().is_some_and(|(_, partial)| now.has_reached(partial.end)) {
            self.drop_oldest();
        }
    }

    fn add(&mut self, fragment: &Fragment<'_>, now: Now) -> Option<(Delivery, Vec<u8>)> {
        let cost = FRAGMENT_COST + fragment.bytes.len();
        let most = SPARE_LEN + cost;
        let is_too_much =
            |held, share: &Share| held > MODEST_HELD && (held > MAX_HELD || share.is_scarce());
        while is_too_much(self.held + most, &self.share) || !self.share.cover(self.held + most) {
            self.drop_oldest()?;
        }
        if !self.partial.contains_key(&fragment.id) {
            let mut joined = SPARE.take();
            joined.clear();
            joined.reserve_exact(SPARE_LEN);
            let (delivery, last, end) = (None, None, now.after(TIMEOUT));
            let partial = Partial {
                delivery,
                last,
                joined,
                next: 0,
                early: Vec::new(),
                cost: SPARE_LEN,
                end,
            };
            self.partial.insert(fragment.id, partial);
            self.held += SPARE_LEN;
        }
        let partial = &mut self.partial[&fragment.id];
        partial.add(fragment)?;
        partial.cost += cost;
        self.held += cost;

        partial.last.filter(|last| *last < partial.next)?;
        let whole = self.partial.remove(&fragment.id)?;
        self.held -= whole.cost;
        (whole.joined.len() <= MAX_MESSAGE_LEN).then_some((whole.delivery?, whole.joined))
    }

    fn drop_oldest(&mut self) -> Option<()> {
        self.held -= self.partial.pop_front()?.1.cost;
        self.share.trim(self.held);
        Some(())
    }
}

impl Partial {
    /// `None` for a repeat.
    fn add(&mut self, fragment: &Fragment<'_>) -> Option<()> {
        let Fragment { number, is_last, delivery, bytes, .. } = *fragment;
        let place = self.early.binary_search_by(|(other, _)| number.cmp(other)).err();
        let place = place.filter(|_| number >= self.next)?;
        self.delivery = self.delivery.or(delivery);
        self.last = self.last.or(is_last.then_some(number));
        if number > self.next {
            self.early.insert(place, (number, bytes.into()));
            return Some(());
        }
        self.joined.extend_from_slice(bytes);
        self.next += 1;
        while self.last.is_none_or(|last| self.next <= last)
            && let Some((_, bytes)) = self.early.pop_if(|(number, _)| *number == self.next)
        {
            self.joined.extend_from_slice(&bytes);
            self.next += 1;
        }
        Some(())
    }
}
