//! One connection, from its TLS handshake to its close.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::activity::{Activity, CLOSING_GRACE};
use super::protocol::{answer, h1_settings, h2_settings, head_timeout_response};
use super::seats::Seat;
use super::watched::Watched;
use super::{Edge, Handler, proxy_protocol};
use crate::gateway::exchange::Peer;
use crate::telemetry::connections::Close;
use crate::upstream::socket::Socket;

/// The whole life of a connection that is only there to be refused.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(5);

pub struct Connection<H> {
    pub address: SocketAddr,
    pub seat: Seat,
    pub edge: Arc<Edge>,
    pub handler: H,
    /// Cancelled by a drain, or by a request that finds a reason to close.
    pub closing: CancellationToken,
}

impl<H: Handler> Connection<H> {
    pub async fn serve(self, socket: std::net::TcpStream) {
        let reason = if self.seat.is_surplus {
            let _ = Box::pin(timeout(REFUSAL_PATIENCE, self.run(socket))).await;
            Close::Refused
        } else {
            self.run(socket).await.unwrap_or_else(|error| self.failed_start(&error))
        };
        self.seat.seats.connections.count_close(reason);
    }

    async fn run(&self, socket: std::net::TcpStream) -> io::Result<Close> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        let mut socket = Socket(TcpStream::from_std(socket)?);
        let patience = self.edge.limits.handshake_timeout();
        let mut client = self.address.ip();
        if self.edge.trusting(self.address).is_some_and(|server| server.proxy_protocol) {
            client = Box::pin(timeout(patience, proxy_protocol::read_client(&mut socket.0))).await??.unwrap_or(client);
        }
        // The futures are boxed so that an idle connection keeps only the one that it needs.
        let reason = match &self.edge.tls {
            Some(config) => {
                let acceptor = TlsAcceptor::from(Arc::clone(config));
                let mut stream = Box::pin(timeout(patience, acceptor.accept(&mut socket))).await?.map(Box::new)?;
                let is_h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                self.speak(&mut stream, is_h2, client).await
            }
            None => {
                // No HTTP/1 method that the gateway serves starts like h2's preface.
                let mut start = [0; 2];
                timeout(patience, socket.0.peek(&mut start)).await??;
                self.speak(&mut socket, &start == b"PR", client).await
            }
        };
        if reason == Close::SendTimeout {
            // Or the kernel would go on holding what the caller did not read.
            let _ = socket.0.set_zero_linger();
        }
        Ok(reason)
    }

    async fn speak(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin + Send),
        is_h2: bool,
        client: IpAddr,
    ) -> Close {
        let (limits, is_surplus) = (&self.edge.limits, self.seat.is_surplus);
        let (activity, peer) = (Activity::new(self.closing.clone(), limits), Peer::new(client));
        let mut stream = Watched::new(stream, &activity, is_h2);
        let service = service_fn(|request| answer(request, &peer, &activity, (!is_surplus).then_some(&self.handler)));
        let io = TokioIo::new(&mut stream);
        let reason = if is_h2 {
            let serving = Box::pin(h2_settings(limits).serve_connection(io, service));
            self.supervise(&activity, serving, |serving| serving.as_mut().graceful_shutdown()).await
        } else {
            // HTTP/1 cannot announce a close without losing a race with the next request. Instead the
            // next reply carries `Connection: close`, or the grace runs out.
            self.supervise(&activity, Box::pin(h1_settings(limits).serve_connection(io, service)), |_| {}).await
        };
        let is_head_unfinished = reason == Close::HeaderTimeout && !is_h2 && stream.has_spoken;
        let _ = Box::pin(timeout(CLOSING_GRACE, take_leave(&mut stream, is_head_unfinished))).await;
        reason
    }

    async fn supervise<F>(&self, activity: &Activity, mut serving: F, announce_close: impl FnOnce(&mut F)) -> Close
    where
        F: Future<Output = hyper::Result<()>> + Unpin,
    {
        // In a task of its own, or its timer and its token would be polled several times for each request.
        let (watched, edge, closing) = (activity.clone(), Arc::clone(&self.edge), self.closing.clone());
        let watch = async move {
            tokio::select! {
                biased;
                reason = watched.expired(&edge.limits) => reason,
                () = closing.cancelled() => Close::Drain,
            }
        };
        let reason = tokio::select! {
            biased;
            // First, or a caller who never pauses could keep it from being seen.
            reason = AbortOnDropHandle::new(tokio::spawn(watch)) => reason.unwrap_or(Close::Drain),
            ended = &mut serving => return self.fault(ended).unwrap_or_else(|| activity.close(Close::Done)),
        };
        if !matches!(reason, Close::IdleTimeout | Close::Drain) {
            return reason;
        }
        let reason = activity.close(reason);
        announce_close(&mut serving);
        tokio::select! {
            biased;
            reason = activity.expired(&self.edge.limits) => reason,
            ended = &mut serving => self.fault(ended).unwrap_or(reason),
        }
    }

    /// What the caller did wrong, if that is why hyper stopped.
    fn fault(&self, ended: hyper::Result<()>) -> Option<Close> {
        let error = ended.err()?;
        tracing::debug!(peer = %self.address, ?error, "a connection ended with an error");
        match error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()) {
            Some(cause) if cause.is_remote() => None,
            Some(cause) if cause.reason() == Some(h2::Reason::ENHANCE_YOUR_CALM) => Some(Close::H2Flood),
            Some(_) => Some(Close::ProtocolError),
            None if error.is_timeout() => Some(Close::PingTimeout),
            None => error.is_parse().then_some(Close::ProtocolError),
        }
    }

    fn failed_start(&self, error: &io::Error) -> Close {
        tracing::debug!(peer = %self.address, %error, "a connection ended before its first request");
        match error.kind() {
            io::ErrorKind::TimedOut => Close::HandshakeTimeout,
            io::ErrorKind::InvalidData => Close::HandshakeFailed,
            _ => Close::Done,
        }
    }
}

/// Closing with input unread sends a reset, which can destroy a refusal before it is read. So after
/// last words, input is discarded until the caller closes too.
async fn take_leave(
    stream: &mut Watched<'_, impl AsyncRead + AsyncWrite + Unpin>,
    is_head_unfinished: bool,
) -> io::Result<()> {
    if is_head_unfinished {
        stream.write_all(head_timeout_response().as_bytes()).await?;
        stream.shutdown().await?;
    }
    if !stream.is_shut_down {
        return stream.shutdown().now_or_never().unwrap_or(Ok(()));
    }
    tokio::io::copy(stream, &mut tokio::io::sink()).await.map(drop)
}
