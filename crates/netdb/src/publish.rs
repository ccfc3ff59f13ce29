//! Publishing one entry: store it with the nearest floodfill, then ask another for it.
//!
//! An ack alone proves little. i2pd acks before it has looked at the entry, and a hostile
//! floodfill acks what it drops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ramson_base::{Now, Rng, earliest};
use ramson_i2np::{Ack, DatabaseStore, DeliveryStatus, Entry, Kind, Message, MessageId};
use ramson_structures::{Read, RouterHash};

use crate::{Courier, Event, Lookups, Routers, RoutingKey, Wanted};

const ACK_TIMEOUT: Duration = Duration::from_secs(3);
/// Time for the flood to arrive. It varies, so that store and check are hard to pair up.
const FLOOD_TIME: Duration = Duration::from_secs(6);
/// How many floodfills are tried in a row, and the pause before starting over.
const MAX_TRIES: usize = 6;
const WATCH_INTERVAL: Duration = Duration::from_secs(90);
const PAUSE: Duration = Duration::from_secs(30);

pub struct Publisher {
    routers: Arc<Routers>,
    entry: Option<Entry>,
    step: Step,
    tried: Vec<RouterHash>,
    /// Floodfills that lately failed us. They are tried only when the rest have been.
    failed: Vec<RouterHash>,
    checks: Lookups,
    /// When to look whether a verified LeaseSet is still the one that floodfills hold.
    watch_at: Option<Instant>,
    superseded: bool,
    rng: Rng,
}

#[derive(Clone, Copy)]
enum Step {
    /// As soon as there is an entry, a floodfill and a way to reach it.
    Store,
    AwaitAck(MessageId, Instant),
    AwaitFlood(Instant),
    Check,
    Pause(Instant),
    /// Until midnight moves the key.
    Verified(Instant),
}

#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Publication {
    Pending,
    Stored,
    Verified,
}

impl Publisher {
    pub fn new(routers: Arc<Routers>, mut rng: Rng) -> Self {
        let checks = Lookups::new(routers.clone(), rng.fork());
        Self {
            routers,
            entry: None,
            step: Step::Store,
            tried: Vec::new(),
            failed: Vec::new(),
            checks,
            watch_at: None,
            superseded: false,
            rng,
        }
    }

    /// Starts on a new version of the entry.
    pub fn publish(&mut self, entry: Entry) {
        self.checks = Lookups::new(self.routers.clone(), self.rng.fork());
        (self.entry, self.watch_at) = (Some(entry), None);
        self.tried.clear();
        self.step = Step::Store;
    }

    /// Whether it has an entry, and no floodfill or no way to reach one.
    pub fn is_held_up(&self) -> bool {
        self.entry.is_some() && matches!(self.step, Step::Store)
    }

    /// Whether another router has published this destination since we did.
    pub fn take_superseded(&mut self) -> bool {
        std::mem::take(&mut self.superseded)
    }

    #[cfg(test)]
    pub(crate) fn state(&self) -> Publication {
        match self.step {
            Step::Store | Step::AwaitAck(..) | Step::Pause(_) => Publication::Pending,
            Step::AwaitFlood(_) | Step::Check => Publication::Stored,
            Step::Verified(_) => Publication::Verified,
        }
    }

    /// Takes a message if it is an answer for us, and gives it back if not.
    pub fn receive(&mut self, message: Message, now: Now) -> Option<Message> {
        if let Step::AwaitAck(token, _) = self.step
            && message.header.kind == Kind::DELIVERY_STATUS
            && DeliveryStatus::parse(&message.body).is_ok_and(|status| status.id == token)
        {
            self.step = Step::AwaitFlood(now.after(self.rng.jitter(FLOOD_TIME)));
            return None;
        }
        self.checks.receive(message, now)
    }

