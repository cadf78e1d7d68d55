//! Role definitions, and those that are built in.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::action::matches;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Role {
    pub id: Uuid,
    pub name: String,
    pub description: String,
    pub permissions: Vec<Permission>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Permission {
    pub actions: Vec<String>,
    pub not_actions: Vec<String>,
    /// These two are kept for providers to read. The gateway has no data plane.
    pub data_actions: Vec<String>,
    pub not_data_actions: Vec<String>,
}

/// `owner` is the id of a subscription or a management group, or empty for the root.
pub fn definition_id(owner: &str, role: impl std::fmt::Display) -> String {
    format!("{owner}/providers/Microsoft.Authorization/roleDefinitions/{role}")
}

impl Role {
    pub fn grants(&self, action: &str) -> bool {
        let any_match = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, action));
        self.permissions.iter().any(|rule| any_match(&rule.actions) && !any_match(&rule.not_actions))
    }

    /// Finds a built-in role by its name or its GUID.
    pub fn built_in(name: &str) -> Option<Arc<Self>> {
        let id = Uuid::try_parse(name).ok();
        BUILT_IN.iter().find(|role| role.name.eq_ignore_ascii_case(name) || Some(role.id) == id).cloned()
    }
}

pub static BUILT_IN: LazyLock<Vec<Arc<Role>>> = LazyLock::new(|| {
    #[derive(Default, Deserialize)]
    struct File {
        roles: Vec<Arc<Role>>,
    }
    toml::from_str::<File>(include_str!("roles.toml")).unwrap_or_default().roles
});

/// Whatever comes before it in a role definition's id does not matter.
pub fn guid_in(definition_id: &str) -> Option<Uuid> {
    definition_id.trim_end_matches('/').rsplit('/').next().and_then(super::name::parse_guid)
}
