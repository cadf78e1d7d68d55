//! Calls to providers and issuers: pooled, timed, capped, and never sent twice when that could matter.

pub mod bearer;
pub mod body;
mod breaker;
mod connection;
pub mod document;
mod failure;
pub mod link;
mod pool;
pub mod share;
pub mod socket;
mod spare;
mod target;
mod tunnel;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use tokio::time::{Instant, timeout_at};

pub use crate::arm::reply::Reply;
use crate::config::credentials::Transport;
use crate::config::limits::Limits;
use crate::config::value::HttpUrl;
use bearer::Bearer;
use body::Allowance;
use breaker::{Breaker, Tolerance};
use connection::{Connection, ConnectionCounts};
pub use failure::Failure;
use failure::with_causes;
use pool::Pooled;
use share::{Party, Shares};
use target::Target;

/// One service, reachable at one or more URLs.
pub struct Upstream {
    pool: u64,
    targets: Vec<Arc<Target>>,
    bearer: Option<Arc<Bearer>>,
    /// Callers' calls that are open, by subscription.
    calls: Shares,
    breaker: Breaker,
    pub connections: Arc<ConnectionCounts>,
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
    pub limits: &'a Limits,
    pub reply: Allowance<'a>,
}

/// A place among an upstream's open calls.
struct Slot<'a>(&'a Shares, Party);

impl Upstream {
    pub fn new(urls: &[HttpUrl], transport: &Transport, bearer: Option<Arc<Bearer>>) -> Result<Self, rustls::Error> {
        static NEXT_POOL: AtomicU64 = AtomicU64::new(0);
        Ok(Self {
            pool: NEXT_POOL.fetch_add(1, Ordering::Relaxed),
            targets: urls
                .iter()
                .map(|url| Target::new(url.clone(), transport).map(Arc::new))
                .collect::<Result<_, _>>()?,
            calls: Shares::default(),
            breaker: Breaker::default(),
            connections: Arc::default(),
            bearer,
        })
    }

    /// For a caller's request, which is refused at once if the upstream is saturated or has stopped answering.
    pub async fn send(&self, request: &Outbound<'_>, bounds: Bounds<'_>) -> Result<Reply, Failure> {
        let (started, party) = (Instant::now(), bounds.reply.party);
        self.breaker.admit(party, tolerance(bounds.limits), started)?;
        if !self.calls.take(party, 0, 1, bounds.limits.max_endpoint_calls.get()) {
            return Err(Failure::Saturated);
        }
        let _slot = Slot(&self.calls, party);
        let outcome = self.deliver(request, Some(started), bounds).await;
        outcome.inspect_err(|failure| self.breaker.note_failure(party, failure, tolerance(bounds.limits)))
    }

    /// For the gateway's own calls, which bound themselves and back off themselves.
    pub async fn deliver(
        &self,
        request: &Outbound<'_>,
        started: Option<Instant>,
        bounds: Bounds<'_>,
    ) -> Result<Reply, Failure> {
        let (started, after, mut sent) = (started.unwrap_or_else(Instant::now), bounds.limits.provider_timeout, false);
        let outcome = timeout_at(started + after, pin!(self.exchange(request, bounds, started, &mut sent))).await;
        let reply = outcome.unwrap_or(Err(Failure::TimedOut { after, sent }))?;
        self.breaker.note_reply(bounds.reply.party);
        if let (Some(bearer), StatusCode::UNAUTHORIZED) = (&self.bearer, reply.status()) {
            bearer.note_refusal();
        }
        Ok(reply)
    }

    pub fn open_calls(&self) -> usize {
        self.calls.total()
    }

    /// Whether the last call that a caller made got no answer.
    pub fn is_failing(&self) -> bool {
        self.breaker.is_failing()
    }

    pub fn is_tripped(&self, limits: &Limits) -> bool {
        self.breaker.is_open(tolerance(limits))
    }

