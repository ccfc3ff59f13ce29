//! What has been sent and not acknowledged, and what must be sent again.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use ramson_base::{Now, Share};

use super::congestion::Congestion;
use super::mtu::Search;
use super::{Buffers, ping};
use crate::Mtu;
use crate::header::MAX_PACKET;

/// A packet is lost once one this many numbers later has arrived.
const REORDERING: u32 = 3;
const MAX_TRIES: u8 = 10;
/// A payload lost this often may be too large for the path.
const SUSPECT_TRIES: u8 = 5;
const MAX_TIMEOUT: Duration = Duration::from_secs(3);
/// So many packets may always be in flight. More draw on the budget of all sessions.
const FREE_PACKETS: usize = 16;
const MAX_PACKETS: usize = 1024;
/// New control blocks are dropped when this many payloads wait.
const MAX_WAITING: usize = 256;
/// So many may wait whatever the budget: enough for the largest RouterInfo and its block.
const FREE_WAITING: usize = 8;

/// Blocks that are to arrive. They are sent again as they are, which keeps fragments' bounds.
pub(super) struct Payload {
    pub(super) blocks: Vec<u8>,
    tries: u8,
    /// The size that this payload is sent to try.
    pub(super) probe: Option<Mtu>,
}

impl Payload {
    pub(super) fn new(blocks: Vec<u8>) -> Self {
        Self { blocks, tries: 0, probe: None }
    }

    /// One that is not sent again.
    pub(super) fn once(blocks: Vec<u8>, probe: Option<Mtu>) -> Self {
        Self { blocks, tries: MAX_TRIES, probe }
    }
}

struct Sent {
    number: u32,
    at: Instant,
    size: usize,
    /// Whether it asked for an acknowledgement at once.
    urgent: bool,
    payload: Payload,
}

pub(super) struct Flight {
    pub(super) congestion: Congestion,
    pub(super) mtu: Search,
    /// Control blocks and lost payloads. They go before new messages.
    pub(super) waiting: VecDeque<Payload>,
    sent: VecDeque<Sent>,
    bytes: usize,
    share: Share,
    highest_acked: Option<u32>,
    /// Time-outs since the last acknowledgement.
    timeouts: u32,
    /// Packets that may go whatever the window, to draw an acknowledgement.
    exempt: u8,
}

