//! Telling the network that we are busy, so that creators choose other hops.

use std::time::{Duration, Instant};

use ramson_base::Now;
use ramson_structures::Congestion;

/// A cap stands at least this long. One that followed the load closely would let anyone watch it.
const HOLD: Duration = Duration::from_secs(180);

#[derive(Default)]
pub(crate) struct Gauge {
    level: Congestion,
    /// When the load last called for this level.
    confirmed: Option<Instant>,
}

impl Gauge {
    /// Takes how much of the transit limit and of the bandwidth limit is in use, from 0 to 1.
    pub(crate) fn update(&mut self, tunnels: f64, bandwidth: f64, now: Now) -> Congestion {
        let level = match (tunnels, bandwidth) {
            (0.95.., _) => Congestion::High,
            (0.75.., _) | (_, 0.9..) => Congestion::Medium,
            _ => Congestion::None,
        };
        if level >= self.level || self.confirmed.is_none_or(|at| now.since(at) >= HOLD) {
            *self = Self { level, confirmed: Some(now.instant) };
        }
        self.level
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_rises_at_once_and_falls_late() {
        let (mut gauge, start) = (Gauge::default(), Now::for_tests());
        let loads = [
            (0, 0.1, 0.1),
            (10, 0.1, 1.0),
            (20, 1.0, 0.0),
            (190, 0.0, 0.0),
            (200, 0.8, 0.0),
            (380, 0.0, 0.0),
        ];
        let levels = loads.map(|(time, tunnels, bandwidth)| {
            gauge.update(tunnels, bandwidth, start + Duration::from_secs(time))
        });
        use Congestion::*;
        assert_eq!(levels, [None, Medium, High, High, Medium, None]);
    }
}
