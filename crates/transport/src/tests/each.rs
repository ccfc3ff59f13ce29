//! What holds for either transport.

use std::collections::HashSet;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn both_sides_dial_at_once_over_either_ip_version() {
    for (host, style) in
        ["127.0.0.1", "::1"].into_iter().flat_map(|host| BOTH.map(|style| (host, style)))
    {
        let [mut alice, mut bob] =
            [1, 2].map(|seed| Router::start(Plan { host, ..Plan::new(&[style]) }, seed));
        let mut last = Vec::new();
        for size in [1, 60_000, 3] {
            let data = vec![1; size];
            alice.send(&bob, &data);
            bob.send(&alice, &data);
            assert_eq!(bob.next_after(&last).await, data);
            assert_eq!(alice.next_after(&last).await, data);
            last = data;
        }
        alice.links.close().await;
        bob.until_alone().await;
    }
}

#[tokio::test]
async fn each_variant_carries_a_message() {
    for kem in [None, Some(Kem::MlKem512), Some(Kem::MlKem768), Some(Kem::MlKem1024)] {
        for style in BOTH {
            let alice = Router::start(Plan::new(&[style]), 1);
            let mut bob = Router::start(Plan { kem, ..Plan::new(&[style]) }, 2);
            alice.send(&bob, b"hello");
            assert_eq!(bob.arrived.recv().await.unwrap(), b"hello");
        }
    }
}

#[tokio::test]
async fn a_full_queue_arrives_whole() {
    for style in BOTH {
        let [alice, mut bob] = [1, 2].map(|seed| Router::start(Plan::new(&[style]), seed));
        alice.send(&bob, b"first");
        bob.arrived.recv().await.unwrap();
        let mut missing: HashSet<_> =
            (0..1900_u32).map(|index| index.to_be_bytes().repeat(256)).collect();
        missing.iter().for_each(|data| alice.send(&bob, data));
        while !missing.is_empty() {
            missing.remove(&bob.arrived.recv().await.unwrap());
        }
        assert_eq!(alice.links.count(), 2);
    }
}

#[tokio::test]
async fn an_idle_link_closes() {
    let [alice, mut bob] = [1, 2].map(|seed| Router::start(Plan::new(&[Style::Ntcp2]), seed));
    alice.send(&bob, b"once");
    bob.arrived.recv().await.unwrap();
    tokio::time::pause();
    sleep(Duration::from_secs(280)).await;
    assert!(alice.links.is_connected(bob.info.hash()));
    sleep(Duration::from_secs(80)).await;
    assert!(!alice.links.is_connected(bob.info.hash()));
}

#[tokio::test]
async fn few_of_a_stream_of_router_infos_are_checked() {
    let mut bob = Router::start(Plan::new(&[Style::Ntcp2]), 1);
    let (rng, now) = (&mut Rng::insecure(2), bob.clock.now());
    let (identity, keys) = (RouterKeys::random(rng), ntcp2::Keys::random(rng));
    let addresses = [keys.dialling_address(Paths::V4)];
    let us = RouterInfo::sign(&identity, NetId(9), Caps::default(), &addresses, now.wall).unwrap();
    let remote = ramson_transport_ntcp2::Remote::all(&bob.info).remove(0);
    let mut stream = TcpStream::connect(remote.socket).await.unwrap();
    let (waiting, request) =
        ramson_transport_ntcp2::AwaitCreated::start(&us, &remote, now, rng).unwrap();
    stream.write_all(&request).await.unwrap();
    let mut head = vec![0; waiting.head_len()];
    stream.read_exact(&mut head).await.unwrap();
    let created = waiting.read(&mut head, now).unwrap();
    let mut padding = vec![0; created.padding_len()];
    stream.read_exact(&mut padding).await.unwrap();
    let (mut session, mut out) = created.confirm(&padding, &keys, rng).unwrap();
    for _ in 0..30 {
        let message = Message::new(&Data(b"next"), now, rng);
        session.sealer.greeting(&us, now, &mut out);
        session.sealer.messages(&ramson_i2np::Batch::from_iter([message.view()]), &mut out);
        stream.write_all(&std::mem::take(&mut out)).await.unwrap();
        bob.arrived.recv().await.unwrap();
    }
    assert!((5..15).contains(&*bob.recorder.learnt.lock()));
}

#[tokio::test]
async fn a_probe_draws_no_byte() {
    let bob = Router::start(Plan::new(&[Style::Ntcp2]), 1);
    let at = bob.info.addresses(Style::Ntcp2)[0].socket().unwrap();
    let mut probe = TcpStream::connect(at).await.unwrap();
    // Past the most that it reads before closing. The write may itself meet the reset.
    let _ = probe.write_all(&vec![b'x'; 70_000]).await;
    let mut answer = Vec::new();
    let _ = probe.read_to_end(&mut answer).await;
    assert_eq!(answer, b"");
}

#[tokio::test]
async fn a_public_router_does_not_dial_a_local_address() {
    let alice = Router::start(Plan { private: false, ..Plan::new(&BOTH) }, 1);
    let bob = Router::start(Plan::new(&BOTH), 2);
    for transport in alice.transports {
        assert!(matches!(transport.dial(bob.info.clone()).await, Err(DialError::NoAddress)));
    }
}

#[tokio::test]
async fn a_refusal_for_skew_still_reports_the_clock() {
    let alice = Router::start(Plan::new(&BOTH), 1);
    let bob = Router::start(Plan { skew: Duration::from_secs(1000), ..Plan::new(&BOTH) }, 2);
    for transport in alice.transports {
        assert!(transport.dial(bob.info.clone()).await.is_err());
        let (ip, offset) = alice.recorder.offsets.lock().pop().unwrap();
        assert!(ip.is_loopback() && (940..1060).contains(&offset));
    }
    assert!(bob.recorder.offsets.lock().is_empty(), "a caller's clock must not count");
}

#[tokio::test]
async fn a_blocked_caller_is_hung_up_on_unheard() {
    for style in BOTH {
        let [alice, mut bob] = [1, 2].map(|seed| Router::start(Plan::new(&[style]), seed));
        *bob.recorder.blocked.lock() = Some([127, 0, 0, 1].into());
        alice.send(&bob, b"unwanted");
        while !*bob.recorder.refused.lock() {
            sleep(Duration::from_millis(10)).await;
        }
        alice.until_alone().await;
        assert!(bob.arrived.try_recv().is_err() && !bob.links.is_connected(alice.info.hash()));
    }
}
