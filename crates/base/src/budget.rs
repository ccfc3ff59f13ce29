use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Memory that many holders draw on, for when their own caps would add up to too much.
#[derive(Clone, Debug)]
pub struct Budget(Arc<Counts>);

#[derive(Debug)]
struct Counts {
    total: usize,
    left: AtomicUsize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(Counts { total: bytes, left: bytes.into() }))
    }

    /// An empty share.
    pub fn share(&self) -> Share {
        Share { budget: self.clone(), bytes: 0 }
    }

    pub fn remaining(&self) -> usize {
        self.0.left.load(Relaxed)
    }
}

/// A part of a [`Budget`], given back on drop.
#[derive(Debug)]
pub struct Share {
    budget: Budget,
    bytes: usize,
}

impl Share {
    /// Shares grow in steps, so that most calls touch nothing that other threads do.
    const STEP: usize = 4096;

    /// Grows to at least `bytes`. False if the budget is spent.
    #[must_use]
    pub fn cover(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            return true;
        }
        let more = bytes.next_multiple_of(Self::STEP) - self.bytes;
        let granted = self
            .budget
            .0
            .left
            .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(more))
            .is_ok();
        if granted {
            self.bytes += more;
        }
        granted
    }

    /// Gives back what is not needed to cover `bytes`.
    pub fn trim(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes.next_multiple_of(Self::STEP));
        if spare > 0 {
            self.budget.0.left.fetch_add(spare, Relaxed);
            self.bytes -= spare;
        }
    }

    /// Whether more than half of the budget is spent.
    pub fn is_scarce(&self) -> bool {
        self.budget.remaining() < self.budget.0.total / 2
    }

    /// Moves the whole share out, to travel with the memory that it covers.
    pub fn take(&mut self) -> Self {
        Self { budget: self.budget.clone(), bytes: std::mem::take(&mut self.bytes) }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_never_exceed_the_budget_and_all_come_back() {
        let budget = Budget::new(16_384);
        let (mut a, mut b) = (budget.share(), budget.share());
        assert!(a.cover(10_000));
        assert!(!b.cover(5_000));
        a.trim(1);
        assert!(b.cover(5_000));
        let moved = b.take();
        drop((a, b));
        assert_eq!(budget.remaining(), 8_192);
        drop(moved);
        assert_eq!(budget.remaining(), 16_384);
    }
}
