//! Filling and sealing packets.

use std::net::SocketAddr;

use ramson_base::{Now, Rng};
use ramson_structures::block;
use rand::RngExt;

use super::flight::Payload;
use super::fragments::MIN_FRAGMENT;
use super::receive::IMMEDIATE;
use super::{Session, ping};
use crate::Reason;
use crate::endpoint::Local;
use crate::header::{Kind, SHORT_LEN, Short};

const MAX_PADDING: usize = 16;

impl Session {
    /// Sends all that is due and that the window and the pace allow.
    pub(crate) fn transmit(&mut self, local: &mut Local, now: Now) {
        if let Some(confirming) = &mut self.confirming {
            return confirming.poll(&mut local.out, now);
        }
        self.reassembly.evict(now);
        self.flight.detect_loss(now);
        if self.ping_at().is_some_and(|at| now.has_reached(at)) {
            self.flight.enqueue(ping());
        }
        for (to, blocks) in std::mem::take(&mut self.path.unsent).into_iter().flatten() {
            self.send_unreliably(to, &blocks, local);
        }

        self.paced_until = None;
        while self.backlog.is_some() || !self.flight.waiting.is_empty() {
            let Some(at) = self.flight.ready_at(now) else { break };
            if !now.has_reached(at) {
                self.paced_until = Some(at);
                break;
            }
            self.send_next(local, now);
        }
        if self.received.due().is_some_and(|at| now.has_reached(at)) {
            self.send_unreliably(self.address(), &[], local);
        }
        local.out.mask([&self.remote.intro_key.0, self.sealing.header_key.expose()]);
    }

    /// The session's last packet, which may be sent any number of times.
    pub(crate) fn terminate(mut self, reason: Reason, rng: &mut Rng) -> Vec<u8> {
        let (mut blocks, mut packet) = (Vec::new(), Vec::new());
        self.received.put(&mut blocks);
        reason.put(&mut blocks, self.received.count);
        self.seal([&blocks, &[]], 0, self.sure_room(), &mut packet, rng);
        Short::mask(&mut packet, &self.remote.intro_key, self.sealing.header_key.expose());
        packet
    }

    fn send_next(&mut self, local: &mut Local, now: Now) {
        let (mut ack, mut room) = (local.buffers.take(), self.room(self.flight.mtu.current));
        let mut urgent = true;
        let payload = if let Some(payload) = self.flight.waiting.pop_front() {
            // Something has been lost, perhaps our last acknowledgement too.
            self.received.put(&mut ack);
            if ack.len() + payload.blocks.len() > room {
                ack.clear();
            }
            payload
        } else if self.backlog.as_ref().is_some_and(|(backlog, _)| backlog.len() > 2 * room)
            && let Some(mtu) = self.flight.mtu.next_probe()
        {
            let mut blocks = ping();
            room = self.room(mtu);
            let padding = room - blocks.len() - block::HEADER_LEN;
            block::put_padding(&mut blocks, padding);
            Payload::once(blocks, Some(mtu))
        } else {
            if self.received.due().is_some() {
                self.received.put(&mut ack);
            }
            let mut blocks = local.buffers.take();
            if let Some((backlog, _)) = &mut self.backlog {
                backlog.fill(&mut blocks, room - ack.len());
            }
            self.backlog.take_if(|(backlog, _)| backlog.len() == 0);
            // No later packet would show the loss of the last, so the wait for it must be short.
            let last_at_risk = self.backlog.is_none() && self.flight.congestion.is_lossy();
            urgent = last_at_risk || self.flight.is_nearly_full();
            Payload::new(blocks)
        };

        let (number, flags) = (self.next_number, if urgent { IMMEDIATE } else { 0 });
        let size = local.out.write_unmasked(self.address(), |out| {
            self.seal([&ack, &payload.blocks], flags, room, out, &mut local.rng);
        });
        if payload.probe.is_some() {
            local.out.end_run();
        }
        if !ack.is_empty() {
            self.received.acknowledged();
        }
        local.buffers.give(ack);
        self.unanswered_since.get_or_insert(now.instant);
        self.flight.record(number, size, urgent, payload, now);
    }

    /// Sends an acknowledgement and `blocks`, outside the window.
    fn send_unreliably(&mut self, to: SocketAddr, blocks: &[u8], local: &mut Local) {
        let (mut ack, room) = (local.buffers.take(), self.sure_room());
        self.received.put(&mut ack);
        if to == self.address() {
            self.received.acknowledged();
        }
        local.out.write_unmasked(to, |out| self.seal([&ack, blocks], 0, room, out, &mut local.rng));
        local.buffers.give(ack);
    }

    /// Appends the next packet to `out`, unmasked. Its blocks are at least eight bytes long.
    fn seal(
        &mut self,
        blocks: [&[u8]; 2],
        flags: u8,
        room: usize,
        out: &mut Vec<u8>,
        rng: &mut Rng,
    ) {
        let (number, start) = (self.next_number, out.len());
        self.next_number += 1;
        let header =
            Short { to: self.ids[1], number, kind: Kind::DATA, flags: [flags, 0, 0] }.to_bytes();
        out.extend_from_slice(&header);
        blocks.iter().for_each(|blocks| out.extend_from_slice(blocks));
        match room.checked_sub(out.len() - start - SHORT_LEN + block::HEADER_LEN) {
            // Packets of one size leave in one system call.
            Some(spare @ ..MIN_FRAGMENT) => block::put_padding(out, spare),
            Some(_) => block::put_padding(out, rng.random_range(0..MAX_PADDING)),
            None => {}
        }
        self.sealing.aead.seal(number.into(), &header, out, start + SHORT_LEN);
    }
}
