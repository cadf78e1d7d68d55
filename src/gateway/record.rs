//! The records that a finished request leaves.

use std::sync::atomic::Ordering;

use http::{HeaderValue, StatusCode};
use uuid::Uuid;

use super::audit;
use super::exchange::Exchange;
use crate::arm::action::Verb;
use crate::arm::header::{CLIENT_REQUEST_ID, REQUEST_ID};
use crate::arm::{ArmError, ArmPath};
use crate::telemetry::json_line::JsonLine;
use crate::upstream::Reply;

/// The status that nginx made customary for a caller who left.
const CLIENT_CLOSED: u16 = 499;

/// Only the first call for an exchange counts. No outcome means that the caller left.
pub fn outcome(exchange: &Exchange, outcome: Option<&Result<Reply, ArmError>>) {
    if exchange.is_recorded.swap(true, Ordering::Relaxed) {
        return;
    }
    if let Some(outcome) = outcome {
        let status = outcome.as_ref().map_or_else(|error| error.status, Reply::status);
        if !exchange.is_read() || audit::is_denial(status) {
            audit(exchange, status, outcome.as_ref().err());
        }
    }
    if exchange.gateway.config.log.access {
        exchange.gateway.log.append(|buffer| access_line(exchange, outcome, JsonLine::start(buffer, exchange.arrived)));
    }
}

fn audit(exchange: &Exchange, status: StatusCode, error: Option<&ArmError>) {
    let (notes, head) = (exchange.notes(), &exchange.head);
    // A call that was refused early has no action yet, and perhaps no path that could have one.
    let path = ArmPath::parse(head.uri.path()).ok();
    let action = path.as_ref().zip(Verb::of(&head.method).ok()).map(|(path, verb)| (path, verb, verb.action_on(path)));
    let scope = action.as_ref().map_or(head.uri.path(), |(path, verb, _)| audit::scope_of(*verb, path));
    let caller = notes.caller.as_deref();
    let record = audit::Record {
        principal: caller.map_or("", |caller| &caller.object_id),
        principal_name: caller.map_or("", |caller| &caller.name),
        tenant: &caller.map(|caller| caller.tenant.to_string()).unwrap_or_default(),
        client_ip: exchange.client.text.to_str().unwrap_or_default(),
        action: action.as_ref().map_or(head.method.as_str(), |(.., action)| action),
        error: error.map_or("", |error| error.code.as_str()),
        detail: &notes.detail,
        correlation_id: exchange.correlation_id.to_str().unwrap_or_default(),
        scope,
        status,
    };
    record.write(&exchange.gateway);
}

/// The query is left out, since callers put secrets there.
fn access_line(exchange: &Exchange, outcome: Option<&Result<Reply, ArmError>>, mut line: JsonLine<'_>) {
    let (reply, error) =
        (outcome.and_then(|outcome| outcome.as_ref().ok()), outcome.and_then(|outcome| outcome.as_ref().err()));
    let status = reply.map(Reply::status).or(error.map(|error| error.status));
    line.text("log", "access");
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
