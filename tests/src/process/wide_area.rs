//! Long, lossy links between routers. Not every kernel has netem, so the packets pass through
//! a TUN device.
//!
//! A router listens at 198.18.x.y and publishes 198.19.x.y, which is routed to the device. On
//! the way the source gains what the destination loses, so every checksum stays right.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use ramson_base::{Clock, Rng};
use rand::RngExt;
use tun_tap::{Iface, Mode};

use super::run;

const SOURCE: usize = 12;
const DESTINATION: usize = 16;

#[derive(Clone, Copy)]
pub struct Conditions {
    /// For each packet on each link, as is the loss.
    pub delay: Duration,
    pub loss: f64,
    pub uplink: Option<Uplink>,
}

/// A limit on all that one host sends.
#[derive(Clone, Copy)]
pub struct Uplink {
    pub host: IpAddr,
    pub bytes_per_second: u32,
    /// A packet that would wait longer is dropped.
    pub queue: Duration,
}

pub(super) fn far_address(near: IpAddr) -> IpAddr {
    let IpAddr::V4(near) = near else { panic!("the wide area has only IPv4") };
    Ipv4Addr::from_bits(near.to_bits() + (1 << 16)).into()
}

/// Packets by the time that they are due, and then in order.
type Flying = (Mutex<BTreeMap<(Instant, u64), Vec<u8>>>, Condvar);

/// It runs until the process ends.
pub fn start(conditions: Conditions) {
    let device =
        Arc::new(Iface::without_packet_info("wide", Mode::Tun).expect("/dev/net/tun is needed"));
    run("ip link set wide txqueuelen 20000 up");
    run("ip route add 198.19.0.0/16 dev wide");
    let flying = Arc::<Flying>::default();
    let (inlet, arriving) = (device.clone(), flying.clone());
    thread::spawn(move || take(&inlet, &arriving, conditions));
    thread::spawn(move || deliver(&device, &flying));
}

fn take(device: &Iface, (flying, changed): &Flying, conditions: Conditions) {
    let (clock, mut rng, mut buffer) = (Clock::system(), Rng::from_os().unwrap(), [0; 2048]);
    let mut uplink_free = clock.now().instant;
    for serial in 0.. {
        let len = device.recv(&mut buffer).unwrap();
        let (packet, mut leaves) = (&mut buffer[..len], clock.now().instant);
        if packet[0] >> 4 != 4 || packet[SOURCE + 1] != 18 {
            continue;
        }
        let source = IpAddr::from(*packet[SOURCE..].first_chunk::<4>().unwrap());
        if let Some(uplink) = conditions.uplink.filter(|uplink| uplink.host == source) {
            if uplink_free > leaves + uplink.queue {
                continue;
            }
            leaves =
                uplink_free.max(leaves) + Duration::from_secs(len as u64) / uplink.bytes_per_second;
            uplink_free = leaves;
        }
        if !rng.random_bool(conditions.loss) {
            (packet[SOURCE + 1], packet[DESTINATION + 1]) = (19, 18);
            let (mut flying, place) = (flying.lock(), (leaves + conditions.delay, serial));
            flying.insert(place, packet.to_vec());
            if flying.keys().next() == Some(&place) {
                changed.notify_one();
            }
        }
    }
}

fn deliver(device: &Iface, (flying, changed): &Flying) {
    let clock = Clock::system();
    loop {
        let mut flying = flying.lock();
        match flying.first_entry() {
            Some(first) if clock.now().has_reached(first.key().0) => {
                let packet = first.remove();
                drop(flying);
                device.send(&packet).unwrap();
            }
            Some(first) => {
                let due = first.key().0;
                changed.wait_until(&mut flying, due);
            }
            None => changed.wait(&mut flying),
        }
    }
}
