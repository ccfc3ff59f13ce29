//! What a port or a service shows of itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

/// A state, and a count of open connections. Clones share them.
#[derive(Clone, Default)]
pub struct Meter(Arc<Shared>);

#[derive(Default)]
struct Shared {
    open: watch::Sender<usize>,
    state: Mutex<State>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Ready,
    /// It has no tunnels, and builds them when it is next used.
    Idle,
    Building,
    Failed(String),
}

/// Counts as one connection until it is dropped.
pub struct Open(Meter);

impl Meter {
    pub fn enter(&self) -> Open {
        self.0.open.send_modify(|open| *open += 1);
        Open(self.clone())
    }

    pub fn open(&self) -> usize {
        *self.0.open.borrow()
    }

    pub fn state(&self) -> State {
        self.0.state.lock().clone()
    }

    pub fn set(&self, state: State) {
        *self.0.state.lock() = state;
    }

    /// Waits until there has been no connection for `time`.
    pub async fn quiet_for(&self, time: Duration) {
        let mut open = self.0.open.subscribe();
        while open.wait_for(|open| *open == 0).await.is_ok()
            && timeout(time, open.changed()).await.is_ok()
        {}
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.0.open.send_modify(|open| *open -= 1);
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("ready"),
            Self::Idle => f.write_str("idle"),
            Self::Building => f.write_str("building tunnels"),
            Self::Failed(why) => write!(f, "failed: {why}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn quiet_is_counted_from_the_last_connections_end() {
        let (meter, minute) = (Meter::default(), Duration::from_secs(60));
        let (open, mut quiet) = (meter.enter(), std::pin::pin!(meter.quiet_for(10 * minute)));
        assert!(timeout(60 * minute, &mut quiet).await.is_err());
        drop(open);
        assert!(timeout(9 * minute, &mut quiet).await.is_err());
        drop(meter.enter());
        assert!(timeout(9 * minute, &mut quiet).await.is_err());
        assert!(timeout(2 * minute, &mut quiet).await.is_ok());
    }
}
