//! Who is connected, and what waits for whom.

mod listing;
mod queue;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
pub use listing::Listed;
use parking_lot::Mutex;
use queue::{Queue, Room};
use ramson_base::{Budget, Now, Rate, Share};
use ramson_i2np::{Batch, MessageRef, Sink};
use ramson_structures::RouterHash;
use ramson_structures::address::Style;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};

use crate::bandwidth::{Bandwidth, Ticket, Turn};

/// What may wait for one connected peer, at each priority.
const QUEUE_CAP: usize = 2 << 20;
/// What may wait for a peer that is still being dialled.
const DIALLING_QUEUE_CAP: usize = 128 << 10;
/// What a link takes at once: four full NTCP2 frames, or one system call's datagrams.
const PIECE: usize = 60 << 10;
const WAITING_DIALS: usize = 256;
/// Dials for others' messages. Anyone can name peers that never answer, so ours need room beyond.
pub(crate) const OTHERS_DIALS: usize = 160;
/// Two links this close in time, in opposite directions, are taken to have crossed.
const CROSSING: Duration = Duration::from_secs(10);

/// Every peer's send queues, and the links that drain them.
///
/// A queue belongs to the peer and not to a link, so it outlasts a change of links.
/// As a [`Sink`], it sends at the priority of our own traffic.
pub struct Links {
    pub bandwidth: Bandwidth,
    us: RouterHash,
    peers: DashMap<RouterHash, Box<Peer>>,
    dials: mpsc::Sender<RouterHash>,
    others_dials: Arc<Semaphore>,
    /// One for each priority, so that none can use up another's.
    budgets: [Budget; 3],
    /// Limits the searches of all queues for memory to give back to each budget.
    reclaims: Mutex<[Rate; 3]>,
    count: AtomicUsize,
    limit: usize,
    last_serial: AtomicU64,
    closing: AtomicBool,
    detached: Notify,
}

/// Most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Our tunnels, with their builds and lookups.
    Own,
    /// Answers to others' builds and lookups.
    Service,
    /// Others' tunnels.
    Transit,
}

#[derive(Default)]
struct Peer {
    queues: [Queue; 3],
    /// The link that sends, then any that it displaced. That one still receives, since the
    /// peer may have made the other choice.
    links: Vec<Attached>,
    dialling: bool,
    /// Held while it is dialled for others.
    _place: Option<OwnedSemaphorePermit>,
}

struct Attached {
    serial: u64,
    waker: Waker,
    direction: Direction,
    since: Instant,
    style: Option<Style>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Dialled,
    Accepted,
}

impl Links {
    /// Allows `limit` links, and `memory` bytes in all queues. The receiver names the peers to
    /// dial, for a [`crate::Dialler`].
    pub fn new(
        us: RouterHash,
        limit: usize,
        memory: usize,
    ) -> (Arc<Self>, mpsc::Receiver<RouterHash>) {
        let (dials, wanted) = mpsc::channel(WAITING_DIALS);
        let links = Self {
            bandwidth: Bandwidth::default(),
            us,
            peers: DashMap::with_shard_amount(64),
            others_dials: Arc::new(Semaphore::new(OTHERS_DIALS)),
            dials,
            budgets: [2, 1, 5].map(|eighths| Budget::new(memory / 8 * eighths)),
            reclaims: Mutex::new([(); 3].map(|()| Rate::new(Duration::from_secs(1), 1))),
            count: AtomicUsize::new(0),
            limit,
            last_serial: AtomicU64::new(0),
            closing: AtomicBool::new(false),
            detached: Notify::new(),
        };
        (Arc::new(links), wanted)
    }

    pub fn us(&self) -> RouterHash {
        self.us
    }