    /// Does what is due. Call it again when the courier becomes ready or a floodfill is found.
    pub fn poll(&mut self, courier: &mut impl Courier, now: Now) {
        let Some(entry) = &self.entry else { return };
        let is_watch_due = self.watch_at.take_if(|at| now.has_reached(*at)).is_some();
        match self.step {
            Step::AwaitAck(_, at) if now.has_reached(at) => self.fail(),
            Step::Pause(at) | Step::Verified(at) if now.has_reached(at) => {
                self.tried.clear();
                self.step = Step::Store;
            }
            Step::AwaitFlood(at) if now.has_reached(at) => {
                let holder = self.tried.last().copied();
                let key = RoutingKey::new(entry.key(), now.wall);
                // With one floodfill in the network, there is no other to ask.
                let avoid = holder
                    .filter(|_| self.routers.nearest_floodfills(&key, 2, |_| false).len() > 1);
                let wanted = Wanted {
                    since: entry.published(),
                    avoid,
                    max_queries: 4,
                    ..Wanted::new(entry.key(), entry.lookup_kind())
                };
                self.checks.start(wanted, now);
                self.step = Step::Check;
            }
            Step::Verified(_) if is_watch_due => {
                let wanted = Wanted::new(entry.key(), entry.lookup_kind());
                self.checks
                    .start(Wanted { since: entry.published(), max_queries: 1, ..wanted }, now);
                self.watch_at = Some(now.after(self.rng.jitter(WATCH_INTERVAL)));
            }
            _ => {}
        }
        self.checks.poll(courier, now);
        while let Some(event) = self.checks.next_event() {
            match event {
                Event::Done(_, found) if !matches!(self.step, Step::Check) => {
                    self.superseded |= found
                        .zip(self.entry.as_ref())
                        .is_some_and(|(found, ours)| found.as_bytes() != ours.as_bytes());
                }
                Event::Done(_, Some(found)) => {
                    self.watch_at =
                        found.expires().map(|_| now.after(self.rng.jitter(WATCH_INTERVAL)));
                    let wait =
                        now.wall.next_midnight().since(now.wall) + self.rng.jitter(FLOOD_TIME);
                    self.step = Step::Verified(now.after(wait));
                }
                Event::Done(_, None) => self.fail(),
                Event::Met(_) | Event::Heard(_) => {}
            }
        }
        if let Step::Store = self.step {
            self.store(courier, now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let step = match self.step {
            Step::Store | Step::Check => None,
            Step::AwaitAck(_, at) | Step::AwaitFlood(at) | Step::Pause(at) | Step::Verified(at) => {
                Some(at)
            }
        };
        earliest([step, self.watch_at, self.checks.deadline()])
    }

    fn fail(&mut self) {
        self.failed.extend(self.tried.last());
        self.failed.drain(..self.failed.len().saturating_sub(MAX_TRIES));
        self.step = Step::Store;
    }

    fn store(&mut self, courier: &mut impl Courier, now: Now) {
        let Some((entry, to)) = self.entry.as_ref().zip(courier.reply_to(now)) else { return };
        let key = RoutingKey::new(entry.key(), now.wall);
        // Only the nearest few will do: a flood from further away may miss where lookups go.
        let tried = |hash| self.tried.contains(&hash);
        let mut near = self.routers.nearest_floodfills(&key, 3, tried);
        // They may all be invented, so every other try goes to one that has answered before.
        if self.tried.len() % 2 == 1 {
            near.splice(..0, self.routers.nearest_proven(&key, 1, tried));
        }
        let choice = near.iter().find(|info| !self.failed.contains(&info.hash())).or(near.first());
        match choice.filter(|_| self.tried.len() < MAX_TRIES) {
            Some(floodfill) => {
                let token = MessageId::random(&mut self.rng);
                let store = DatabaseStore::new(entry, Some(Ack { token, to }));
                courier.send(floodfill, Message::new(&store, now, &mut self.rng), now);
                self.tried.push(floodfill.hash());
                self.step = Step::AwaitAck(token, now.after(ACK_TIMEOUT));
            }
            None if self.tried.is_empty() => {}
            None => self.step = Step::Pause(now.after(self.rng.jitter(PAUSE))),
        }
    }
}
