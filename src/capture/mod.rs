//! Recent requests, and the calls to providers that they caused, for the inspector.

mod redact;

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use uuid::Uuid;

use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, Location};
use crate::mutex::lock;
use crate::upstream::body::Allowance;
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
    pub method: String,
    pub target: String,
    /// Absent for a call that got no reply.
    pub status: Option<u16>,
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
    /// A line for each rule that has judged the call.
    pub policy: Vec<String>,
    pub routing: &'static str,
    pub body: Bytes,
}

/// What the inspector may be shown of a message.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub shows_content: bool,
    /// For undoing a body's `Content-Encoding`.
    pub allowance: Allowance<'a>,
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

    /// `endpoint` is a namespace and a location.
    pub fn summary(
        &self,
        kind: Kind,
        started: Instant,
        endpoint: Option<(&str, &Location)>,
        correlation_id: &HeaderValue,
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
            correlation_id: correlation_id.to_str().unwrap_or_default().to_owned(),
            provider: endpoint.map(|(namespace, _)| namespace.to_owned()),
            location: endpoint.map(|(_, location)| location.to_string()),
        }
    }

    pub fn keep(&self, mut summary: Summary, detail: &Value) {
        let (detail, mut ring) = (detail.to_string(), lock(&self.ring));
        (ring.last_id, ring.bytes) = (ring.last_id + 1, ring.bytes + detail.len());
        summary.id = ring.last_id;
        ring.events.push_back(Event { summary, detail });
        while ring.events.len() > MAX_EVENTS || ring.bytes > MAX_BYTES {
            ring.bytes -= ring.events.pop_front().map_or(ring.bytes, |oldest| oldest.detail.len());
        }
    }
}

impl View<'_> {
    pub fn url(self, url: &str) -> String {
        self.redactor().url(url)
    }

    pub fn message(self, headers: &HeaderMap, body: &Bytes, shows_body: bool) -> Value {
        let readable = || self.allowance.decode(headers, body).unwrap_or_else(|_| body.clone());
        let shown = (shows_body && self.shows_content).then(|| self.redactor().body(&readable())).flatten();
        json!({ "headers": self.redactor().headers(headers), "size": body.len(), "body": shown })
    }

    pub fn error(self, error: &ArmError) -> Value {
        json!({ "code": error.code.as_str(), "message": self.url(&error.to_string()) })
    }

    fn redactor(self) -> Redactor {
        Redactor { shows_content: self.shows_content }
    }
}
