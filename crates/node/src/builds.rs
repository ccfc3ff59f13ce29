//! The task that answers other routers' build requests. It has its own queue, so that a flood
//! of them holds up nothing else.

use std::sync::Arc;

use ramson_base::sleep_until;
use ramson_i2np::Message;
use ramson_structures::RouterHash;
use ramson_transport::Priority;
use ramson_tunnel::transit::{Limits, Transit};
use tokio::sync::mpsc;
use tracing::debug;

use crate::{Panel, Terms, TransitLoad};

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
    loop {
        *panel.transit.lock() =
            TransitLoad { tunnels: transit.count(), last_ends: transit.last_end() };
        tokio::select! {
            biased;
            () = sleep_until(transit.deadline()) => transit.expire(clock.now()),
            request = queue.recv() => {
                let Some((from, message)) = request else { return };
                let now = clock.now();
                transit.set_limits(limits(panel.terms()));
                match transit.request(from, &message, &links.for_others(Priority::Service, now), now) {
                    Ok(()) => debug!(kind = ?message.header.kind, "answered a build request"),
                    Err(error) => debug!(%error, "dropped a build request"),
                }
            }
        }
    }
}
