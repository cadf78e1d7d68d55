//! Recent requests, and the calls to providers that they caused, for the inspector.

mod redact;

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use uuid::Uuid;

use super::Gateway;
use super::exchange::{Exchange, Notes};
use super::providers::Site;
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::arm::header::CORRELATION_ID;
use crate::config::Mode;
use crate::mutex::lock;
use crate::upstream::{Failure, Outbound, Reply};
use redact::Redactor;

const MAX_EVENTS: usize = 2000;
const MAX_BYTES: usize = 16 << 20;

/// The newest events. Each is redacted before it is kept.
pub struct Capture {
    /// Tells a reader that the numbering has started again.
    pub run: Uuid,
    began: Instant,
    ring: Mutex<Ring>,
}

#[derive(Default)]
struct Ring {
    events: VecDeque<Event>,
    bytes: usize,
    last_id: u64,
}

struct Event {
    summary: Summary,
    /// JSON.
    detail: String,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    id: u64,
    kind: Kind,
    time: Timestamp,
    /// Since the process began, so that events can be laid side by side.
    start_ms: f64,
    duration_ms: f64,
    method: String,
    target: String,
    /// Absent for a call that got no reply.
    status: Option<u16>,
    correlation_id: String,
    provider: Option<String>,
    location: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Kind {
    /// A caller's request to the gateway.
    Request,
    /// That request, as it was sent on.
    Forward,
    /// A call that the gateway composed itself.
    Own,
}

/// What the steps say about their decisions. It is gathered only while capturing.
#[derive(Default)]
pub struct Insight {
    pub access: Vec<String>,
    pub routing: &'static str,
    pub body: Bytes,
}

/// A call to a provider that is under way.
pub struct Watch<'a> {
    gateway: &'a Gateway,
    started: Instant,
}

impl Capture {
    pub fn new() -> Self {
        Self { run: Uuid::new_v4(), began: Instant::now(), ring: Mutex::default() }
    }

    pub fn since(&self, id: u64) -> Vec<Summary> {
        let ring = lock(&self.ring);
        ring.events.iter().filter(|event| event.summary.id > id).map(|event| event.summary.clone()).collect()
    }

    pub fn detail(&self, id: u64) -> Option<String> {
        lock(&self.ring).events.iter().find(|event| event.summary.id == id).map(|event| event.detail.clone())
    }

    pub fn clear(&self) {
        let mut ring = lock(&self.ring);
        (ring.events, ring.bytes) = (VecDeque::new(), 0);
    }

    fn summary(
        &self,
        kind: Kind,
        started: Instant,
        site: Option<&Site>,
        correlation_id: Option<&HeaderValue>,
    ) -> Summary {
        let took = started.elapsed();
        Summary {
            id: 0,
            kind,
            time: Timestamp(Timestamp::now().0 - took.as_millis() as i64),
            start_ms: (started - self.began).as_secs_f64() * 1000.0,
            duration_ms: took.as_secs_f64() * 1000.0,
            method: String::new(),
            target: String::new(),
            status: None,
            correlation_id: correlation_id.and_then(|id| id.to_str().ok()).unwrap_or_default().to_owned(),
            provider: site.map(|site| site.provider.namespace.clone()),
            location: site.map(|site| site.location.to_string()),
        }
    }

    fn keep(&self, mut summary: Summary, detail: &Value) {
        let (detail, mut ring) = (detail.to_string(), lock(&self.ring));
        (ring.last_id, ring.bytes) = (ring.last_id + 1, ring.bytes + detail.len());
        summary.id = ring.last_id;
        ring.events.push_back(Event { summary, detail });
        while ring.events.len() > MAX_EVENTS || ring.bytes > MAX_BYTES {
            ring.bytes -= ring.events.pop_front().map_or(ring.bytes, |oldest| oldest.detail.len());
        }
    }
}

impl<'a> Watch<'a> {
    pub fn start(gateway: &'a Gateway) -> Option<Self> {
        gateway.config.admin.capture.then(|| Self { gateway, started: Instant::now() })
    }

