//! A local port that leads to an I2P destination.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ramson_access::{Listener, Open, Socket, State};
use ramson_base::{OrderedMap, sleep_until};
use ramson_datagram::Kind;
use ramson_destination::Ports;
use tokio::net::UdpSocket;
use tracing::debug;

use crate::mailbox::{FLOW_TIMEOUT, Mailbox, receive};
use crate::{Client, ConnectError, MAX_CONNECTIONS, fresh, join};

const MAX_FLOWS: usize = 1024;

pub struct Forward {
    pub client: Client,
    /// Resolved at each use, so that it follows the address book.
    pub destination: String,
    pub port: u16,
    pub close_after: Duration,
}

/// The datagrams of one local socket.
struct Flow {
    /// Our I2P port for it. The local one would say something of this machine.
    port: u16,
    ends: Instant,
    _open: Open,
}

impl Forward {
    pub async fn serve_tcp(self, listener: Listener) {
        let forward = Arc::new(self);
        let shared = forward.clone();
        let clients = listener.serve(MAX_CONNECTIONS, move |socket, newcomer| {
            drop(newcomer);
            let forward = shared.clone();
            async move {
                forward.carry(socket).await;
                Ok(())
            }
        });
        tokio::join!(clients, forward.client.close_when_idle(forward.close_after));
    }

    pub async fn serve_udp(self, socket: UdpSocket) {
        let bursts = async {
            loop {
                let first = receive(&socket).await;
                if let Err(error) = self.exchange(&socket, first).await {
                    self.report(error);
                }
            }
        };
        tokio::join!(bursts, self.client.close_when_idle(self.close_after));
    }

    async fn carry(&self, socket: Socket) {
        let connect = async {
            self.client.connect(&self.client.resolve(&self.destination)?, self.port).await
        };
        match connect.await {
            Ok(stream) => join(fresh(stream), fresh(socket)).await,
            Err(error) => {
                self.report(error);
                socket.reset();
            }
        }
    }

    /// Passes datagrams both ways, until every flow has gone quiet.
    async fn exchange(
        &self,
        socket: &UdpSocket,
        first: (Vec<u8>, SocketAddr),
    ) -> Result<(), ConnectError> {
        let starting = self.client.meter.enter();
        let target = self.client.resolve(&self.destination)?;
        let session = self.client.session().await?;
        let destination = session.0.destination();
        let peer = destination.identify(&target).await?;
        let (outbox, mut mailbox) = Mailbox::bind(destination, 0)?;
        let (mut flows, mut last_port) = (OrderedMap::<SocketAddr, Flow>::default(), 0_u16);
        let (mut outgoing, mut starting) = (Some(first), Some(starting));
        loop {
            let now = destination.clock().now();
            if let Some((data, from)) = outgoing.take() {
                let mut flow = flows.remove(&from).unwrap_or_else(|| {
                    last_port = free_port(&flows, last_port);
                    Flow { port: last_port, ends: now.instant, _open: self.client.meter.enter() }
                });
                flow.ends = now.after(FLOW_TIMEOUT);
                let ports = Ports { from: flow.port, to: self.port };
                flows.insert(from, flow);
                starting.take();
                outbox.send(Kind::Datagram1, peer, ports, &data).await;
            }
            while flows.len() > MAX_FLOWS
                || flows.front().is_some_and(|(_, flow)| now.has_reached(flow.ends))
            {
                flows.pop_front();
            }
            let Some(deadline) = flows.front().map(|(_, flow)| flow.ends) else { return Ok(()) };
            tokio::select! {
                datagram = receive(socket) => outgoing = Some(datagram),
                arrival = mailbox.recv() => {
                    let arrival = arrival.ok_or(ramson_destination::Error::Closed)?;
                    let local = flows.iter().find(|(_, flow)| flow.port == arrival.ports.to);
                    if let Some(local) = local.filter(|_| arrival.from == peer).map(|(at, _)| *at) {
                        if let Some(flow) = flows.to_back(&local) {
                            flow.ends = destination.clock().now().after(FLOW_TIMEOUT);
                        }
                        // A datagram may be lost.
                        let _ = socket.send_to(&arrival.data, local).await;
                    }
                }
                () = sleep_until(Some(deadline)) => {}
            }
        }
    }

    fn report(&self, error: ConnectError) {
        debug!("a forward cannot connect: {error}");
        self.client.meter.set(State::Failed(error.to_string()));
    }
}

/// The next after `last` that no flow has. There are far more ports than flows.
fn free_port(flows: &OrderedMap<SocketAddr, Flow>, last: u16) -> u16 {
    let mut after = (1..=u16::MAX).map(|step| last.wrapping_add(step));
    after.find(|port| *port != 0 && flows.values().all(|flow| flow.port != *port)).unwrap_or(1)
}
