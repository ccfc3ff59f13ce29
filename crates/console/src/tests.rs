use std::time::Duration;

use hyper::HeaderMap;
use ramson_node::Settings;
use ramson_structures::{Caps, NetId, RouterHash};

use super::*;
use crate::history::Sample;
use crate::units::{bytes, span};

fn newcomer() -> Status {
    Status {
        hash: RouterHash([1; 32]),
        net_id: NetId(99),
        caps: Caps::default(),
        addresses: Default::default(),
        facts: Facts { port: 12345, can_reseed: true },
        terms: Settings::default().terms(),
        connected: false,
        clock_skew: 0,
        total: Sample::default(),
        rates: [0.0; 2],
        recent: Sample::default(),
        builds: Default::default(),
        exploratory: [0; 2],
        client: [0; 2],
        destinations: 0,
        transit: 0,
        transit_left: Duration::ZERO,
        known: 0,
        ntcp2: 0,
        ssu2: 0,
        peers: 0,
        parts: Vec::new(),
        names: 0,
    }
}

#[test]
fn it_says_what_it_waits_for_and_later_what_to_do() {
    for (known, peers, awaited, remedy) in [
        (0, 0, "reseed", "reseed.proxy"),
        (9, 0, "peer", "firewall"),
        (9, 1, "tunnels", "bandwidth.limit"),
    ] {
        let mut status = Status { known, peers, ..newcomer() };
        let early = status.health();
        assert!(early.condition == Condition::Starting && early.summary.contains(awaited));
        status.total.at = Duration::from_secs(600);
        let late = status.health();
        assert!(late.condition == Condition::Failing && late.advice[0].contains(remedy));
    }
}

#[test]
fn a_wrong_clock_and_a_closed_port_show_though_it_works() {
    let caps = Caps { reachable: Some(false), ..Caps::default() };
    let status = Status { connected: true, clock_skew: -3600, caps, ..newcomer() };
    let text = status.to_string();
    assert!(text.starts_with("Working.") && text.contains("clock is 1 h ahead of peers"), "{text}");
    assert!(text.contains("open port 12345"));
    assert_eq!(status.to_json()["clock_skew_seconds"], -3600);
    assert!(metrics::render(&status).contains("\nramson_clock_skew_seconds -3600\n"));
}

#[test]
fn only_addresses_localhost_and_listed_names_are_our_host() {
    let is_ours = |host: &str| {
        let headers = HeaderMap::from_iter([(hyper::header::HOST, host.parse().unwrap())]);
        guard::is_our_host(&headers, &["Pi.lan".into()])
    };
    assert!(["127.0.0.1:7070", "[::1]:1", "LOCALHOST", "pi.lan:80"].into_iter().all(is_ours));
    let foreign = [
        "",
        "a.example",
        "127.0.0.1.a.example",
        "localhost.example",
        "a.example@localhost",
        "a.pi.lan",
    ];
    assert!(!foreign.into_iter().any(is_ours) && !guard::is_our_host(&HeaderMap::new(), &[]));
}

#[test]
fn figures_read_well() {
    assert_eq!(
        [0.0, 999.6, 1540.0, 100e3, 2e7].map(bytes),
        ["0 B", "1 kB", "1.5 kB", "100 kB", "20 MB"]
    );
    assert_eq!(
        [59, 61, 3600, 90_000].map(Duration::from_secs).map(span),
        ["59 s", "1 min 1 s", "1 h", "1 d 1 h"]
    );
}
