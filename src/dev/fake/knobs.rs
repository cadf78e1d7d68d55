//! The faults that an endpoint's knobs ask for.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::call::Call;
use super::reply::{self, Fault, Reply};
use crate::arm::header::{JSON, text_value};
use crate::arm::name::fold;
use crate::config::fake::FakeEndpoint;

static PADDING: [u8; 16 << 10] = [b' '; _];

/// Waits out the delay, then gives the reply that replaces the proper one, if any does.
pub async fn misbehave(knobs: &FakeEndpoint, call: &Call) -> Option<Reply> {
    // Notices are spared, so that a provider with a fault can still be registered.
    let applies = knobs.only.as_ref().map_or(!call.is_notice(), |text| call.path.key().contains(&fold(text)));
    if !applies {
        return None;
    }
    if let Some(delay) = knobs.delay {
        tokio::time::sleep(delay).await;
    }
    if let Some(status) = knobs.error {
        return Some(Fault::new(status.0, "FakeError", "This fake provider is configured to fail.").into_reply());
    }
    if let Some(target) = &knobs.redirect {
        let mut reply = reply::empty(StatusCode::TEMPORARY_REDIRECT);
        reply.headers_mut().insert(LOCATION, text_value(target.as_str()));
        return Some(reply);
    }
    knobs.reply_size.map(padded)
}

/// Valid JSON of exactly `size` bytes, streamed so that no size can exhaust memory.
fn padded(size: usize) -> Reply {
    let documents = [r#"{"value":[]}"#, "{}", "0"];
    let document = documents.into_iter().find(|document| document.len() <= size).unwrap_or_default();
    let padding = (document.len()..size).step_by(PADDING.len());
    let padding = padding.map(move |sent| &PADDING[..PADDING.len().min(size - sent)]);
    let frames = [document.as_bytes()].into_iter().chain(padding).map(|part| Ok(Frame::data(Bytes::from_static(part))));
    let mut reply = Reply::new(StreamBody::new(futures_util::stream::iter(frames)).boxed());
    reply.headers_mut().extend([(CONTENT_TYPE, JSON), (CONTENT_LENGTH, HeaderValue::from(size))]);
    reply
}
