//! One connection, from its TLS handshake to its close.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Method, Request, Response, Version};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::activity::{Activity, Expiry, InFlight, Watched};
use super::{Arrival, Edge, Handler};
use crate::config::limits::Limits;
use crate::gateway::exchange::Peer;
use crate::upstream::Reply;
use crate::upstream::body::SMALL_BODY;

struct Connection<H> {
    edge: Arc<Edge>,
    peer: Peer,
    handler: H,
    activity: Activity,
    draining: CancellationToken,
}

pub async fn serve(
    stream: std::net::TcpStream,
    address: SocketAddr,
    edge: Arc<Edge>,
    handler: impl Handler,
    draining: CancellationToken,
) {
    let connection = Connection { edge, peer: Peer::new(address.ip()), handler, activity: Activity::new(), draining };
    if let Err(error) = connection.run(stream).await {
        tracing::debug!(peer = %address, %error, "a connection ended with an error");
    }
}

impl<H: Handler> Connection<H> {
    async fn run(&self, stream: std::net::TcpStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let stream = TcpStream::from_std(stream)?;
        let patience = self.edge.limits.header_timeout;
        // The futures are boxed so that an idle connection keeps only the one that it needs.
        match &self.edge.tls {
            Some(config) => {
                let handshake = TlsAcceptor::from(Arc::clone(config)).accept(stream);
                let stream = Box::pin(tokio::time::timeout(patience, handshake)).await??;
                let is_h2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                self.speak(Box::new(stream), is_h2).await
            }
            None => {
                // No HTTP/1 method that the gateway serves starts like h2's preface.
                let mut start = [0; 2];
                tokio::time::timeout(patience, stream.peek(&mut start)).await??;
                self.speak(stream, &start == b"PR").await
            }
        }
    }

    async fn speak(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, is_h2: bool) -> io::Result<()> {
        let stream = TokioIo::new(Watched { stream, activity: (!is_h2).then(|| self.activity.clone()) });
        let (handler, peer, activity) = (self.handler.clone(), self.peer.clone(), self.activity.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (in_flight, version, is_head) =
                (activity.begin_request(), request.version(), request.method() == Method::HEAD);
            let answering = handler.clone().call(Arrival { request, peer: peer.clone() });
            answering.map(move |Ok(reply)| Ok::<_, Infallible>(response(reply, &in_flight, version, is_head)))
        });
        let limits = &self.edge.limits;
        if is_h2 {
            let serving = Box::pin(h2_settings(limits).serve_connection(stream, service));
            self.supervise(serving, |serving| serving.as_mut().graceful_shutdown()).await
        } else {
            // HTTP/1 cannot announce a close without losing a race with the next request. Instead the
            // next reply carries `Connection: close`, or the grace runs out.
            self.supervise(Box::pin(h1_settings(limits).serve_connection(stream, service)), |_| {}).await
        }
    }

    async fn supervise<F>(&self, mut serving: F, announce_close: impl FnOnce(&mut F)) -> io::Result<()>
    where
        F: Future<Output = hyper::Result<()>> + Unpin,
    {
        let expired = || self.activity.expired(&self.edge.limits);
        let expiry = tokio::select! {
            biased;
            ended = &mut serving => return ended.map_err(io::Error::other),
            expiry = expired() => expiry,
            () = self.draining.cancelled() => Expiry::Idle,
        };
        if expiry == Expiry::Stalled {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.activity.close();
        announce_close(&mut serving);
        futures_util::future::select(serving, pin!(expired())).await;
        Ok(())
    }
}

fn response(mut reply: Reply, in_flight: &InFlight, version: Version, is_head: bool) -> Response<Full<Bytes>> {
    if version != Version::HTTP_2 && in_flight.is_closing() {
        reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    if is_head && !reply.body().is_empty() {
        let length = std::mem::take(reply.body_mut()).len();
        reply.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    // A small HTTP/1 reply goes into the socket's buffer at once, and the idle deadline covers the rest.
    let can_stall = reply.body().len() > if version == Version::HTTP_2 { 0 } else { SMALL_BODY };
    reply.map(|body| Full::new(if can_stall { in_flight.time_sending(body) } else { body }))
}

fn h1_settings(limits: &Limits) -> http1::Builder {
    let mut settings = http1::Builder::new();
    settings.header_read_timeout(None).max_header_size(limits.max_header_size);
    settings
}

fn h2_settings(limits: &Limits) -> http2::Builder<TokioExecutor> {
    let mut settings = http2::Builder::new(TokioExecutor::new());
    settings
        .timer(TokioTimer::new())
        .max_concurrent_streams(100)
        .initial_stream_window_size(64 * 1024)
        .initial_connection_window_size(1024 * 1024)
        .max_header_list_size(limits.max_header_size.try_into().unwrap_or(u32::MAX));
    settings
}
