//! A fake's replies and refusals.

use std::convert::Infallible;
use std::fmt::Display;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ETAG};
use http::{Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Empty, Full};
use serde_json::{Value, json};

use crate::arm::header::{JSON, text_value};
use crate::arm::{ArmError, ArmPath};

pub type Reply = Response<BoxBody<Bytes, Infallible>>;
pub type Answer = Result<Reply, Fault>;

/// A provider has error codes of its own, so this is not limited to the gateway's.
#[derive(Debug)]
pub struct Fault {
    status: StatusCode,
    code: &'static str,
    message: String,
}

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::new(Empty::new().boxed());
    *reply.status_mut() = status;
    reply
}

/// A body that has an `etag` must come with the header too.
pub fn json(status: StatusCode, body: &Value) -> Reply {
    let mut reply = empty(status).map(|_| Full::from(body.to_string()).boxed());
    reply.headers_mut().insert(CONTENT_TYPE, JSON);
    reply.headers_mut().extend(body["etag"].as_str().map(|etag| (ETAG, text_value(etag))));
    reply
}

pub fn text(status: StatusCode, body: String, content_type: &str) -> Reply {
    let mut reply = empty(status).map(|_| Full::from(body).boxed());
    reply.headers_mut().insert(CONTENT_TYPE, text_value(content_type));
    reply
}

pub fn ok(body: &Value) -> Answer {
    Ok(json(StatusCode::OK, body))
}

impl Fault {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub fn bad_request(code: &'static str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn not_found(path: &ArmPath) -> Self {
        Self::new(StatusCode::NOT_FOUND, "ResourceNotFound", format!("The resource '{path}' does not exist."))
    }

    pub fn busy(path: &ArmPath) -> Self {
        let message = format!("An operation on '{path}' is still running. Try again when it has finished.");
        Self::new(StatusCode::CONFLICT, "AnotherOperationInProgress", message)
    }

    pub fn internal(cause: impl Display) -> Self {
        let message = format!("The fake provider failed: {cause}.");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "InternalServerError", message)
    }

    pub fn detail(&self) -> Value {
        json!({ "code": self.code, "message": self.message })
    }

    pub fn into_reply(self) -> Reply {
        json(self.status, &json!({ "error": self.detail() }))
    }
}

impl From<ArmError> for Fault {
    fn from(error: ArmError) -> Self {
        Self::new(error.status, error.code.as_str(), &error.message)
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(cause: rusqlite::Error) -> Self {
        Self::internal(cause)
    }
}