    /// For messages that we send on others' behalf. They are dropped rather than kept waiting long.
    pub fn for_others(&self, priority: Priority, now: Now) -> impl Sink + '_ {
        ForOthers { links: self, priority, now }
    }

    /// Registers a link whose handshake is done. `None` if there is no room for it.
    pub fn attach(
        self: &Arc<Self>,
        hash: RouterHash,
        direction: Direction,
        now: Now,
    ) -> Option<Link> {
        if !self.has_room() {
            return None;
        }
        let (serial, mut peer) =
            (self.last_serial.fetch_add(1, SeqCst), self.peers.entry(hash).or_default());
        // When both sides dial at once, both keep the link that the lower hash dialled.
        // Otherwise the newer one wins, as the peer has probably lost the older.
        let favoured = if self.us < hash { Direction::Dialled } else { Direction::Accepted };
        let yields = direction != favoured
            && peer
                .links
                .first()
                .is_some_and(|old| old.direction == favoured && now.since(old.since) < CROSSING);
        peer.links.insert(
            usize::from(yields),
            Attached {
                serial,
                waker: Waker::noop().clone(),
                direction,
                since: now.instant,
                style: None,
            },
        );
        peer.wake_all();
        peer.links.truncate(2);
        self.count.fetch_add(1, SeqCst);
        Some(Link { links: self.clone(), peer: hash, serial, ticket: Ticket::default() })
    }

    pub fn has_room(&self) -> bool {
        self.count() < self.limit && !self.closing.load(SeqCst)
    }

    /// An eighth of the places is kept for our own dials, which callers could otherwise prevent.
    pub(crate) fn has_room_for_callers(&self) -> bool {
        self.has_room() && self.count() < self.limit - self.limit / 8
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn is_connected(&self, peer: RouterHash) -> bool {
        self.peers.get(&peer).is_some_and(|peer| !peer.links.is_empty())
    }

    /// Tells every link to say goodbye, and waits until all have gone.
    pub async fn close(&self) {
        self.closing.store(true, SeqCst);
        self.peers.iter().for_each(|peer| peer.wake_all());
        while self.count() > 0 {
            self.detached.notified().await;
        }
    }

    /// Ends every link, so that the next message for a peer takes a new handshake.
    pub fn drop_all(&self) {
        self.peers.retain(|hash, peer| {
            if *hash != self.us {
                peer.wake_all();
                peer.links.clear();
            }
            peer.dialling || !peer.links.is_empty()
        });
    }

    /// Drops what waited for a peer, unless a link has come up.
    pub(crate) fn dial_ended(&self, hash: RouterHash) {
        self.peers.remove_if_mut(&hash, |_, peer| {
            peer.dialling = false;
            peer._place = None;
            peer.links.is_empty()
        });
    }

    fn request_dial(&self, hash: RouterHash, peer: &mut Peer, is_own: bool) {
        let place = if is_own { None } else { self.others_dials.clone().try_acquire_owned().ok() };
        if (is_own || place.is_some()) && !self.is_closing() && self.dials.try_send(hash).is_ok() {
            peer.dialling = true;
            peer._place = place;
        }
    }

    fn room(&self, priority: Priority, is_connected: bool) -> Room<'_> {
        Room {
            total: if is_connected { QUEUE_CAP } else { DIALLING_QUEUE_CAP },
            piece: self.bandwidth.outbound.turn_len().map_or(PIECE, |len| len.min(PIECE)),
            budget: &self.budgets[priority as usize],
        }
    }

    /// Thins every queue if the budget is spent. One that is offered no more is not thinned
    /// otherwise, so a peer that takes nothing could keep its part for hours.
    fn reclaim(&self, priority: Priority, now: Now) {
        let index = priority as usize;
        if self.budgets[index].remaining() >= PIECE || !self.reclaims.lock()[index].allow(now) {
            return;
        }
        for mut peer in self.peers.iter_mut().filter(|peer| !peer.links.is_empty()) {
            peer.queues[index].bound_delay(self.room(priority, true), now);
        }
    }

    /// Given the time, it also bounds the delay.
    fn enqueue<'a>(
        &self,
        to: RouterHash,
        priority: Priority,
        now: Option<Now>,
        messages: &mut dyn Iterator<Item = MessageRef<'a>>,
    ) {
        let mut peer = match self.peers.entry(to) {
            Entry::Occupied(entry) => entry.into_ref(),
            Entry::Vacant(entry) => {
                let mut peer = Peer::default();
                self.request_dial(to, &mut peer, priority == Priority::Own);
                if !peer.dialling {
                    return;
                }
                entry.insert(Box::new(peer))
            }
        };
        let Peer { queues, links, .. } = &mut **peer;
        let room = self.room(priority, !links.is_empty());
        let queue = &mut queues[priority as usize];
        let was_empty = queue.is_empty();
        if let Some(now) = now.filter(|_| !links.is_empty()) {
            queue.bound_delay(room, now);
        }
        messages.for_each(|message| _ = queue.push(message, room));
        if was_empty && let Some(link) = links.first() {
            link.waker.wake_by_ref();
        }
    }
}

impl Sink for Links {
    fn send_all<'a>(&self, to: RouterHash, messages: &mut dyn Iterator<Item = MessageRef<'a>>) {
        self.enqueue(to, Priority::Own, None, messages);
    }
}

struct ForOthers<'a> {
    links: &'a Links,
    priority: Priority,
    now: Now,
}

impl Sink for ForOthers<'_> {
    fn send_all<'a>(&self, to: RouterHash, messages: &mut dyn Iterator<Item = MessageRef<'a>>) {
        self.links.reclaim(self.priority, self.now);
        self.links.enqueue(to, self.priority, Some(self.now), messages);
    }
}

