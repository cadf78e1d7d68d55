//! Role definitions, and the four that are built in.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use uuid::{Uuid, uuid};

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

/// These carry Azure's GUIDs, which tools and templates refer to.
pub static BUILT_IN: LazyLock<[Arc<Role>; 4]> = LazyLock::new(|| {
    let role = |id, name: &str, description: &str, actions: &[&str], not_actions: &[&str]| {
        let owned = |patterns: &[&str]| patterns.iter().map(|&pattern| pattern.to_owned()).collect();
        let permissions =
            vec![Permission { actions: owned(actions), not_actions: owned(not_actions), ..Permission::default() }];
        Arc::new(Role { id, name: name.to_owned(), description: description.to_owned(), permissions })
    };
    [
        role(uuid!("8e3af657-a8ff-443c-a75c-2fe8c4bcb635"), "Owner", "May do everything.", &["*"], &[]),
        role(
            uuid!("b24988ac-6180-42a0-ab88-20f7382dd24c"),
            "Contributor",
            "May do everything except change access and locks.",
            &["*"],
            &[
                "Microsoft.Authorization/*/Delete",
                "Microsoft.Authorization/*/Write",
                "Microsoft.Authorization/elevateAccess/Action",
            ],
        ),
        role(uuid!("acdd72a7-3385-48ef-bd42-f606fba81ae7"), "Reader", "May read everything.", &["*/read"], &[]),
        role(
            uuid!("18d7d88d-d35e-4fb5-a5c3-7773c20a72d9"),
            "User Access Administrator",
            "May read everything, and change access and locks.",
            &["*/read", "Microsoft.Authorization/*", "Microsoft.Support/*"],
            &[],
        ),
    ]
});
