//! The inspector: a page, and the read-only routes beneath `/admin/inspect` that feed it.

mod deployments;
mod estate;

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};

use crate::arm::query::Query;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::config::Mode;
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::upstream::Reply;

pub const POLICY: HeaderValue = HeaderValue::from_static(
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
     form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
);

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The page's files hold no data, and a browser cannot ask for them with a token.
pub fn file(path: &str) -> Option<Reply> {
    let (media_type, content) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("page/index.html")),
        "/inspector/style.css" => ("text/css; charset=utf-8", include_str!("page/style.css")),
        "/inspector/icon.svg" => ("image/svg+xml", include_str!("page/icon.svg")),
        "/inspector/main.js" => (SCRIPT, include_str!("page/main.js")),
        "/inspector/api.js" => (SCRIPT, include_str!("page/api.js")),
        "/inspector/dom.js" => (SCRIPT, include_str!("page/dom.js")),
        "/inspector/requests.js" => (SCRIPT, include_str!("page/requests.js")),
        "/inspector/detail.js" => (SCRIPT, include_str!("page/detail.js")),
        "/inspector/providers.js" => (SCRIPT, include_str!("page/providers.js")),
        "/inspector/estate.js" => (SCRIPT, include_str!("page/estate.js")),
        "/inspector/deployments.js" => (SCRIPT, include_str!("page/deployments.js")),
        "/inspector/jobs.js" => (SCRIPT, include_str!("page/jobs.js")),
        _ => return None,
    };
    let mut reply = Reply::new(Bytes::from_static(content.as_bytes()));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    Some(reply)
}

pub async fn answer(gateway: &Gateway, segments: &[&str], query: Query<'_>) -> Result<Reply, ArmError> {
    let after = query.single("after")?.unwrap_or_default().into_owned();
    // Requests that began before capture was switched off may have added to it since.
    if !gateway.config.admin.capture {
        gateway.capture.clear();
    }
    let body = match segments {
        ["events"] => json!({
            "run": gateway.capture.run,
            "isCapturing": gateway.config.admin.capture,
            "isDev": gateway.config.mode == Mode::Dev,
            "origin": gateway.public_origin(),
            "events": gateway.capture.since(after.parse().unwrap_or(0)),
        }),
        ["events", id] => {
            let detail = id.parse().ok().and_then(|id| gateway.capture.detail(id));
            let detail = detail.ok_or_else(|| Code::NotFound.because("Newer events have taken its place."))?;
            return Ok(reply::json_bytes(StatusCode::OK, detail.into()));
        }
        ["providers"] => {
            let providers =
                gateway.config.registry.providers().filter_map(|declared| gateway.providers.get(&declared.key));
            providers.flat_map(|provider| &provider.sites).map(|site| describe(gateway, site)).collect()
        }
        ["children"] => estate::children(gateway, query.single("of")?.as_deref().unwrap_or("/"), after).await?,
        ["deployments"] => deployments::newest(gateway).await?,
        ["deployment"] => deployments::timeline(gateway, &query.single("id")?.unwrap_or_default()).await?,
        ["doubts"] => estate::doubts(gateway).await?,
        ["jobs"] => estate::jobs(gateway).await?,
        _ => return Err(Code::NotFound.because("The inspector has no such route.")),
    };
    Ok(reply::ok(&body))
}

/// The counts only ever rise. The page turns them into rates.
fn describe(gateway: &Gateway, site: &Site) -> Value {
    let (mut requests, mut errors, mut microseconds) = (0, 0, 0);
    for (status, latencies) in site.requests.by_status() {
        requests += latencies.count();
        errors += if status >= 500 { latencies.count() } else { 0 };
        microseconds += latencies.microseconds.load(Relaxed);
    }
    let health = match () {
        () if site.upstream.is_tripped(&gateway.config.limits) => "circuit open",
        () if site.upstream.is_failing() => "failing",
        () if site.upstream.connections.made.load(Relaxed) == 0 => "not reached yet",
        () => "answering",
    };
    json!({
        "provider": site.provider.namespace,
        "isFirstParty": site.provider.first_party,
        "location": site.location,
        "urls": site.urls.iter().map(|url| url.origin_text()).collect::<Vec<_>>(),
        "health": health,
        "openCalls": site.upstream.open_calls(),
        "requests": requests,
        "errors": errors,
        "microseconds": microseconds,
    })
}
