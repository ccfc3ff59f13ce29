use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;
use ramson_base::{Budget, Now, Rate, Recent, Share};
use ramson_crypto::Key;
use ramson_structures::{RouterHash, TunnelId};

use crate::build::{Opened, Role};
use crate::fragment::Reassembler;
use crate::layer::{Data, LayerKey};
use crate::{GRACE, LIFETIME};

/// Our place in another router's tunnel. Until a message comes it is only what the build said,
/// since many never carry one.
pub(crate) struct Hop {
    pub(super) role: Role,
    pub(super) next: (RouterHash, TunnelId),
    /// For the data and for the IV.
    keys: [Key; 2],
    /// Kilobytes a second that an inbound gateway may let in, if the creator has set a limit.
    limit: Option<std::num::NonZeroU32>,
    budgets: Budgets,
    working: OnceLock<Box<Working>>,
}

/// For all transit tunnels together.
#[derive(Clone)]
pub(super) struct Budgets {
    pub(super) filters: Budget,
    pub(super) fragments: Budget,
}

pub(super) struct Working {
    /// Only the link from the previous hop takes this lock, so it is not contended.
    pub(super) guard: Mutex<Guard>,
    pub(super) key: LayerKey,
    pub(super) reassembler: Option<Box<Mutex<Reassembler>>>,
}

impl Hop {
    pub(super) fn new(Opened { request, keys, .. }: &Opened, budgets: Budgets) -> Self {
        Self {
            role: request.role,
            next: request.next,
            keys: [keys.layer.clone(), keys.iv.clone()],
            limit: request.bandwidth.limit,
            budgets,
            working: OnceLock::new(),
        }
    }

    pub(super) fn is_used(&self) -> bool {
        self.working.get().is_some()
    }

    pub(super) fn expire_fragments(&self, now: Now) {
        if let Some(Working { reassembler: Some(reassembler), .. }) =
            self.working.get().map(Box::as_ref)
        {
            reassembler.lock().expire(now);
        }
    }

    pub(super) fn working(&self) -> &Working {
        self.working.get_or_init(|| {
            // Room for two seconds' worth, or for the largest message.
            let rate = |limit: u32| {
                Rate::new(Duration::from_secs(1) / limit, limit.saturating_mul(2).max(64))
            };
            let guard = Guard {
                previous: None,
                seen: Recent::new(LIFETIME + GRACE, Guard::FIRST_CAP),
                share: self.budgets.filters.share(),
                allowance: self.limit.map(|limit| rate(limit.get()).into()),
            };
            let reassembler = || Box::new(Reassembler::new(self.budgets.fragments.share()).into());
            Box::new(Working {
                guard: guard.into(),
                key: LayerKey::new(&self.keys[0], &self.keys[1]),
                reassembler: (self.role == Role::OutboundEndpoint).then(reassembler),
            })
        })
    }
}

/// Keeps out replayed messages, which would mark a tunnel for an observer further along.
///
/// The filter is exact, and grows with the tunnel's traffic, so that an idle tunnel costs
/// almost nothing. At its cap, or when the budget is spent, it forgets the oldest messages.
pub(super) struct Guard {
    previous: Option<RouterHash>,
    seen: Recent<u64>,
    share: Share,
    allowance: Option<Box<Rate>>,
}

impl Guard {
    /// Sizes at which a hash table is just full.
    const FIRST_CAP: usize = 56;
    const LAST_CAP: usize = Self::FIRST_CAP << 10;
    /// Two generations, with the table's own overhead.
    const BYTES_PER_ENTRY: usize = 21;

    /// Whether `from` is the previous hop. The first to use the tunnel is taken to be.
    pub(super) fn is_previous(&mut self, from: RouterHash) -> bool {
        *self.previous.get_or_insert(from) == from
    }

    /// Whether a gateway may let in so many more bytes.
    pub(super) fn allows(&mut self, len: usize, now: Now) -> bool {
        self.allowance.as_mut().is_none_or(|rate| rate.allow_many(len.div_ceil(1000) as u32, now))
    }

    pub(super) fn is_new_data(&mut self, data: &Data, now: Now) -> bool {
        // The IV and the first block together, since swapping the two also marks a message.
        let words = &data.as_chunks().0[..4];
        self.is_new(words.iter().fold(0, |sum, word| sum ^ u64::from_ne_bytes(*word)), now)
    }

    pub(super) fn is_new(&mut self, fingerprint: u64, now: Now) -> bool {
        let doubled = 2 * self.seen.cap();
        if self.seen.is_full()
            && doubled <= Self::LAST_CAP
            && self.share.cover(doubled * Self::BYTES_PER_ENTRY)
        {
            self.seen.set_cap(doubled);
        }
        self.seen.insert(fingerprint, now)
    }
}
