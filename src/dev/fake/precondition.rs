//! `If-Match` and `If-None-Match` on writes.

use http::StatusCode;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use serde_json::Value;

use super::call::Call;
use super::reply::Fault;

pub fn check(call: &Call, existing: Option<&Value>) -> Result<(), Fault> {
    let etag = existing.and_then(|document| document["etag"].as_str()).map(bare);
    let holds = |header| {
        let condition = call.header(header).filter(|condition| !bare(condition).is_empty())?;
        Some(etag.is_some_and(|etag| condition.split(',').map(bare).any(|wanted| wanted == "*" || wanted == etag)))
    };
    let message = match (holds(IF_MATCH), holds(IF_NONE_MATCH)) {
        (Some(false), _) => "The resource is absent, or its ETag is not the one in If-Match.",
        (_, Some(true)) => "The resource exists, with an ETag that If-None-Match rules out.",
        _ => return Ok(()),
    };
    Err(Fault::new(StatusCode::PRECONDITION_FAILED, "PreconditionFailed", message))
}

/// Shells eat quotes, so they are not compared.
fn bare(etag: &str) -> &str {
    etag.trim().trim_matches('"')
}
