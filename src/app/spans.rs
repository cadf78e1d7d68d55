//! Sending finished spans to the collector.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use crate::arm::operation::retry_after;
use crate::gateway::{Current, Gateway};
use crate::telemetry::trace::export_request;
use crate::upstream::document::Service;

const INTERVAL: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(8);
const SPANS_PER_REQUEST: usize = 512;

pub struct Setback {
    cause: String,
    retry_after: Option<Duration>,
}

pub async fn export_forever(current: Current) {
    let (mut last_error, mut pause) = (String::new(), INTERVAL);
    loop {
        tokio::time::sleep(pause).await;
        let Err(Setback { cause, retry_after }) = export(&current.load_full()).await else {
            pause = INTERVAL;
            continue;
        };
        pause = retry_after.unwrap_or((pause * 2).min(MAX_PAUSE));
        if cause != last_error {
            tracing::warn!(error = cause, "cannot export spans");
            last_error = cause;
        }
    }
}

/// After a status that OTLP has retried, the rest goes back in the queue. After any other failure it is dropped.
pub async fn export(gateway: &Gateway) -> Result<(), Setback> {
    let mut spans = gateway.spans.take();
    let Some(tracing) = &gateway.config.tracing else { return Ok(()) };
    let collector = Service { url: &tracing.url, roots: tracing.roots.as_ref(), is_outside: false };
    let mut headers = HeaderMap::from_iter(tracing.headers.iter().cloned());
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    while !spans.is_empty() {
        let count = spans.len().min(SPANS_PER_REQUEST);
        let reply = collector.post(headers.clone(), export_request(&spans[..count]).into()).await;
        let busy = reply.as_ref().ok().filter(|reply| matches!(reply.status().as_u16(), 429 | 502..=504));
        let (is_busy, retry_after) = (busy.is_some(), busy.and_then(|reply| retry_after(reply.headers())));
        if let Err(cause) = reply.and_then(|reply| collector.body_of(reply)) {
            if is_busy {
                gateway.spans.put_back(spans);
            } else {
                gateway.spans.dropped.fetch_add(spans.len() as u64, Relaxed);
            }
            return Err(Setback { cause, retry_after });
        }
        spans.drain(..count);
    }
    Ok(())
}
