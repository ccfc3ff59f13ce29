//! What the router shows of its client ports, proxies, services, forwards and names.
//!
//! It is not part of the library's API.

use std::net::SocketAddr;

pub use ramson_access::State;
pub use ramson_naming::Names;

use crate::Router;
use crate::parts::Parts;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartKind {
    Sam,
    I2cp,
    HttpProxy,
    SocksProxy,
    Service,
    Forward,
}

#[derive(Clone, Debug)]
pub struct PartStatus {
    pub kind: PartKind,
    pub name: String,
    /// Its local ports. SAM's second is the one for datagrams.
    pub listen: Vec<SocketAddr>,
    /// Its `.b32.i2p` address, if it has a key file.
    pub address: Option<String>,
    /// A service's server, a forward's destination or a proxy's outproxy.
    pub target: Option<String>,
    pub state: State,
    /// Open connections, or for UDP, flows.
    pub connections: usize,
}

impl Router {
    /// Where the SAM bridge listens, unless it is off.
    pub fn sam_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::Sam, 0)
    }

    /// The SAM bridge's UDP port, unless it is off.
    pub fn sam_datagram_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::Sam, 1)
    }

    /// Where the I2CP server listens, unless it is off.
    pub fn i2cp_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::I2cp, 0)
    }

    /// Where the HTTP proxy listens, unless it is off.
    pub fn http_proxy_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::HttpProxy, 0)
    }

    /// Where the SOCKS proxy listens, unless it is off.
    pub fn socks_proxy_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::SocksProxy, 0)
    }

    #[doc(hidden)]
    pub fn parts(&self) -> Vec<PartStatus> {
        self.parts.as_ref().map(Parts::status).unwrap_or_default()
    }

    /// `None` for those of a testnet's routers that serve no clients.
    #[doc(hidden)]
    pub fn names(&self) -> Option<&Names> {
        self.parts.as_ref().map(Parts::names)
    }

    fn port_of(&self, kind: PartKind, index: usize) -> Option<SocketAddr> {
        self.parts().iter().find(|part| part.kind == kind)?.listen.get(index).copied()
    }
}
