//! Iterative lookups: ask the floodfill nearest the key, then the next, following their hints.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ramson_base::{Now, OrderedMap, Rng, Timestamp};
use ramson_garlic::one_way::{open_reply, tag_of};
use ramson_i2np::{
    DatabaseLookup, DatabaseSearchReply, DatabaseStore, Entry, Kind, LookupKind, Message,
    ReplyCipher, ReplyKey,
};
use ramson_structures::{Hash, Read, RouterHash, RouterInfo};

use crate::lease_sets::is_current;
use crate::{Courier, Routers, RoutingKey};

const MAX_SEARCHES: usize = 128;
const SEARCH_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a floodfill has to itself before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(1500);
const QUERY_TIMEOUT: Duration = Duration::from_secs(6);
/// Unknown routers that one search may fetch. Floodfills can name any number.
const MAX_FETCHES: usize = 12;
const HINTS_PER_REPLY: usize = 2;

/// One party's lookups. Every reply comes under a key of its own, so it cannot be forged by
/// anyone but the floodfill that was asked, nor read on the way.
pub struct Lookups {
    routers: Arc<Routers>,
    searches: OrderedMap<Hash, Search>,
    events: VecDeque<Event>,
    rng: Rng,
}

#[derive(Clone)]
pub struct Wanted {
    pub key: Hash,
    pub kind: LookupKind,
    /// An entry published before this does not end the search.
    pub since: Timestamp,
    /// A floodfill not to ask.
    pub avoid: Option<RouterHash>,
    pub max_queries: usize,
}

impl Wanted {
    pub fn new(key: impl Into<Hash>, kind: LookupKind) -> Self {
        Self { key: key.into(), kind, since: Timestamp::default(), avoid: None, max_queries: 8 }
    }
}

#[derive(Debug)]
pub enum Event {
    /// The search for this key is over.
    Done(Hash, Option<Entry>),
    /// A router that was fetched on the way. A destination must not pass it on to the router's
    /// store, where whoever planted it could look for it.
    Met(RouterInfo),
    /// A floodfill has answered. The same holds.
    Heard(RouterHash),
}

struct Search {
    wanted: Wanted,
    queries: Vec<Query>,
    /// Routers that a floodfill named and we do not know, each with whom to ask for it.
    unknown: Vec<(RouterHash, RouterInfo)>,
    fetches: usize,
    /// Floodfills that only this search knows.
    met: Vec<RouterInfo>,
    /// Floodfills that we know, and that one which answered has named.
    named: Vec<RouterInfo>,
    /// When to ask another floodfill. `None` is as soon as possible.
    next_at: Option<Instant>,
    end: Instant,
}

struct Query {
    floodfill: RouterInfo,
    about: Hash,
    key: ReplyKey,
    answered: bool,
    timeout: Instant,
}

impl Lookups {
    pub fn new(routers: Arc<Routers>, rng: Rng) -> Self {
        Self { routers, searches: OrderedMap::default(), events: VecDeque::new(), rng }
    }

    /// Starts a search, or joins the one for that key. False if too many are under way.
    pub fn start(&mut self, wanted: Wanted, now: Now) -> bool {
        let key = wanted.key;
        if !self.searches.contains_key(&key) && self.searches.len() < MAX_SEARCHES {
            let end = now.after(SEARCH_TIMEOUT);
            let search = Search {
                wanted,
                queries: Vec::new(),
                unknown: Vec::new(),
                fetches: 0,
                met: Vec::new(),
                named: Vec::new(),
                next_at: None,
                end,
            };
            self.searches.insert(key, search);
        }
        self.searches.contains_key(&key)
    }

    /// Takes a message if it answers one of our queries, and gives it back if not.
    pub fn receive(&mut self, message: Message, now: Now) -> Option<Message> {
        let tag = if self.searches.is_empty() { None } else { tag_of(&message) };
        let found = tag.and_then(|tag| {
            self.searches.values_mut().find_map(|search| {
                let index = search
                    .queries
                    .iter()
                    .position(|query| !query.answered && query.key.tag == tag)?;
                Some((search, index))
            })
        });
        let Some((search, index)) = found else { return Some(message) };
        let reply = open_reply(&search.queries[index].key, message).ok()?;
        self.events.push_back(Event::Heard(search.queries[index].floodfill.hash()));
        if let Some(event) = search.answered(index, &reply, &self.routers, now) {
            if let Event::Done(key, _) = &event {
                self.searches.remove(key);
            }
            self.events.push_back(event);
        }
        None
    }

    /// Sends the queries that are due. Call it again when the courier becomes ready.
    pub fn poll(&mut self, courier: &mut impl Courier, now: Now) {
        self.searches.retain_with_order(|key, search| {
            let going = !now.has_reached(search.end)
                && search.advance(courier, &self.routers, now, &mut self.rng);
            if !going {
                self.events.push_back(Event::Done(*key, None));
            }
            going
        });
    }

    /// Whether searches that can wait should leave the rest of the room to others.
    pub fn is_half_full(&self) -> bool {
        self.searches.len() >= MAX_SEARCHES / 2
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.searches
            .values()
            .map(|search| search.next_at.map_or(search.end, |at| at.min(search.end)))
            .min()
    }
}

