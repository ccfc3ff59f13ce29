//! Prometheus's text format. Labels come from fixed lists: none names a peer or a destination.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use ramson_access::State;

use crate::Status;
use crate::status::{Reachability, VERSION};

#[derive(Default)]
struct Metrics(String);

impl Metrics {
    /// A name that ends in `_total` is a counter's.
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        rows: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP ramson_{name} {help}\n# TYPE ramson_{name} {kind}");
        for (labels, value) in rows {
            let _ = writeln!(self.0, "ramson_{name}{labels} {value}");
        }
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn by<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        rows: impl IntoIterator<Item = (&'static str, V)>,
    ) {
        self.family(
            name,
            help,
            rows.into_iter().map(|(key, value)| (format!("{{{label}=\"{key}\"}}"), value)),
        );
    }
}

pub(crate) fn render(status: &Status) -> String {
    let (mut out, Status { total, builds, terms, .. }) = (Metrics::default(), status);
    out.by("build_info", "The version.", "version", [(VERSION, 1)]);
    out.one("uptime_seconds", "Time since the start.", total.at.as_secs());
    out.one("connected", "Whether the router has tunnels each way.", u8::from(status.connected));
    out.one("stopping", "Whether a graceful stop is under way.", u8::from(terms.draining));
    let states =
        Reachability::ALL.map(|each| (each.key(), u8::from(each == status.reachability())));
    out.by("reachability", "Whether peers can connect to the router.", "state", states);
    out.one(
        "clock_skew_seconds",
        "How far peers' clocks are ahead of this machine's.",
        status.clock_skew,
    );
    out.one("received_bytes_total", "Bytes from peers, with headers.", total.received);
    out.one("sent_bytes_total", "Bytes to peers, with headers.", total.sent);
    if let Some(limit) = terms.limit {
        out.one("bandwidth_limit_bytes_per_second", "The limit each way.", limit.bytes_per_second);
    }
    out.by(
        "peers",
        "Connected peers.",
        "transport",
        [("ntcp2", status.ntcp2), ("ssu2", status.ssu2)],
    );
    out.one("known_routers", "Routers in the local database.", status.known);
    let pools = [("exploratory", status.exploratory), ("client", status.client)];
    let tunnels = pools.into_iter().flat_map(|(pool, counts)| {
        ["inbound", "outbound"]
            .map(|way| format!("{{pool=\"{pool}\",direction=\"{way}\"}}"))
            .into_iter()
            .zip(counts)
    });
    out.family("tunnels", "Our own tunnels in use.", tunnels);
    let outcomes =
        [("built", builds.built), ("rejected", builds.rejected), ("timed_out", builds.timed_out)];
    out.by("tunnel_builds_total", "Our own builds.", "outcome", outcomes);
    out.one("transit_tunnels", "Tunnels carried for others.", status.transit);
    out.one("transit_tunnels_limit", "The most that are carried.", terms.transit_room());
    out.one("destinations", "Local destinations.", status.destinations);
    out.one("names", "Names in the address book.", status.names);
    let mut connections = BTreeMap::<_, usize>::new();
    for part in &status.parts {
        *connections.entry(part.kind.key()).or_default() += part.connections;
    }
    out.by("client_connections", "Open connections of clients and visitors.", "kind", connections);
    let failed = status.parts.iter().filter(|part| matches!(part.state, State::Failed(_)));
    out.one("failed_parts", "Ports, services and forwards that have failed.", failed.count());
    out.0
}
