//! One small exchange with a service that is not a provider: an issuer, or a trace collector.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderName, HeaderValue, Method};
use rustls::RootCertStore;

use super::body::{Allowance, Budget};
use super::share::Party;
use super::{Bounds, Outbound, Upstream};
use crate::config::credentials::Transport;
use crate::config::limits::Limits;
use crate::config::value::HttpUrl;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SIZE: usize = 1 << 20;

/// Returns the body of a 2xx reply. An error quotes neither the query nor any body.
pub async fn fetch(
    method: Method,
    url: &HttpUrl,
    roots: Option<&Arc<RootCertStore>>,
    headers: &[(HeaderName, HeaderValue)],
    body: Bytes,
) -> Result<Bytes, String> {
    let path = url[url::Position::BeforePath..].parse().map_err(|error| format!("{error}"))?;
    let headers = || headers.iter().cloned().chain([(ACCEPT, HeaderValue::from_static("application/json"))]).collect();
    let request = Outbound { method, path, headers: &headers, body };
    let (budget, mut limits) = (Budget::default(), Limits::default());
    // The connection is not kept.
    (limits.provider_timeout, limits.endpoint_connection_age) = (TIMEOUT, Duration::ZERO);
    let reply = Allowance { max_size: MAX_SIZE, budget: &budget, budget_size: MAX_SIZE, party: Party::default() };

    let transport = Transport { roots: roots.cloned(), ..Transport::default() };
    let upstream = Upstream::new(&[url.origin_url()], &transport, None).map_err(|error| error.to_string())?;
    let reply = upstream
        .deliver(&request, None, Bounds { limits: &limits, reply })
        .await
        .map_err(|failure| failure.to_string())?;
    if !reply.status().is_success() {
        return Err(format!("{}{} answered {}", url.origin_text(), url.path(), reply.status()));
    }
    Ok(reply.into_body())
}
