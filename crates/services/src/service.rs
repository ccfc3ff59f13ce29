//! Publishing a local server.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use ramson_access::{Meter, Socket, State};
use ramson_destination::{Destinations, LocalDestination};
use ramson_streaming::{Error, Stream, Streams};
use ramson_structures::{DestHash, DestinationKeys};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::visitors::Visitors;
use crate::{Policy, Profile, fresh, http, join, udp};

const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(5);

pub struct Service {
    pub name: String,
    pub kind: Kind,
    /// The local server, as `host:port`.
    pub target: String,
    /// The I2P port. Zero takes all that no other service with these keys has.
    pub port: u16,
    pub keys: DestinationKeys,
    /// What visitors call it.
    pub address: String,
    pub profile: Profile,
    pub policy: Policy,
    pub meter: Meter,
}

pub enum Kind {
    Tcp,
    /// With the `Host` that the server is to see, if it is fixed.
    Http(Option<String>),
    Udp,
}

/// The destinations of a router's services. Those with the same keys share one.
pub struct Hosting {
    destinations: Arc<Destinations>,
    running: Mutex<HashMap<DestHash, Weak<Hosted>>>,
}

struct Hosted(LocalDestination);

impl Drop for Hosted {
    fn drop(&mut self) {
        self.0.retire();
    }
}

impl Hosting {
    pub fn new(destinations: Arc<Destinations>) -> Self {
        Self { destinations, running: Mutex::default() }
    }

    fn start(&self, service: &Service) -> Result<Arc<Hosted>, Error> {
        let (mut running, hash) = (self.running.lock(), service.keys.destination().hash());
        running.retain(|_, hosted| hosted.strong_count() > 0);
        if let Some(hosted) = running.get(&hash).and_then(Weak::upgrade) {
            return Ok(hosted);
        }
        let options = service.profile.options.clone();
        let hosted = Arc::new(Hosted(self.destinations.start(service.keys.clone(), options)?));
        running.insert(hash, Arc::downgrade(&hosted));
        Ok(hosted)
    }
}

impl Service {
    /// Serves until this future is dropped, which resets the visitors' streams.
    pub async fn serve(self, hosting: Arc<Hosting>) {
        let service = Arc::new(self);
        // A client's session may hold the keys for now.
        loop {
            let Err(error) = service.host(&hosting).await else { return };
            service.report(format!("it cannot run: {error}"));
            sleep(RETRY).await;
        }
    }

    async fn host(self: &Arc<Self>, hosting: &Hosting) -> Result<(), Error> {
        let hosted = hosting.start(self)?;
        let visitors = Visitors::new(self.policy.clone(), self.meter.clone());
        self.meter.set(State::Building);
        let announce = async {
            hosted.0.ready().await?;
            self.meter.set(State::Ready);
            info!("service {} is ready", self.name);
            Ok(())
        };
        let serve = async {
            match self.kind {
                Kind::Udp => Ok(udp::serve(self, &hosted.0, &visitors).await?),
                Kind::Tcp | Kind::Http(_) => self.accept(&hosted.0, &visitors).await,
            }
        };
        tokio::try_join!(serve, announce).map(drop)
    }

    async fn accept(
        self: &Arc<Self>,
        destination: &LocalDestination,
        visitors: &Arc<Visitors>,
    ) -> Result<(), Error> {
        let streams =
            Streams::bind(destination.clone(), self.port, self.profile.streaming.clone())?;
        loop {
            let stream = streams.accept().await?;
            let Some(ticket) = visitors.admit(stream.peer().hash()) else {
                stream.reset();
                continue;
            };
            // It ends when `streams` resets its stream. Aborting it would close that as if the
            // server had said all.
            let service = self.clone();
            tokio::spawn(async move {
                service.carry(stream).await;
                drop(ticket);
            });
        }
    }

    async fn carry(self: Arc<Self>, stream: Stream) {
        if let Kind::Http(_) = self.kind {
            return Box::pin(http::serve(self, stream)).await;
        }
        match self.dial().await {
            Ok(socket) => join(fresh(stream), fresh(socket)).await,
            Err(_) => stream.reset(),
        }
    }

    pub(crate) async fn dial(&self) -> io::Result<Socket> {
        let dial = async {
            let tcp = timeout(DIAL_TIMEOUT, TcpStream::connect(&self.target)).await??;
            tcp.set_nodelay(true).map(|()| Socket::plain(tcp))
        };
        self.note(dial.await)
    }

    /// Shows whether the local server could be reached.
    pub(crate) fn note<T>(&self, result: io::Result<T>) -> io::Result<T> {
        match &result {
            Ok(_) => self.meter.set(State::Ready),
            Err(error) => self.report(format!("{} cannot be reached: {error}", self.target)),
        }
        result
    }

    /// Logs only a change, since visitors decide how often this happens.
    fn report(&self, problem: String) {
        if !matches!(self.meter.state(), State::Failed(_)) {
            warn!("service {}: {problem}", self.name);
        }
        self.meter.set(State::Failed(problem));
    }
}
