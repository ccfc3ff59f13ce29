//! The creator's side of a build.

use ramson_base::{Now, Rng};
use ramson_crypto::aead::Aead;
use ramson_crypto::noise::Noise;
use ramson_crypto::x25519::PrivateKey;
use ramson_i2np::{MessageId, Records, ReplyKey};
use ramson_structures::{Error, RouterHash, RouterInfo, TunnelId};
use rand::Rng as _;
use rand::seq::SliceRandom;

use super::{ACCEPT, HopKeys, PREFIX_LEN, Request, Role};
use crate::Direction;
use crate::layer::InverseKey;

/// The tunnel to build.
pub struct Plan<'a> {
    pub direction: Direction,
    /// One to seven, in the order that messages pass them.
    pub hops: &'a [RouterInfo],
    /// Inbound, our own end of the new tunnel. Outbound, the tunnel for the reply.
    pub last_next: (RouterHash, TunnelId),
}

/// A build that has been sent.
pub struct Attempt {
    /// The first hop, and its name for the tunnel.
    pub first: (RouterHash, TunnelId),
    /// The tunnel ID and the message ID that the first hop sends on with.
    pub second: (TunnelId, MessageId),
    /// The ID that the reply will have.
    pub reply_id: MessageId,
    /// Each hop's slot and keys.
    hops: Vec<(usize, HopKeys)>,
    /// For an inbound tunnel, the slot and content of the record that makes us look like a hop.
    decoy: Option<(usize, Vec<u8>)>,
}

impl Attempt {
    pub fn start(plan: &Plan<'_>, now: Now, rng: &mut Rng) -> Result<(Self, Records), Error> {
        let inbound = plan.direction == Direction::Inbound;
        let needed = plan.hops.len() + usize::from(inbound);
        if plan.hops.is_empty() || needed > Records::MAX {
            return Err(Error::Invalid("tunnel length"));
        }
        // Two sizes only, so that the size says little about the length.
        let mut records = Records::short(if needed <= 4 { 4 } else { Records::MAX });
        records.iter_mut().for_each(|record| rng.fill_bytes(record));
        let mut slots: Vec<_> = (0..records.iter().len()).collect();
        slots.shuffle(rng);

        let mut path: Vec<_> =
            plan.hops.iter().map(|hop| (hop.hash(), TunnelId::random(rng))).collect();
        path.push(plan.last_next);
        let ids: Vec<_> = plan.hops.iter().map(|_| MessageId::random(rng)).collect();
        let mut attempt = Self {
            first: path[0],
            second: (path[1].1, ids[0]),
            reply_id: ids[ids.len() - 1],
            hops: Vec::new(),
            decoy: None,
        };
        for (index, hop) in plan.hops.iter().enumerate() {
            let is_last = index + 1 == plan.hops.len();
            let role = match plan.direction {
                Direction::Inbound if index == 0 => Role::InboundGateway,
                Direction::Outbound if is_last => Role::OutboundEndpoint,
                _ => Role::Participant,
            };
            let request = Request {
                tunnel: path[index].1,
                next: path[index + 1],
                role,
                time: now.wall,
                next_message: ids[index],
                bandwidth: Default::default(),
            };
            let mut record = hop.hash().0[..PREFIX_LEN].to_vec();
            let noise =
                Noise::seal_to(hop.encryption_key(), &request.encode(rng), &mut record, rng)?;
            attempt.place(&mut records, slots[index], &record);
            attempt.hops.push((slots[index], HopKeys::derive(&noise, role)));
        }
        if inbound {
            let mut record =
                [&plan.last_next.0.0[..PREFIX_LEN], &PrivateKey::random(rng).public().0].concat();
            let padding = Records::SHORT_LEN - record.len();
            rng.extend(&mut record, padding);
            attempt.place(&mut records, slots[plan.hops.len()], &record);
            attempt.decoy = Some((slots[plan.hops.len()], record));
        }
        Ok((attempt, records))
    }

    /// What an outbound tunnel's reply will be wrapped with.
    pub fn reply_key(&self) -> Option<&ReplyKey> {
        self.hops.last()?.1.garlic.as_ref()
    }

    /// Whether each hop agreed. An error means that the reply was tampered with.
    pub fn verdicts(&self, records: Records) -> Result<Vec<bool>, Error> {
        self.verdicts_of(self.hops.len(), records)
    }

    /// The same for a request that has so far passed only the first `count` hops.
    pub fn verdicts_of(&self, count: usize, mut records: Records) -> Result<Vec<bool>, Error> {
        let hops = &self.hops[..count.min(self.hops.len())];
        let tampered = Error::Invalid("build reply");
        // A last hop that spoils the decoy and sees the tunnel used knows that we made it.
        if self
            .decoy
            .as_ref()
            .is_some_and(|(slot, sent)| records.get_mut(*slot).is_none_or(|back| back != sent))
        {
            return Err(tampered);
        }
        let verdict = |(index, (slot, keys)): (usize, &(usize, HopKeys))| {
            let record = records.get_mut(*slot).ok_or(tampered)?;
            hops[index + 1..].iter().for_each(|(_, later)| later.scramble(*slot, record));
            Ok(Aead::new(&keys.reply).open(*slot as u64, &keys.hash, record)?.last()
                == Some(&ACCEPT))
        };
        hops.iter().enumerate().map(verdict).collect()
    }

    /// The keys that undo the hops' layers, in the order to use them.
    pub fn layer_keys(&self) -> Vec<InverseKey> {
        self.hops.iter().rev().map(|(_, keys)| InverseKey::new(&keys.layer, &keys.iv)).collect()
    }

    /// Puts a record in so that the layers of the hops so far uncover it.
    fn place(&self, records: &mut Records, slot: usize, content: &[u8]) {
        if let Some(record) = records.get_mut(slot) {
            record.copy_from_slice(content);
            self.hops.iter().for_each(|(_, keys)| keys.scramble(slot, record));
        }
    }
}
