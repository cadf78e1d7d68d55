//! Errors in OAuth's form (RFC 6749, section 5.2), whose description clients print.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::arm::reply;
use crate::upstream::Reply;

pub struct Refusal {
    status: StatusCode,
    error: &'static str,
    description: String,
}

impl Refusal {
    pub fn new(error: &'static str, description: impl Into<String>) -> Self {
        Self { status: StatusCode::BAD_REQUEST, error, description: description.into() }
    }

    pub fn malformed(description: impl Into<String>) -> Self {
        Self::new("invalid_request", description)
    }

    pub fn unauthenticated(description: impl Into<String>) -> Self {
        Self { status: StatusCode::UNAUTHORIZED, ..Self::new("invalid_client", description) }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn into_reply(self) -> Reply {
        let body = json!({ "error": self.error, "error_description": self.description });
        let mut reply = reply::failure(self.status, &body);
        if self.status == StatusCode::UNAUTHORIZED {
            reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="armgate dev""#));
        }
        reply
    }
}