impl Flight {
    pub(super) fn new(congestion: Congestion, mtu: Search, share: Share) -> Self {
        Self {
            congestion,
            mtu,
            waiting: VecDeque::new(),
            sent: VecDeque::new(),
            bytes: 0,
            share,
            highest_acked: None,
            timeouts: 0,
            exempt: 0,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.waiting.is_empty()
    }

    pub(super) fn enqueue(&mut self, blocks: Vec<u8>) {
        let (waiting, all) = (self.waiting.len(), self.waiting.len() + self.sent.len());
        if waiting < FREE_WAITING
            || waiting < MAX_WAITING && self.share.cover(Self::charge(all + 1))
        {
            self.waiting.push_back(Payload::new(blocks));
        }
    }

    /// When another packet may go, or `None` if that takes an acknowledgement.
    pub(super) fn ready_at(&mut self, now: Now) -> Option<Instant> {
        if self.exempt > 0 {
            return Some(now.instant);
        }
        let room = self.bytes < self.congestion.window
            && self.sent.len() < MAX_PACKETS
            && self.share.cover(Self::charge(self.sent.len() + 1));
        room.then(|| self.congestion.ready_at())
    }

    /// Whether we will soon be waiting for the peer, who should then not wait itself.
    pub(super) fn is_nearly_full(&self) -> bool {
        3 * self.bytes >= 2 * self.congestion.window
    }

    pub(super) fn record(
        &mut self,
        number: u32,
        size: usize,
        urgent: bool,
        payload: Payload,
        now: Now,
    ) {
        self.exempt = self.exempt.saturating_sub(1);
        self.bytes += size;
        self.congestion.sent(size, now);
        self.sent.push_back(Sent { number, at: now.instant, size, urgent, payload });
    }

    pub(super) fn acknowledge(
        &mut self,
        ranges: impl Iterator<Item = RangeInclusive<u32>>,
        buffers: &mut Buffers,
        now: Now,
    ) {
        let in_flight = self.bytes;
        for range in ranges {
            let end = self.sent.partition_point(|sent| sent.number <= *range.end());
            if end == 0 {
                break;
            }
            let start = self.sent.partition_point(|sent| sent.number < *range.start());
            if start < end && Some(self.sent[end - 1].number) > self.highest_acked {
                self.congestion.measured(now.since(self.sent[end - 1].at), now);
            }
            self.highest_acked = self.highest_acked.max(Some(*range.end()));
            for Sent { at, size, payload, .. } in self.sent.drain(start..end) {
                self.bytes -= size;
                self.timeouts = 0;
                self.congestion.delivered(size, at, in_flight);
                if let Some(mtu) = payload.probe {
                    self.mtu.arrived(mtu);
                }
                buffers.give(payload.blocks);
            }
        }
    }

    /// Gives up on the packets whose time has come.
    pub(super) fn detect_loss(&mut self, now: Now) {
        while self.sent.front().is_some_and(|oldest| self.is_lost(oldest, now)) {
            if let Some(at) = self.lose_oldest() {
                self.congestion.lost(at, now);
            }
        }
        if self.timeout_at().is_some_and(|at| now.has_reached(at)) {
            self.timeouts += 1;
            self.lose_oldest();
            self.exempt = 1;
            if self.timeouts > 1 && !self.waiting.is_empty() {
                // Small enough for any path, and answered even by peers that would not
                // acknowledge the blocks that are waiting.
                self.waiting.push_front(Payload::once(ping(), None));
                self.exempt = 2;
            }
            if self.timeouts > 3 {
                self.congestion.collapse(now);
            }
        }
        self.share.trim(Self::charge(self.sent.len() + self.waiting.len()));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.sent.front().and_then(|oldest| self.overtaken_until(oldest)).or(self.timeout_at())
    }

    fn is_lost(&self, sent: &Sent, now: Now) -> bool {
        self.highest_acked >= Some(sent.number.saturating_add(REORDERING))
            || self.overtaken_until(sent).is_some_and(|at| now.has_reached(at))
    }

    /// If a later packet has arrived, when this one will count as lost.
    fn overtaken_until(&self, sent: &Sent) -> Option<Instant> {
        (self.highest_acked > Some(sent.number))
            .then(|| sent.at + self.congestion.reordering_limit())
    }

    fn timeout_at(&self) -> Option<Instant> {
        let newest = self.sent.back()?;
        let once = self.congestion.timeout(newest.urgent && self.timeouts == 0);
        let wait = (once * (1 << self.timeouts.min(8))).min(MAX_TIMEOUT.max(once));
        Some(newest.at + wait)
    }

    /// Returns when the packet was sent, unless its loss says nothing of congestion.
    fn lose_oldest(&mut self) -> Option<Instant> {
        let Sent { at, size, mut payload, .. } = self.sent.pop_front()?;
        self.bytes -= size;
        if payload.probe.is_some() {
            self.mtu.lost();
            return None;
        }
        payload.tries += 1;
        if payload.tries == SUSPECT_TRIES {
            self.mtu.restart();
        }
        if payload.tries < MAX_TRIES {
            self.waiting.push_back(payload);
        }
        Some(at)
    }

    fn charge(packets: usize) -> usize {
        packets.saturating_sub(FREE_PACKETS) * MAX_PACKET
    }
}

#[cfg(test)]
mod tests {
    use ramson_base::Budget;

    use super::*;

    #[test]
    fn blocks_that_wait_draw_on_the_budget() {
        for (memory, kept) in [(0, FREE_PACKETS), (1 << 20, MAX_WAITING)] {
            let (congestion, share) =
                (Congestion::new(None, Now::for_tests()), Budget::new(memory).share());
            let mut flight = Flight::new(congestion, Search::new(Mtu::MAX), share);
            (0..1000).for_each(|_| flight.enqueue(ping()));
            assert_eq!(flight.waiting.len(), kept);
        }
    }
}
