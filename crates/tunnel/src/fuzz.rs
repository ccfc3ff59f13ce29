//! Fuzzers for fragments, build records and stored profiles.

#![expect(clippy::unwrap_used, reason = "a panic is how a fuzzer reports")]

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use ramson_base::{Budget, Now};
use ramson_crypto::aead::TAG_LEN;
use ramson_crypto::noise::Noise;
use ramson_crypto::sha256;
use ramson_i2np::fuzz::example;
use ramson_i2np::{Batch, Body, Header, Kind, Message, MessageId, Records, TunnelData};
use ramson_structures::fuzz::*;
use ramson_structures::{MappingBuf, RouterHash, TunnelId};

use crate::build::{Attempt, Opened, Plan, Role, Verdict};
use crate::fragment::{Reassembler, verify};
use crate::layer::{Data, InverseKey};
use crate::peers::Profiles;
use crate::transit::{Limits, Relay, Transit};
use crate::{Direction, MAX_MESSAGE_LEN, Switchboard};

pub const PARTS: &[Part] = &[
    Part { name: "fragments", run: fragments, seeds: fragment_seeds },
    Part { name: "transit", run: transit, seeds: transit_seeds },
    Part { name: "build reply", run: reply, seeds: replies },
    Part { name: "profiles", run: profiles, seeds: saved_profiles },
];

/// A tunnel message with a good checksum, and no layers.
fn tunnel_data(fragments: &[u8], iv: [u8; 16]) -> Data {
    let room = TunnelData::DATA_LEN - iv.len() - 5;
    let fragments = &fragments[..fragments.len().min(room)];
    let (sum, padding) = (sha256(&[fragments, &iv]), vec![1_u8; room - fragments.len()]);
    cat![iv, sum[..4], padding, [0], fragments].try_into().unwrap()
}

fn fragments(mut input: Input<'_>) -> Option<()> {
    let (memory, mut now, mut whole) = (input.pick(&[1 << 20, 8192, 0]), Now::for_tests(), None);
    let budget = Budget::new(memory);
    let mut reassembler = Reassembler::new(budget.share());
    let steps = input.steps().map(|mut step| (step.wait(), tunnel_data(step.0, [0; 16])));
    let (steps, mut intact) = (Vec::from_iter(steps), 0);
    verify(steps.iter().map(|(wait, data)| (*wait, data)), |wait, fragments| {
        (now, intact) = (now + wait, intact + 1);
        let _ = reassembler.receive(fragments, now, |_, message| {
            assert!(message.len() <= MAX_MESSAGE_LEN);
            whole = Some(());
        });
    });
    assert_eq!(intact, steps.len());
    drop(reassembler);
    assert_eq!(budget.remaining(), memory);
    whole
}

/// A message for a tunnel in three fragments, out of order, and a whole one for a router.
fn instructions() -> [Vec<u8>; 4] {
    let (message, id) = (example().to_standard().unwrap(), [0, 0, 0, 1]);
    [
        cat![[0x28], id, [2; 32], id, [0, 8], message[..8]],
        cat![[0x85], id, [0, 8], message[16..]],
        cat![[0x82], id, [0, 8], message[8..16]],
        cat![[0x40], [2; 32], [0, 24], message],
    ]
}

fn fragment_seeds() -> Vec<Vec<u8>> {
    let steps = instructions().map(|fragment| cat![[0], fragment, STEP]);
    vec![cat![[0], steps[..3].concat()], cat![[0, 0], instructions().concat()]]
}

const SHORT_REQUEST: u8 = 0;
const LONG_REQUEST: u8 = 1;
const DATA: u8 = 2;
const ANY_MESSAGE: u8 = 3;

