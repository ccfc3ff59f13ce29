//! The task that answers other routers' build requests. It has its own queue, so that a flood
//! of them holds up nothing else.

use std::sync::Arc;
use std::time::Duration;

use ramson_base::{Now, earliest, sleep_until};
use ramson_i2np::Message;
use ramson_structures::RouterHash;
use ramson_transport::Priority;
use ramson_tunnel::transit::{Limits, Transit};
use tokio::sync::mpsc;
use tracing::debug;

use crate::congestion::Gauge;
use crate::{Panel, Terms, TransitLoad};

const REVIEW: Duration = Duration::from_secs(15);

pub(crate) fn limits(terms: Terms) -> Limits {
    Limits {
        tunnels: terms.transit_room(),
        kilobytes_per_second: terms.class.kilobytes_per_second(),
    }
}

pub(crate) async fn run(
    mut transit: Transit,
    mut queue: mpsc::Receiver<(RouterHash, Message)>,
    panel: Arc<Panel>,
) {
    let Panel { links, clock, .. } = &*panel;
    let mut reviews = Reviews { gauge: Gauge::default(), last: clock.now(), sent: 0 };
    loop {
        *panel.transit.lock() =
            TransitLoad { tunnels: transit.count(), last_ends: transit.last_end() };
        tokio::select! {
            biased;
            () = sleep_until(earliest([transit.deadline(), Some(reviews.last.after(REVIEW))])) => {
                transit.expire(clock.now());
                reviews.poll(&mut transit, &panel, clock.now());
            }
            request = queue.recv() => {
                let Some((from, message)) = request else { return };
                let now = clock.now();
                transit.set_limits(limits(panel.terms()));
                match transit.request(from, &message, &links.for_others(Priority::Service, now), now) {
                    Ok(()) => debug!(kind = ?message.header.kind, "answered a build request"),
                    Err(error) => debug!(%error, "dropped a build request"),
                }
                // Each costs a key agreement, and links should not wait for a queue of those.
                tokio::task::yield_now().await;
            }
        }
    }
}

struct Reviews {
    gauge: Gauge,
    last: Now,
    /// The transit bytes that had been sent then.
    sent: u64,
}

impl Reviews {
    fn poll(&mut self, transit: &mut Transit, panel: &Panel, now: Now) {
        let elapsed = now.since(self.last.instant);
        if elapsed < REVIEW {
            return;
        }
        // Only others' traffic counts, or the cap would show when our own users are active.
        let (terms, sent) = (panel.terms(), panel.links.bandwidth.outbound.transit_total());
        let rate = (sent - self.sent) as f64 / elapsed.as_secs_f64();
        let bandwidth = terms.limit.map_or(0.0, |limit| rate / limit.for_transit().max(1) as f64);
        let tunnels = transit.count() as f64 / terms.transit_limit.max(1) as f64;
        panel.set_congestion(self.gauge.update(tunnels, bandwidth, now));
        transit.expire_fragments(now);
        if tunnels >= 0.5 {
            transit.drop_unused(now);
        }
        (self.last, self.sent) = (now, sent);
    }
}
