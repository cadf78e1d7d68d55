//! Sending finished spans to the collector.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};

use crate::gateway::{Current, Gateway};
use crate::upstream::document;

const INTERVAL: Duration = Duration::from_millis(500);

pub async fn export_forever(current: Current) {
    let mut last_error = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let gateway = current.load_full();
        let error = export(&gateway).await.err();
        if error.is_some() && error != last_error {
            tracing::warn!(error, "cannot export spans");
            last_error = error;
        }
    }
}

/// Nothing is sent twice: after a failure, the rest of this round is dropped.
pub async fn export(gateway: &Gateway) -> Result<(), String> {
    let (batches, mut outcome) = (gateway.spans.take_batches(), Ok(()));
    let Some(tracing) = &gateway.config.tracing else { return outcome };
    let headers = [&tracing.headers[..], &[(CONTENT_TYPE, HeaderValue::from_static("application/json"))]].concat();
    for (spans, body) in batches {
        if outcome.is_ok() {
            outcome = document::fetch(Method::POST, &tracing.url, tracing.roots.as_ref(), &headers, body.into())
                .await
                .map(drop);
        }
        if outcome.is_err() {
            gateway.spans.dropped.fetch_add(spans as u64, Relaxed);
        }
    }
    outcome
}
