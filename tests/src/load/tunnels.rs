//! Building tunnels in which the target is the one real hop.

use std::collections::{HashMap, HashSet};

use ramson_garlic::one_way::open_reply;
use ramson_i2np::{Kind, Message, MessageRef, Records, TunnelGateway};
use ramson_structures::{Read, TunnelId};
use ramson_tunnel::Direction;
use ramson_tunnel::build::{Attempt, Plan};
use ramson_tunnel::layer::InverseKey;
use rand::RngExt;

use super::Crowd;

const BUILDS_AT_ONCE: usize = 128;

/// The target's part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Participant,
    Gateway,
    Endpoint,
}

/// A build that is ready to be sent.
pub struct Request {
    attempt: Attempt,
    pub records: Records,
    tunnel: Tunnel,
}

/// It leads from one peer, through the target, to another.
pub struct Tunnel {
    pub(super) role: Role,
    pub(super) from: usize,
    pub(super) to: usize,
    /// What the target calls it, and what the second peer does.
    pub(super) ids: [TunnelId; 2],
    pub(super) key: InverseKey,
}

impl Crowd {
    /// Does the creator's arithmetic, which would otherwise be the limit of a timed run.
    pub fn prepare(&mut self, role: Role, count: usize) -> Vec<Request> {
        (0..count).map(|index| self.request(role, index % self.peers.len())).collect()
    }

    /// Returns how many requests were answered, and the tunnels that the target agreed to.
    pub async fn build(&mut self, mut requests: Vec<Request>) -> (usize, Vec<Tunnel>) {
        // Among many, two may have drawn the same number.
        let mut names = HashSet::new();
        requests.retain(|request| names.insert(request.answer_name()));
        let mut open: HashMap<_, _> = (requests.iter().enumerate())
            .map(|(index, request)| (request.answer_name(), index))
            .collect();
        let mut agreed = vec![false; requests.len()];
        let ask = |crowd: &mut Self, index: usize| {
            crowd.send(requests[index].tunnel.from, &requests[index].records);
        };
        let is_answer = |peer: usize, message: MessageRef<'_>| {
            let name = match message.header.kind {
                Kind::SHORT_TUNNEL_BUILD => Some(message.header.id.0),
                Kind::TUNNEL_GATEWAY => {
                    TunnelGateway::parse(message.body).ok().map(|reply| reply.tunnel.get())
                }
                _ => None,
            };
            let Some(index) = name.and_then(|name| open.remove(&(peer, name))) else {
                return false;
            };
            agreed[index] = requests[index].is_agreed(message);
            true
        };
        let answered = self.interrogate(requests.len(), BUILDS_AT_ONCE, ask, is_answer).await;
        let tunnels = requests.into_iter().zip(agreed).filter(|(_, agreed)| *agreed);
        (answered, tunnels.map(|(request, _)| request.tunnel).collect())
    }

    fn request(&mut self, role: Role, from: usize) -> Request {
        let to = (from + self.rng.random_range(1..self.peers.len())) % self.peers.len();
        let (next, last_id) = (&self.peers[to].info, TunnelId::random(&mut self.rng));
        let both = [self.target.clone(), next.clone()];
        let (direction, hops) = match role {
            Role::Participant => (Direction::Outbound, &both[..]),
            Role::Gateway => (Direction::Inbound, &both[..1]),
            Role::Endpoint => (Direction::Outbound, &both[..1]),
        };
        let plan = Plan { direction, hops, last_next: (next.hash(), last_id) };
        let (attempt, records) = Attempt::start(&plan, self.clock.now(), &mut self.rng).unwrap();
        let ids = [attempt.first.1, attempt.second.0];
        let tunnel = Tunnel { role, from, to, ids, key: attempt.layer_keys().pop().unwrap() };
        Request { attempt, records, tunnel }
    }
}

impl Request {
    /// The peer that the answer comes to, and the number that it comes under.
    fn answer_name(&self) -> (usize, u32) {
        let (tunnel, message) = self.attempt.second;
        (self.tunnel.to, if self.tunnel.role == Role::Endpoint { tunnel.get() } else { message.0 })
    }

    fn is_agreed(&self, answer: MessageRef<'_>) -> bool {
        let answer = if self.tunnel.role == Role::Endpoint {
            let garlic = Message::from_standard(TunnelGateway::parse(answer.body).unwrap().message);
            open_reply(self.attempt.reply_key().unwrap(), garlic.unwrap().to_vec()).unwrap()
        } else {
            answer.to_vec()
        };
        let records = Records::parse(answer.header.kind, &answer.body).unwrap();
        self.attempt.verdicts_of(1, records).expect("the answer to a build is corrupt")[0]
    }
}
