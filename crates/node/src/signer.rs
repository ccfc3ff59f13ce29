//! Keeping our RouterInfo signed and current.

use std::time::Duration;

use ramson_base::{Clock, Rng, Signal, Timestamp};
use ramson_structures::{Caps, Congestion, Error, MappingBuf, NetId, RouterInfo, RouterKeys};
use tokio::sync::watch;
use tracing::error;

use crate::network::Presence;
use crate::{Settings, Terms};

/// Peers begin to refuse a RouterInfo at 54 minutes.
const RENEWAL: Duration = Duration::from_secs(28 * 60);

pub(crate) struct Signer {
    source: Source,
    info: watch::Sender<RouterInfo>,
    clock: Clock,
    rng: Rng,
}

struct Source {
    keys: RouterKeys,
    net_id: NetId,
    floodfill: bool,
    terms: watch::Receiver<Terms>,
    options: MappingBuf,
    presence: watch::Receiver<Presence>,
}

impl Signer {
    pub(crate) fn new(
        keys: RouterKeys,
        settings: &Settings,
        terms: watch::Receiver<Terms>,
        presence: watch::Receiver<Presence>,
        clock: Clock,
        rng: Rng,
    ) -> Result<Self, Error> {
        let Settings { net_id, floodfill, .. } = *settings;
        let options =
            settings.family.as_ref().map(|family| family.options(keys.hash())).unwrap_or_default();
        let mut source = Source { keys, net_id, floodfill, terms, options, presence };
        let info = watch::Sender::new(source.sign(clock.now().wall)?);
        Ok(Self { source, info, clock, rng })
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<RouterInfo> {
        self.info.subscribe()
    }

    pub(crate) async fn run(mut self, mut time_changed: Signal) {
        loop {
            tokio::select! {
                biased;
                Ok(()) = self.source.presence.changed() => {}
                Ok(()) = self.source.terms.changed() => {}
                () = time_changed.raised() => {}
                () = tokio::time::sleep(self.rng.jitter(RENEWAL)) => {}
            }
            let date = date_after(self.info.borrow().published(), self.clock.now().wall);
            match self.source.sign(date) {
                Ok(info) => drop(self.info.send_replace(info)),
                Err(error) => error!(%error, "could not sign our RouterInfo"),
            }
        }
    }
}

/// Peers keep the later of two, so those of one millisecond must still rise. A clock that has
/// stepped back is followed, since peers refuse dates in the future.
fn date_after(last: Timestamp, now: Timestamp) -> Timestamp {
    let is_crowded = now <= last && last < now + Duration::from_secs(1);
    if is_crowded { last + Duration::from_millis(1) } else { now }
}

impl Source {
    fn sign(&mut self, published: Timestamp) -> Result<RouterInfo, Error> {
        let Presence { addresses, reachable, hidden } = &*self.presence.borrow_and_update();
        // A floodfill that cannot be reached would be a hole in the database.
        let floodfill = self.floodfill && *reachable == Some(true);
        let terms = *self.terms.borrow_and_update();
        let congestion =
            if terms.transit_room() == 0 { Congestion::Rejecting } else { terms.congestion };
        let caps = Caps {
            bandwidth: terms.class,
            floodfill,
            hidden: *hidden,
            reachable: *reachable,
            congestion,
        };
        RouterInfo::sign_with(
            &self.keys,
            self.net_id,
            caps,
            addresses,
            published,
            self.options.clone(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_rise_within_a_millisecond_and_follow_a_clock_that_steps_back() {
        let now = Timestamp::from_secs(1000);
        assert_eq!(date_after(date_after(now, now), now), now + Duration::from_millis(2));
        assert_eq!(date_after(now + Duration::from_secs(3600), now), now);
    }
}
