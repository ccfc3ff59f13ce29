//! Other routers' tunnels that pass through us.

mod hop;
mod relay;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use hop::Hop;
use ramson_base::{Budget, Now, Recent, Rng};
use ramson_garlic::one_way::seal_reply;
use ramson_i2np::{Message, Records, Sink};
use ramson_structures::{Error, RouterHash, RouterKeys};
pub use relay::Relay;

use crate::build::{Bandwidth, Opened, Role, Verdict};
use crate::switchboard::{Line, Route};
use crate::{Delivery, GRACE, LIFETIME, Switchboard};

/// How far a request's time may lie from ours. It is rounded down to the minute.
const BEHIND: Duration = Duration::from_secs(8 * 60);
const AHEAD: Duration = Duration::from_secs(5 * 60);
/// For all transit tunnels together: duplicate filters, and unfinished messages at endpoints.
const FILTERS_BUDGET: usize = 16 << 20;
const FRAGMENTS_BUDGET: usize = 16 << 20;

/// Answers build requests, and keeps the tunnels that it accepted until they expire.
pub struct Transit {
    keys: RouterKeys,
    board: Arc<Switchboard>,
    limits: Limits,
    /// Oldest first.
    tunnels: VecDeque<(Instant, Line)>,
    requests: Recent<[u8; 16]>,
    filters: Budget,
    fragments: Budget,
    rng: Rng,
}

/// What we offer to others.
#[derive(Clone, Copy)]
pub struct Limits {
    /// How many at once. The rest are declined.
    pub tunnels: usize,
    pub kilobytes_per_second: u32,
}

impl Transit {
    pub fn new(keys: RouterKeys, board: Arc<Switchboard>, limits: Limits, rng: Rng) -> Self {
        Self {
            keys,
            board,
            limits,
            tunnels: VecDeque::new(),
            requests: Recent::new(BEHIND + AHEAD, 112_000),
            filters: Budget::new(FILTERS_BUDGET),
            fragments: Budget::new(FRAGMENTS_BUDGET),
            rng,
        }
    }

    /// Answers a build request of any type and passes it on. An invalid one gets no answer.
    pub fn request(
        &mut self,
        from: RouterHash,
        message: &Message,
        sink: &impl Sink,
        now: Now,
    ) -> Result<(), Error> {
        let us = self.keys.hash();
        let reply_kind = Records::reply_kind(message.header.kind)
            .ok_or(Error::Invalid("type of build request"))?;
        let mut records = Records::parse(message.header.kind, &message.body)?;
        let opened = Opened::new(&mut records, us, self.keys.encryption())?;
        let (request, (next, next_tunnel)) = (opened.request, opened.request.next);
        if !request.time.is_near(now.wall, BEHIND, AHEAD)
            || !self.requests.insert(opened.fingerprint, now)
        {
            return Err(Error::Invalid("build request: it is stale or a replay"));
        }
        let loops = match request.role {
            Role::Participant => next == us || next == from,
            Role::InboundGateway => next == us,
            Role::OutboundEndpoint => false,
        };
        if loops {
            return Err(Error::Invalid("build request: it loops back"));
        }

        let verdict = self.decide(&opened, now);
        opened.answer(&mut records, verdict, &mut self.rng)?;
        if request.role != Role::OutboundEndpoint {
            sink.send(next, Message::with_id(&records, request.next_message, now).view());
            return Ok(());
        }
        records.kind = reply_kind;
        let mut reply = Message::with_id(&records, request.next_message, now);
        // The wrapping hides the reply from the gateway, so other routers omit it when that is them.
        if let Some(key) = opened.keys.garlic.as_ref().filter(|_| next != us) {
            reply = seal_reply(key, reply, now, &mut self.rng)
                .map_err(|_| Error::TooLarge("build reply"))?;
        }
        Delivery::Tunnel(next, next_tunnel).forward(
            &reply.to_standard()?,
            sink,
            now,
            &mut self.rng,
        );
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.tunnels.len()
    }

    /// When the newest tunnel ends.
    pub fn last_end(&self) -> Option<Instant> {
        self.tunnels.back().map(|(end, _)| *end)
    }

    /// They hold for requests from now on.
    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
    }

    pub fn expire(&mut self, now: Now) {
        while self.tunnels.pop_front_if(|(end, _)| now.has_reached(*end)).is_some() {}
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.tunnels.front().map(|(end, _)| *end)
    }

    fn decide(&mut self, opened: &Opened, now: Now) -> Verdict {
        let Bandwidth { minimum, requested, .. } = opened.request.bandwidth;
        // Most tunnels are nearly idle, so each can count on far more than an even share.
        let available = self.limits.kilobytes_per_second / (4 + self.tunnels.len() / 50) as u32;
        if self.tunnels.len() >= self.limits.tunnels
            || minimum.is_some_and(|minimum| minimum.get() > available)
        {
            return Verdict::Reject;
        }
        let hop = Hop::new(opened, self.filters.share(), self.fragments.share());
        let Some(line) = self.board.connect(opened.request.tunnel, Route::Transit(Arc::new(hop)))
        else {
            return Verdict::Reject;
        };
        self.tunnels.push_back((now.after(LIFETIME + GRACE), line));
        // No more than was asked for, which would tell the creator our load.
        Verdict::Accept(minimum.max(requested).map(|asked| asked.get().min(available.max(1))))
    }
}
