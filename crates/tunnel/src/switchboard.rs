use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;
use ramson_base::{Budget, Expiring, Now, Rng, Share};
use ramson_i2np::{Batch, Message, MessageId};
use ramson_structures::{RouterHash, TunnelId};
use tokio::sync::mpsc;

use crate::transit::Hop;

/// Says, for every tunnel ID at this router, who takes its messages.
pub struct Switchboard {
    routes: DashMap<TunnelId, Route>,
    /// The replies to our inbound builds, which come as if we were one more hop.
    builds: Mutex<Expiring<(RouterHash, MessageId), Mailbox>>,
    budget: Budget,
}

#[derive(Clone)]
pub(crate) enum Route {
    Transit(Arc<Hop>),
    /// The end of one of our inbound tunnels, and its last hop if it has any.
    Own(Mailbox, Option<RouterHash>),
}

/// A pool's queue. When it is full, arrivals are dropped.
pub(crate) type Mailbox = mpsc::Sender<Mail>;

pub(crate) enum Mail {
    /// TunnelData, or TunnelGateway for a tunnel without hops.
    Tunnel(TunnelId, Batch, #[expect(dead_code, reason = "held until the batch is dropped")] Share),
    BuildReply(Message),
}

impl Switchboard {
    /// `memory` bytes may wait for all of our own pools together.
    pub fn new(memory: usize) -> Self {
        Self {
            routes: DashMap::with_shard_amount(64),
            builds: Expiring::new(Duration::from_secs(30), 4096).into(),
            budget: Budget::new(memory),
        }
    }

    /// Takes a ShortTunnelBuild if it is the reply to one of ours, and gives it back if not.
    pub fn claim_build_reply(
        &self,
        from: RouterHash,
        message: Message,
        now: Now,
    ) -> Option<Message> {
        let Some(mailbox) = self.builds.lock().remove(&(from, message.header.id), now) else {
            return Some(message);
        };
        // A full mailbox loses the build, like any other loss on the way.
        let _ = mailbox.try_send(Mail::BuildReply(message));
        None
    }

    pub(crate) fn expect_build_reply(
        &self,
        from: RouterHash,
        id: MessageId,
        mailbox: Mailbox,
        now: Now,
    ) {
        self.builds.lock().insert((from, id), mailbox, now);
    }

    pub(crate) fn route(&self, tunnel: TunnelId) -> Option<Route> {
        self.routes.get(&tunnel).map(|route| route.clone())
    }

    pub(crate) fn post(&self, mailbox: &Mailbox, tunnel: TunnelId, batch: Batch) {
        let mut share = self.budget.share();
        if share.cover(batch.len()) {
            let _ = mailbox.try_send(Mail::Tunnel(tunnel, batch, share));
        }
    }

    /// Connects a tunnel ID, unless it is taken.
    pub(crate) fn connect(self: &Arc<Self>, id: TunnelId, route: Route) -> Option<Line> {
        let Entry::Vacant(entry) = self.routes.entry(id) else { return None };
        entry.insert(route);
        Some(Line { board: self.clone(), id })
    }

    pub(crate) fn connect_any(self: &Arc<Self>, route: &Route, rng: &mut Rng) -> Line {
        loop {
            if let Some(line) = self.connect(TunnelId::random(rng), route.clone()) {
                return line;
            }
        }
    }
}

/// A tunnel ID in use, freed on drop.
pub(crate) struct Line {
    board: Arc<Switchboard>,
    pub(crate) id: TunnelId,
}

impl Drop for Line {
    fn drop(&mut self) {
        self.board.routes.remove(&self.id);
    }
}
