//! Tokens, which prove that a peer receives at its address before it may cost us a key agreement.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ramson_base::{Expiring, Now, Recent, Rng, Timestamp};
use ramson_crypto::{Key, sha256};

use crate::header::ConnectionId;
use crate::payload::put_socket;

/// A Retry's token holds for the rest of the period that it was made in, and the next.
const RETRY_PERIOD: Duration = Duration::from_secs(10);
const LIFETIME: Duration = Duration::from_secs(3600);
const CAP: usize = 8192;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Token(pub(crate) u64);

impl Token {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn random(rng: &mut Rng) -> Self {
        Self(u64::from_be_bytes(rng.array()).max(1))
    }
}

pub(crate) struct Tokens {
    secret: Key,
    epoch: Instant,
    spent: Recent<Token>,
    given: Expiring<SocketAddr, Token>,
    held: Expiring<SocketAddr, (Token, Timestamp)>,
}

impl Tokens {
    pub(crate) fn new(now: Now, rng: &mut Rng) -> Self {
        Self {
            secret: Key::random(rng),
            epoch: now.instant,
            spent: Recent::new(2 * RETRY_PERIOD, 2 * CAP),
            given: Expiring::new(LIFETIME, CAP),
            held: Expiring::new(LIFETIME, CAP),
        }
    }

    /// The token for a Retry. It is computed and not stored, so that requests from forged
    /// addresses cannot push out real ones.
    pub(crate) fn for_retry(&self, to: SocketAddr, id: ConnectionId, now: Now) -> Token {
        self.compute(to, id, self.period(now))
    }

    /// A token for a later session, and when it expires.
    pub(crate) fn give(&mut self, to: SocketAddr, now: Now, rng: &mut Rng) -> (Token, Timestamp) {
        let token = Token::random(rng);
        self.given.insert(to, token, now);
        (token, now.wall + LIFETIME)
    }

    pub(crate) fn is_good(
        &self,
        token: Token,
        from: SocketAddr,
        id: ConnectionId,
        now: Now,
    ) -> bool {
        let period = self.period(now);
        let periods = [period, period.wrapping_sub(1)];
        self.given.get(&from, now) == Some(&token)
            || !self.spent.contains(&token)
                && periods.iter().any(|at| self.compute(from, id, *at) == token)
    }

    pub(crate) fn spend(&mut self, token: Token, from: SocketAddr, now: Now) {
        self.given.remove(&from, now);
        let _ = self.spent.insert(token, now);
    }

    /// Keeps a token that a peer gave us.
    pub(crate) fn hold(&mut self, from: SocketAddr, token: Token, expires: Timestamp, now: Now) {
        self.held.insert(from, (token, expires), now);
    }

    pub(crate) fn take(&mut self, to: SocketAddr, now: Now) -> Option<Token> {
        self.held.remove(&to, now).filter(|(_, expires)| *expires > now.wall).map(|held| held.0)
    }

    /// Forgets the tokens held and given. They would tie a new address of ours to the old one.
    pub(crate) fn forget(&mut self) {
        self.given = Expiring::new(LIFETIME, CAP);
        self.held = Expiring::new(LIFETIME, CAP);
    }

    fn period(&self, now: Now) -> u64 {
        now.since(self.epoch).as_secs() / RETRY_PERIOD.as_secs()
    }

    fn compute(&self, peer: SocketAddr, id: ConnectionId, period: u64) -> Token {
        let mut input = [id.0.to_be_bytes(), period.to_be_bytes()].concat();
        put_socket(&mut input, peer);
        let digest = sha256(&[self.secret.expose(), &input]);
        Token(u64::from_be_bytes(digest.as_chunks().0[0]).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_good_once_at_one_address_for_a_while() {
        let (now, mut rng, id) = (Now::for_tests(), Rng::insecure(1), ConnectionId(7));
        let [here, there] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let mut tokens = Tokens::new(now, &mut rng);
        for token in [tokens.give(here, now, &mut rng).0, tokens.for_retry(here, id, now)] {
            assert!(!tokens.is_good(token, there, id, now));
            assert!(!tokens.is_good(token, here, id, now + LIFETIME));
            assert!(tokens.is_good(token, here, id, now + RETRY_PERIOD));
            tokens.spend(token, here, now);
            assert!(!tokens.is_good(token, here, id, now + RETRY_PERIOD));
        }
        let (token, _) = tokens.give(here, now, &mut rng);
        tokens.forget();
        assert!(!tokens.is_good(token, here, id, now));
    }
}
