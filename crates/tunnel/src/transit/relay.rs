//! The data path. It runs on the task that read the messages, in the buffer that they came in.

use std::sync::Arc;

use ramson_base::{Now, Rng};
use ramson_i2np::{Header, Kind, Message, MessageId, MessageMut, Sink, TunnelData, TunnelGateway};
use ramson_structures::{Read, Reader, RouterHash};

use super::Hop;
use crate::build::Role;
use crate::fragment::Packer;
use crate::layer::{self, Lane};
use crate::switchboard::Route;
use crate::{Delivery, Switchboard};

/// Handles the tunnel messages from one link.
pub struct Relay {
    board: Arc<Switchboard>,
    from: RouterHash,
    rng: Rng,
}

impl Relay {
    pub fn new(board: Arc<Switchboard>, from: RouterHash, rng: Rng) -> Self {
        Self { board, from, rng }
    }

    /// Whether [`Self::receive`] deals with this type of message.
    pub fn handles(kind: Kind) -> bool {
        matches!(kind, Kind::TUNNEL_DATA | Kind::TUNNEL_GATEWAY)
    }

    /// Relays the TunnelData and TunnelGateway messages, and leaves the others as they are.
    pub fn receive(&mut self, messages: &mut [MessageMut<'_>], sink: &impl Sink, now: Now) {
        let mut runs = Vec::new();
        // Both types start with the tunnel ID, and neighbours tend to share it.
        for run in messages.chunk_by_mut(|a, b| {
            a.header.kind == b.header.kind && a.body.get(..4) == b.body.get(..4)
        }) {
            let kind = run[0].header.kind;
            let tunnel = Reader::new(run[0].body).read().ok().filter(|_| Self::handles(kind));
            let Some((tunnel, route)) =
                tunnel.and_then(|tunnel| Some((tunnel, self.board.route(tunnel)?)))
            else {
                continue;
            };
            match (route, kind) {
                (Route::Transit(hop), Kind::TUNNEL_GATEWAY) if hop.role == Role::InboundGateway => {
                    self.gateway(&hop, run, sink, now)
                }
                (Route::Transit(hop), Kind::TUNNEL_DATA) if hop.role != Role::InboundGateway => {
                    let admitted = self.admit(&hop, run, now);
                    runs.push((hop, &mut run[..admitted]));
                }
                (Route::Own(mailbox, last_hop), _)
                    if last_hop == (kind == Kind::TUNNEL_DATA).then_some(self.from) =>
                {
                    let current = run.iter().filter(|message| message.header.is_current(now));
                    self.board.post(&mailbox, tunnel, current.map(Message::view).collect());
                }
                _ => {}
            }
        }

        let mut lanes = Vec::with_capacity(runs.iter().map(|(_, run)| run.len()).sum());
        for (hop, run) in &mut runs {
            for mut message in run.iter_mut().flat_map(|message| TunnelData::new(message.body)) {
                message.set_tunnel(hop.next.1);
                lanes.push(Lane { key: &hop.key, data: message.data });
            }
        }
        layer::encrypt(&mut lanes);
        for (hop, run) in runs {
            self.pass_on(&hop, run, sink, now);
        }
    }

    /// Moves the messages that may pass to the front, in order, and returns their count.
    fn admit(&self, hop: &Hop, run: &mut [MessageMut<'_>], now: Now) -> usize {
        let mut guard = hop.guard.lock();
        if !guard.is_previous(self.from) {
            return 0;
        }
        let mut admitted = 0;
        for index in 0..run.len() {
            let message = &mut run[index];
            if message.header.is_current(now)
                && TunnelData::new(message.body)
                    .is_ok_and(|message| guard.is_new_data(message.data, now))
            {
                run.swap(admitted, index);
                admitted += 1;
            }
        }
        admitted
    }

    fn pass_on(&mut self, hop: &Hop, run: &mut [MessageMut<'_>], sink: &impl Sink, now: Now) {
        let rng = &mut self.rng;
        if let Some(reassembler) = &hop.reassembler {
            let mut reassembler = reassembler.lock();
            for message in run.iter_mut().flat_map(|message| TunnelData::new(message.body)) {
                // Any hop may have spoilt a message, so there is nobody to tell or to blame.
                let _ = reassembler.receive(message.data, now, |delivery, whole| {
                    delivery.forward(whole, sink, now, rng)
                });
            }
        } else if !run.is_empty() {
            let mut renamed = run.iter().map(|message| Message {
                header: Header::new(Kind::TUNNEL_DATA, MessageId::random(rng), now),
                body: &*message.body,
            });
            sink.send_all(hop.next.0, &mut renamed);
        }
    }

    /// Packs what has arrived together, and waits for nothing more.
    fn gateway(&mut self, hop: &Hop, run: &[MessageMut<'_>], sink: &impl Sink, now: Now) {
        let mut packer = Packer::default();
        for Message { header, body } in run {
            let fingerprint = u64::from(header.id.0) << 32 | u64::from(header.expires.secs());
            if let Ok(gateway) = TunnelGateway::parse(body)
                && header.is_current(now)
                && hop.guard.lock().is_new(fingerprint, now)
                && hop.allowance.as_ref().is_none_or(|rate| {
                    rate.lock().allow_many(body.len().div_ceil(1000) as u32, now)
                })
            {
                packer.push(Delivery::Local, gateway.message, &mut self.rng);
            }
        }
        packer.close(&mut self.rng);
        layer::encrypt(&mut packer.packed().map(|packed| Lane { key: &hop.key, data: packed.into_data() }).collect::<Vec<_>>());
        sink.send_all(hop.next.0, &mut packer.packed().map(|packed| packed.into_message(hop.next.1, now, &mut self.rng)));
    }
}
