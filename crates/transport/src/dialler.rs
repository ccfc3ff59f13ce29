use std::sync::Arc;
use std::time::Duration;

use ramson_base::{Clock, Expiring};
use ramson_structures::RouterHash;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::debug;

use crate::{BoxFuture, DialError, Direction, Links, Outgoing, Transport, Upstream};

const DIALS_AT_ONCE: usize = crate::links::OTHERS_DIALS + 32;
/// How long a peer that did not answer is left alone, so that traffic for it cannot make us
/// hammer its address.
const REST: Duration = Duration::from_secs(10);
/// How long a transport that worked for a peer, when an earlier one did not, is tried first.
const PREFERENCE: Duration = Duration::from_secs(1800);

/// Opens a link whenever messages wait for a peer that has none.
pub struct Dialler {
    pub links: Arc<Links>,
    pub upstream: Arc<dyn Upstream>,
    /// Tried in this order, unless a peer has lately answered only on a later one.
    pub transports: Vec<Arc<dyn Transport>>,
    pub clock: Clock,
}

enum Outcome {
    /// `fallback` is the transport's index, if another had failed.
    Connected {
        connection: BoxFuture<()>,
        fallback: Option<usize>,
    },
    Unanswered,
    NotTried,
}

impl Dialler {
    /// Serves the requests from [`Links::new`]. The links that it opens end with it.
    pub async fn run(self, mut wanted: mpsc::Receiver<RouterHash>) {
        let this = Arc::new(self);
        let mut resting = Expiring::new(REST, 4096);
        let mut preferred = Expiring::new(PREFERENCE, 4096);
        let (mut dials, mut connections) = (JoinSet::new(), JoinSet::new());
        connections.spawn(this.loopback());
        loop {
            tokio::select! {
                biased;
                Some(Ok((peer, outcome))) = dials.join_next() => {
                    match outcome {
                        Outcome::Connected { connection, fallback } => {
                            connections.spawn(connection);
                            if let Some(index) = fallback {
                                preferred.insert(peer, index, this.clock.now());
                            }
                        }
                        Outcome::Unanswered => resting.insert(peer, (), this.clock.now()),
                        Outcome::NotTried => {}
                    }
                    this.links.dial_ended(peer);
                }
                Some(_) = connections.join_next() => {}
                Some(peer) = wanted.recv(), if dials.len() < DIALS_AT_ONCE => {
                    if resting.get(&peer, this.clock.now()).is_some() {
                        this.links.dial_ended(peer);
                    } else {
                        let first = preferred.get(&peer, this.clock.now()).copied();
                        let this = this.clone();
                        dials.spawn(async move { (peer, this.dial(peer, first).await) });
                    }
                }
                else => return,
            }
        }
    }

    async fn dial(&self, peer: RouterHash, first: Option<usize>) -> Outcome {
        let mut outcome = Outcome::NotTried;
        if self.links.is_connected(peer) {
            return outcome;
        }
        let Some(info) = self.upstream.find(peer).await else { return outcome };
        let others = (0..self.transports.len()).filter(|index| Some(*index) != first);
        for index in first.into_iter().chain(others) {
            if self.links.is_connected(peer) || !self.links.has_room() {
                return Outcome::NotTried;
            }
            match self.transports[index].clone().dial(info.clone()).await {
                Ok(connection) => {
                    self.upstream.dialled(peer, true);
                    let fallback = matches!(outcome, Outcome::Unanswered).then_some(index);
                    return Outcome::Connected { connection, fallback };
                }
                Err(DialError::NoAddress | DialError::Full) => {}
                Err(error) => {
                    debug!(%error, "could not connect to a peer");
                    outcome = Outcome::Unanswered;
                }
            }
        }
        // A peer that dialled us meanwhile may have ignored our dial for that reason.
        if self.links.is_connected(peer) {
            return Outcome::NotTried;
        }
        if matches!(outcome, Outcome::Unanswered) {
            self.upstream.dialled(peer, false);
        }
        outcome
    }

    /// Carries what we send to ourselves, as when two tunnels meet at this router.
    fn loopback(&self) -> impl Future<Output = ()> + use<> {
        let us = self.links.us();
        let link = self.links.attach(us, Direction::Dialled, self.clock.now());
        let mut inbox = self.upstream.inbox();
        async move {
            let Some(mut link) = link else { return };
            while let Outgoing::Messages(mut batch, _share, _) = link.next().await {
                inbox.receive(&mut [batch.arrival(us)]);
                tokio::task::yield_now().await;
            }
        }
    }
}
