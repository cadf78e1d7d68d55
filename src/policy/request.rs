//! What a rule judges.

use std::sync::Arc;

use super::field::Step;
use crate::arm::ArmPath;
use crate::template::Value;

/// Those that a type declares: the folded end of each one's name, and the place in the body that it stands for.
pub type Aliases = Arc<[(String, Vec<Step>)]>;

#[derive(Clone)]
pub struct Request {
    pub id: ArmPath,
    pub resource_type: String,
    pub aliases: Aliases,
    /// The resource as it would be.
    pub body: Value,
    /// The results of `resourceGroup()`, `subscription()` and `requestContext()`, by name, if any rule asks for one.
    pub facts: Value,
}
