//! The real network: the ports, and the transports on them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use ramson_structures::Caps;
use ramson_structures::address::{Paths, is_public};
use ramson_transport::Transport;
use ramson_transport::ntcp2::{self, Ntcp2};
use ramson_transport::reachability::{self, Exposure};
use ramson_transport::ssu2::{self, Ssu2};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Network, Presence, Wiring};

/// A port that the system chose for TCP may be taken for UDP.
const PORT_TRIES: usize = 16;

#[derive(Clone)]
pub struct SocketSettings {
    /// The address to publish. Without one, SSU2 learns it from peers.
    pub host: Option<IpAddr>,
    /// For listening and for dialling. Without one, every address of both IP versions.
    pub bind: Option<IpAddr>,
    /// Zero lets the system choose.
    pub port: u16,
    pub private: bool,
    /// Whether to publish no address and take no connection.
    pub hidden: bool,
    /// `None` turns the transport off.
    pub ntcp2: Option<ntcp2::Keys>,
    pub ssu2: Option<ssu2::Keys>,
    /// The hybrid handshake that NTCP2 publishes and takes.
    pub ntcp2_kem: Option<ntcp2::Kem>,
    pub ssu2_offer: ssu2::Offer,
}

/// The open ports, before the transports start on them.
pub struct Sockets {
    settings: SocketSettings,
    versions: Paths,
    tcp: Vec<TcpListener>,
    udp: Vec<ssu2::Socket>,
    presence: watch::Sender<Presence>,
    mapping: watch::Sender<Option<SocketAddr>>,
}

impl Sockets {
    /// Opens the ports, so that a failure shows before anything else starts.
    pub fn bind(settings: SocketSettings) -> io::Result<Self> {
        let mut retries = if settings.port == 0 { 1..PORT_TRIES } else { 0..0 };
        loop {
            match Self::bind_once(settings.clone()) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && retries.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    pub fn port(&self) -> u16 {
        self.settings.port
    }

    /// For the external address that a gateway forwards to our port, for both UDP and TCP.
    /// Sending a new value prompts peer tests, and only they decide what is published.
    pub fn mapping(&self) -> watch::Sender<Option<SocketAddr>> {
        self.mapping.clone()
    }

    fn bind_once(settings: SocketSettings) -> io::Result<Self> {
        let SocketSettings { host, bind, private, .. } = settings;
        let mut sockets = Self {
            settings,
            versions: Paths::empty(),
            tcp: Vec::new(),
            udp: Vec::new(),
            presence: watch::Sender::default(),
            mapping: watch::Sender::default(),
        };
        sockets.open(bind.unwrap_or(Ipv4Addr::UNSPECIFIED.into()))?;
        if bind.is_none() && (host.is_some_and(|host| host.is_ipv6()) || has_ipv6(private)) {
            sockets.open(Ipv6Addr::UNSPECIFIED.into())?;
        }
        let reachability = sockets.reachability();
        let exposure = match sockets.settings.ssu2 {
            Some(_) => reachability.first_exposure(),
            None => reachability.untested_exposure(),
        };
        sockets.presence.send_replace(sockets.settings.presence(&exposure));
        Ok(sockets)
    }

    fn open(&mut self, ip: IpAddr) -> io::Result<()> {
        let settings = &mut self.settings;
        if settings.ntcp2.is_some() && !settings.hidden {
            let listener = ntcp2::listen((ip, settings.port).into())?;
            settings.port = listener.local_addr()?.port();
            self.tcp.push(listener);
        }
        if settings.ssu2.is_some() {
            let socket = ssu2::Socket::bind((ip, settings.port).into())?;
            settings.port = socket.local_addr().port();
            self.udp.push(socket);
        }
        self.versions |= Paths::of_ip(ip);
        Ok(())
    }

    fn reachability(&self) -> reachability::Settings {
        let SocketSettings { host, port, private, hidden, .. } = self.settings;
        reachability::Settings { versions: self.versions, host, port, private, hidden }
    }
}

impl Network for Sockets {
    fn presence(&mut self) -> watch::Receiver<Presence> {
        self.presence.subscribe()
    }

    /// NTCP2 is tried first. It costs less per byte, and its handshake proves the peer's hash,
    /// whereas a forged RouterInfo can carry a real router's SSU2 address and keys.
    fn start(self, wiring: Wiring, tasks: &mut JoinSet<()>) -> Vec<Arc<dyn Transport>> {
        let reachability = self.reachability();
        let Self { settings, tcp, udp, presence, mapping, .. } = self;
        let SocketSettings { bind, private, ntcp2_kem, ssu2_offer, .. } = settings;
        let Wiring { identity, links, upstream, us, allowance, clock, mut rng } = wiring;
        let mut transports: Vec<Arc<dyn Transport>> = Vec::new();
        if let Some(keys) = settings.ntcp2.clone() {
            let settings = ntcp2::Settings { keys, kem: ntcp2_kem, bind, private };
            let ntcp2 = Ntcp2::new(
                settings,
                us.clone(),
                links.clone(),
                upstream.clone(),
                clock.clone(),
                rng.fork(),
            );
            for listener in tcp {
                tasks.spawn(ntcp2.clone().serve(listener));
            }
            transports.push(ntcp2);
        }
        if let Some(keys) = settings.ssu2.clone() {
            let (ssu2, task) = Ssu2::new(ssu2::Parts {
                settings: ssu2::Settings {
                    keys,
                    identity,
                    mtu: ssu2_offer.mtu,
                    private,
                    memory: allowance.ssu2,
                },
                sockets: udp,
                reachability,
                mapping: mapping.subscribe(),
                us,
                links,
                upstream,
                clock,
                rng,
            });
            tasks.spawn(task);
            tasks.spawn(follow(ssu2.exposure(), settings, presence));
            transports.push(ssu2);
        }
        transports
    }
}

impl SocketSettings {
    fn presence(&self, exposure: &Exposure) -> Presence {
        let Caps { reachable, hidden, .. } = exposure.caps(Caps::default());
        let ntcp2 = self.ntcp2.as_ref().map(|keys| (keys, self.ntcp2_kem));
        let ssu2 = self.ssu2.as_ref().map(|keys| (keys, self.ssu2_offer));
        Presence { addresses: exposure.addresses(ntcp2, ssu2), reachable, hidden }
    }
}

/// Passes on the changes that alter our RouterInfo.
async fn follow(
    mut exposure: watch::Receiver<Exposure>,
    settings: SocketSettings,
    presence: watch::Sender<Presence>,
) {
    while exposure.changed().await.is_ok() {
        let new = settings.presence(&exposure.borrow_and_update());
        presence.send_if_modified(|old| std::mem::replace(old, new) != *old);
    }
}

/// Whether this machine has an IPv6 address that peers could answer.
fn has_ipv6(private: bool) -> bool {
    if_addrs::get_if_addrs().unwrap_or_default().iter().any(|interface| {
        let local = interface.is_loopback() || interface.is_link_local();
        interface.ip().is_ipv6() && (is_public(interface.ip()) || private && !local)
    })
}
