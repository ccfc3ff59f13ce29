//! Opening packets and acting on their blocks.

use std::net::SocketAddr;
use std::time::Duration;

use ramson_base::Now;
use ramson_i2np::Message;
use ramson_structures::block;

use super::{Congestion, Session, acks};
use crate::endpoint::Local;
use crate::header::{Kind, SHORT_LEN, Short};
use crate::payload::*;
use crate::{Error, Reason};

/// The flag in a data header that asks for an acknowledgement at once.
pub(super) const IMMEDIATE: u8 = 1;
const MIN_ACK_DELAY: Duration = Duration::from_millis(10);
const MAX_ACK_DELAY: Duration = Duration::from_millis(50);

/// A block that concerns more than its session.
pub(crate) struct Control {
    pub(crate) kind: u8,
    pub(crate) content: Vec<u8>,
}

impl Session {
    pub(crate) fn header_key(&self) -> &[u8; 32] {
        self.opening.header_key.expose()
    }

    /// Takes a packet with our connection ID. One that is not authentic and new is dropped.
    /// An error ends the session.
    pub(crate) fn receive(
        &mut self,
        header: Short,
        packet: &mut [u8],
        from: SocketAddr,
        local: &mut Local,
        now: Now,
    ) -> Result<Vec<Control>, Error> {
        let may_move = || from.is_ipv4() == self.address().is_ipv4() && local.may_aim_at(from);
        if header.kind != Kind::DATA || from != self.address() && !may_move() {
            return Ok(Vec::new());
        }
        let (number, highest) = (header.number, self.received.highest());
        let opened =
            self.opening.aead.open(number.into(), &header.to_bytes(), &mut packet[SHORT_LEN..]);
        let Some(payload) = opened.ok().filter(|_| self.received.insert(number)) else {
            return Ok(Vec::new());
        };
        (self.confirming, self.unanswered_since, self.last_heard) = (None, None, now.instant);
        if Some(number) > highest {
            self.path.heard(from, now, &mut local.rng);
        }

        let urgent = header.flags[0] & IMMEDIATE != 0;
        let (controls, wants_ack) = self.read_blocks(payload, from, local, now)?;
        if wants_ack || urgent {
            let in_order = highest.is_none_or(|highest| number.wrapping_sub(highest) == 1);
            let delay =
                (self.flight.congestion.round_trip() / 6).clamp(MIN_ACK_DELAY, MAX_ACK_DELAY);
            self.received.owe(if in_order && !urgent { delay } else { Duration::ZERO }, now);
        }
        Ok(controls)
    }

    /// Returns the blocks for the endpoint, and whether the payload wants an acknowledgement.
    pub(crate) fn read_blocks(
        &mut self,
        payload: &mut [u8],
        from: SocketAddr,
        local: &mut Local,
        now: Now,
    ) -> Result<(Vec<Control>, bool), Error> {
        let (mut controls, mut wants_ack) = (Vec::new(), false);
        // Blocks that do not add up end the packet and not the session: emissary 0.4.0 follows
        // each Path Response with an Address block that lacks its type.
        for (kind, content) in block::split(payload).map_while(Result::ok) {
            wants_ack |= !matches!(kind, ACK | ADDRESS | block::DATE_TIME);
            if self.arrived.is_empty() && matches!(kind, MESSAGE | FIRST_FRAGMENT | NEXT_FRAGMENT) {
                self.arrived.reserve(self.usual_arrival);
            }
            match kind {
                MESSAGE => self.arrived.push(Message::from_short(content)?.view()),
                FIRST_FRAGMENT | NEXT_FRAGMENT => {
                    self.reassembly.add(kind, content, &mut self.arrived, now)?
                }
                ACK => {
                    let mut ranges = acks::read(content)?.peekable();
                    if ranges.peek().is_some_and(|newest| *newest.end() < self.next_number) {
                        self.flight.acknowledge(ranges, &mut local.buffers, now);
                    }
                }
                TERMINATION => return Err(Error::Terminated(Reason::read(content)?)),
                PATH_CHALLENGE => self.path.challenged(content, from),
                PATH_RESPONSE => self.path_response(content, now),
                CONGESTION if content.first().is_some_and(|flags| flags & IMMEDIATE != 0) => {
                    self.received.owe(Duration::ZERO, now);
                }
                ROUTER_INFO | RELAY_REQUEST | RELAY_RESPONSE | RELAY_INTRO | PEER_TEST
                | ADDRESS | RELAY_TAG_REQUEST | NEW_TOKEN
                    if self.control_rate.allow(now) =>
                {
                    controls.push(Control { kind, content: content.to_vec() });
                }
                _ => {}
            }
        }
        Ok((controls, wants_ack))
    }

    fn path_response(&mut self, response: &[u8], now: Now) {
        // A new port is only a NAT's doing, but a new IP address is a new path.
        if self.path.answered(response).is_some_and(|old| old.ip() != self.address().ip()) {
            self.flight.congestion = Congestion::new(None, now);
            self.flight.mtu.restart();
        }
    }
}
