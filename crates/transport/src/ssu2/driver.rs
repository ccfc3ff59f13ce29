//! The task that joins the SSU2 endpoint to its sockets, the links and reachability.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use ramson_base::{Clock, Now, earliest};
use ramson_i2np::Batch;
use ramson_structures::address::Paths;
use ramson_structures::address::Style;
use ramson_structures::{RouterHash, RouterInfo};
use ramson_transport_ssu2::{Endpoint, Error, Established, Event, Kem, Reason, Remote, SessionId};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::inlet::Inlet;
use super::ready::Ready;
use super::socket::on_the_wire;
use super::{FIND_TIMEOUT, Request, Socket};
use crate::gate::{self, Gate, Pass};
use crate::reachability::{Exposure, Peers, Reachability};
use crate::{Direction, Inbox, Link, Links, Outgoing, Turn, Upstream};

/// Time for a RouterInfo that came as a message to reach the database, before we look there.
const STORE_DELAY: Duration = Duration::from_millis(100);
const MAX_LOOKUPS: usize = 8;
/// When the sockets have not been emptied for the first time, handshakes are rationed for the second.
const BEHIND: Duration = Duration::from_millis(20);
const RATIONING: Duration = Duration::from_secs(2);
/// Messages are handed on once so many bytes have gathered, while they are still in the cache.
const GATHERED: usize = 64 << 10;

pub(super) struct Driver {
    sessions: Sessions,
    reachability: Reachability,
    exposed: watch::Sender<Exposure>,
    carried: HashMap<SessionId, Carried>,
    gate: Gate,
    inbox: Box<dyn Inbox>,
    /// What sessions have delivered in this turn, which is relayed together.
    arrived: Vec<(SessionId, RouterHash, Batch)>,
    arrived_len: usize,
    inlet: Inlet,
    /// Held until what they allowed has been sent and counted.
    turns: Vec<Turn>,
    ready: Arc<Ready>,
    lookups: JoinSet<Option<RouterInfo>>,
    links: Arc<Links>,
    clock: Clock,
}

struct Carried {
    link: Link,
    waker: Waker,
    /// For a peer that dialled us.
    _pass: Option<Pass>,
}

/// The endpoint, and the dials under way on it.
struct Sessions {
    endpoint: Endpoint,
    dials: HashMap<SessionId, Dial>,
    upstream: Arc<dyn Upstream>,
}

struct Dial {
    peer: RouterHash,
    waiting: Vec<oneshot::Sender<Result<(), Error>>>,
}

impl Driver {
    pub(super) fn new(
        endpoint: Endpoint,
        reachability: Reachability,
        exposed: watch::Sender<Exposure>,
        links: Arc<Links>,
        upstream: Arc<dyn Upstream>,
        clock: Clock,
    ) -> Self {
        Self {
            gate: Gate::new(gate::LINKS, endpoint.is_private()),
            inbox: upstream.inbox(),
            arrived: Vec::new(),
            arrived_len: 0,
            inlet: Inlet::new(links.bandwidth.inbound.clone()),
            turns: Vec::new(),
            sessions: Sessions { endpoint, dials: HashMap::new(), upstream },
            reachability,
            exposed,
            carried: HashMap::new(),
            ready: Arc::default(),
            lookups: JoinSet::new(),
            links,
            clock,
        }
    }

