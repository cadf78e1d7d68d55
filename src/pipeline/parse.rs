//! Reads the method and the path, once.

use super::observe::Received;
use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath};

pub struct Parsed {
    pub received: Received,
    pub verb: Verb,
    pub path: ArmPath,
}

pub async fn parse(received: Received) -> Result<Parsed, ArmError> {
    let head = &received.exchange.head;
    Ok(Parsed { verb: Verb::of(&head.method)?, path: ArmPath::parse(head.uri.path())?, received })
}
