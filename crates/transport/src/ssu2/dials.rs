//! SSU2 dials, for the dialler and for reachability, and who waits for each.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use ramson_base::Now;
use ramson_structures::address::Paths;
use ramson_structures::{RouterHash, RouterInfo};
use ramson_transport_ssu2::{Endpoint, Error, Remote, SessionId};
use tokio::sync::oneshot;

use super::Request;
use crate::Upstream;
use crate::reachability::Peers;

/// The endpoint, and the dials under way on it.
pub(super) struct Dials {
    pub(super) endpoint: Endpoint,
    under_way: HashMap<SessionId, Dial>,
    pub(super) upstream: Arc<dyn Upstream>,
}

struct Dial {
    peer: RouterHash,
    waiting: Vec<oneshot::Sender<Result<(), Error>>>,
}

impl Dials {
    pub(super) fn new(endpoint: Endpoint, upstream: Arc<dyn Upstream>) -> Self {
        Self { endpoint, under_way: HashMap::new(), upstream }
    }

    pub(super) fn request(&mut self, Request { peer, remote, through, done }: Request, now: Now) {
        if self.endpoint.session_with(peer.hash()).is_some() {
            let _ = done.send(Ok(()));
            return;
        }
        let hash = peer.hash();
        let started = match (self.dial_of(hash), through) {
            (Some(session), _) => Ok(session),
            (None, Some(bob)) => self.endpoint.introduce(peer, remote, bob, now),
            (None, None) => self.endpoint.connect(peer, remote, now),
        };
        match started {
            Ok(session) => self.note_dial(session, hash).waiting.push(done),
            Err(error) => drop(done.send(Err(error))),
        }
    }

    fn dial_of(&self, peer: RouterHash) -> Option<SessionId> {
        self.under_way.iter().find_map(|(session, dial)| (dial.peer == peer).then_some(*session))
    }

    fn note_dial(&mut self, session: SessionId, peer: RouterHash) -> &mut Dial {
        self.under_way.entry(session).or_insert(Dial { peer, waiting: Vec::new() })
    }

    pub(super) fn finish_dial(&mut self, session: SessionId, outcome: Result<(), Error>) {
        for done in self.under_way.remove(&session).into_iter().flat_map(|dial| dial.waiting) {
            let _ = done.send(outcome);
        }
    }
}

impl Peers for Dials {
    fn meet(
        &mut self,
        version: Paths,
        wanted: &dyn Fn(RouterHash, &Remote) -> bool,
        now: Now,
    ) -> Option<SessionId> {
        let address = |info: &RouterInfo| {
            Remote::all(info).find(|remote| {
                let usable = |at: SocketAddr| {
                    version == Paths::of_ip(at.ip()) && self.endpoint.may_reach(at)
                };
                remote.socket.is_some_and(usable) && wanted(info.hash(), remote)
            })
        };
        let peer = self.upstream.sample(&|info| {
            info.listens().intersects(Paths::SSU2 & version)
                && info.hash() != self.endpoint.us()
                && self.dial_of(info.hash()).is_none()
                && address(info).is_some()
        })?;
        let (hash, remote) = (peer.hash(), address(&peer)?);
        let session = self.endpoint.connect(peer, remote, now).ok()?;
        self.note_dial(session, hash);
        Some(session)
    }

    fn test(&mut self, bob: SessionId, claim: SocketAddr, now: Now) -> bool {
        self.endpoint.test(bob, claim, now).is_ok()
    }

    fn keep(&mut self, session: SessionId, keep: bool) {
        self.endpoint.keep_alive(session, keep);
    }
}
