//! The router's own task: its tunnels, its lookups, its RouterInfo, and the floodfill.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ramson_base::{Clock, Expiring, Now, OrderedMap, Rng, earliest, sleep_until};
use ramson_destination::NameRequest;
use ramson_garlic::one_way::RouterGarlic;
use ramson_i2np::{
    DatabaseLookup, DatabaseStore, Entry, Filter, Kind, LookupKind, Message, Records,
};
use ramson_netdb::{Event, Floodfill, Lookups, Publisher, Routers, Wanted};
use ramson_structures::{Error, Hash, Read, RouterHash, RouterInfo, RouterKeys};
use ramson_transport::{Links, Priority};
use ramson_tunnel::pool::{self, Arrival, Escort, Ground, Pool, Shape};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{debug, info};

use crate::Settings;
use crate::dispatch::FindRequest;
use crate::exploring::Exploring;

/// A router that was not found is not looked for again at once, whatever traffic waits for it.
const MISS_MEMORY: Duration = Duration::from_secs(1);
const WAITERS_PER_KEY: usize = 64;

pub(crate) struct Queues {
    pub(crate) messages: mpsc::Receiver<(RouterHash, Message)>,
    pub(crate) finds: mpsc::Receiver<FindRequest>,
    pub(crate) wanted: mpsc::Receiver<RouterHash>,
    pub(crate) names: mpsc::Receiver<NameRequest>,
}

pub(crate) struct Directory {
    /// Tunnels without hops, for what is plainly ours: our RouterInfo, and all lookups for
    /// routers until there are exploratory tunnels.
    direct: Agent,
    exploratory: Agent,
    pub(crate) connected: watch::Sender<bool>,
    publisher: Publisher,
    exploring: Exploring,
    floodfill: Option<Floodfill>,
    waiters: OrderedMap<Hash, Vec<Waiter>>,
    misses: Expiring<Hash, ()>,
    garlic: RouterGarlic,
    filter: Filter,
    routers: Arc<Routers>,
    links: Arc<Links>,
    us: watch::Receiver<RouterInfo>,
    builds: mpsc::Sender<(RouterHash, Message)>,
}

struct Agent {
    pool: Pool,
    lookups: Lookups,
}

enum Waiter {
    Router(oneshot::Sender<RouterInfo>),
    Name(oneshot::Sender<Option<Entry>>),
}

impl Directory {
    pub(crate) fn new(
        keys: &RouterKeys,
        settings: &Settings,
        ground: &Ground,
        links: Arc<Links>,
        builds: mpsc::Sender<(RouterHash, Message)>,
        mut rng: Rng,
    ) -> Self {
        let routers = ground.selector.routers.clone();
        let mut agent = |shape, escort| {
            let settings = pool::Settings {
                inbound: shape,
                outbound: shape,
                exploratory: true,
                ..Default::default()
            };
            let is_direct = Option::is_none(&escort);
            let pool = Pool::new(ground.clone(), settings, escort, rng.fork());
            Agent {
                pool: if is_direct { pool } else { pool.listed(None) },
                lookups: Lookups::new(routers.clone(), rng.fork()),
            }
        };
        let mut direct = agent(Shape { length: 0, quantity: 1, ..Shape::default() }, None);
        let exploratory = agent(settings.exploratory, Some(direct.pool.lend()));
        let mut us = ground.selector.us.clone();
        us.mark_changed();
        Self {
            direct,
            exploratory,
            connected: watch::Sender::new(false),
            publisher: Publisher::new(routers.clone(), rng.fork()),
            exploring: Exploring::new(settings.floodfill, rng.fork()),
            floodfill: settings.floodfill.then(|| Floodfill::new(routers.clone(), rng.fork())),
            waiters: OrderedMap::default(),
            misses: Expiring::new(MISS_MEMORY, 1024),
            garlic: RouterGarlic::new(keys.encryption().clone()),
            filter: Filter::default(),
            routers,
            links,
            us,
            builds,
        }
    }

    /// What destinations send their first builds through.
    pub(crate) fn escort(&mut self) -> Escort {
        self.exploratory.pool.lend()
    }

    pub(crate) async fn run(mut self, mut queues: Queues, clock: Clock) {
        let mut routers_changed = self.routers.subscribe();
        loop {
            self.poll(clock.now());
            let deadline = self.deadline();
            // Our own work comes first, and what strangers send comes last.
            tokio::select! {
                biased;
                Ok(()) = self.us.changed() => self.publish(),
                arrival = self.exploratory.pool.arrival() => drop(self.exploratory.receive(arrival, clock.now())),
                arrival = self.direct.pool.arrival() => {
                    let now = clock.now();
                    self.direct.receive(arrival, now).into_iter().for_each(|message| drop(self.publisher.receive(message, now)));
                }
                Some((hash, reply)) = queues.names.recv() => self.find_name(hash, reply, clock.now()),
                Some(hash) = queues.wanted.recv() => self.find_router(hash, None, clock.now()),
                Some((hash, reply)) = queues.finds.recv() => self.find_router(hash, Some(reply), clock.now()),
                Some((from, message)) = queues.messages.recv() => {
                    if let Err(error) = self.receive(from, message, clock.now()) {
                        debug!(%error, "dropped a message");
                    }
                }
                () = routers_changed.raised(), if self.publisher.is_held_up() => {}
                () = sleep_until(deadline) => {}
            }
        }
    }

