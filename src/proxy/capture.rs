//! What the inspector is shown of a call to a provider.

use http::HeaderValue;
use http::header::AUTHORIZATION;
use serde_json::json;
use tokio::time::Instant;

use crate::capture::Kind;
use crate::gateway::exchange::Exchange;
use crate::gateway::providers::Site;
use crate::upstream::{Failure, Outbound, Reply};

pub fn keep(exchange: &Exchange, site: &Site, sent: Instant, request: &Outbound<'_>, outcome: &Result<Reply, Failure>) {
    let (capture, view) = (&exchange.gateway.capture, exchange.gateway.capture_view());
    let kind = if exchange.is_own() { Kind::Own } else { Kind::Forward };
    let endpoint = (site.provider.namespace.as_str(), &site.location);
    let mut summary = capture.summary(kind, sent, Some(endpoint), &exchange.correlation_id);
    summary.method = request.method.to_string();
    summary.target = view.url(request.path.as_str());
    summary.status = outcome.as_ref().ok().map(|reply| reply.status().as_u16());

    let mut headers = (request.headers)();
    headers.extend(site.provider.transport.token.as_ref().map(|_| (AUTHORIZATION, HeaderValue::from_static(""))));
    let shows_body = !exchange.is_confidential();
    let detail = json!({
        "endpoint": site.urls.iter().map(|url| url.origin_text()).collect::<Vec<_>>(),
        "request": view.message(&headers, &request.body, shows_body),
        "reply": outcome.as_ref().ok().map(|reply| view.message(reply.headers(), reply.body(), shows_body)),
        "error": outcome.as_ref().err().map(|failure| view.error(&failure.explain(&site.label()))),
    });
    capture.keep(summary, &detail);
}
