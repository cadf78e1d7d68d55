//! Subscriptions, and what their states allow.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::action::Verb;
use super::name::keyword_enum;
use super::{ArmError, Code};

keyword_enum! {
    #[derive(Default)]
    pub enum State {
        #[default]
        Registered = "Registered",
        Unregistered = "Unregistered",
        Warned = "Warned",
        Suspended = "Suspended",
        Deleted = "Deleted",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub id: Uuid,
    pub tenant: Uuid,
    pub name: String,
    pub state: State,
}

impl Subscription {
    pub fn permit(&self, verb: Verb) -> Result<(), ArmError> {
        match (self.state, verb) {
            (State::Registered, _) | (_, Verb::Read) | (State::Warned | State::Suspended, Verb::Delete) => Ok(()),
            (state, _) => Err(Code::ReadOnlyDisabledSubscription.because(format!(
                "The subscription '{}' is in the state '{state}', which does not allow this operation.",
                self.id
            ))),
        }
    }
}
