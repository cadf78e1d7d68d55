//! What the caches must forget after a write.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::arm::ArmPath;

/// What a committed write has made stale.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    Subscription(Uuid),
    Tenant(Uuid),
    /// A custom role, or something at a root or a management group, which many subscriptions may depend on.
    Roles,
    Group(String),
    Resource(String),
    /// The regions that hold a type beneath a scope, by [`regions_key`].
    Regions(String),
    Link(String),
    /// A job has become due sooner.
    Jobs,
    Everything,
}

impl Change {
    /// For a role assignment, a lock or a policy.
    pub(super) fn to_rights_at(id: &ArmPath) -> Self {
        id.subscription().map_or(Self::Roles, Self::Subscription)
    }
}

pub(super) fn regions_key(type_key: &str, scope: &str) -> String {
    [type_key, " ", scope].concat()
}
