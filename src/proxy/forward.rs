//! Sending a request to a provider. Nothing else in a running gateway does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Version};
use tokio::time::Instant;

use super::{capture, headers};
use crate::arm::path::subscription_key;
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::door::{Delivery, Question};
use crate::gateway::exchange::Exchange;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::upstream::share::Party;
use crate::upstream::{Failure, Outbound, Reply};

const WAIT_FOR_TURN: Duration = Duration::from_secs(1);

/// Sends what the pipeline has admitted, and nothing else: the call's own method, path and body.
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
        headers: &|| headers::for_call(call, &site.provider, &referer),
        body: call.body.clone(),
    };
    deliver(call, call.party(), site, &request).await
}

/// GETs the caller's path with another query, for a reply that the gateway reads rather than relays.
pub async fn get_page(call: &Call, site: &Site, query: &str) -> Result<Reply, Failure> {
    let path = target(call.path.escaped(), Some(query))?;
    let referer = referer(call, &path)?;
    let headers = &|| headers::for_whole_reply(call, &site.provider, &referer);
    let request = Outbound { method: Method::GET, path, headers, body: Bytes::new() };
    deliver(call, call.party(), site, &request).await
}

pub async fn ask(
    gateway: &Arc<Gateway>,
    site: &Site,
    on_behalf: &OnBehalf,
    question: Question<'_>,
) -> Result<Reply, Failure> {
    let (method, path, body) = match question {
        Question::Get(path_and_query) => (Method::GET, target(path_and_query, None)?, Bytes::new()),
        Question::Notice { subscription, body } => {
            (Method::PUT, target(&subscription_key(subscription), Some("api-version=2.0"))?, body.to_string().into())
        }
    };
    let exchange = Exchange::own(Arc::clone(gateway), on_behalf, method.clone(), path.clone().into());
    let (caller, referer) = (on_behalf.caller(), referer(&exchange, &path)?);
    let headers = &|| headers::for_provider(&exchange, &caller, &site.provider, &referer);
    deliver(&exchange, Party::default(), site, &Outbound { method, path, headers, body }).await
}

async fn deliver(exchange: &Exchange, party: Party, site: &Site, request: &Outbound<'_>) -> Result<Reply, Failure> {
    let captured_from = exchange.gateway.config.admin.capture.then(Instant::now);
    let finishes_work = exchange.is_own() && !exchange.notes().is_as_caller;
    let outcome = match finishes_work {
        false => site.upstream.send(request, exchange.gateway.bounds(party)).await,
        true => Box::pin(deliver_own(exchange, site, request)).await,
    };
    if let Some(sent) = captured_from {
        capture::keep(exchange, site, sent, request, &outcome);
    }
    let mut reply = outcome?;
    if reply.status().is_informational() {
        return Err(Failure::Unanswered(format!("it answered {}", reply.status())));
    }
    *reply.version_mut() = Version::default();
    headers::strip_hop_by_hop(reply.headers_mut());
    Ok(reply)
}

/// The gateway's own calls take turns of their own, so that they use up none of the callers'.
async fn deliver_own(exchange: &Exchange, site: &Site, request: &Outbound<'_>) -> Result<Reply, Failure> {
    let lane = if request.method == Method::DELETE { &site.job_calls.deletes } else { &site.job_calls.others };
    let Ok(_turn) = tokio::time::timeout(WAIT_FOR_TURN, lane.acquire()).await else {
        exchange.notes().delivery = Delivery::Crowded;
        return Err(Failure::Saturated);
    };
    let outcome = site.upstream.deliver(request, None, exchange.gateway.bounds(Party::default())).await;
    if outcome.as_ref().err().is_none_or(Failure::was_sent) {
        exchange.notes().delivery = Delivery::Sent;
    }
    outcome
}

fn target(path: &str, query: Option<&str>) -> Result<PathAndQuery, Failure> {
    let text = query.map_or_else(|| path.to_owned(), |query| [path, "?", query].concat());
    text.try_into().map_err(unsendable)
}

fn referer(exchange: &Exchange, path: &PathAndQuery) -> Result<HeaderValue, Failure> {
    HeaderValue::from_maybe_shared(Bytes::from([exchange.origin(), path.as_str()].concat())).map_err(unsendable)
}

fn unsendable(error: impl std::fmt::Display) -> Failure {
    Failure::Unreachable(format!("the URL cannot be sent: {error}"))
}