    pub fn end(self, kind: Kind, site: &Site, request: &Outbound<'_>, outcome: &Result<Reply, Failure>) {
        let (gateway, redactor, mut headers) = (self.gateway, redactor(self.gateway), (request.headers)());
        headers.extend(site.provider.transport.token.as_ref().map(|_| (AUTHORIZATION, HeaderValue::from_static(""))));
        let summary = Summary {
            method: request.method.to_string(),
            target: redactor.url(request.path.as_str()),
            status: outcome.as_ref().ok().map(|reply| reply.status().as_u16()),
            ..gateway.capture.summary(kind, self.started, Some(site), headers.get(CORRELATION_ID))
        };
        let detail = json!({
            "endpoint": site.urls.iter().map(|url| url.origin_text()).collect::<Vec<_>>(),
            "request": message(gateway, &headers, &request.body, true),
            "reply": outcome.as_ref().ok().map(|reply| message(gateway, reply.headers(), reply.body(), true)),
            "error": outcome.as_ref().err().map(|failure| explain(redactor, &failure.explain(&site.label()))),
        });
        gateway.capture.keep(summary, &detail);
    }
}

pub fn request(exchange: &Exchange, notes: &Notes, status: StatusCode, outcome: Option<Result<&Reply, &ArmError>>) {
    let (gateway, head, redactor) = (&exchange.gateway, &exchange.head, redactor(&exchange.gateway));
    let summary = Summary {
        method: format!("{:.32}", head.method.as_str()),
        target: redactor.url(head.uri.path_and_query().map_or("", |target| target.as_str())),
        status: Some(status.as_u16()),
        ..gateway.capture.summary(
            Kind::Request,
            exchange.started,
            notes.site.as_deref(),
            Some(&exchange.correlation_id),
        )
    };
    let caller = notes.caller.as_ref().map(|caller| {
        let declared = gateway.config.dev.principals.iter().find(|known| known.object_id.to_string() == caller.object_id);
        json!({ "name": declared.map_or(&caller.name, |known| &known.name), "objectId": caller.object_id, "tenant": caller.tenant, "isUser": caller.is_user })
    });
    let (unexplained, rates) = (Insight::default(), &gateway.config.throttle);
    let insight = notes.insight.as_deref().unwrap_or(&unexplained);
    let throttle = notes.balance.map(|balance| {
        let (class, rate) = (balance.meter.class_name(), balance.meter.rate(rates));
        json!({ "class": class, "own": [balance.own, rate.burst], "shared": balance.shared.map(|left| [left, rates.shared(rate).burst]) })
    });
    // What passes without a caller is a sign-in.
    let shows_body = caller.is_some();
    let detail = json!({
        "caller": caller,
        "clientIp": exchange.client.ip,
        "action": notes.action,
        "access": insight.access,
        "throttle": throttle,
        "routing": insight.routing,
        "request": message(gateway, &head.headers, &insight.body, shows_body),
        "reply": outcome.and_then(Result::ok).map(|reply| message(gateway, reply.headers(), reply.body(), shows_body)),
        "error": outcome.and_then(Result::err).map(|error| explain(redactor, error)),
    });
    gateway.capture.keep(summary, &detail);
}

fn message(gateway: &Gateway, headers: &HeaderMap, body: &Bytes, shows_body: bool) -> Value {
    let redactor = redactor(gateway);
    let readable = || gateway.bounds(Default::default()).reply.decode(headers, body).unwrap_or_else(|_| body.clone());
    let shown = (shows_body && redactor.shows_content).then(|| redactor.body(&readable())).flatten();
    json!({ "headers": redactor.headers(headers), "size": body.len(), "body": shown })
}

fn explain(redactor: Redactor, error: &ArmError) -> Value {
    json!({ "code": error.code.as_str(), "message": redactor.url(&error.to_string()) })
}

fn redactor(gateway: &Gateway) -> Redactor {
    Redactor { shows_content: gateway.config.mode == Mode::Dev }
}
