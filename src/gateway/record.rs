//! The record that a finished request leaves.

use std::sync::atomic::Ordering;

use http::HeaderValue;
use uuid::Uuid;

use super::exchange::Exchange;
use crate::arm::ArmError;
use crate::arm::header::{CLIENT_REQUEST_ID, REQUEST_ID};
use crate::telemetry::json_line::JsonLine;
use crate::upstream::Reply;

/// The status that nginx made customary for a caller who left.
const CLIENT_CLOSED: u16 = 499;

/// Only the first call for an exchange counts. No outcome means that the caller left.
pub fn outcome(exchange: &Exchange, outcome: Option<&Result<Reply, ArmError>>) {
    if exchange.is_recorded.swap(true, Ordering::Relaxed) {
        return;
    }
    if exchange.gateway.config.log.access {
        exchange.gateway.log.append(|buffer| access_line(exchange, outcome, JsonLine::start(buffer, exchange.arrived)));
    }
}

/// The query is left out, since callers put secrets there.
fn access_line(exchange: &Exchange, outcome: Option<&Result<Reply, ArmError>>, mut line: JsonLine<'_>) {
    let (reply, error) =
        (outcome.and_then(|outcome| outcome.as_ref().ok()), outcome.and_then(|outcome| outcome.as_ref().err()));
    let status = reply.map(Reply::status).or(error.map(|error| error.status));
    line.text("method", exchange.head.method.as_str());
    line.text("path", exchange.head.uri.path());
    line.number("status", status.map_or(CLIENT_CLOSED, |status| status.as_u16()).into());
    line.milliseconds("duration_ms", exchange.started.elapsed());
    line.text("client_ip", &exchange.client.text);
    line.text("correlation_id", &exchange.correlation_id);
    line.text("client_request_id", bytes_of(exchange.head.headers.get(CLIENT_REQUEST_ID)));
    line.text("provider_request_id", bytes_of(reply.and_then(|reply| reply.headers().get(REQUEST_ID))));

    let notes = exchange.notes();
    if let Some(caller) = &notes.caller {
        line.text("tenant", caller.tenant.hyphenated().encode_lower(&mut Uuid::encode_buffer()));
        line.text("principal", &caller.object_id);
    }
    line.text("action", notes.action.as_deref().unwrap_or_default());
    if let Some(site) = &notes.site {
        line.text("provider", &site.provider.namespace);
        line.text("location", site.location.as_str());
    }
    if let Some(error) = error {
        line.text("error", error.code.as_str());
        line.text("cause", error.cause.as_deref().unwrap_or_default());
    }
    line.finish();
}

fn bytes_of(value: Option<&HeaderValue>) -> &[u8] {
    value.map(HeaderValue::as_bytes).unwrap_or_default()
}
