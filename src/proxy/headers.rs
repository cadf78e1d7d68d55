//! Which headers a provider gets, and which of its own go back.

use http::header::{
    ACCEPT_ENCODING, CONTENT_LENGTH, COOKIE, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
    RANGE, REFERER, TRANSFER_ENCODING,
};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use crate::arm::action::Verb;
use crate::arm::header::{
    CLIENT_IP, CORRELATION_ID, HOME_TENANT_ID, SYSTEM_DATA, connection_options, is_hop_by_hop, is_reserved, text_value,
};
use crate::auth::Caller;
use crate::config::registry::Provider;
use crate::gateway::call::Call;
use crate::gateway::exchange::Exchange;
use crate::telemetry::trace::{TRACEPARENT, TRACESTATE};
use crate::upstream::body::Coding;

pub fn for_call(call: &Call, provider: &Provider, referer: &HeaderValue) -> HeaderMap {
    let mut headers = for_provider(call, &call.caller, provider, referer);
    if call.is_body_replaced {
        ["content-encoding", "content-md5", "content-digest", "digest"]
            .into_iter()
            .for_each(|name| drop(headers.remove(name)));
    }
    if provider.first_party {
        if let Some(view) = &call.subscription {
            headers.insert(HOME_TENANT_ID, view.tenant_header.clone());
        }
        if matches!(call.verb, Verb::Put | Verb::Patch | Verb::Post) {
            // A job has kept that of the call that began it.
            headers.entry(SYSTEM_DATA).or_insert_with(|| call.system_data());
        }
    }
    headers
}

/// What calls and the gateway's own questions have in common.
pub fn for_provider(exchange: &Exchange, caller: &Caller, provider: &Provider, referer: &HeaderValue) -> HeaderMap {
    let received = &exchange.head.headers;
    let mut headers = if provider.first_party { caller.headers.clone() } else { HeaderMap::new() };
    headers.reserve(received.len() + 4);

    let options: Vec<_> = connection_options(received).collect();
    let is_option = |name: &str| options.iter().any(|option| option.eq_ignore_ascii_case(name.as_bytes()));
    let drops_forwarded = exchange.gateway.config.server.drop_forwarded_headers;
    for (name, value) in received {
        if may_pass(name.as_str(), drops_forwarded) && !is_option(name.as_str()) {
            headers.append(name, value.clone());
        }
    }
    if exchange.head.version == Version::HTTP_2 {
        join_cookies(&mut headers);
    }

    if let Some(span) = &exchange.span {
        headers.insert(TRACEPARENT, span.context.header());
        if span.parent_id.is_none() {
            headers.remove(TRACESTATE);
        }
    }
    headers.insert(REFERER, referer.clone());
    headers.insert(CORRELATION_ID, exchange.correlation_id.clone());
    headers.insert(CLIENT_IP, exchange.client.text.clone());
    if !provider.first_party {
        offer_only_readable_codings(&mut headers);
    }
    headers
}

/// HTTP/2 may split the field, and HTTP/1.1 allows only one (RFC 9113, 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let parts: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if parts.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&parts.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

/// A third party's reply is searched for links, and refused if it cannot be read.
fn offer_only_readable_codings(headers: &mut HeaderMap) {
    let is_readable =
        |offer: &&str| Coding::named(offer.split(';').next().unwrap_or_default().trim().as_bytes()).is_some();
    let lines = headers.get_all(ACCEPT_ENCODING);
    let offers = || lines.iter().flat_map(|line| line.to_str().unwrap_or_default().split(','));
    if !offers().all(|offer| is_readable(&offer)) {
        let readable = offers().filter(is_readable).collect::<Vec<_>>().join(",");
        headers.insert(ACCEPT_ENCODING, text_value(if readable.is_empty() { "identity" } else { readable.trim() }));
    }
}

/// Without the headers that would make a reply encoded, partial or empty.
pub fn for_whole_reply(call: &Call, provider: &Provider, referer: &HeaderValue) -> HeaderMap {
    let mut headers = for_call(call, provider, referer);
    for name in [ACCEPT_ENCODING, RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE] {
        headers.remove(name);
    }
    headers
}

/// Removes what describes the provider's connection rather than its reply.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(|name| is_hop_by_hop(name.as_str())) {
        return;
    }
    let is_chunked = headers.contains_key(TRANSFER_ENCODING);
    let named = connection_options(headers).filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"));
    let named = named.filter_map(|option| HeaderName::from_bytes(option).ok());
    let doomed: Vec<_> = headers.keys().filter(|name| is_hop_by_hop(name.as_str())).cloned().chain(named).collect();
    for name in doomed.into_iter().chain(is_chunked.then_some(CONTENT_LENGTH)) {
        headers.remove(name);
    }
}

fn may_pass(name: &str, drops_forwarded: bool) -> bool {
    // CGI-style servers read '_' as '-'.
    if name.contains('_') {
        return may_pass(&name.replace('_', "-"), drops_forwarded);
    }
    let overrides_method = || matches!(name, "x-http-method-override" | "x-http-method" | "x-method-override");
    if drops_forwarded && (name == "forwarded" || name.starts_with("x-forwarded-") || overrides_method()) {
        return false;
    }
    !is_reserved(name) && !is_hop_by_hop(name) && !matches!(name, "host" | "content-length" | "expect")
}
