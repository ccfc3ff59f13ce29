//! The transit tunnels that we carry, and whether there is room for another.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ramson_base::Now;
use ramson_structures::RouterHash;

use super::Hop;
use crate::switchboard::Line;
use crate::{GRACE, LIFETIME};

/// Once half the places are taken, one previous hop may hold this part of them, and at least so many.
const PARTS: usize = 32;
const LEAST_PART: usize = 16;
/// Creators test a tunnel within this time. One that has carried nothing by then was refused by
/// another hop or is part of a flood, and goes when its place is needed.
const UNUSED: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Roster {
    /// Oldest first.
    tunnels: VecDeque<Carried>,
    by_previous: HashMap<RouterHash, usize>,
}

struct Carried {
    since: Instant,
    previous: RouterHash,
    hop: Arc<Hop>,
    _line: Line,
}

impl Roster {
    pub(super) fn len(&self) -> usize {
        self.tunnels.len()
    }

    pub(super) fn has_room(&self, previous: RouterHash, limit: usize) -> bool {
        let is_modest = self
            .by_previous
            .get(&previous)
            .is_none_or(|held| *held < LEAST_PART.max(limit / PARTS));
        self.len() < if is_modest { limit } else { limit / 2 }
    }

    pub(super) fn add(&mut self, previous: RouterHash, hop: Arc<Hop>, line: Line, now: Now) {
        *self.by_previous.entry(previous).or_default() += 1;
        self.tunnels.push_back(Carried { since: now.instant, previous, hop, _line: line });
    }

    /// When the oldest and the newest end.
    pub(super) fn ends(&self) -> [Option<Instant>; 2] {
        [self.tunnels.front(), self.tunnels.back()].map(|tunnel| tunnel.map(Carried::end))
    }

    pub(super) fn expire(&mut self, now: Now) {
        while let Some(tunnel) = self.tunnels.pop_front_if(|tunnel| now.has_reached(tunnel.end())) {
            release(&mut self.by_previous, tunnel.previous);
        }
    }

    pub(super) fn expire_fragments(&self, now: Now) {
        self.tunnels.iter().for_each(|tunnel| tunnel.hop.expire_fragments(now));
    }

    pub(super) fn drop_unused(&mut self, now: Now) {
        self.tunnels.retain(|tunnel| {
            let stays = tunnel.hop.is_used() || now.since(tunnel.since) < UNUSED;
            if !stays {
                release(&mut self.by_previous, tunnel.previous);
            }
            stays
        });
    }
}

impl Carried {
    fn end(&self) -> Instant {
        self.since + LIFETIME + GRACE
    }
}

fn release(held: &mut HashMap<RouterHash, usize>, previous: RouterHash) {
    if let Some(count @ 2..) = held.remove(&previous) {
        held.insert(previous, count - 1);
    }
}
