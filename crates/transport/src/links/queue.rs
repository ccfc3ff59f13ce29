//! What waits to be sent to one peer at one priority.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use ramson_base::{Budget, Now, Share};
use ramson_i2np::{Batch, MessageRef};

/// Others' messages may wait about this long: no more are kept than the link took in the last
/// such period.
const PERIOD: Duration = Duration::from_millis(500);
/// This much is kept even for a link that took nothing, which may only have been asleep.
const MIN_KEPT: usize = 32 << 10;

/// Messages in pieces, each of which a link takes whole, so that none is copied or moved.
#[derive(Default)]
pub(super) struct Queue {
    pieces: VecDeque<(Batch, Share)>,
    len: usize,
    /// The size of the last piece that was taken, and so the likely size of the next.
    usual: usize,
    /// When the period began, and what has been taken in it.
    period: Option<Instant>,
    taken: usize,
}

/// What a queue may hold.
#[derive(Clone, Copy)]
pub(super) struct Room<'a> {
    pub(super) total: usize,
    pub(super) piece: usize,
    pub(super) budget: &'a Budget,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    /// False if there was no room.
    pub(super) fn push(&mut self, message: MessageRef<'_>, room: Room<'_>) -> bool {
        let len = Batch::OVERHEAD + message.body.len();
        if self.len + len > room.total || message.body.len() > Batch::MAX_BODY {
            return false;
        }
        if self.pieces.back().is_none_or(|(last, _)| last.len() + len > room.piece) {
            let (size, mut share) =
                (if self.is_empty() { self.usual } else { room.piece }, room.budget.share());
            let size = size.min(room.piece).max(len);
            if !share.cover(size) {
                return false;
            }
            self.pieces.push_back((Batch::with_capacity(size), share));
        }
        let Some((last, share)) = self.pieces.back_mut() else { return false };
        let covered = share.cover(last.len() + len);
        if covered {
            last.push(message);
            self.len += len;
        }
        covered
    }

    pub(super) fn next_len(&self) -> Option<usize> {
        self.pieces.front().map(|(batch, _)| batch.len())
    }

    pub(super) fn pop(&mut self) -> Option<(Batch, Share)> {
        let (batch, share) = self.pieces.pop_front()?;
        (self.len, self.usual) = (self.len - batch.len(), batch.len());
        self.taken += batch.len();
        if self.is_empty() {
            self.period = None;
        }
        Some((batch, share))
    }

    /// Drops what would have to wait too long.
    pub(super) fn bound_delay(&mut self, room: Room<'_>, now: Now) {
        match self.period {
            Some(start) if now.since(start) < PERIOD => return,
            Some(_) => self.thin(self.taken.max(MIN_KEPT), room),
            None => {}
        }
        (self.period, self.taken) = (Some(now.instant), 0);
    }

    /// Keeps about `kept` bytes. The tunnels that have the most lose their oldest messages, so one
    /// that sends little loses nothing.
    fn thin(&mut self, kept: usize, room: Room<'_>) {
        if self.len <= kept {
            return;
        }
        let batches: Vec<_> = self.pieces.drain(..).map(|(batch, _)| batch).collect();
        let messages: Vec<_> = batches.iter().flat_map(Batch::iter).collect();
        // Both types of tunnel message start with the tunnel's ID.
        let mut newer = HashMap::new();
        let mut ranks: Vec<_> = (messages.iter().enumerate().rev())
            .map(|(index, message)| {
                let bytes = newer.entry(message.body.get(..4)).or_insert(0);
                *bytes += Batch::OVERHEAD + message.body.len();
                (*bytes, index)
            })
            .collect();
        ranks.sort_by_key(|(rank, _)| *rank);
        let mut total = 0;
        ranks.retain(|(_, index)| {
            total += Batch::OVERHEAD + messages[*index].body.len();
            total <= kept
        });
        ranks.sort_unstable_by_key(|(_, index)| *index);
        self.len = 0;
        for (_, index) in ranks {
            self.push(messages[index].view(), room);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ramson_i2np::{Header, Kind, Message, MessageId};

    use super::*;

    fn message(id: u32, body: &[u8]) -> MessageRef<'_> {
        Message { header: Header::new(Kind::TUNNEL_DATA, MessageId(id), Now::for_tests()), body }
    }

    #[test]
    fn a_greedy_tunnel_costs_a_modest_one_no_message_and_little_delay() {
        let (budget, mut queue, start) = (Budget::new(8 << 20), Queue::default(), Now::for_tests());
        let room = Room { total: 2 << 20, piece: 1040, budget: &budget };
        let mut modest = 0;
        // In each millisecond the link takes one message, and is offered three.
        for time in 0..20_000 {
            queue.bound_delay(room, start + Duration::from_millis(time.into()));
            for tunnel in [1, 1, if time % 10 == 0 && time < 18_000 { 2 } else { 1 }] {
                assert!(queue.push(message(time, &[tunnel; 1028]), room));
            }
            for message in queue.pop().unwrap().0.iter() {
                assert!(time - message.header.id.0 < 1500);
                modest += u32::from(message.body[0] == 2);
            }
        }
        assert_eq!(modest, 1800);
    }

    proptest! {
        #[test]
        fn messages_keep_their_order_and_the_books_balance(
            steps in prop::collection::vec((0..4_u8, 0..9000_usize, 0..300_u64), 0..200),
        ) {
            let (budget, mut queue, mut now) = (Budget::new(96 << 10), Queue::default(), Now::for_tests());
            let (room, mut out) = (Room { total: 64 << 10, piece: 8000, budget: &budget }, Vec::new());
            for (id, (tunnel, len, wait)) in (0..).zip(steps) {
                now = now + Duration::from_millis(wait);
                queue.bound_delay(room, now);
                queue.push(message(id, &vec![tunnel; len]), room);
                out.extend((tunnel == 0).then(|| queue.pop()).flatten().map(|(batch, _)| batch));
                prop_assert!(queue.len <= room.total);
            }
            out.extend(std::iter::from_fn(|| queue.pop()).map(|(batch, _)| batch));
            prop_assert!(out.iter().flat_map(Batch::iter).is_sorted_by_key(|message| message.header.id.0));
            prop_assert_eq!((queue.len, budget.remaining()), (0, 96 << 10));
        }
    }
}
