//! The data path. It runs on the task that read the messages, in the buffer that they came in.

use std::cell::RefCell;
use std::sync::Arc;

use ramson_base::{Now, Rng};
use ramson_i2np::{
    Arrival, Header, Kind, Message, MessageId, MessageMut, Sink, TunnelData, TunnelGateway,
};
use ramson_structures::{Read, Reader, RouterHash};

use super::Hop;
use crate::build::Role;
use crate::fragment::{self, Packed, Packer};
use crate::layer::{self, Lane};
use crate::switchboard::Route;
use crate::{Delivery, Switchboard};

thread_local! {
    /// Shared by a thread's links, so that it stays in the cache and an idle link holds none.
    static PACKER: RefCell<Packer> = RefCell::default();
}

/// Handles the tunnel messages that one task reads.
pub struct Relay {
    board: Arc<Switchboard>,
    rng: Rng,
}

/// What is to get its layer, all at once.
struct Work<'a, 'm> {
    /// Tunnel messages that came as such.
    runs: Vec<(Arc<Hop>, &'a mut [MessageMut<'m>])>,
    /// The gateways that have filled the packer, in order, and with how many tunnel messages.
    gateways: Vec<(Arc<Hop>, usize)>,
    packer: &'a mut Packer,
}

impl Relay {
    pub fn new(board: Arc<Switchboard>, rng: Rng) -> Self {
        Self { board, rng }
    }

    /// Whether [`Self::receive`] deals with this type of message.
    pub fn handles(kind: Kind) -> bool {
        matches!(kind, Kind::TUNNEL_DATA | Kind::TUNNEL_GATEWAY)
    }

