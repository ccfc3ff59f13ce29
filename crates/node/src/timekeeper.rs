//! Keeping the router's time usable when the machine's is wrong, or jumps.
//!
//! Whoever could move our clock could mark us, since our destinations put the time in their
//! messages. So it is corrected only while we have no tunnels, and only on the word of many
//! peers that we chose to dial.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ramson_base::{Clock, Now, OrderedMap, Signal};
use ramson_structures::address::subnet;
use ramson_transport::Links;
use tokio::sync::{mpsc, watch};
use tracing::warn;

/// The system has no portable event for a jump of its clock.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// Peers allow a minute, so less than this is left alone.
const TOLERANCE: i64 = 20;
const MIN_WITNESSES: usize = 5;
const MAX_WITNESSES: usize = 32;
const MEMORY: Duration = Duration::from_secs(600);

/// A peer's address, and how many seconds its clock is ahead of our corrected one.
pub(crate) type Sample = (IpAddr, i64);

pub(crate) struct Timekeeper {
    pub(crate) clock: Clock,
    pub(crate) links: Arc<Links>,
    pub(crate) connected: watch::Receiver<bool>,
    /// Raised when the time has changed.
    pub(crate) changed: Signal,
    /// On a private network, each address counts, and not each subnet.
    pub(crate) private: bool,
    /// What peers say of the machine's clock, whether or not we have acted on it.
    pub(crate) skew: Arc<AtomicI64>,
}

impl Timekeeper {
    pub(crate) async fn run(self, mut samples: mpsc::Receiver<Sample>) {
        let (mut witnesses, mut last) = (Witnesses::default(), self.clock.uncorrected());
        loop {
            let sample = tokio::time::timeout(CHECK_INTERVAL, samples.recv()).await;
            let now = self.clock.uncorrected();
            let step = now.wall.secs() as i64 - (last.wall + now.since(last.instant)).secs() as i64;
            last = now;
            if step.abs() > TOLERANCE {
                warn!("the system clock jumped by {step} s, or the machine slept; connecting anew");
                witnesses = Witnesses::default();
                // New handshakes will show whether the new time is right.
                self.links.drop_all();
                self.correct(0);
            } else if let Ok(sample) = sample {
                let Some((ip, seconds)) = sample else { return };
                witnesses.add(
                    if self.private { ip } else { subnet(ip) },
                    seconds + self.clock.correction(),
                    now,
                );
            }

            let verdict = witnesses.verdict(now);
            self.skew.store(verdict.unwrap_or(self.clock.correction()), Relaxed);
            let verdict = verdict.filter(|_| !*self.connected.borrow());
            if let Some(skew) =
                verdict.filter(|skew| (skew - self.clock.correction()).abs() > TOLERANCE)
            {
                warn!(
                    "peers' clocks are {skew} s ahead of the system clock; using their time, but please set the clock"
                );
                self.correct(skew);
            }
        }
    }

    fn correct(&self, seconds: i64) {
        self.clock.set_correction(seconds);
        self.changed.raise();
    }
}

/// How far ahead of the machine's clock each peer's is, oldest word first.
#[derive(Default)]
struct Witnesses(OrderedMap<IpAddr, (Instant, i64)>);

impl Witnesses {
    fn add(&mut self, who: IpAddr, seconds: i64, now: Now) {
        self.0.insert(who, (now.instant, seconds));
        if self.0.len() > MAX_WITNESSES {
            self.0.pop_front();
        }
    }

    /// The median, if enough peers and two thirds of all are near it.
    fn verdict(&self, now: Now) -> Option<i64> {
        let mut skews: Vec<_> = self
            .0
            .values()
            .filter(|(at, _)| now.since(*at) < MEMORY)
            .map(|(_, skew)| *skew)
            .collect();
        skews.sort_unstable();
        let median = *skews.get(skews.len() / 2)?;
        let agreeing = skews.iter().filter(|skew| (*skew - median).abs() <= TOLERANCE).count();
        (agreeing >= MIN_WITNESSES && 3 * agreeing >= 2 * skews.len()).then_some(median)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_many_peers_who_agree_and_each_counts_once() {
        let (mut witnesses, now, far) = (Witnesses::default(), Now::for_tests(), 16 * 3600);
        let mut hear = |peers: std::ops::Range<u32>, skew| {
            peers.for_each(|peer| witnesses.add(IpAddr::V4(peer.into()), skew, now));
            witnesses.verdict(now)
        };
        assert!((0..100).all(|_| hear(0..1, far).is_none()));
        assert_eq!(hear(1..5, 3600), None);
        assert_eq!(hear(5..6, 3601), Some(3600));
        assert_eq!(hear(6..11, far), None);
    }
}
