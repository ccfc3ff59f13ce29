//! Lending tunnels to a pool that has none yet.
//!
//! A build needs a tunnel the other way, or its far hop would learn who made it. A destination
//! borrows from the exploratory pool, and that borrows from a pool without hops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ramson_base::{Expiring, Now, Rng, Signal};
use ramson_garlic::one_way::tag_of;
use ramson_i2np::{Kind, Message, MessageId, Tag};
use ramson_structures::{Lease, TunnelId};
use rand::seq::IndexedRandom;

use super::pace::Pace;
use super::tunnels::Path;
use crate::switchboard::{Mail, Mailbox};

/// What a lending pool shares with its borrowers. It serves for builds and for nothing else.
#[derive(Clone)]
pub struct Escort {
    shared: Arc<Mutex<Shared>>,
    pub(super) changed: Signal,
}

struct Shared {
    inbound: Vec<Lease>,
    outbound: Vec<Arc<Path>>,
    /// Replies are honoured only down the tunnel that was lent. An endpoint could otherwise send
    /// one straight to the router that it suspects, and see whether the tunnel comes alive.
    claims: Expiring<(TunnelId, Claim), Mailbox>,
    pace: Pace,
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Wrapped(Tag),
    Bare(MessageId),
}

/// The borrower's side.
impl Escort {
    pub(super) fn outbound(&self, rng: &mut Rng) -> Option<Arc<Path>> {
        self.shared.lock().outbound.choose(rng).cloned()
    }

    pub(super) fn inbound(&self, rng: &mut Rng) -> Option<Lease> {
        self.shared.lock().inbound.choose(rng).copied()
    }

    pub(super) fn next_turn(&self, now: Now) -> Instant {
        self.shared.lock().pace.next_turn(now)
    }

    pub(super) fn expect_reply(
        &self,
        way: TunnelId,
        tag: Tag,
        id: MessageId,
        mailbox: &Mailbox,
        now: Now,
    ) {
        for claim in [Claim::Wrapped(tag), Claim::Bare(id)] {
            self.shared.lock().claims.insert((way, claim), mailbox.clone(), now);
        }
    }
}

/// The lender's side.
impl Escort {
    pub(super) fn new() -> Self {
        let claims = Expiring::new(Duration::from_secs(30), 8192);
        let shared =
            Shared { inbound: Vec::new(), outbound: Vec::new(), claims, pace: Pace::default() };
        Self { shared: Arc::new(shared.into()), changed: Signal::default() }
    }

    pub(super) fn offer(&self, inbound: Vec<Lease>, outbound: Vec<Arc<Path>>) {
        let mut shared = self.shared.lock();
        if inbound.len() > shared.inbound.len() || outbound.len() > shared.outbound.len() {
            self.changed.raise();
        }
        (shared.inbound, shared.outbound) = (inbound, outbound);
    }

    /// Passes a borrower's reply on, and gives back any other message.
    pub(super) fn claim(&self, message: Message, way: TunnelId, now: Now) -> Option<Message> {
        let claim = match message.header.kind {
            Kind::OUTBOUND_TUNNEL_BUILD_REPLY => Some(Claim::Bare(message.header.id)),
            _ => tag_of(&message).map(Claim::Wrapped),
        };
        let Some(mailbox) =
            claim.and_then(|claim| self.shared.lock().claims.remove(&(way, claim), now))
        else {
            return Some(message);
        };
        let _ = mailbox.try_send(Mail::BuildReply(message));
        None
    }
}