impl Peer {
    fn wake_all(&self) {
        self.links.iter().for_each(|link| link.waker.wake_by_ref());
    }

    fn rank(&self, serial: u64) -> Option<usize> {
        self.links.iter().position(|link| link.serial == serial)
    }
}

/// One connection's place among the [`Links`], given up on drop.
pub struct Link {
    links: Arc<Links>,
    peer: RouterHash,
    serial: u64,
    ticket: Ticket,
}

/// What a link is to do next.
pub enum Outgoing {
    /// Send these. The share counts them against the budget until it is dropped.
    Messages(Batch, Share, Turn),
    /// Close, because newer links lead to the same peer.
    Replaced,
    /// Close, because the router is stopping.
    Shutdown,
}

impl Link {
    pub fn peer(&self) -> RouterHash {
        self.peer
    }

    /// Waits for work. Cancelling the wait loses nothing.
    pub async fn next(&mut self) -> Outgoing {
        std::future::poll_fn(|context| self.poll_next(context.waker())).await
    }

    /// Whether another link does the sending.
    pub fn is_spare(&self) -> bool {
        self.links.peers.get(&self.peer).is_none_or(|peer| peer.rank(self.serial) != Some(0))
    }

    pub(crate) fn bandwidth(&self) -> &Bandwidth {
        &self.links.bandwidth
    }

