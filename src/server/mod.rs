//! Listening: accepting connections, TLS, HTTP/1.1 and h2, and the deadlines on each.

mod activity;
mod capacity;
mod connection;
mod protocol;
mod proxy_protocol;
mod seats;
mod watched;
mod workers;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, Abortable};
use http::Request;
use hyper::body::Incoming;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::Service;

use crate::config::limits::Limits;
use crate::config::server::Server;
use crate::config::tls::{KeyPair, crypto};
use crate::gateway::exchange::Peer;
use crate::telemetry::connections::{Close, Connections};
use crate::upstream::Reply;
use capacity::Capacity;
pub use capacity::prepare_process;
use connection::Connection;
use seats::Seats;
pub use workers::Workers;

const BACKLOG: u32 = 4096;

/// Accepting fails while the process is out of file descriptors; retrying at once would spin.
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(50);

/// A request and where it came from.
pub struct Arrival {
    pub request: Request<Incoming>,
    pub peer: Peer,
}

/// A service that answers every request and is always ready.
pub trait Handler:
    Service<Arrival, Response = Reply, Error = Infallible, Future: Send + 'static> + Clone + Send + Sync + 'static
{
}

impl<S> Handler for S where
    S: Service<Arrival, Response = Reply, Error = Infallible, Future: Send + 'static> + Clone + Send + Sync + 'static
{
}

/// How new connections are treated.
pub struct Edge {
    tls: Option<Arc<ServerConfig>>,
    limits: Limits,
    capacity: Capacity,
    /// Absent for the admin listener.
    server: Option<Server>,
}

pub struct Listener<H> {
    pub socket: TcpListener,
    pub edge: Arc<arc_swap::ArcSwap<Edge>>,
    pub handler: H,
    pub connections: Arc<Connections>,
    /// Tracks the connections.
    pub tasks: TaskTracker,
    /// Once cancelled, nothing more is accepted and connections close as they fall idle.
    pub draining: CancellationToken,
}

impl Edge {
    pub fn admin(limits: &Limits) -> Self {
        Self { tls: None, limits: limits.clone(), capacity: Capacity::admin(), server: None }
    }

    pub fn new(server: &Server, limits: &Limits) -> Result<Self, rustls::Error> {
        let tls = server.tls.as_ref().map(|certificate| {
            let mut config = ServerConfig::builder_with_provider(crypto())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(Arc::<KeyPair>::clone(certificate));
            config.ignore_client_order = true;
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Ok::<_, rustls::Error>(Arc::new(config))
        });
        Ok(Self {
            tls: tls.transpose()?,
            limits: limits.clone(),
            capacity: Capacity::public(limits),
            server: Some(server.clone()),
        })
    }

    /// The settings, if this address is one of their trusted proxies.
    fn trusting(&self, address: SocketAddr) -> Option<&Server> {
        self.server.as_ref().filter(|server| server.trusts(address.ip().to_canonical()))
    }
}

impl<H: Handler> Listener<H> {
    /// Returns when draining starts.
    pub async fn accept(self, workers: &Workers) {
        let Self { socket, edge, handler, connections, tasks, draining } = self;
        let seats = Seats::new(Arc::clone(&connections));
        let start = |(stream, address): (_, SocketAddr)| {
            let (edge, (eviction, evicted)) = (edge.load_full(), AbortHandle::new_pair());
            // A trusted proxy speaks for many, so it is no party.
            let party = edge.trusting(address).is_none().then_some((address.ip(), eviction));
            let Some(seat) = seats.take(edge.capacity, party) else { return connections.count_close(Close::Dropped) };
            let connection =
                Connection { address, seat, edge, handler: handler.clone(), closing: draining.child_token() };
            workers.spawn(tasks.track_future(Abortable::new(connection.serve(stream), evicted).map(drop)));
        };
        let mut is_failing = false;
        while let Some(accepted) = draining.run_until_cancelled(socket.accept()).await {
            let started = accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address))).map(start);
            if let Err(error) = &started {
                connections.accept_failures.fetch_add(1, Relaxed);
                if !is_failing {
                    tracing::warn!(%error, "cannot accept connections");
                }
                tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
            }
            is_failing = started.is_err();
        }
        // Closing the socket would reset the connections that the kernel has already completed.
        if let Ok(socket) = socket.into_std() {
            std::iter::from_fn(|| socket.accept().ok()).take(BACKLOG as usize).for_each(start);
        }
    }
}

pub fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
