//! Replies that the gateway writes itself.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::Value;

use super::ArmError;
use super::header::{FAILURE_CAUSE, JSON, RETRY_AFTER_MS, text_value};

/// A complete response.
pub type Reply = http::Response<Bytes>;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    reply.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

pub fn ok(body: &Value) -> Reply {
    json(StatusCode::OK, body)
}

/// The answer to a PUT.
pub fn stored(is_new: bool, body: &Value) -> Reply {
    json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, body)
}

pub fn json(status: StatusCode, body: &Value) -> Reply {
    json_bytes(status, body.to_string().into())
}

pub fn json_bytes(status: StatusCode, body: Bytes) -> Reply {
    let mut reply = empty(status).map(|_| body);
    reply.headers_mut().insert(CONTENT_TYPE, JSON);
    reply
}

pub fn failure(status: StatusCode, envelope: &Value) -> Reply {
    let mut reply = json(status, envelope);
    reply.headers_mut().insert(FAILURE_CAUSE, HeaderValue::from_static("gateway"));
    reply
}

pub fn error(error: &ArmError) -> Reply {
    let mut reply = failure(error.status, &error.envelope());
    let headers = reply.headers_mut();
    headers.extend(error.allow.as_deref().map(|methods| (ALLOW, text_value(methods))));
    if let Some(wait) = error.retry_after {
        // Rounded up, so that waiting as told is always enough.
        let milliseconds = u64::try_from(wait.as_micros().div_ceil(1000)).unwrap_or(u64::MAX).max(1);
        headers.insert(RETRY_AFTER, milliseconds.div_ceil(1000).into());
        headers.insert(RETRY_AFTER_MS, milliseconds.into());
    }
    reply
}
