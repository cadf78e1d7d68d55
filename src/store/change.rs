//! What the caches must forget after a write.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// What a committed write has made stale.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    Subscription(Uuid),
    Tenant(Uuid),
    /// A custom role or an assignment at a root, which many subscriptions may depend on.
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

pub(super) fn regions_key(type_key: &str, scope: &str) -> String {
    format!("{type_key} {scope}")
}
