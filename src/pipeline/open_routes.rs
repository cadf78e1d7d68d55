//! The interface of routes that need no ARM token.

use std::sync::Arc;

use bytes::Bytes;

use crate::arm::action::Verb;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::exchange::Exchange;
use crate::upstream::Reply;

/// Routes outside any subscription, which make whatever checks they need themselves.
pub trait OpenRoutes: Send + Sync {
    fn find(&self, verb: Verb, path: &ArmPath) -> Option<OpenHandler>;
}

pub type OpenHandler = Box<dyn FnOnce(&OpenCall) -> Result<Reply, ArmError> + Send>;

pub struct OpenCall {
    pub exchange: Arc<Exchange>,
    pub path: ArmPath,
    pub body: Bytes,
}