    async fn exchange(
        &self,
        request: &Outbound<'_>,
        bounds: Bounds<'_>,
        started: Instant,
        sent: &mut bool,
    ) -> Result<Reply, Failure> {
        let credential = match &self.bearer {
            Some(bearer) => Some(Box::pin(bearer.header(started)).await?),
            None => None,
        };
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let mut idle = pool::take(self.pool, started, is_read);
        loop {
            let is_reused = idle.is_some();
            let mut pooled = match idle.take() {
                Some(pooled) => pooled,
                None => Box::pin(self.connect(bounds.limits)).await?,
            };
            let Connection { sender, driver } = &mut pooled.connection;
            if !sender.is_ready() {
                // A connection that has closed reports it below, with the request unsent.
                let _ = driver.run_until(pin!(sender.ready())).await;
            }
            let sending = sender.try_send_request(self.message(request, pooled.target, credential.as_ref())?);
            *sent = true;
            let mut failed = match driver.run_until(pin!(sending)).await {
                Ok(response) => {
                    let ((head, body), max_size) = (response.into_parts(), bounds.reply.max_size);
                    let body =
                        driver.run_until(pin!(bounds.reply.collect_from(Some(Party::of(self.pool)), body))).await;
                    let body = body.map_err(|error| Failure::Body { error, max_size })?;
                    pool::put(self.pool, pooled, started);
                    return Ok(Response::from_parts(head, body));
                }
                Err(failed) => failed,
            };
            *sent = failed.take_message().is_none();
            let error = failed.into_error();
            let may_resend = !*sent || (is_read && !error.is_parse());
            if !(is_reused && may_resend) {
                let cause = with_causes(&error);
                return Err(if *sent { Failure::Unanswered(cause) } else { Failure::Unreachable(cause) });
            }
        }
    }

    fn message(
        &self,
        request: &Outbound<'_>,
        target: usize,
        credential: Option<&HeaderValue>,
    ) -> Result<Request<Full<Bytes>>, Failure> {
        let target = &self.targets[target];
        let mut message = Request::new(Full::new(request.body.clone()));
        *message.method_mut() = request.method.clone();
        *message.uri_mut() = target.uri(&request.path).map_err(|error| Failure::Unreachable(error.to_string()))?;
        *message.headers_mut() = (request.headers)();
        message.headers_mut().insert(HOST, target.host_header.clone());
        if let Some(credential) = credential {
            message.headers_mut().insert(AUTHORIZATION, credential.clone());
        }
        // hyper leaves the length of an empty body out, and some servers answer that with 411.
        if request.body.is_empty() && matches!(request.method, Method::PUT | Method::PATCH | Method::POST) {
            message.headers_mut().insert(http::header::CONTENT_LENGTH, 0.into());
        }
        Ok(message)
    }

    /// Tries the URLs in order, except that one which has just failed comes last.
    async fn connect(&self, limits: &Limits) -> Result<Box<Pooled>, Failure> {
        let mut targets: Vec<_> = self.targets.iter().enumerate().collect();
        targets.sort_by_cached_key(|(_, target)| target.has_just_failed());
        let mut causes = Vec::new();
        for (position, target) in targets {
            match target.connect(limits, &self.connections).await {
                Ok(connection) => {
                    self.breaker.note_connection();
                    return Ok(Pooled::new(connection, position, limits.endpoint_connection_age));
                }
                Err(error) => causes.push(format!("{}: {}", target.url, with_causes(&error))),
            }
        }
        Err(Failure::Unreachable(causes.join("; ")))
    }
}

fn tolerance(limits: &Limits) -> Tolerance {
    Tolerance { failures: limits.breaker_failures.get(), cooldown: limits.breaker_cooldown }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.give_back(self.1, 1);
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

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
        let reply = Allowance { max_size: 100, budget: &budget, budget_size: 100, party: Party::default() };
        let bounds = Bounds { limits: &limits, reply };
        let request = Outbound {
            method: Method::GET,
            path: PathAndQuery::from_static("/"),
            headers: &HeaderMap::new,
            body: Bytes::new(),
        };

        let started = Instant::now();
        let failure =
            Upstream::new(&[url], &Transport::default(), None).unwrap().send(&request, bounds).await.unwrap_err();
        assert_eq!(started.elapsed().as_secs(), 60);
        assert!(failure.was_sent());
        assert_eq!(failure.explain("'A.B'").status, 504);
    }
}
