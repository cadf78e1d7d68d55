//! Sending a caller's request on.

use std::sync::Arc;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Version};

use super::headers;
use crate::gateway::call::Call;
use crate::gateway::capture::{Kind, Watch};
use crate::gateway::providers::Site;
use crate::upstream::{Failure, Outbound, Reply};

pub async fn send(call: &Call, site: &Arc<Site>) -> Result<Reply, Failure> {
    call.notes().site = Some(Arc::clone(site));
    let uri = &call.head.uri;
    let path = match uri.path_and_query() {
        Some(unchanged) if uri.path() == call.path.escaped() => unchanged.clone(),
        _ => target(call.path.escaped(), uri.query())?,
    };
    let referer = referer(call, &path)?;
    let request = Outbound {
        method: call.head.method.clone(),
        path,
        headers: &|| headers::for_provider(call, &site.provider, &referer),
        body: call.body.clone(),
    };
    exchange(call, site, &request).await
}

/// GETs the caller's path with another query, for a reply that the gateway reads rather than relays.
pub async fn get_page(call: &Call, site: &Site, query: &str) -> Result<Reply, Failure> {
    let path = target(call.path.escaped(), Some(query))?;
    let referer = referer(call, &path)?;
    let headers = &|| headers::for_whole_reply(call, &site.provider, &referer);
    let request = Outbound { method: Method::GET, path, headers, body: Bytes::new() };
    exchange(call, site, &request).await
}

async fn exchange(call: &Call, site: &Site, request: &Outbound<'_>) -> Result<Reply, Failure> {
    let watch = Watch::start(&call.gateway);
    let outcome = site.upstream.send(request, call.bounds()).await;
    if let Some(watch) = watch {
        watch.end(Kind::Forward, site, request, &outcome);
    }
    let mut reply = outcome?;
    if reply.status().is_informational() {
        return Err(Failure::Unanswered(format!("it answered {}", reply.status())));
    }
    *reply.version_mut() = Version::default();
    headers::strip_hop_by_hop(reply.headers_mut());
    Ok(reply)
}

pub fn target(path: &str, query: Option<&str>) -> Result<PathAndQuery, Failure> {
    let text = query.map_or_else(|| path.to_owned(), |query| [path, "?", query].concat());
    text.try_into().map_err(unsendable)
}

pub fn referer(call: &Call, path: &PathAndQuery) -> Result<HeaderValue, Failure> {
    HeaderValue::from_maybe_shared(Bytes::from([call.origin(), path.as_str()].concat())).map_err(unsendable)
}

fn unsendable(error: impl std::fmt::Display) -> Failure {
    Failure::Unreachable(format!("the URL cannot be sent: {error}"))
}