    /// From now on, `waker` is woken whenever there may be something new to do.
    pub(crate) fn poll_next(&mut self, waker: &Waker) -> Poll<Outgoing> {
        let Some((rank, mut peer)) = self
            .links
            .peers
            .get_mut(&self.peer)
            .and_then(|peer| Some((peer.rank(self.serial)?, peer)))
        else {
            return Poll::Ready(Outgoing::Replaced);
        };
        peer.links[rank].waker.clone_from(waker);
        let (throttle, mut taken) = (&self.links.bandwidth.outbound, None::<(Batch, Share, Turn)>);
        let priorities = [Priority::Own, Priority::Service, Priority::Transit];
        for (queue, priority) in peer.queues.iter_mut().zip(priorities).filter(|_| rank == 0) {
            let Some(len) = queue.next_len() else { continue };
            match &mut taken {
                // They share frames, so that sizes on the wire do not tell ours from others'.
                Some((batch, share, turn)) => {
                    let fits = batch.len() + len <= PIECE.min(turn.allowance());
                    if !(fits && share.cover(batch.len() + len)) {
                        break;
                    }
                    batch.extend(queue.pop().iter().flat_map(|(more, _)| more.iter()));
                }
                None => {
                    let turn = match self.peer == self.links.us {
                        true => Poll::Ready(Turn::default()),
                        false => throttle.poll_turn(&mut self.ticket, priority, waker),
                    };
                    let Poll::Ready(turn) = turn else { continue };
                    taken = queue.pop().map(|(batch, share)| (batch, share, turn));
                }
            }
            if priority == Priority::Transit && self.peer != self.links.us {
                throttle.count_transit(len);
            }
        }
        match taken {
            Some((batch, share, turn)) => Poll::Ready(Outgoing::Messages(batch, share, turn)),
            None if self.links.is_closing() => Poll::Ready(Outgoing::Shutdown),
            None => Poll::Pending,
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.links.peers.remove_if_mut(&self.peer, |hash, peer| {
            peer.links.retain(|link| link.serial != self.serial);
            peer.wake_all();
            if peer.links.is_empty() && !peer.dialling && !peer.queues.iter().all(Queue::is_empty) {
                let is_own = !peer.queues[Priority::Own as usize].is_empty();
                self.links.request_dial(*hash, peer, is_own);
            }
            peer.links.is_empty() && !peer.dialling
        });
        self.links.count.fetch_sub(1, SeqCst);
        self.links.detached.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use ramson_i2np::{Header, Kind, Message, MessageId};

    use super::*;

    const MEMORY: usize = 64 << 20;
    const LOW: RouterHash = RouterHash([1; 32]);
    const HIGH: RouterHash = RouterHash([2; 32]);

    fn send(links: &Links, to: RouterHash) {
        let header = Header::new(Kind::DATA, MessageId(1), Now::for_tests());
        links.send(to, Message { header, body: &[0; 1012] });
    }

    fn waiting(link: &mut Link) -> Vec<u32> {
        let next = || match link.poll_next(Waker::noop()) {
            Poll::Ready(Outgoing::Messages(batch, ..)) => {
                Some(Vec::from_iter(batch.iter().map(|message| message.header.id.0)))
            }
            _ => None,
        };
        std::iter::from_fn(next).flatten().collect()
    }

    #[test]
    fn others_cannot_take_every_dial() {
        let ((links, mut dials), now) = (Links::new(LOW, 9, MEMORY), Now::for_tests());
        for stranger in 0..1000_u16 {
            let to = RouterHash(ramson_crypto::sha256(&[&stranger.to_be_bytes()]));
            let header = Header::new(Kind::DATA, MessageId(1), now);
            links.for_others(Priority::Transit, now).send(to, Message { header, body: &[] });
        }
        send(&links, HIGH);
        let wanted = Vec::from_iter(std::iter::from_fn(|| dials.try_recv().ok()));
        assert_eq!(wanted[OTHERS_DIALS..], [HIGH]);
        wanted.into_iter().for_each(|peer| links.dial_ended(peer));
        assert_eq!(links.others_dials.available_permits(), OTHERS_DIALS);
    }

    #[test]
    fn our_own_messages_overtake_others() {
        let ((links, _dials), now) = (Links::new(LOW, 9, MEMORY), Now::for_tests());
        let mut link = links.attach(HIGH, Direction::Dialled, now).unwrap();
        for (priority, id) in [(Priority::Transit, 3), (Priority::Service, 2)] {
            let header = Header::new(Kind::DATA, MessageId(id), now);
            links.for_others(priority, now).send(HIGH, Message { header, body: &[] });
        }
        send(&links, HIGH);
        assert_eq!(waiting(&mut link), [1, 2, 3]);
    }

    #[test]
    fn a_peer_that_takes_nothing_does_not_keep_the_budget() {
        let ((links, _dials), now) = (Links::new(LOW, 9, 1 << 20), Now::for_tests());
        let _stalled = links.attach(HIGH, Direction::Accepted, now).unwrap();
        let relay = |to: RouterHash, now: Now| {
            let header = Header::new(Kind::DATA, MessageId(1), now);
            links.for_others(Priority::Transit, now).send(to, Message { header, body: &[0; 1012] });
        };
        let budget = &links.budgets[Priority::Transit as usize];
        (0..1000).for_each(|_| relay(HIGH, now));
        assert!(budget.remaining() < PIECE);
        relay(RouterHash([3; 32]), now + Duration::from_secs(2));
        assert!(budget.remaining() > 512 << 10);
    }

    #[test]
    fn crossed_dials_settle_on_one_link_in_either_order() {
        let now = Now::for_tests();
        for (us, peer, winner) in
            [(LOW, HIGH, Direction::Dialled), (HIGH, LOW, Direction::Accepted)]
        {
            for order in [
                [Direction::Dialled, Direction::Accepted],
                [Direction::Accepted, Direction::Dialled],
            ] {
                let (links, _dials) = Links::new(us, 9, MEMORY);
                let both = order.map(|direction| links.attach(peer, direction, now).unwrap());
                assert_eq!(
                    both.each_ref().map(Link::is_spare),
                    order.map(|direction| direction != winner)
                );
            }
        }
    }

    #[test]
    fn the_queue_passes_to_the_spare_link_and_then_to_a_new_dial() {
        let ((links, mut dials), now) = (Links::new(LOW, 9, MEMORY), Now::for_tests());
        let [mut oldest, mut spare, newest] =
            [(); 3].map(|()| links.attach(HIGH, Direction::Accepted, now).unwrap());
        assert!(matches!(oldest.poll_next(Waker::noop()), Poll::Ready(Outgoing::Replaced)));
        send(&links, HIGH);
        assert_eq!(waiting(&mut spare).len(), 0);
        drop((oldest, newest));
        assert_eq!(waiting(&mut spare).len(), 1);
        send(&links, HIGH);
        assert!(dials.try_recv().is_err());
        drop(spare);
        assert_eq!(dials.try_recv(), Ok(HIGH));
    }

    #[test]
    fn queues_and_dials_are_capped_and_leave_nothing_behind() {
        let (links, mut dials) = Links::new(LOW, 1, MEMORY);
        (0..1000).for_each(|_| send(&links, HIGH));
        let mut link = links.attach(HIGH, Direction::Dialled, Now::for_tests()).unwrap();
        assert_eq!(waiting(&mut link).len(), DIALLING_QUEUE_CAP / 1024);
        assert!(links.attach(HIGH, Direction::Dialled, Now::for_tests()).is_none());
        drop(link);

        for stranger in 0..1000_u16 {
            send(&links, RouterHash(ramson_crypto::sha256(&[&stranger.to_be_bytes()])));
        }
        assert_eq!(links.peers.len(), WAITING_DIALS);
        while let Ok(peer) = dials.try_recv() {
            links.dial_ended(peer);
        }
        assert_eq!(
            (links.peers.len(), links.budgets.iter().map(Budget::remaining).sum()),
            (0, MEMORY)
        );
    }
}
