//! Holding what comes in by UDP to the bandwidth limit.
//!
//! Nothing can stop a datagram that has been sent. So they wait here, briefly, as at the slowest
//! router of a path, and senders slow down for the delay and the loss as they would there.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};

use ramson_base::{Expiring, Now};

use super::socket::on_the_wire;
use crate::bandwidth::{Throttle, Ticket};
use crate::{OWN_FOR, Priority};

const PRIORITIES: [Priority; 2] = [Priority::Own, Priority::Transit];
/// How many turns' worth may wait at each priority, and at least how many bytes.
const TURNS: usize = 5;
const MIN_QUEUE: usize = 32 << 10;
/// Acknowledgements are no longer than this. To hold them would only slow our own sending.
const SMALL: usize = 100;

pub(super) struct Inlet {
    throttle: Arc<Throttle>,
    ticket: Ticket,
    queues: [Waiting; 2],
    /// Peers that have lately brought something for a tunnel of ours.
    own: Expiring<SocketAddr, ()>,
}

#[derive(Default)]
struct Waiting {
    datagrams: VecDeque<(Vec<u8>, SocketAddr)>,
    len: usize,
}

impl Inlet {
    pub(super) fn new(throttle: Arc<Throttle>) -> Self {
        Self {
            throttle,
            ticket: Ticket::default(),
            queues: Default::default(),
            own: Expiring::new(OWN_FOR, 1024),
        }
    }

    pub(super) fn favour(&mut self, peer: SocketAddr, now: Now) {
        if self.throttle.turn_len().is_some() {
            self.own.insert(peer, (), now);
        }
    }

    /// Takes datagrams of one size. True if they are to be read now, and not by [`Self::release`].
    pub(super) fn admit(&mut self, run: &[u8], segment: usize, from: SocketAddr, now: Now) -> bool {
        let Some(turn_len) = self.throttle.turn_len().filter(|_| segment > SMALL) else {
            self.throttle.count(on_the_wire(run, segment, from));
            return true;
        };
        let queue = &mut self.queues[usize::from(self.own.get(&from, now).is_none())];
        for datagram in run.chunks(segment) {
            if queue.len < MIN_QUEUE.max(TURNS * turn_len) {
                queue.len += datagram.len();
                queue.datagrams.push_back((datagram.to_vec(), from));
            } else {
                self.throttle.count(on_the_wire(datagram, segment, from));
            }
        }
        false
    }

    /// Hands on the datagrams whose turn has come. `waker` is woken when more may go.
    pub(super) fn release(&mut self, waker: &Waker, mut take: impl FnMut(&mut [u8], SocketAddr)) {
        for (queue, priority) in self.queues.iter_mut().zip(PRIORITIES) {
            while queue.len > 0
                && let Poll::Ready(turn) =
                    self.throttle.poll_turn(&mut self.ticket, priority, waker)
            {
                let end = queue.len.saturating_sub(turn.allowance());
                while queue.len > end
                    && let Some((mut datagram, from)) = queue.datagrams.pop_front()
                {
                    queue.len -= datagram.len();
                    self.throttle.count(on_the_wire(&datagram, datagram.len(), from));
                    take(&mut datagram, from);
                }
            }
        }
    }
}
