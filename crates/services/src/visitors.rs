//! Who may use a service, and how much at once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use ramson_access::{Meter, Open};
use ramson_structures::DestHash;

#[derive(Clone)]
pub struct Policy {
    /// `None` is everybody.
    pub allow: Option<HashSet<DestHash>>,
    pub deny: HashSet<DestHash>,
    /// Connections or flows at once, for each visitor and in all.
    pub open: usize,
    pub total_open: usize,
}

pub(crate) struct Visitors {
    policy: Policy,
    meter: Meter,
    open: Mutex<HashMap<DestHash, usize>>,
}

/// Held for as long as a connection or a flow lasts.
pub(crate) struct Ticket {
    visitors: Arc<Visitors>,
    visitor: DestHash,
    _open: Open,
}

impl Visitors {
    pub(crate) fn new(policy: Policy, meter: Meter) -> Arc<Self> {
        Arc::new(Self { policy, meter, open: Mutex::default() })
    }

    pub(crate) fn admit(self: &Arc<Self>, visitor: DestHash) -> Option<Ticket> {
        let (policy, mut open) = (&self.policy, self.open.lock());
        let admitted = policy.allow.as_ref().is_none_or(|allow| allow.contains(&visitor))
            && !policy.deny.contains(&visitor)
            && open.get(&visitor).copied().unwrap_or(0) < policy.open
            && self.meter.open() < policy.total_open;
        admitted.then(|| {
            *open.entry(visitor).or_default() += 1;
            Ticket { visitors: self.clone(), visitor, _open: self.meter.enter() }
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut open = self.visitors.open.lock();
        if let Some(count) = open.remove(&self.visitor).filter(|count| *count > 1) {
            open.insert(self.visitor, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_limits_hold_and_a_visitor_who_left_is_forgotten() {
        let [a, b, denied, stranger] = [1, 2, 3, 4].map(|byte| DestHash([byte; 32]));
        let (allow, deny) = (Some([a, b, denied].into()), [denied].into());
        let visitors =
            Visitors::new(Policy { allow, deny, open: 2, total_open: 3 }, Meter::default());
        let tickets = [denied, stranger, a, a, a, b, b].map(|visitor| visitors.admit(visitor));
        assert_eq!(
            tickets.each_ref().map(|ticket| u8::from(ticket.is_some())),
            [0, 0, 1, 1, 0, 1, 0]
        );
        drop(tickets);
        assert!(visitors.open.lock().is_empty() && visitors.admit(b).is_some());
    }
}