    /// Relays the TunnelData and TunnelGateway messages, and leaves the others as they are.
    /// It allocates for each call, and not for each message.
    pub fn receive(&mut self, arrivals: &mut [Arrival<'_>], sink: &impl Sink, now: Now) {
        PACKER.with_borrow_mut(|packer| {
            packer.clear();
            let count = arrivals.iter().map(|arrival| arrival.messages.len()).sum();
            let mut work = Work { runs: Vec::with_capacity(count), gateways: Vec::new(), packer };
            arrivals.iter_mut().for_each(|arrival| self.sort(arrival, &mut work, now));
            work.encrypt(count);
            self.pass_on(work, sink, now);
        });
    }

    fn sort<'a, 'm>(&mut self, arrival: &'a mut Arrival<'m>, work: &mut Work<'a, 'm>, now: Now) {
        let Arrival { from, messages, own } = arrival;
        // Both types start with the tunnel ID.
        let tunnel = |message: &MessageMut<'_>| Reader::new(message.body).read().ok();
        // A gateway packs best when it has all of a tunnel's messages at once.
        messages.sort_by_key(|message| {
            (message.header.kind == Kind::TUNNEL_GATEWAY)
                .then(|| message.body.first_chunk::<4>().copied())
        });
        let count = messages.len();
        for run in
            messages.chunk_by_mut(|a, b| a.header.kind == b.header.kind && tunnel(a) == tunnel(b))
        {
            let kind = run[0].header.kind;
            let Some(tunnel) = tunnel(&run[0]).filter(|_| Self::handles(kind)) else { continue };
            match (self.board.route(tunnel), kind) {
                (Some(Route::Transit(hop)), Kind::TUNNEL_GATEWAY)
                    if hop.role == Role::InboundGateway =>
                {
                    let packed = self.pack(&hop, run, work.packer, now);
                    if work.gateways.is_empty() {
                        work.gateways.reserve(count);
                    }
                    work.gateways.push((hop, packed));
                }
                (Some(Route::Transit(hop)), Kind::TUNNEL_DATA)
                    if hop.role != Role::InboundGateway =>
                {
                    let admitted = admit(&hop, *from, run, now);
                    if admitted > 0 {
                        work.runs.push((hop, &mut run[..admitted]));
                    }
                }
                (Some(Route::Own(mailbox, last_hop)), _)
                    if last_hop == (kind == Kind::TUNNEL_DATA).then_some(*from) =>
                {
                    let current = run.iter().filter(|message| message.header.is_current(now));
                    self.board.post(&mailbox, tunnel, current.map(Message::view).collect());
                    *own = true;
                }
                _ => {}
            }
        }
    }

    /// Packs what has arrived together, and waits for nothing more. Returns how many tunnel
    /// messages that made.
    fn pack(&mut self, hop: &Hop, run: &[MessageMut<'_>], packer: &mut Packer, now: Now) -> usize {
        let (before, mut guard) = (packer.close(&mut self.rng), hop.working().guard.lock());
        for Message { header, body } in run {
            let fingerprint = u64::from(header.id.0) << 32 | u64::from(header.expires.secs());
            if let Ok(gateway) = TunnelGateway::parse(body)
                && header.is_current(now)
                && guard.is_new(fingerprint, now)
                && guard.allows(body.len(), now)
            {
                packer.push(Delivery::Local, gateway.message, &mut self.rng);
            }
        }
        packer.close(&mut self.rng) - before
    }

    fn pass_on(
        &mut self,
        Work { mut runs, gateways, packer }: Work<'_, '_>,
        sink: &impl Sink,
        now: Now,
    ) {
        let (rng, mut packed) = (&mut self.rng, packer.packed());
        for (hop, count) in gateways.into_iter().filter(|(_, count)| *count > 0) {
            let mut messages =
                packed.by_ref().take(count).map(|packed| packed.into_message(hop.next.1, now, rng));
            sink.send_all(hop.next.0, &mut messages);
            // A sink that drops them may not have looked at them.
            messages.for_each(drop);
        }
        let ending =
            runs.iter().filter_map(|(hop, run)| Some((hop.working().reassembler.as_ref()?, run)));
        let ending = ending.flat_map(|(reassembler, run)| {
            run.iter().filter_map(move |message| Some((reassembler, message.body.last_chunk()?)))
        });
        fragment::verify(ending, |reassembler, fragments| {
            // Only the tunnel's creator can have written bad instructions, and it needs no telling.
            let _ = reassembler
                .lock()
                .receive(fragments, now, |delivery, whole| delivery.forward(whole, sink, now, rng));
        });
        runs.retain(|(hop, _)| hop.role == Role::Participant);
        for runs in runs.chunk_by(|(a, _), (b, _)| a.next.0 == b.next.0) {
            let mut renamed = runs.iter().flat_map(|(_, run)| run.iter()).map(|message| Message {
                header: Header::new(Kind::TUNNEL_DATA, MessageId::random(rng), now),
                body: &*message.body,
            });
            sink.send_all(runs[0].0.next.0, &mut renamed);
        }
    }
}

impl Work<'_, '_> {
    /// Fills the lanes across tunnels, roles and peers.
    fn encrypt(&mut self, arrived: usize) {
        let mut lanes = Vec::with_capacity(
            arrived + self.gateways.iter().map(|(_, count)| count).sum::<usize>(),
        );
        for (hop, run) in &mut self.runs {
            for mut message in run.iter_mut().flat_map(|message| TunnelData::new(message.body)) {
                message.set_tunnel(hop.next.1);
                lanes.push(Lane { key: &hop.working().key, data: message.data });
            }
        }
        let keys = self
            .gateways
            .iter()
            .flat_map(|(hop, count)| std::iter::repeat_n(&hop.working().key, *count));
        lanes.extend(
            keys.zip(self.packer.packed().map(Packed::into_data))
                .map(|(key, data)| Lane { key, data }),
        );
        layer::encrypt(&mut lanes);
    }
}

/// Moves the messages that may pass to the front, in order, and returns their count.
fn admit(hop: &Hop, from: RouterHash, run: &mut [MessageMut<'_>], now: Now) -> usize {
    let mut guard = hop.working().guard.lock();
    if !guard.is_previous(from) {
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
