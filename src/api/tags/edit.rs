//! What a write to the tags API asks for.

use std::collections::BTreeMap;

use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::name::{fold, keyword_enum};
use crate::arm::tags::{self, TagRules, Tags, Written};
use crate::gateway::call::Call;

keyword_enum! {
    pub enum Operation {
        Merge = "Merge",
        Replace = "Replace",
        Delete = "Delete",
    }
}

pub struct Edit {
    pub operation: Operation,
    tags: Tags,
    rules: TagRules,
}

impl Edit {
    pub fn read(call: &Call) -> Result<Self, ArmError> {
        let rules = call.gateway.config.limits.tag_rules();
        if call.verb == Verb::Delete {
            return Ok(Self { operation: Operation::Replace, tags: Tags::new(), rules });
        }
        let body = call.readable_body()?;
        let envelope = Envelope::parse(&body)?;
        let operation = if call.verb == Verb::Put { Operation::Replace } else { envelope.required("operation")? };
        // Required, so that a body of the wrong shape cannot clear the tags.
        let tags: Option<BTreeMap<String, Option<String>>> = envelope.object("properties")?.get("tags")?;
        let tags = tags.ok_or_else(|| invalid_content("'properties.tags' is required"))?;
        let tags = tags.into_iter().map(|(name, value)| (name, value.unwrap_or_default())).collect();
        Ok(Self { operation, tags, rules })
    }

    pub fn check(&self, current: &Tags) -> Result<(), ArmError> {
        // A tag that breaks the rules can still be removed.
        if self.operation == Operation::Delete { Ok(()) } else { self.rules.check(&self.tags, current) }
    }

    /// What a provider is sent. A tag that stays keeps the JSON that it has in `held`.
    pub fn write_over(&self, mut held: Written, wanted: &Tags) -> Written {
        let before = tags::as_text(&held);
        let is_named = |name: &str| self.tags.keys().any(|given| fold(given) == fold(name));
        held.retain(|name, _| {
            before.get(name).map_or_else(|| !is_named(name), |value| wanted.get(name) == Some(value))
        });
        for (name, value) in wanted {
            held.entry(name).or_insert_with(|| value.as_str().into());
        }
        held
    }

    pub fn apply(&self, current: &Tags) -> Result<Tags, ArmError> {
        self.check(current)?;
        let spellings: BTreeMap<_, _> = current.keys().map(|name| (fold(name), name)).collect();
        let given = self.tags.iter().map(|(name, value)| (spellings.get(&fold(name)).copied().unwrap_or(name), value));
        let mut tags = current.clone();
        match self.operation {
            Operation::Replace => tags.clone_from(&self.tags),
            Operation::Merge => {
                tags.extend(given.map(|(name, value)| (name.clone(), value.clone())));
                self.rules.check(&tags, current)?;
            }
            Operation::Delete => {
                for (name, _) in given.filter(|(name, value)| value.is_empty() || current.get(*name) == Some(value)) {
                    tags.remove(name);
                }
            }
        }
        Ok(tags)
    }
}
