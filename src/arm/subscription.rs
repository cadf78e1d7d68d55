//! Subscriptions, and what their states allow.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::action::Verb;
use super::name::{is_namespace, keyword_enum};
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
    pub terms: Terms,
}

/// What a subscription has signed up for. Every part is optional.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// Its geo-fence. Resources move only between subscriptions that have the same one.
    pub location_placement_id: Option<String>,
    pub quota_id: Option<String>,
    pub offer_id: Option<String>,
    /// Each written `{namespace}/{feature}`.
    pub features: Vec<String>,
    /// These two count tracked resources.
    pub max_resources: Option<usize>,
    pub max_resources_per_group: Option<usize>,
}

impl Terms {
    pub fn has_quota(&self) -> bool {
        self.max_resources.is_some() || self.max_resources_per_group.is_some()
    }

    pub fn check_feature(feature: &str) -> Result<(), String> {
        match feature.split_once('/') {
            Some((namespace, name)) if is_namespace(namespace) && !name.is_empty() => Ok(()),
            _ => Err(format!("the feature '{feature}' is not written as namespace/name")),
        }
    }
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
