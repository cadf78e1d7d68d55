//! Calls to providers and issuers: pooled, timed, capped, and never sent twice when that could matter.

pub mod body;
mod failure;
mod pool;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, Request, Response};
use http_body_util::Full;
use rustls::RootCertStore;
use tokio::time::{Instant, timeout, timeout_at};

use crate::config::value::HttpUrl;
use body::Allowance;
pub use failure::Failure;
use failure::with_causes;
use pool::Connection;
use target::Target;

/// A complete response.
pub type Reply = Response<Bytes>;

/// One service, reachable at one or more URLs.
pub struct Upstream {
    pool: u64,
    targets: Vec<Target>,
}

pub struct Outbound<'a> {
    pub method: Method,
    pub path: PathAndQuery,
    /// Called once for each attempt, which spares the usual single attempt a copy.
    pub headers: &'a (dyn Fn() -> HeaderMap + Sync),
    pub body: Bytes,
}

#[derive(Clone, Copy)]
pub struct Bounds<'a> {
    /// From the start of connecting to the last byte of the reply.
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub reply: Allowance<'a>,
}

impl Upstream {
    pub fn new(urls: &[HttpUrl], roots: Option<&Arc<RootCertStore>>) -> Result<Self, rustls::Error> {
        static NEXT_POOL: AtomicU64 = AtomicU64::new(0);
        let targets = urls.iter().map(|url| Target::new(url.clone(), roots)).collect::<Result<_, _>>()?;
        Ok(Self { pool: NEXT_POOL.fetch_add(1, Ordering::Relaxed), targets })
    }

    pub async fn send(&self, request: &Outbound<'_>, bounds: Bounds<'_>) -> Result<Reply, Failure> {
        let (started, mut sent) = (Instant::now(), false);
        let outcome = timeout_at(started + bounds.timeout, self.exchange(request, bounds, started, &mut sent)).await;
        outcome.unwrap_or(Err(Failure::TimedOut { after: bounds.timeout, sent }))
    }

    async fn exchange(
        &self,
        request: &Outbound<'_>,
        bounds: Bounds<'_>,
        started: Instant,
        sent: &mut bool,
    ) -> Result<Reply, Failure> {
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let mut pooled = pool::take(self.pool, started, is_read);
        loop {
            let is_reused = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(bounds.connect_timeout)).await?,
            };
            // A connection that has closed reports it below, with the request unsent.
            let _ = connection.sender.ready().await;
            let message = self.message(request, &connection)?;
            *sent = true;
            match connection.sender.try_send_request(message).await {
                Ok(response) => {
                    let (head, body) = response.into_parts();
                    let max_size = bounds.reply.max_size;
                    let body = bounds.reply.collect(body).await.map_err(|error| Failure::Body { error, max_size })?;
                    pool::put(self.pool, connection, started);
                    return Ok(Response::from_parts(head, body));
                }
                Err(mut failed) => {
                    *sent = failed.take_message().is_none();
                    let error = failed.into_error();
                    let may_resend = !*sent || (is_read && !error.is_parse());
                    if !(is_reused && may_resend) {
                        let cause = with_causes(&error);
                        return Err(if *sent { Failure::Unanswered(cause) } else { Failure::Unreachable(cause) });
                    }
                }
            }
        }
    }

    fn message(&self, request: &Outbound<'_>, connection: &Connection) -> Result<Request<Full<Bytes>>, Failure> {
        let target = &self.targets[connection.target];
        let mut message = Request::new(Full::new(request.body.clone()));
        *message.method_mut() = request.method.clone();
        *message.uri_mut() = target.uri(&request.path).map_err(|error| Failure::Unreachable(error.to_string()))?;
        *message.headers_mut() = (request.headers)();
        message.headers_mut().insert(HOST, target.host_header.clone());
        // hyper leaves the length of an empty body out, and some servers answer that with 411.
        if request.body.is_empty() && matches!(request.method, Method::PUT | Method::PATCH | Method::POST) {
            message.headers_mut().insert(http::header::CONTENT_LENGTH, 0.into());
        }
        Ok(message)
    }

    async fn connect(&self, patience: Duration) -> Result<Connection, Failure> {
        let mut causes = Vec::new();
        for (position, target) in self.targets.iter().enumerate() {
            match timeout(patience, target.connect()).await {
                Ok(Ok(sender)) => return Ok(Connection::new(sender, position)),
                Ok(Err(error)) => causes.push(format!("{}: {}", target.url, with_causes(&error))),
                Err(_) => causes.push(format!("{}: timed out", target.url)),
            }
        }
        Err(Failure::Unreachable(causes.join("; ")))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;
    use crate::config::limits::Limits;

    #[tokio::test]
    async fn the_default_timeout_is_sixty_seconds_and_covers_the_body() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = HttpUrl::try_from(format!("http://{}", listener.local_addr().unwrap())).unwrap();
        tokio::spawn(async move {
            let (mut socket, _) = listener.accept().await.unwrap();
            assert_ne!(socket.read(&mut [0; 1024]).await.unwrap(), 0);
            socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\nhalf").await.unwrap();
            tokio::time::pause();
            std::future::pending::<()>().await;
        });
        let (limits, budget) = (Limits::default(), body::Budget::default());
        let reply = Allowance { max_size: 100, budget: &budget, budget_size: 100 };
        let bounds = Bounds { timeout: limits.provider_timeout, connect_timeout: limits.connect_timeout, reply };
        let request = Outbound {
            method: Method::GET,
            path: PathAndQuery::from_static("/"),
            headers: &HeaderMap::new,
            body: Bytes::new(),
        };

        let started = Instant::now();
        let failure = Upstream::new(&[url], None).unwrap().send(&request, bounds).await.unwrap_err();
        assert_eq!(started.elapsed().as_secs(), 60);
        assert!(failure.was_sent());
        assert_eq!(failure.explain("'A.B'").status, 504);
    }
}
