//! The records that a finished request leaves.

use std::sync::atomic::Ordering;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use uuid::Uuid;

use super::{capture, cors};
use crate::arm::action::Verb;
use crate::arm::header::{ASYNC_OPERATION, CLIENT_REQUEST_ID, REQUEST_ID};
use crate::arm::{ArmError, ArmPath};
use crate::audit;
use crate::gateway::door::Delivery;
use crate::gateway::exchange::{Exchange, Notes};
use crate::telemetry::line::Line;
use crate::telemetry::trace::Span;
use crate::upstream::Reply;

/// The status that nginx made customary for a caller who left.
const CLIENT_CLOSED: u16 = 499;

/// Only the first call for an exchange counts. No outcome means that the caller left.
pub fn outcome(exchange: &Exchange, outcome: Option<&Result<Reply, ArmError>>) {
    if exchange.is_recorded.swap(true, Ordering::Relaxed) {
        return;
    }
    // Before the notes are locked, since this reads them too.
    let is_preflight = cors::is_preflight(exchange);
    let notes = exchange.notes();
    let ending = Ending::of(exchange, &notes, outcome);
    let gateway = &exchange.gateway;
    ending.notes.site.as_ref().map_or(&gateway.counters.own, |site| &site.requests).count(ending.status, ending.took);
    if let Some(error) = ending.error {
        gateway.counters.count_error(error.code);
    }
    if !(exchange.is_read() || is_preflight) || audit::is_denial(ending.status) {
        ending.audit();
    }
    if gateway.config.log.access {
        gateway.log.append(|buffer| ending.log(Line::start(buffer, gateway.config.log.format, exchange.arrived)));
    }
    if gateway.config.admin.capture {
        capture::keep(exchange, ending.notes, ending.status, outcome.map(Result::as_ref));
    }
    if let Some(span) = exchange.span.as_ref().filter(|span| span.is_sampled()) {
        ending.finish(span);
    }
}

/// A call through the door is no caller's request, so it leaves only an audit record.
pub fn own_outcome(exchange: &Exchange, outcome: &Result<Reply, ArmError>) {
    let mut notes = exchange.notes();
    notes.details.insert(0, audit::BY_THE_GATEWAY.to_owned());
    if !exchange.is_read() && notes.delivery != Delivery::Crowded {
        Ending::of(exchange, &notes, Some(outcome)).audit();
    }
}

struct Ending<'a> {
    exchange: &'a Exchange,
    notes: &'a Notes,
    reply: Option<&'a Reply>,
    error: Option<&'a ArmError>,
    status: StatusCode,
    took: Duration,
}

impl<'a> Ending<'a> {
    fn of(exchange: &'a Exchange, notes: &'a Notes, outcome: Option<&'a Result<Reply, ArmError>>) -> Self {
        let (reply, error) =
            (outcome.and_then(|outcome| outcome.as_ref().ok()), outcome.and_then(|outcome| outcome.as_ref().err()));
        let status = reply.map(Reply::status).or(error.map(|error| error.status));
        let status = status.or_else(|| StatusCode::from_u16(CLIENT_CLOSED).ok()).unwrap_or_default();
        Self { exchange, notes, reply, error, status, took: exchange.started.elapsed() }
    }

    fn audit(&self) {
        let Self { exchange, notes, error, status, .. } = *self;
        let head = &exchange.head;
        // A call that was refused early has no action yet, and perhaps no path that could have one.
        let path = ArmPath::parse(head.uri.path()).ok();
        let action =
            path.as_ref().zip(Verb::of(&head.method).ok()).map(|(path, verb)| (path, verb, verb.action_on(path)));
        let scope = action.as_ref().map_or(head.uri.path(), |(path, verb, _)| audit::scope_of(*verb, path));
        let (caller, tenant) = (notes.caller.as_deref(), &mut Uuid::encode_buffer());
        let record = audit::Record {
            principal: caller.map_or("", |caller| &caller.object_id),
            principal_name: caller.map_or("", |caller| &caller.name),
            tenant: caller.map_or("", |caller| caller.tenant.hyphenated().encode_lower(tenant)),
            client_ip: exchange.client.text.to_str().unwrap_or_default(),
            action: action.as_ref().map_or(head.method.as_str(), |(.., action)| action),
            error: error.map_or("", |error| error.code.as_str()),
            detail: &notes.details.join("; "),
            correlation_id: exchange.correlation_id.to_str().unwrap_or_default(),
            is_unfinished: notes.is_provisioning
                || self.reply.is_some_and(|reply| reply.headers().contains_key(ASYNC_OPERATION)),
            scope,
            status,
        };
        exchange.gateway.audit(&record);
    }

    /// The query is left out, since callers put secrets there.
    fn log(&self, mut line: Line<'_>) {
        let Self { exchange, notes, reply, error, status, took } = *self;
        line.text("log", "access");
        line.text("method", exchange.head.method.as_str());
        line.text("path", exchange.head.uri.path());
        line.number("status", status.as_u16().into());
        line.milliseconds("duration_ms", took);
        line.text("client_ip", &exchange.client.text);
        line.text("correlation_id", &exchange.correlation_id);
        line.text("client_request_id", bytes_of(exchange.head.headers.get(CLIENT_REQUEST_ID)));
        line.text("provider_request_id", bytes_of(reply.and_then(|reply| reply.headers().get(REQUEST_ID))));
        if let Some(trace) = exchange.trace() {
            line.text("trace_id", Uuid::from_u128(trace.trace_id).simple().encode_lower(&mut Uuid::encode_buffer()));
        }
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

    fn finish(&self, span: &Span) {
        let (head, site) = (&self.exchange.head, self.notes.site.as_ref());
        let attributes = [
            ("http.request.method", head.method.as_str()),
            ("url.path", head.uri.path()),
            ("client.address", self.exchange.client.text.to_str().unwrap_or_default()),
            ("error.type", self.error.map_or("", |error| error.code.as_str())),
            ("armgate.action", self.notes.action.as_deref().unwrap_or_default()),
            ("armgate.correlation_id", self.exchange.correlation_id.to_str().unwrap_or_default()),
            ("armgate.provider", site.map_or("", |site| &site.provider.namespace)),
            ("armgate.location", site.map_or("", |site| site.location.as_str())),
        ];
        // Backends group by name, so it holds nothing that a caller can choose freely.
        let method = if Verb::of(&head.method).is_ok() { head.method.as_str() } else { "HTTP" };
        let name = format!("{method} {}", site.map_or("armgate", |site| &site.provider.namespace));
        span.finish(&self.exchange.gateway.spans, &name, self.status, self.took, &attributes);
    }
}

fn bytes_of(value: Option<&HeaderValue>) -> &[u8] {
    value.map(HeaderValue::as_bytes).unwrap_or_default()
}
