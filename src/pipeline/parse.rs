//! Reads the method and the path, once, unless there is no room for the request.

use super::observe::Received;
use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath, Code};

pub struct Parsed {
    pub received: Received,
    pub verb: Verb,
    pub path: ArmPath,
}

pub async fn parse(received: Received) -> Result<Parsed, ArmError> {
    let (head, limits) = (&received.exchange.head, &received.exchange.gateway.config.limits);
    if head.uri.path_and_query().is_some_and(|target| target.as_str().len() > limits.max_url) {
        return Err(Code::RequestUriTooLong.because(format!("The URL is longer than {} bytes.", limits.max_url)));
    }
    // The HTTP/1 parser has a limit of its own, but h2 bounds only their size.
    if head.headers.len() > limits.max_headers {
        return Err(
            Code::RequestHeadersTooLarge.because(format!("There are more than {} headers.", limits.max_headers))
        );
    }
    let (verb, path) = (Verb::of(&head.method)?, ArmPath::parse(head.uri.path())?);
    if !received.exchange.take_room(path.subscription()) {
        return Err(ArmError::overloaded("has too many requests in flight"));
    }
    Ok(Parsed { verb, path, received })
}
