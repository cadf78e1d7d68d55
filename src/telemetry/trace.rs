//! W3C trace context, and spans on their way to a collector.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde_json::{Value, json};

use crate::arm::header::text_value;
use crate::mutex::lock;

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

const MAX_QUEUED: usize = 8192;
const SERVER_KIND: u8 = 2;
const ERROR_STATUS: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceContext {
    pub trace_id: u128,
    span_id: u64,
    is_sampled: bool,
}

/// The gateway's part in one request.
pub struct Span {
    pub context: TraceContext,
    pub parent_id: Option<u64>,
    started: SystemTime,
}

/// Finished spans, in OTLP's JSON form. If the collector falls behind, new ones are dropped and counted.
#[derive(Default)]
pub struct SpanQueue {
    spans: Mutex<Vec<String>>,
    pub dropped: AtomicU64,
}

impl TraceContext {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).into_iter();
        let mut fields = values.next().filter(|_| values.next().is_none())?.to_str().ok()?.split('-');
        let mut hex = |digits| {
            let is_hex = |field: &&str| {
                field.len() == digits && field.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            };
            u128::from_str_radix(fields.next().filter(is_hex)?, 16).ok()
        };
        let (version, trace_id, span_id, flags) = (hex(2)?, hex(32)?, hex(16)?.try_into().ok()?, hex(2)?);
        // Later versions may add fields.
        let is_valid = version != 0xff && trace_id != 0 && span_id != 0 && (version != 0 || fields.next().is_none());
        is_valid.then_some(Self { trace_id, span_id, is_sampled: flags & 1 == 1 })
    }

    pub fn header(self) -> HeaderValue {
        text_value(&format!("00-{:032x}-{:016x}-{:02x}", self.trace_id, self.span_id, u8::from(self.is_sampled)))
    }
}

impl Span {
    /// Follows the caller's decision to sample, if they made one.
    pub fn start(headers: &HeaderMap, sample_ratio: f64) -> Self {
        let parent = TraceContext::of(headers);
        let context = TraceContext {
            trace_id: parent.map_or_else(|| uuid::Uuid::new_v4().as_u128(), |parent| parent.trace_id),
            span_id: fastrand::u64(1..),
            is_sampled: parent.map_or_else(|| fastrand::f64() < sample_ratio, |parent| parent.is_sampled),
        };
        Self { context, parent_id: parent.map(|parent| parent.span_id), started: SystemTime::now() }
    }

    pub fn is_sampled(&self) -> bool {
        self.context.is_sampled
    }

    pub fn finish(
        &self,
        queue: &SpanQueue,
        name: &str,
        status: StatusCode,
        took: Duration,
        attributes: &[(&str, &str)],
    ) {
        let nanoseconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().to_string();
        let texts = attributes.iter().filter(|(_, text)| !text.is_empty()).map(|(key, text)| text_attribute(key, text));
        let status_code = json!({ "key": "http.response.status_code", "value": { "intValue": status.as_str() } });
        let span = json!({
            "traceId": format!("{:032x}", self.context.trace_id),
            "spanId": format!("{:016x}", self.context.span_id),
            "parentSpanId": self.parent_id.map(|id| format!("{id:016x}")).unwrap_or_default(),
            "name": name,
            "kind": SERVER_KIND,
            "startTimeUnixNano": nanoseconds(self.started),
            "endTimeUnixNano": nanoseconds(self.started + took),
            "attributes": texts.chain([status_code]).collect::<Vec<_>>(),
            "status": if status.is_server_error() { json!({ "code": ERROR_STATUS }) } else { json!({}) },
        });
        let (span, mut spans) = (span.to_string(), lock(&queue.spans));
        if spans.len() < MAX_QUEUED {
            spans.push(span);
        } else {
            queue.dropped.fetch_add(1, Relaxed);
        }
    }
}

impl SpanQueue {
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut *lock(&self.spans))
    }

    pub fn put_back(&self, older: Vec<String>) {
        let mut spans = lock(&self.spans);
        spans.splice(..0, older);
        self.dropped.fetch_add(spans.len().saturating_sub(MAX_QUEUED) as u64, Relaxed);
        spans.truncate(MAX_QUEUED);
    }
}

pub fn export_request(spans: &[String]) -> String {
    static RESOURCE: LazyLock<Value> = LazyLock::new(resource);
    let scope = format!(r#"{{"scope":{{"name":"armgate"}},"spans":[{}]}}"#, spans.join(","));
    format!(r#"{{"resourceSpans":[{{"resource":{},"scopeSpans":[{scope}]}}]}}"#, *RESOURCE)
}

/// What names this process, with what OpenTelemetry's two variables add or replace.
fn resource() -> Value {
    let variable = |name| std::env::var(name).unwrap_or_default();
    let decode = |text: &str| percent_encoding::percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let own = [("service.name", "armgate"), ("service.version", env!("CARGO_PKG_VERSION"))];
    let (listed, name) = (variable("OTEL_RESOURCE_ATTRIBUTES"), variable("OTEL_SERVICE_NAME"));
    let pairs = own.into_iter().chain(listed.split(',').filter_map(|pair| pair.split_once('=')));
    let mut attributes: BTreeMap<_, _> = pairs.map(|(key, text)| (decode(key), decode(text))).collect();
    if !name.is_empty() {
        attributes.insert("service.name".to_owned(), name);
    }
    json!({ "attributes": attributes.iter().map(|(key, text)| text_attribute(key, text)).collect::<Vec<_>>() })
}

fn text_attribute(key: &str, text: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": format!("{text:.1024}") } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_traceparent_is_read() {
        let read = |text: &str| TraceContext::of(&HeaderMap::from_iter([(TRACEPARENT, text_value(text))]));
        let good = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01";
        assert_eq!(read(good).unwrap().header(), good);
        assert_eq!(read(&format!("01{}-more", &good[2..])), read(good));
        let zero_span = good.replace("-0123456789abcdef-", "-0000000000000000-");
        for bad in [&good[1..], &good.to_uppercase(), &format!("{good}-more"), &format!("ff{}", &good[2..]), &zero_span]
        {
            assert_eq!(read(bad), None, "{bad}");
        }
    }
}