impl Search {
    /// False once there is nobody left to ask or to wait for.
    fn advance(
        &mut self,
        courier: &mut impl Courier,
        routers: &Routers,
        now: Now,
        rng: &mut Rng,
    ) -> bool {
        if self.next_at.is_some_and(|at| !now.has_reached(at)) {
            return true;
        }
        self.next_at = None;
        let Some(reply_to) = courier.reply_to(now) else { return true };

        let fetches = std::mem::take(&mut self.unknown).into_iter();
        let mut asks: Vec<_> =
            fetches.map(|(router, from)| (from, router.into(), LookupKind::Router)).collect();
        asks.extend(
            self.next_floodfill(routers, now).map(|next| (next, self.wanted.key, self.wanted.kind)),
        );
        if asks.is_empty() {
            let waiting = self.queries.iter().filter(|query| query.is_pending(now));
            self.next_at = waiting.map(|query| query.timeout).min();
            return self.next_at.is_some();
        }
        for (floodfill, about, kind) in asks {
            let key = ReplyKey::random(rng);
            let exclude = self.asked().map(|query| query.floodfill.hash()).collect();
            let lookup = DatabaseLookup {
                key: about,
                kind,
                reply_to,
                exclude,
                reply_key: Some(ReplyCipher::Aead(key.clone())),
            };
            courier.send(&floodfill, Message::new(&lookup, now, rng), now);
            self.queries.push(Query {
                floodfill,
                about,
                key,
                answered: false,
                timeout: now.after(QUERY_TIMEOUT),
            });
        }
        self.next_at = Some(now.after(HEAD_START));
        true
    }

    fn asked(&self) -> impl Iterator<Item = &Query> {
        self.queries.iter().filter(|query| query.about == self.wanted.key)
    }

    fn next_floodfill(&self, routers: &Routers, now: Now) -> Option<RouterInfo> {
        if self.asked().count() >= self.wanted.max_queries {
            return None;
        }
        let queries_to = |hash| self.asked().filter(move |query| query.floodfill.hash() == hash);
        let skip = |hash| Some(hash) == self.wanted.avoid || queries_to(hash).next().is_some();
        let key = RoutingKey::new(self.wanted.key, now.wall);
        let nearest = |known: Vec<RouterInfo>| {
            let hinted = self.met.iter().chain(&self.named).filter(|info| !skip(info.hash()));
            known.into_iter().chain(hinted.cloned()).min_by_key(|info| key.distance(info.hash()))
        };
        // A silence may mean that the nearest are invented, and hints may name such too.
        let silences = self.asked().filter(|query| !query.answered).count();
        let proven = routers.nearest_proven(&key, usize::from(silences > 0), skip);
        let wary = match self.asked().last() {
            Some(last) if !last.answered && silences > 1 => proven.into_iter().next(),
            _ if silences > 0 => nearest(proven),
            _ => None,
        };
        let fresh = wary.or_else(|| nearest(routers.nearest_floodfills(&key, 1, skip)));
        // On a small network we run out, and a silence may only have been a lost message.
        let silent = || {
            self.asked()
                .find(|query| !query.answered && queries_to(query.floodfill.hash()).count() == 1)
        };
        fresh.or_else(|| silent().map(|query| query.floodfill.clone()))
    }

    fn answered(
        &mut self,
        index: usize,
        reply: &Message,
        routers: &Routers,
        now: Now,
    ) -> Option<Event> {
        let query = &mut self.queries[index];
        query.answered = true;
        let (about, floodfill) = (query.about, query.floodfill.clone());
        self.next_at = None;
        if reply.header.kind == Kind::DATABASE_SEARCH_REPLY && about == self.wanted.key {
            self.take_hints(DatabaseSearchReply::parse(&reply.body).ok()?, &floodfill, routers);
            return None;
        }
        let store = DatabaseStore::parse(&reply.body)
            .ok()
            .filter(|_| reply.header.kind == Kind::DATABASE_STORE)?;
        match store.verify().ok().filter(|entry| entry.key() == about)? {
            entry if about == self.wanted.key => {
                self.is_satisfied_by(&entry, now).then_some(Event::Done(about, Some(entry)))
            }
            Entry::Router(info) => {
                self.met.extend(routers.is_floodfill(&info).then(|| info.clone()));
                Some(Event::Met(info))
            }
            Entry::LeaseSet(_) | Entry::Encrypted(_) => None,
        }
    }

    fn take_hints(&mut self, reply: DatabaseSearchReply, from: &RouterInfo, routers: &Routers) {
        let most =
            if self.wanted.kind == LookupKind::Explore { MAX_FETCHES } else { HINTS_PER_REPLY };
        let known = reply.peers.iter().take(HINTS_PER_REPLY).filter_map(|hash| routers.get(*hash));
        self.named.extend(known.filter(|info| routers.is_floodfill(info)));
        let is_anonymous = self.wanted.kind == LookupKind::LeaseSet;
        if is_anonymous && self.asked().count() >= self.wanted.max_queries {
            return;
        }
        // The floodfill sees what is fetched. To skip this router, or one that was planted in
        // its store, would show it where the asker lives.
        let is_new = |hash: &RouterHash| {
            (is_anonymous || (*hash != routers.us() && routers.get(*hash).is_none()))
                && !self.queries.iter().any(|query| query.about == (*hash).into())
        };
        let new: Vec<_> = reply
            .peers
            .into_iter()
            .filter(is_new)
            .take(most.min(MAX_FETCHES - self.fetches))
            .collect();
        self.fetches += new.len();
        self.unknown.extend(new.into_iter().map(|hash| (hash, from.clone())));
    }

    fn is_satisfied_by(&self, entry: &Entry, now: Now) -> bool {
        is_current(entry, now)
            && entry.lookup_kind() == self.wanted.kind
            && entry.published() >= self.wanted.since
    }
}

impl Query {
    fn is_pending(&self, now: Now) -> bool {
        !self.answered && !now.has_reached(self.timeout)
    }
}
