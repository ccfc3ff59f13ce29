//! What the router shows of its client ports, proxies, services, forwards and names.
//!
//! It is not part of the library's API.

use std::net::SocketAddr;
use std::sync::Arc;

pub use ramson_access::State;
pub use ramson_console::{Desk, PartKind, PartStatus};
pub use ramson_naming::Names;

use crate::Router;
use crate::parts::Parts;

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

    /// Where the console listens, unless it is off.
    pub fn console_address(&self) -> Option<SocketAddr> {
        self.port_of(PartKind::Console, 0)
    }

    /// `None` for those of a testnet's routers that serve no clients.
    #[doc(hidden)]
    pub fn desk(&self) -> Option<Arc<Desk>> {
        self.parts.as_ref().map(Parts::desk)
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
