//! The caps that follow from how much memory a router may use.

use ramson_netdb::Routers;

pub const DEFAULT_MEMORY: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    /// Bytes in all send queues.
    pub send_queues: usize,
    pub routers: usize,
    /// Unless the operator sets another number.
    pub transit_tunnels: usize,
    /// The process's limit on descriptors may allow fewer.
    pub links: usize,
}

impl Allowance {
    /// For `memory` bytes.
    pub fn of(memory: usize) -> Self {
        let scaled = |usual: usize| {
            (usual as u64 * (memory as u64 >> 10) / (DEFAULT_MEMORY as u64 >> 10)) as usize
        };
        Self {
            send_queues: memory / 4,
            // With fewer to choose from, our tunnels' hops would be easier to guess.
            routers: scaled(Routers::DEFAULT_CAP).max(1500),
            transit_tunnels: scaled(10_000),
            links: scaled(8192),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caps_follow_memory_but_leave_a_choice_of_peers() {
        let caps = |megabytes: usize| {
            let Allowance { send_queues, routers, transit_tunnels, links } =
                Allowance::of(megabytes << 20);
            [send_queues >> 20, routers, transit_tunnels, links]
        };
        assert_eq!([256, 32].map(caps), [[64, 10_000, 10_000, 8192], [8, 1500, 1250, 1024]]);
    }
}
