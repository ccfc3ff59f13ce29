//! Fuzzers for the datagram formats, and for the gzip frame that every payload comes in.

#![expect(clippy::unwrap_used, reason = "a panic is how a fuzzer reports")]

use ramson_base::Now;
use ramson_destination::{Packed, Payload, Ports};
use ramson_structures::fuzz::*;

use crate::Kind;
use crate::format::Arrival;

pub const PARTS: &[Part] = &[
    Part { name: "datagram", run: datagram, seeds: datagrams },
    Part { name: "signed Datagram2", run: signed, seeds: signed_parts },
    Part { name: "payload", run: payload, seeds: payloads },
];

const KINDS: [Kind; 4] = [Kind::Raw, Kind::Datagram1, Kind::Datagram2, Kind::Datagram3];

fn arrival() -> Arrival {
    let [sender, us] = [0, 1].map(|index| destination(index).destination().hash());
    Arrival { us, sender: Some(sender), now: Now::for_tests() }
}

fn carrying(kind: Kind, data: Vec<u8>) -> Payload {
    Payload { protocol: kind.protocol(), ports: Ports::default(), data }
}

fn open(kind: Kind, bytes: &[u8]) -> Option<()> {
    let datagram = kind.open(&carrying(kind, bytes.to_vec()), arrival()).ok()?;
    assert!(datagram.data.len() <= bytes.len());
    Some(())
}

fn datagram(mut input: Input<'_>) -> Option<()> {
    open(input.pick(&KINDS), input.0)
}

fn datagrams() -> Vec<Vec<u8>> {
    let seal =
        |kind: u8, keys| cat![[kind], KINDS[usize::from(kind)].seal(keys, arrival().us, b"text")];
    let others = each_signature_type();
    let signed = others.iter().map(|keys| seal(1, keys));
    signed.chain([0, 2, 3].map(|kind| seal(kind, destination(0)))).collect()
}

fn signed(mut input: Input<'_>) -> Option<()> {
    let keys = destination(input.byte().into());
    let signature = keys.signing().sign(&cat![arrival().us.0, input.0]);
    open(Kind::Datagram2, &cat![keys.destination().as_bytes(), input.0, signature])
}

fn signed_parts() -> Vec<Vec<u8>> {
    let offline = destination(STAND_IN).offline().unwrap().as_bytes();
    vec![
        cat![[0, 0, 0x12], b"\0\x06\x01a=\x01b;text"],
        cat![[STAND_IN as u8, 0, 0x22], offline, b"text"],
    ]
}

fn payload(input: Input<'_>) -> Option<()> {
    let payload = Packed::new(input.0).ok()?.unpack().ok()?;
    assert!(Packed::new(payload.pack().as_bytes()).unwrap().unpack().unwrap() == payload);
    Some(())
}

fn payloads() -> Vec<Vec<u8>> {
    vec![carrying(Kind::Raw, b"text".to_vec()).pack().as_bytes().to_vec()]
}
