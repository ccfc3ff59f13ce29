//! One client's connection: what it waits for, and what each message leads to.

mod sending;
mod sessions;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use ramson_access::{Buffer, Newcomer, Socket};
use ramson_base::{Now, earliest, sleep_until};
use ramson_destination::{Incoming, LeaseRequest};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::warn;

use crate::lookup::Asker;
use crate::reply::{Answer, Reply};
use crate::request::{ApiVersion, HEADER_LEN, MAX_BODY_LEN, Request, whole_len};
use crate::session::{Session, SessionId};
use crate::{Fault, Server};

const PROTOCOL_BYTE: u8 = 0x2a;
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
/// Java's client closes just after it destroys its session. If it hears "destroyed" before that,
/// it takes the session for lost and brings it back, unknown to its application.
const DESTROYED_DELAY: Duration = Duration::from_secs(1);
/// With this much unwritten, payloads stay in their inbox, which drops what does not fit.
const PAYLOADS_PAUSE_AT: usize = 128 << 10;
/// With this much, the client is no longer read. It is far more, so that one which writes a lot
/// before it reads is not stuck.
const READING_PAUSES_AT: usize = 2 << 20;
/// Past these, a lookup or a message that wants a status fails at once.
const MAX_LOOKUPS: usize = 256;
const MAX_STATUSES: usize = 8192;
/// A step of our clock that the client is told of.
const CLOCK_SHIFT: Duration = Duration::from_secs(3);

struct Connection {
    server: Arc<Server>,
    newcomer: Option<Newcomer>,
    logged_in: bool,
    version: ApiVersion,
    /// When we last set the client's clock.
    dated: Option<Now>,
    /// The primary, and then its subsessions.
    sessions: Vec<Session>,
    lookups: JoinSet<Reply>,
    lease_requests: Queue<LeaseRequest>,
    statuses: Queue<Reply>,
    out: BytesMut,
}

type Queue<T> = (mpsc::Sender<T>, mpsc::Receiver<T>);

enum End {
    Done,
    /// The client has destroyed its primary session.
    Destroyed,
    Fault(Fault),
    Socket(io::Error),
}

impl From<Fault> for End {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

pub(crate) async fn serve(
    mut socket: Socket,
    newcomer: Newcomer,
    server: Arc<Server>,
) -> io::Result<()> {
    let mut connection = Connection {
        server,
        newcomer: Some(newcomer),
        logged_in: false,
        version: ApiVersion(0),
        dated: None,
        sessions: Vec::new(),
        lookups: JoinSet::new(),
        lease_requests: mpsc::channel(16),
        statuses: mpsc::channel(MAX_STATUSES),
        out: BytesMut::new(),
    };
    let Err(end) = match timeout(GREETING_TIMEOUT, socket.read_u8()).await?? {
        PROTOCOL_BYTE => connection.run(&mut socket).await,
        _ => Err(Fault::NotI2cp.into()),
    };
    connection.send_gathered().await;
    connection.sessions.clear();
    match end {
        End::Done => {}
        End::Destroyed => {
            let _ = timeout(DESTROYED_DELAY, tokio::io::copy(&mut socket, &mut tokio::io::sink()))
                .await;
        }
        End::Socket(error) if error.kind() == ErrorKind::UnexpectedEof => {}
        End::Socket(error) => return Err(error),
        End::Fault(fault) => {
            // Strangers must not be able to fill the log.
            if connection.logged_in {
                warn!("an I2CP client is disconnected: {fault}");
            }
            connection.reply(&Reply::Disconnect(fault.to_string()));
        }
    }
    socket.finish(&connection.out).await
}

impl Connection {
    async fn run(&mut self, socket: &mut Socket) -> Result<Infallible, End> {
        let (mut reader, mut writer) = tokio::io::split(socket);
        let (mut input, mut unflushed) = (Buffer::default(), false);
        let login_by = self.now().after(GREETING_TIMEOUT);
        loop {
            self.follow_clock();
            let sign_by = earliest(self.sessions.iter().map(|session| session.sign_by));
            let (has_room, takes_payloads) =
                (self.out.len() < READING_PAUSES_AT, self.out.len() < PAYLOADS_PAUSE_AT);
            // Not biased, so that a flood one way cannot starve the other.
            tokio::select! {
                written = write_some(&mut writer, &mut self.out), if unflushed || !self.out.is_empty() => {
                    unflushed = written.map_err(End::Socket)?;
                }
                read = input.fill(&mut reader, HEADER_LEN + MAX_BODY_LEN), if has_room => {
                    read.map_err(End::Socket)?;
                    while let Some(len) = whole_len(input.unread())? {
                        if let ControlFlow::Break(end) = self.obey(Request::parse(input.consume(len))?).await? {
                            return Err(end);
                        }
                    }
                    self.send_gathered().await;
                }
                (index, batch) = next_batch(&mut self.sessions), if takes_payloads => {
                    let stopped = Fault::Destination(ramson_destination::Error::Closed);
                    for Incoming { packed, .. } in batch.ok_or(stopped)? {
                        self.sessions[index].offer(packed).write(&mut self.out);
                    }
                }
                Some(request) = self.lease_requests.1.recv() => self.request_lease_set(request),
                Some(status) = self.statuses.1.recv() => self.reply(&status),
                Some(Ok(reply)) = self.lookups.join_next() => self.reply(&reply),
                () = sleep_until(sign_by) => return Err(Fault::Unsigned.into()),
                () = sleep_until(Some(login_by)), if !self.logged_in => return Err(End::Done),
            }
        }
    }

