//! SSU2 on real sockets. One task carries all sessions, so no packet passes between tasks.

mod dials;
mod driver;
mod inlet;
mod ready;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use driver::Driver;
use ramson_base::{Clock, Rng};
use ramson_structures::RouterInfo;
use ramson_structures::address::Paths;
use ramson_transport_ssu2::{Endpoint, Error};
pub use ramson_transport_ssu2::{IntroKey, Introducer, Keys, Mtu, Offer, Remote, Settings};
pub use socket::Socket;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use crate::reachability::{self, Exposure, Reachability};
use crate::{BoxFuture, DialError, Links, Transport, Upstream};

const FIND_TIMEOUT: Duration = Duration::from_secs(5);
/// For all of a router's introducers together.
const RELAY_TIMEOUT: Duration = Duration::from_secs(25);

/// What SSU2 is started with.
pub struct Parts {
    pub settings: Settings,
    /// At most one for each IP version.
    pub sockets: Vec<Socket>,
    pub reachability: reachability::Settings,
    /// The external address that a gateway forwards to our port, for UDP and TCP. A change
    /// prompts peer tests, and only they decide what is published.
    pub mapping: watch::Receiver<Option<SocketAddr>>,
    pub us: watch::Receiver<RouterInfo>,
    pub links: Arc<Links>,
    pub upstream: Arc<dyn Upstream>,
    pub clock: Clock,
    pub rng: Rng,
}

/// A handle to the task that carries SSU2.
pub struct Ssu2 {
    requests: mpsc::Sender<Request>,
    exposure: watch::Receiver<Exposure>,
    us: watch::Receiver<RouterInfo>,
    links: Arc<Links>,
    upstream: Arc<dyn Upstream>,
    clock: Clock,
}

/// Asks for a session, unless there is one.
struct Request {
    peer: RouterInfo,
    remote: Remote,
    through: Option<Introducer>,
    done: oneshot::Sender<Result<(), Error>>,
}

impl Ssu2 {
    /// The future carries every session, and must be spawned.
    pub fn new(parts: Parts) -> (Arc<Self>, impl Future<Output = ()> + Send) {
        let Parts { settings, sockets, reachability, mapping, us, links, upstream, clock, mut rng } =
            parts;
        let (requests, requested) = mpsc::channel(256);
        let reachability = Reachability::new(reachability, clock.now(), rng.fork());
        let (exposed, exposure) = watch::channel(reachability.exposure());
        let endpoint = Endpoint::new(settings, us.borrow().clone(), clock.now(), rng.fork());
        let driver = Driver::new(
            endpoint,
            reachability,
            exposed,
            links.clone(),
            upstream.clone(),
            clock.clone(),
        );
        let task = driver.run(sockets, requested, us.clone(), mapping);
        (Arc::new(Self { requests, exposure, us, links, upstream, clock }), task)
    }

    /// What our RouterInfo should say of our addresses, as that changes.
    pub fn exposure(&self) -> watch::Receiver<Exposure> {
        self.exposure.clone()
    }

    async fn request(
        &self,
        peer: &RouterInfo,
        remote: Remote,
        through: Option<Introducer>,
    ) -> Result<(), DialError> {
        let (done, outcome) = oneshot::channel();
        // If the task has gone, so has `done`.
        let _ = self.requests.send(Request { peer: peer.clone(), remote, through, done }).await;
        match outcome.await {
            Ok(Err(Error::NoRoute)) | Err(_) => Err(DialError::NoAddress),
            Ok(Err(Error::Busy)) => Err(DialError::Full),
            Ok(outcome) => Ok(outcome?),
        }
    }

    /// A router's addresses on the IP versions that we have.
    fn usable(&self, peer: &RouterInfo) -> Vec<Remote> {
        let ours = self.us.borrow().dials() & Paths::SSU2;
        Remote::all(peer).filter(|remote| remote.paths.intersects(ours)).collect()
    }

    async fn dial_directly(&self, peer: &RouterInfo) -> Result<(), DialError> {
        let mut failure = DialError::NoAddress;
        // Two are enough for both IP versions. More would let one RouterInfo aim us at many hosts.
        for remote in self.usable(peer).into_iter().filter(|remote| remote.socket.is_some()).take(2)
        {
            match self.request(peer, remote, None).await {
                Ok(()) => return Ok(()),
                Err(DialError::NoAddress) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn dial_through_introducers(&self, peer: &RouterInfo) -> Result<(), DialError> {
        let (now, us) = (self.clock.now(), self.links.us());
        let mut ways: Vec<_> = (self.usable(peer).into_iter())
            .flat_map(|remote| {
                remote.introducers.clone().into_iter().map(move |bob| (remote.clone(), bob))
            })
            .filter(|(_, bob)| {
                bob.expires > now.wall && bob.router != us && bob.router != peer.hash()
            })
            .collect();
        ways.sort_by_key(|(_, bob)| !self.links.is_connected(bob.router));
        let mut failure = DialError::NoAddress;
        for (remote, bob) in ways.into_iter().take(Introducer::MOST) {
            // A session with the introducer may exist whether or not we can find it.
            let mut outcome = self.request(peer, remote.clone(), Some(bob)).await;
            if matches!(outcome, Err(DialError::NoAddress))
                && let Ok(Some(info)) = timeout(FIND_TIMEOUT, self.upstream.find(bob.router)).await
                && self.dial_directly(&info).await.is_ok()
            {
                outcome = self.request(peer, remote, Some(bob)).await;
            }
            match outcome {
                Ok(()) => return Ok(()),
                Err(DialError::NoAddress) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Transport for Ssu2 {
    fn dial(self: Arc<Self>, peer: RouterInfo) -> BoxFuture<Result<BoxFuture<()>, DialError>> {
        Box::pin(async move {
            if let Err(direct) = self.dial_directly(&peer).await {
                match timeout(RELAY_TIMEOUT, self.dial_through_introducers(&peer)).await {
                    Ok(Err(DialError::NoAddress)) => return Err(direct),
                    Ok(outcome) => outcome?,
                    Err(_) => return Err(Error::Timeout.into()),
                }
            }
            // The driver carries the link.
            Ok(Box::pin(std::future::ready(())) as BoxFuture<()>)
        })
    }
}
