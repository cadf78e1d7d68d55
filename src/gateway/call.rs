//! A request from a known caller.

use std::sync::Arc;

use bytes::Bytes;

use super::exchange::Exchange;
use crate::access::Rights;
use crate::arm::action::Verb;
use crate::arm::envelope::invalid_content;
use crate::arm::{ArmError, ArmPath, Code};
use crate::auth::Caller;
use crate::store::subscriptions::{self, SubscriptionView};
use crate::upstream::body::BodyError;

pub struct Call {
    pub exchange: Arc<Exchange>,
    pub path: ArmPath,
    pub verb: Verb,
    pub caller: Arc<Caller>,
    /// The subscription in the path, if it exists.
    pub subscription: Option<Arc<SubscriptionView>>,
    /// Empty until the call has been admitted.
    pub body: Bytes,
}

impl Call {
    pub fn rights(&self) -> Rights<'_> {
        Rights { caller: &self.caller, sources: [Some(&self.gateway.grants), None] }
    }

    /// The subscription of a route that lies in one.
    pub fn view(&self) -> Result<&Arc<SubscriptionView>, ArmError> {
        self.subscription.as_ref().ok_or_else(subscriptions::missing)
    }

    /// The body without its `Content-Encoding`.
    pub fn readable_body(&self) -> Result<Bytes, ArmError> {
        let max_size = self.gateway.config.limits.max_request;
        self.gateway
            .allowance(max_size)
            .decode(&self.head.headers, &self.body)
            .map_err(|error| refuse_body(error, max_size))
    }
}

pub fn refuse_body(error: BodyError, max_size: usize) -> ArmError {
    match error {
        BodyError::TooLarge => {
            Code::RequestContentTooLarge.because(format!("The request content is over the limit of {max_size} bytes."))
        }
        BodyError::OverBudget => ArmError::overloaded("is holding too many large bodies"),
        BodyError::Broken(_) => invalid_content(error),
    }
}

impl std::ops::Deref for Call {
    type Target = Exchange;

    fn deref(&self) -> &Exchange {
        &self.exchange
    }
}