    async fn obey(&mut self, request: Request<'_>) -> Result<ControlFlow<End>, Fault> {
        if !self.logged_in {
            let login = match request {
                Request::GetDate { login, .. } => login,
                _ => Default::default(),
            };
            self.server
                .settings
                .users
                .check(login.get("i2cp.username"), login.get("i2cp.password"))
                .await?;
            // A client that skips GetDate was hardly written before it had a version.
            (self.logged_in, self.version) = (true, ApiVersion::OURS);
        }
        match request {
            Request::GetDate { version, .. } => {
                self.version = version;
                self.set_date();
            }
            Request::GetBandwidthLimits => {
                let limit = *self.server.settings.bandwidth.borrow();
                self.reply(&Reply::BandwidthLimits(limit))
            }
            Request::CreateSession(config) => self.create(&config).await?,
            Request::ReconfigureSession(id, config) => self.reconfigure(id, &config).await?,
            Request::DestroySession(id) => return Ok(self.destroy(id).await),
            Request::CreateLeaseSet(id, set, key) => self.install(id, set, key).await?,
            Request::BlindingInfo { session, address, destination, access } => {
                if let Some(session) = self.session(session) {
                    session.destination.grant(address, destination, access).await?;
                }
            }
            Request::SendMessage(message) => self.send(&message),
            Request::ReceiveMessageBegin(session, id) => {
                if let Some(packed) = self.session(session).and_then(|session| session.fetch(id)) {
                    self.reply(&Reply::MessagePayload(session, id, packed));
                }
            }
            Request::ReceiveMessageEnd(session, id) => {
                _ = self.session(session).map(|session| session.fetch(id))
            }
            Request::DestLookup(hash) => match self.asker(SessionId::NONE) {
                Some(asker) => _ = self.lookups.spawn(asker.dest_lookup(hash)),
                None => self.reply(&Reply::Dest(Err(hash))),
            },
            Request::HostLookup(lookup) => match self.asker(lookup.session) {
                Some(asker) => _ = self.lookups.spawn(asker.host_lookup(lookup)),
                None => self.reply(&Reply::Host {
                    session: lookup.session,
                    id: lookup.id,
                    answer: Answer::Failed,
                }),
            },
            Request::Disconnect => return Ok(ControlFlow::Break(End::Done)),
            Request::Notice => {}
        }
        Ok(ControlFlow::Continue(()))
    }

    /// `None` if too many lookups are under way.
    fn asker(&self, id: SessionId) -> Option<Asker> {
        let session =
            self.sessions.iter().find(|session| session.id == id).or(self.sessions.first());
        let session = session.map(|session| session.destination.clone());
        (self.lookups.len() < MAX_LOOKUPS).then(|| Asker { server: self.server.clone(), session })
    }

    fn set_date(&mut self) {
        let now = *self.dated.insert(self.now());
        self.reply(&Reply::SetDate { time: now.wall, with_version: self.version > ApiVersion(0) });
    }

    /// The client dates its LeaseSets by the clock that we gave it.
    fn follow_clock(&mut self) {
        let Some(dated) = self.dated.filter(|_| self.version >= ApiVersion::CLOCK_SHIFTS) else {
            return;
        };
        let now = self.now();
        if !now.wall.is_near(dated.wall + now.since(dated.instant), CLOCK_SHIFT, CLOCK_SHIFT) {
            self.set_date();
        }
    }

    fn session(&mut self, id: SessionId) -> Option<&mut Session> {
        self.sessions.iter_mut().find(|session| session.id == id)
    }

    fn reply(&mut self, reply: &Reply) {
        reply.write(&mut self.out);
    }

    fn now(&self) -> Now {
        self.server.destinations.clock().now()
    }
}

/// Writes a part of `out`, or flushes if it is empty. True while a flush is still due.
async fn write_some(
    writer: &mut (impl AsyncWrite + Unpin),
    out: &mut BytesMut,
) -> io::Result<bool> {
    if out.is_empty() {
        return writer.flush().await.map(|()| false);
    }
    if writer.write_buf(out).await? == 0 {
        return Err(ErrorKind::WriteZero.into());
    }
    if out.is_empty() {
        // Lets go of the allocation, so that an idle client holds none.
        *out = BytesMut::new();
    }
    Ok(true)
}

/// Subsessions go first, as they carry less than their primary.
async fn next_batch(sessions: &mut [Session]) -> (usize, Option<Vec<Incoming>>) {
    poll_fn(|cx| {
        let polls = sessions.iter_mut().enumerate().rev();
        let mut polls =
            polls.map(|(index, session)| session.inbox.poll_recv(cx).map(|batch| (index, batch)));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await
}
