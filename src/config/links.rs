//! `links = [...]` of a resource type: the properties that name other resources.

use serde::Deserialize;

use crate::arm::name::{fold, is_namespace};

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "LinkEntry")]
pub struct Link {
    pub property: String,
    /// The folded parts of the property. A last one that is `*` stands for the names of an object's members.
    pub steps: Vec<String>,
    /// What a caller needs on the resource that the property names.
    pub action: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with property and action")]
struct LinkEntry {
    property: String,
    action: String,
}

impl TryFrom<LinkEntry> for Link {
    type Error = String;

    fn try_from(LinkEntry { property, action }: LinkEntry) -> Result<Self, String> {
        // A path that could never match would leave the link unchecked, so other notations are read or refused.
        let plain = property.trim().replace("[*]", "").replace("[]", "");
        let steps: Vec<_> = plain.split('.').map(fold).collect();
        let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        let names = steps.strip_suffix(&["*".to_owned()]).unwrap_or(&steps);
        if names.is_empty() || !names.iter().all(|name| is_word(name)) {
            return Err(format!("'{property}' is not a property; write it as \"properties.subnet.id\""));
        }
        let action = action.trim().to_owned();
        let is_action = action.split_once('/').is_some_and(|(namespace, rest)| {
            let verb = rest.rsplit('/').next().map(fold).unwrap_or_default();
            is_namespace(namespace)
                && rest.split('/').all(is_word)
                && ["read", "write", "delete", "action"].contains(&&*verb)
        });
        if !is_action {
            return Err(format!("'{action}' is not an action; write it as \"Contoso.Widgets/widgets/join/action\""));
        }
        Ok(Self { property, steps, action })
    }
}
