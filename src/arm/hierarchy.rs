//! A tenant's tree of management groups and subscriptions.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::clock::Timestamp;
use super::name::fold;
use super::path::is_within;

pub const MANAGEMENT_GROUP_TYPE: &str = "Microsoft.Management/managementGroups";
/// The path of their collection.
pub const MANAGEMENT_GROUPS: &str = "/providers/Microsoft.Management/managementGroups";
/// Of management groups beneath the root.
pub const MAX_LEVELS: usize = 6;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManagementGroup {
    pub name: String,
    pub display_name: String,
    /// Rises with every change.
    pub version: u64,
    pub created: Timestamp,
    pub updated: Timestamp,
    pub updated_by: Option<String>,
}

/// Both maps are by key.
#[derive(Debug)]
pub struct Hierarchy {
    pub root: String,
    pub groups: HashMap<String, ManagementGroup>,
    /// Of groups and subscriptions. One that is absent lies in the root.
    pub parents: HashMap<String, String>,
}

/// The keys of the management groups that something lies in, nearest first. The last is the root.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ancestors(pub Vec<String>);

impl ManagementGroup {
    /// It exists without being stored.
    pub fn root(tenant: Uuid) -> Self {
        let (display_name, never) = ("Tenant Root Group".to_owned(), Timestamp::default());
        Self { name: tenant.to_string(), display_name, version: 1, created: never, updated: never, updated_by: None }
    }

    pub fn id(&self) -> String {
        format!("{MANAGEMENT_GROUPS}/{}", self.name)
    }

    pub fn key(&self) -> String {
        fold(&self.id())
    }
}

impl Hierarchy {
    pub fn new(tenant: Uuid) -> Self {
        let root = ManagementGroup::root(tenant);
        Self { root: root.key(), groups: [(root.key(), root)].into_iter().collect(), parents: HashMap::default() }
    }

    pub fn parent(&self, key: &str) -> Option<&str> {
        (key != self.root && !key.is_empty()).then(|| self.parents.get(key).unwrap_or(&self.root).as_str())
    }

    /// Nearest first.
    pub fn above<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        std::iter::successors(self.parent(key), |own| self.parent(own)).take(MAX_LEVELS + 1)
    }

    pub fn ancestors(&self, key: &str) -> Ancestors {
        Ancestors(self.above(key).map(str::to_owned).collect())
    }

    /// The keys of all that lies beneath a group, but for the subscriptions that lie directly in the root.
    pub fn beneath<'a>(&'a self, group: &'a str) -> impl Iterator<Item = &'a str> {
        self.parents.keys().map(String::as_str).filter(move |key| self.above(key).any(|own| own == group))
    }
}

impl Ancestors {
    /// Whether `key`, which has these ancestors, is `scope` or lies beneath it.
    pub fn is_within(&self, key: &str, scope: &str) -> bool {
        is_within(key, scope) || self.0.iter().any(|group| group == scope)
    }
}