    fn publish(&mut self) {
        let us = self.us.borrow().clone();
        if !us.caps().hidden {
            self.publisher.publish(Entry::Router(us));
        }
    }

    /// Takes a message that came straight from another router.
    fn receive(
        &mut self,
        from: RouterHash,
        mut message: Message,
        now: Now,
    ) -> Result<(), Box<dyn std::error::Error>> {
        if !self.filter.admit(&message.header, now) {
            return Ok(());
        }
        if message.header.kind != Kind::GARLIC {
            return Ok(self.serve(from, message, now)?);
        }
        for clove in self.garlic.open(&mut message.body, now)? {
            self.serve(from, clove, now)?;
        }
        Ok(())
    }

    fn serve(&mut self, from: RouterHash, message: Message, now: Now) -> Result<(), Error> {
        let sink = self.links.for_others(Priority::Service, now);
        match (message.header.kind, &mut self.floodfill) {
            (kind, _) if Records::reply_kind(kind).is_some() => {
                drop(self.builds.try_send((from, message)))
            }
            (Kind::DATABASE_STORE, Some(floodfill)) => {
                floodfill.store(&DatabaseStore::parse(&message.body)?, &sink, now)?
            }
            (Kind::DATABASE_STORE, None) => {
                if let Entry::Router(info) = DatabaseStore::parse(&message.body)?.verify()? {
                    self.routers.insert(info, now);
                }
            }
            (Kind::DATABASE_LOOKUP, Some(floodfill)) => {
                let us = self.us.borrow().clone();
                floodfill.lookup(&DatabaseLookup::parse(&message.body)?, &us, &sink, now)?;
            }
            (Kind(kind), _) => return Err(Error::Unsupported("message type", kind.into())),
        }
        Ok(())
    }

    fn find_router(
        &mut self,
        router: RouterHash,
        reply: Option<oneshot::Sender<RouterInfo>>,
        now: Now,
    ) {
        let agent =
            if self.exploratory.pool.is_ready() { &mut self.exploratory } else { &mut self.direct };
        if self.misses.get(&router.into(), now).is_none()
            && agent.lookups.start(Wanted::new(router, LookupKind::Router), now)
        {
            reply.into_iter().for_each(|reply| self.wait(router.into(), Waiter::Router(reply)));
        }
    }

    /// A destination is never looked up directly, as the floodfill would see who wants it.
    fn find_name(&mut self, key: Hash, reply: oneshot::Sender<Option<Entry>>, now: Now) {
        if self.exploratory.lookups.start(Wanted::new(key, LookupKind::LeaseSet), now) {
            self.wait(key, Waiter::Name(reply));
        }
    }

    fn wait(&mut self, key: Hash, waiter: Waiter) {
        let waiters = self.waiters.entry(key).or_insert_with(Vec::new);
        if waiters.len() < WAITERS_PER_KEY {
            waiters.push(waiter);
        }
    }

    fn poll(&mut self, now: Now) {
        self.direct.pool.poll(now);
        self.exploratory.pool.poll(now);
        let ready = self.exploratory.pool.is_ready();
        if self.connected.send_if_modified(|was| std::mem::replace(was, ready) != ready) {
            info!(
                routers = self.routers.count(),
                "{}",
                if ready { "connected to the network" } else { "lost all exploratory tunnels" }
            );
        }
        if let Some(wanted) = self.exploring.poll(&self.routers, now) {
            if ready { &mut self.exploratory } else { &mut self.direct }.lookups.start(wanted, now);
        }
        self.publisher.poll(&mut self.direct.pool, now);
        for agent in [&mut self.direct, &mut self.exploratory] {
            agent.lookups.poll(&mut agent.pool, now);
            agent.pool.flush(now);
        }
        while let Some(event) =
            self.direct.lookups.next_event().or_else(|| self.exploratory.lookups.next_event())
        {
            match event {
                Event::Met(info) => drop(self.routers.insert(info, now)),
                Event::Done(key, entry) => self.conclude(key, entry, now),
            }
        }
    }

    /// A LeaseSet is handed over and not kept, so that the router knows nothing of its clients' peers.
    fn conclude(&mut self, key: Hash, entry: Option<Entry>, now: Now) {
        let set = match entry {
            Some(Entry::Router(info)) => {
                self.routers.insert(info, now);
                None
            }
            Some(set) => Some(set),
            None => {
                self.misses.insert(key, (), now);
                None
            }
        };
        for waiter in self.waiters.remove(&key).unwrap_or_default() {
            match (waiter, self.routers.get(RouterHash(key.0))) {
                (Waiter::Name(reply), _) => drop(reply.send(set.clone())),
                (Waiter::Router(reply), Some(info)) => drop(reply.send(info)),
                (Waiter::Router(_), None) => {}
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let agents = [&self.direct, &self.exploratory]
            .into_iter()
            .flat_map(|agent| [agent.pool.deadline(), agent.lookups.deadline()]);
        earliest(agents.chain([self.publisher.deadline(), self.exploring.deadline()]))
    }
}

impl Agent {
    /// Returns what is not a reply to a lookup. None of it is ever served as if it had come
    /// directly: an answer would tie the tunnel to this router.
    fn receive(&mut self, arrival: Arrival, now: Now) -> Vec<Message> {
        self.pool
            .receive(arrival, now)
            .into_iter()
            .filter_map(|message| self.lookups.receive(message, now))
            .collect()
    }
}