    pub(super) async fn run(
        mut self,
        mut sockets: Vec<Socket>,
        mut requests: mpsc::Receiver<Request>,
        mut us: watch::Receiver<RouterInfo>,
        mut mapping: watch::Receiver<Option<SocketAddr>>,
    ) {
        self.sessions.endpoint.set_external(self.reachability.exposure().external());
        let mut timer = std::pin::pin!(sleep(Duration::ZERO));
        let (waker, mut busy_since, mut rationed_until) = (self.ready.general_waker(), None, None);
        loop {
            let readable = std::future::poll_fn(|context| {
                let any = sockets.iter().any(|socket| socket.poll_readable(context).is_ready());
                if any { Poll::Ready(()) } else { Poll::Pending }
            });
            tokio::select! {
                () = readable => {}
                () = self.ready.wait() => {}
                () = &mut timer => timer.set(sleep(Duration::from_secs(3600))),
                Some(request) = requests.recv() => self.sessions.request(request, self.clock.now()),
                Some(Ok(found)) = self.lookups.join_next() => {
                    found.into_iter().for_each(|info| self.sessions.endpoint.supply(info, self.clock.now()));
                }
                Ok(()) = us.changed() => self.sessions.endpoint.set_router_info(us.borrow().clone()),
                Ok(()) = mapping.changed() => self.reachability.mapped(*mapping.borrow(), self.clock.now()),
            }

            let (now, endpoint, mut busy) = (self.clock.now(), &mut self.sessions.endpoint, false);
            endpoint.set_full(!self.links.has_room_for_callers());
            if busy_since.is_some_and(|since| now.since(since) > BEHIND) {
                rationed_until = Some(now.after(RATIONING));
            }
            endpoint.set_at_leisure(rationed_until.is_none_or(|end| now.has_reached(end)));
            for socket in &mut sockets {
                busy |= socket.receive(|run, segment, from| {
                    if self.inlet.admit(run, segment, from, now) {
                        endpoint.receive_run(run, segment, from, now);
                    }
                });
            }
            busy_since = busy.then(|| busy_since.unwrap_or(now.instant));
            self.inlet.release(&waker, |datagram, from| endpoint.receive(datagram, from, now));
            if self.reachability.deadline().is_some_and(|at| now.has_reached(at)) {
                self.reachability.poll(&mut self.sessions, now);
                self.expose();
            }
            self.settle(&sockets, now);

            // A timer that is early costs one idle turn, which is cheaper than moving it always.
            let deadline =
                earliest([self.sessions.endpoint.deadline(), self.reachability.deadline()]);
            if let Some(deadline) = deadline.filter(|at| *at < timer.deadline().into_std()) {
                timer.as_mut().reset(deadline.into());
            }
            if busy {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Sends and delivers until the endpoint has no more to say.
    fn settle(&mut self, sockets: &[Socket], now: Now) {
        let mut again = true;
        while std::mem::take(&mut again) {
            self.ready.take().for_each(|session| self.feed(session, now));
            self.sessions.endpoint.poll(now);
            let outbox = self.sessions.endpoint.outbox();
            for run in outbox.runs() {
                let same_version =
                    |socket: &&Socket| socket.local_addr().is_ipv4() == run.to.is_ipv4();
                sockets.iter().filter(same_version).for_each(|socket| socket.send(&run));
                self.links.bandwidth.outbound.count(on_the_wire(run.bytes, run.segment, run.to));
            }
            outbox.clear();
            self.turns.clear();
            while let Some(event) = self.sessions.endpoint.next_event() {
                self.handle(event, now);
                again = true;
            }
            self.deliver(now);
        }
    }

    fn deliver(&mut self, now: Now) {
        if self.arrived.is_empty() {
            return;
        }
        let mut arrivals: Vec<_> =
            self.arrived.iter_mut().map(|(_, from, batch)| batch.arrival(*from)).collect();
        self.inbox.receive(&mut arrivals);
        let own: Vec<_> = arrivals
            .iter()
            .enumerate()
            .filter_map(|(index, arrival)| arrival.own.then_some(index))
            .collect();
        for address in own
            .into_iter()
            .filter_map(|index| self.sessions.endpoint.address_of(self.arrived[index].0))
        {
            self.inlet.favour(address, now);
        }
        self.arrived.clear();
        self.arrived_len = 0;
    }

    fn handle(&mut self, event: Event, now: Now) {
        let upstream = &self.sessions.upstream;
        match event {
            Event::Messages(session, batch) => {
                if let Some(Carried { link, .. }) = self.carried.get(&session) {
                    self.arrived_len += batch.len();
                    self.arrived.push((session, link.peer(), batch));
                }
                if self.arrived_len >= GATHERED {
                    self.deliver(now);
                }
            }
            Event::Drained(session) => self.feed(session, now),
            Event::Established(established) => self.attach(&established, now),
            Event::Ended(session, error) => {
                debug!(%error, "an SSU2 session or dial ended");
                self.carried.remove(&session);
                self.sessions.finish_dial(session, Err(error));
                self.reachability.ended(session, now);
            }
            Event::SeenAs(session, address) => self.reachability.seen_as(session, address, now),
            Event::Tested { claim, finding } => self.reachability.tested(claim, finding, now),
            Event::ClockOffset(ip, seconds) => upstream.clock_offset(ip, seconds),
            Event::Learnt(info) => upstream.learn(info),
            Event::Wanted(router) if self.lookups.len() < MAX_LOOKUPS => {
                let upstream = upstream.clone();
                self.lookups.spawn(async move {
                    sleep(STORE_DELAY).await;
                    timeout(FIND_TIMEOUT, upstream.find(router)).await.ok().flatten()
                });
            }
            Event::Wanted(_) => {}
        }
    }

    fn attach(&mut self, established: &Established, now: Now) {
        let (session, peer) = (established.session, established.peer.hash());
        if !established.dialled
            && !self.sessions.upstream.admits(&established.peer, established.address.ip())
        {
            return self.sessions.endpoint.close(session, Reason::NORMAL, now);
        }
        let pass = (!established.dialled).then(|| self.gate.admit(established.address.ip()));
        let direction = if established.dialled { Direction::Dialled } else { Direction::Accepted };
        let admitted = !matches!(pass, Some(None));
        let Some(link) = admitted.then(|| self.links.attach(peer, direction, now)).flatten() else {
            self.sessions.finish_dial(session, Err(Error::Busy));
            return self.sessions.endpoint.close(session, Reason::CONNECTION_LIMIT, now);
        };
        debug!(?direction, kem = established.kem.map(Kem::name), "opened an SSU2 link");
        self.carried.insert(
            session,
            Carried {
                link: link.over(Style::Ssu2),
                waker: self.ready.waker(session),
                _pass: pass.flatten(),
            },
        );
        self.sessions.finish_dial(session, Ok(()));
        self.reachability.established(established, &mut self.sessions, now);
        self.feed(session, now);
    }

    /// Moves a link's queue to its session, once that has room.
    fn feed(&mut self, session: SessionId, now: Now) {
        let (Some(Carried { link, waker, .. }), endpoint) =
            (self.carried.get_mut(&session), &mut self.sessions.endpoint)
        else {
            return;
        };
        if endpoint.is_drained(session) {
            match link.poll_next(waker) {
                Poll::Ready(Outgoing::Messages(batch, share, turn)) => {
                    endpoint.send(session, batch, share);
                    self.turns.push(turn);
                }
                Poll::Ready(Outgoing::Replaced) => endpoint.close(session, Reason::REPLACED, now),
                Poll::Ready(Outgoing::Shutdown) => endpoint.close(session, Reason::SHUTDOWN, now),
                Poll::Pending => {}
            }
        } else if self.links.is_closing() {
            endpoint.close(session, Reason::SHUTDOWN, now);
        }
    }

    fn expose(&mut self) {
        let exposure = self.reachability.exposure();
        if !self.links.is_closing() && *self.exposed.borrow() != exposure {
            self.sessions.endpoint.set_external(exposure.external());
            self.exposed.send_replace(exposure);
        }
    }
}

impl Sessions {
    fn request(&mut self, Request { peer, remote, through, done }: Request, now: Now) {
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
        self.dials.iter().find_map(|(session, dial)| (dial.peer == peer).then_some(*session))
    }

    fn note_dial(&mut self, session: SessionId, peer: RouterHash) -> &mut Dial {
        self.dials.entry(session).or_insert(Dial { peer, waiting: Vec::new() })
    }

    fn finish_dial(&mut self, session: SessionId, outcome: Result<(), Error>) {
        for done in self.dials.remove(&session).into_iter().flat_map(|dial| dial.waiting) {
            let _ = done.send(outcome);
        }
    }
}

impl Peers for Sessions {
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
