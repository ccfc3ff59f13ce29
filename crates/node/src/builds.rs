//! The task that answers other routers' build requests. It has its own queue, so that a flood
//! of them holds up nothing else.

use std::sync::Arc;

use ramson_base::{Clock, sleep_until};
use ramson_i2np::Message;
use ramson_structures::RouterHash;
use ramson_transport::{Links, Priority};
use ramson_tunnel::transit::Transit;
use tokio::sync::mpsc;
use tracing::debug;

pub(crate) async fn run(
    mut transit: Transit,
    mut queue: mpsc::Receiver<(RouterHash, Message)>,
    links: Arc<Links>,
    clock: Clock,
) {
    loop {
        tokio::select! {
            biased;
            () = sleep_until(transit.deadline()) => transit.expire(clock.now()),
            request = queue.recv() => {
                let Some((from, message)) = request else { return };
                let now = clock.now();
                match transit.request(from, &message, &links.for_others(Priority::Service, now), now) {
                    Ok(()) => debug!(kind = ?message.header.kind, "answered a build request"),
                    Err(error) => debug!(%error, "dropped a build request"),
                }
            }
        }
    }
}
