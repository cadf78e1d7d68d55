//! Lets the pages of `server.cors_origins` call the gateway from a browser.

use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::arm::action::{Verb, methods_of};
use crate::arm::header::text_value;
use crate::arm::reply::{self, Reply};
use crate::gateway::exchange::Exchange;

const FIRST_SEGMENTS: [&str; 4] = ["subscriptions", "providers", "tenants", "metadata"];
const EXPOSED: [&str; 6] =
    ["location", "azure-asyncoperation", "retry-after", "retry-after-ms", "etag", "www-authenticate"];

pub fn is_preflight(exchange: &Exchange) -> bool {
    let head = &exchange.head;
    head.method == Method::OPTIONS
        && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        && allowed_origin(exchange).is_some()
}

pub fn answer_preflight(exchange: &Exchange) -> Reply {
    let mut reply = reply::empty(StatusCode::NO_CONTENT);
    let headers = reply.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, text_value(&methods_of(Verb::ALL)));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    for asked in exchange.head.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    reply
}

/// Once there is a list, it alone decides, whatever a provider allows.
pub fn add_headers(exchange: &Exchange, headers: &mut HeaderMap) {
    headers.append(VARY, HeaderValue::from_static("origin"));
    headers.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
    let Some(origin) = allowed_origin(exchange) else { return };
    let own = headers.keys().map(HeaderName::as_str).filter(|name| name.starts_with("x-ms-"));
    let exposed = text_value(&EXPOSED.into_iter().chain(own).collect::<Vec<_>>().join(", "));
    headers.append(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
}

fn allowed_origin(exchange: &Exchange) -> Option<&HeaderValue> {
    let origin = exchange.head.headers.get(ORIGIN)?;
    let is_listed = exchange.gateway.config.server.cors_origins.iter().any(|listed| origin == listed.origin_text());
    let first = exchange.head.uri.path().split('/').find(|segment| !segment.is_empty())?;
    let is_arm =
        FIRST_SEGMENTS.iter().any(|known| known.eq_ignore_ascii_case(first)) && !exchange.notes().is_for_issuer;
    (is_listed && is_arm).then_some(origin)
}
