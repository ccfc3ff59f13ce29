//! How much may be in flight, and how fast it may leave.
//!
//! The window grows as in TCP, until a queue is building. It shrinks only for loss that looks like
//! congestion: loss with such a queue, or heavy loss. Shrinking for every loss would leave a few
//! packets per round trip on a path that drops one in twenty.

use std::time::{Duration, Instant};

use ramson_base::Now;

const PACKET: usize = 1440;
const MIN_WINDOW: usize = 4 * PACKET;
const FIRST_WINDOW: usize = 16 * PACKET;
const MAX_WINDOW: usize = 512 * PACKET;

const FIRST_ROUND_TRIP: Duration = Duration::from_millis(333);
/// Delay below this is the noise of scheduling, not a queue.
const JITTER: Duration = Duration::from_millis(5);
const ACK_DELAY: Duration = Duration::from_millis(40);
/// The least round trip is forgotten after this, since routes change.
const FLOOR_LIFETIME: Duration = Duration::from_secs(30);
/// The share of packets lost that counts as congestion even with no queue, as at a policer.
const HEAVY_LOSS: f32 = 0.125;
const LIGHT_LOSS: f32 = 0.005;
const LOSS_MEMORY: f32 = 128.0;
/// Pacing lets this much go at once, or what falls due in a timer's tick if that is more.
const BURST: usize = 16 * PACKET;
const TICK: Duration = Duration::from_millis(2);

pub(super) struct Congestion {
    pub(super) window: usize,
    slow_start: bool,
    /// Packets sent before this do not speak of the present window.
    shrunk_at: Option<Instant>,
    loss: f32,
    smoothed: Duration,
    variation: Duration,
    latest: Duration,
    floor: Option<(Duration, Instant)>,
    /// When all that was sent would have left at the paced rate.
    paced_to: Instant,
}

impl Congestion {
    pub(super) fn new(round_trip: Option<Duration>, now: Now) -> Self {
        let smoothed = round_trip.unwrap_or(FIRST_ROUND_TRIP);
        Self {
            window: FIRST_WINDOW,
            slow_start: true,
            shrunk_at: None,
            loss: 0.0,
            smoothed,
            variation: smoothed / 2,
            latest: smoothed,
            floor: round_trip.map(|floor| (floor, now.instant)),
            paced_to: now.instant,
        }
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.smoothed
    }

    /// How long a packet may trail a later one before it counts as lost.
    pub(super) fn reordering_limit(&self) -> Duration {
        (self.smoothed.max(self.latest) * 9 / 8).max(TICK)
    }

    /// How long an acknowledgement may take. Peers delay one that is not `urgent`.
    pub(super) fn timeout(&self, urgent: bool) -> Duration {
        let delay = if urgent { JITTER } else { (self.smoothed / 6).max(ACK_DELAY) };
        self.smoothed + 4 * self.variation + delay
    }

    pub(super) fn is_lossy(&self) -> bool {
        self.loss > LIGHT_LOSS
    }

    pub(super) fn measured(&mut self, sample: Duration, now: Now) {
        match self.floor {
            None => (self.smoothed, self.variation) = (sample, sample / 2),
            Some(_) => {
                self.variation = (3 * self.variation + self.smoothed.abs_diff(sample)) / 4;
                self.smoothed = (7 * self.smoothed + sample) / 8;
            }
        }
        self.latest = sample;
        if self.floor.is_none_or(|(floor, at)| sample <= floor || now.since(at) > FLOOR_LIFETIME) {
            self.floor = Some((sample, now.instant));
        }
    }

    /// A packet has arrived. `in_flight` is what was in flight until its acknowledgement came.
    pub(super) fn delivered(&mut self, size: usize, sent: Instant, in_flight: usize) {
        self.loss -= self.loss / LOSS_MEMORY;
        // A window that is not being used has not been shown to be too small.
        if 2 * in_flight >= self.window && self.is_current(sent) {
            // To double it now would overflow the queue, and each repeat reorders a tunnel.
            self.slow_start &= !self.is_queueing();
            let growth = if self.slow_start { size } else { (PACKET * size).div_ceil(self.window) };
            self.window = (self.window + growth).min(MAX_WINDOW);
        }
    }

    pub(super) fn lost(&mut self, sent: Instant, now: Now) {
        self.loss += (1.0 - self.loss) / LOSS_MEMORY;
        if (self.is_queueing() || self.loss > HEAVY_LOSS) && self.is_current(sent) {
            self.window = (self.window * 7 / 10).max(MIN_WINDOW);
            (self.slow_start, self.shrunk_at) = (false, Some(now.instant));
        }
    }

    /// The path has been silent for several time-outs.
    pub(super) fn collapse(&mut self, now: Now) {
        (self.window, self.slow_start, self.shrunk_at) = (MIN_WINDOW, true, Some(now.instant));
    }

    pub(super) fn sent(&mut self, size: usize, now: Now) {
        self.paced_to = self.paced_to.max(now.instant) + self.time_for(size);
    }

    /// When pacing lets the next packet go.
    pub(super) fn ready_at(&self) -> Instant {
        self.paced_to.checked_sub(self.time_for(BURST).max(TICK)).unwrap_or(self.paced_to)
    }

    /// A little faster than a window each round trip, so that the window stays the limit.
    fn time_for(&self, bytes: usize) -> Duration {
        let per_round_trip = if self.slow_start { 2 * self.window } else { self.window * 5 / 4 };
        self.smoothed * bytes as u32 / per_round_trip as u32
    }

    fn is_queueing(&self) -> bool {
        self.floor.is_some_and(|(floor, _)| self.latest.min(self.smoothed) > floor * 5 / 4 + JITTER)
    }

    fn is_current(&self, sent: Instant) -> bool {
        self.shrunk_at.is_none_or(|at| sent > at)
    }
}
