//! One small exchange with a service that is not a provider: an issuer, a trace collector, or a host of templates.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};

use super::body::{Allowance, Budget};
use super::share::Party;
use super::{Bounds, Outbound, Reply, Upstream, tunnel};
use crate::config::credentials::Transport;
use crate::config::limits::Limits;
use crate::config::trust::Roots;
use crate::config::value::HttpUrl;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SIZE: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;
const AGENT: HeaderValue = HeaderValue::from_static(concat!("armgate/", env!("CARGO_PKG_VERSION")));

/// Whether to go on from one URL to the next, and what is wrong with one that is refused.
type Redirects<'a> = (&'a (dyn Fn(&HttpUrl, &HttpUrl) -> bool + Sync), &'a str);

/// Its errors quote neither the query nor any body.
#[derive(Clone, Copy)]
pub struct Service<'a> {
    pub url: &'a HttpUrl,
    pub roots: Option<&'a Arc<Roots>>,
    /// Whether `HTTPS_PROXY` applies.
    pub is_outside: bool,
}

impl Service<'_> {
    /// Returns the body of a 2xx reply.
    pub async fn get(self, credential: Option<HeaderValue>) -> Result<Bytes, String> {
        let is_safe = |from: &HttpUrl, next: &HttpUrl| next.is_https() || (next.is_loopback() && !from.is_https());
        self.follow(credential, MAX_SIZE, (&is_safe, "is not https")).await
    }

    /// Like [`Self::get`], for a URL that a caller chose. It follows no redirect to another origin.
    pub async fn get_within_origin(self, max_size: usize) -> Result<Bytes, String> {
        let stays = |from: &HttpUrl, next: &HttpUrl| next.origin_text() == from.origin_text();
        self.follow(None, max_size, (&stays, "has another origin")).await
    }

    async fn follow(
        self,
        mut credential: Option<HeaderValue>,
        max_size: usize,
        (permits, fault): Redirects<'_>,
    ) -> Result<Bytes, String> {
        let mut url = self.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let service = Service { url: &url, ..self };
            let accepted = (ACCEPT, HeaderValue::from_static("application/json, application/jwk-set+json"));
            let headers =
                credential.clone().map(|token| (AUTHORIZATION, token)).into_iter().chain([accepted]).collect();
            let reply = service.send(Method::GET, headers, Bytes::new(), max_size).await?;
            let location = reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection());
            let Some(location) = location else { return service.body_of(reply) };
            let next =
                location.to_str().ok().and_then(|link| HttpUrl::try_from(String::from(url.join(link).ok()?)).ok());
            let next = next
                .filter(|next| permits(&url, next))
                .ok_or_else(|| format!("{} redirects to a URL that {fault}", url.origin_text()))?;
            credential = credential.filter(|_| next.origin_text() == url.origin_text());
            url = next;
        }
        Err(format!("{} redirects more than {MAX_REDIRECTS} times", self.url.origin_text()))
    }

    pub async fn post(self, mut headers: HeaderMap, body: Bytes) -> Result<Reply, String> {
        headers.entry(ACCEPT).or_insert(HeaderValue::from_static("application/json"));
        self.send(Method::POST, headers, body, MAX_SIZE).await
    }

    /// Refuses all but a 2xx.
    pub fn body_of(self, reply: Reply) -> Result<Bytes, String> {
        if !reply.status().is_success() {
            return Err(format!("{}{} answered {}", self.url.origin_text(), self.url.path(), reply.status()));
        }
        Ok(reply.into_body())
    }

    async fn send(self, method: Method, mut headers: HeaderMap, body: Bytes, max_size: usize) -> Result<Reply, String> {
        let path = self.url[url::Position::BeforePath..].parse().map_err(|error| format!("{error}"))?;
        headers.entry(USER_AGENT).or_insert(AGENT);
        let request = Outbound { method, path, headers: &|| headers.clone(), body };
        let (budget, mut limits) = (Budget::default(), Limits::default());
        // The connection is not kept.
        (limits.provider_timeout, limits.endpoint_connection_age) = (TIMEOUT, Duration::ZERO);
        let reply = Allowance { max_size, budget: &budget, budget_size: usize::MAX, party: Party::default() };

        let proxy = self.is_outside.then(|| tunnel::proxy_for(self.url)).flatten();
        let transport = Transport::without_credentials(self.roots.cloned(), proxy);
        let upstream = Upstream::new(&[self.url.origin_url()], &transport, None).map_err(|error| error.to_string())?;
        upstream.deliver(&request, None, Bounds { limits: &limits, reply }).await.map_err(|failure| failure.to_string())
    }
}