/// A router is asked for any tunnel, and is then sent anything through it.
fn transit(input: Input<'_>) -> Option<()> {
    let (us, from, mut now, mut rng) = (router(0), router(1).hash(), Now::for_tests(), rng());
    let (board, sink) =
        (Arc::new(Switchboard::new(0)), RefCell::<Vec<(RouterHash, Message)>>::default());
    let limits = Limits { tunnels: 8, kilobytes_per_second: 400 };
    let mut transit = Transit::new(us.clone(), board.clone(), limits, 1 << 20, rng.fork());
    let (mut relay, mut latest, mut relayed) = (Relay::new(board, rng.fork()), None, false);
    for mut step in input.steps() {
        now = now + step.wait();
        transit.expire(now);
        let (kind, body) = match step.byte() % 4 {
            action @ (SHORT_REQUEST | LONG_REQUEST) => {
                let (kind, len) = match action {
                    SHORT_REQUEST => (Kind::SHORT_TUNNEL_BUILD, Records::SHORT_LEN),
                    _ => (Kind::VARIABLE_TUNNEL_BUILD, Records::LONG_LEN),
                };
                let (before, mut plain) = (step.byte() % 8, step.0.to_vec());
                let mut body =
                    cat![[before + 1], vec![0; len * usize::from(before)], us.hash().0[..16]];
                plain.resize(len - 16 - 32 - TAG_LEN, 0);
                Noise::seal_to(us.encryption().public(), &plain, &mut body, &mut rng).unwrap();
                let mut records = Records::parse(kind, &body).unwrap();
                latest = Opened::new(&mut records, us.hash(), us.encryption()).ok().or(latest);
                (kind, body)
            }
            DATA => {
                let Some(Opened { request, keys, .. }) = &latest else { continue };
                let iv = [step.byte(); 16];
                let mut data = tunnel_data(step.0, iv);
                InverseKey::new(&keys.layer, &keys.iv).decrypt(&mut data);
                (Kind::TUNNEL_DATA, cat![request.tunnel.get().to_be_bytes(), data])
            }
            _ => (Kind(step.byte()), step.0.to_vec()),
        };
        let message = Message { header: Header::new(kind, MessageId::random(&mut rng), now), body };
        if Relay::handles(kind) {
            relay.receive(&mut [Batch::from_iter([message.view()]).arrival(from)], &sink, now);
            relayed |= !sink.take().is_empty();
        } else {
            let answered = transit.request(from, &message, &sink, now).is_ok();
            assert_eq!(sink.take().len(), usize::from(answered));
        }
    }
    relayed.then_some(())
}

fn transit_seeds() -> Vec<Vec<u8>> {
    let (mut options, mut seeds) = (Vec::new(), Vec::new());
    MappingBuf::default().with("m", 1).with("r", 20).with("l", 30).write(&mut options).unwrap();
    let path = cat![[0, 0, 0, 7, 0, 0, 0, 8], router(2).hash().0];
    let times = [start().secs() / 60, 600, 1].map(u32::to_be_bytes).concat();
    for (action, keys) in [(SHORT_REQUEST, vec![]), (LONG_REQUEST, vec![3_u8; 112])] {
        for role in [Role::Participant, Role::InboundGateway, Role::OutboundEndpoint] {
            let traffic = match role {
                Role::InboundGateway => {
                    cat![[ANY_MESSAGE, Kind::TUNNEL_GATEWAY.0, 0, 0, 0, 7, 0, 4], b"text"]
                }
                _ => cat![[DATA, 1], instructions().concat()],
            };
            let request = cat![path, keys, [role as u8, 0, 0, 0], times, options];
            seeds.push(cat![[0, action, 1], request, STEP, [0], traffic]);
        }
    }
    seeds
}

/// One of our builds, and its true reply.
static BUILD: LazyLock<(Attempt, Records)> = LazyLock::new(|| {
    let (hops, rng) = ([1, 2].map(|hop| router_info(hop, &[])), &mut rng());
    let last_next = (router(0).hash(), TunnelId::random(rng));
    let plan = Plan { direction: Direction::Inbound, hops: &hops, last_next };
    let (attempt, mut records) = Attempt::start(&plan, Now::for_tests(), rng).unwrap();
    for hop in [1, 2].map(router) {
        let opened = Opened::new(&mut records, hop.hash(), hop.encryption()).unwrap();
        opened.answer(&mut records, Verdict::Accept(None), rng).unwrap();
    }
    (attempt, records)
});

fn reply(mut input: Input<'_>) -> Option<()> {
    let (hops, kind) = (input.byte().into(), Kind(input.byte()));
    let verdicts = BUILD.0.verdicts_of(hops, Records::parse(kind, input.0).ok()?).ok()?;
    assert!(verdicts.iter().all(|accepted| *accepted));
    Some(())
}

fn replies() -> Vec<Vec<u8>> {
    let mut seed = vec![2, BUILD.1.kind.0];
    BUILD.1.write(&mut seed);
    vec![seed]
}

fn profiles(input: Input<'_>) -> Option<()> {
    let (profiles, peers, now) = (Profiles::default(), [router(0).hash()], Now::for_tests());
    profiles.restore(input.0, now).ok()?;
    profiles.heard(now);
    profiles.lost(&peers, now.instant, now);
    profiles.tested(&peers, crate::GRACE, 1.0, now);
    Profiles::default().restore(&profiles.to_bytes(), now).unwrap();
    Some(())
}

fn saved_profiles() -> Vec<Vec<u8>> {
    let profiles = Profiles::default();
    profiles.answered(router(0).hash(), true, Now::for_tests());
    vec![profiles.to_bytes()]
}
