//! The parts of a resource that a rule can name.

use std::sync::Arc;

use super::fault;
use crate::arm::name::{fold, is_namespace};
use crate::template::{Error, Value, listed};

const MAX_STEPS: usize = 32;

#[derive(Clone, Debug)]
pub enum Field {
    Name,
    FullName,
    Type,
    Id,
    Location,
    /// At the same place in every body.
    Member(Vec<Step>),
    Alias {
        /// These two are folded.
        resource_type: String,
        name: String,
        /// Unless the type declares the alias.
        steps: Vec<Step>,
    },
}

#[derive(Clone, Debug)]
pub enum Step {
    /// As it is spelt, and folded.
    Member(Arc<str>, Arc<str>),
    /// `[*]`.
    Each,
}

impl PartialEq for Step {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Member(_, own), Self::Member(_, other)) => own == other,
            (own, other) => matches!((own, other), (Self::Each, Self::Each)),
        }
    }
}

impl Step {
    pub fn named(name: &str) -> Self {
        Self::Member(name.into(), fold(name).into())
    }

    pub fn is_tags(&self) -> bool {
        matches!(self, Self::Member(_, key) if &**key == "tags")
    }
}

impl Field {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let (text, key) = (text.trim(), fold(text.trim()));
        let unknown = || {
            fault(format!(
                "{} is no field. Use name, fullName, type, kind, id, location, identity.type, tags, tags['name'], or an \
                 alias such as Contoso.Widgets/widgets/size",
                listed([text])
            ))
        };
        if let Some(tag) =
            text.get(..4).filter(|start| start.eq_ignore_ascii_case("tags")).and_then(|_| tag_in(&text[4..]))
        {
            return Ok(Self::Member(vec![Step::named("tags"), Step::named(&tag)]));
        }
        Ok(match key.as_str() {
            "name" => Self::Name,
            "fullname" => Self::FullName,
            "type" => Self::Type,
            "id" => Self::Id,
            "location" => Self::Location,
            "kind" | "tags" | "identity.type" => Self::Member(key.split('.').map(Step::named).collect()),
            "identity.userassignedidentities" => {
                Self::Member(["identity", "userAssignedIdentities"].map(Step::named).into())
            }
            _ => {
                let is_type =
                    |(start, _): &(&str, &str)| start.split_once('/').is_some_and(|(own, _)| is_namespace(own));
                let (resource_type, name) = text.rsplit_once('/').filter(is_type).ok_or_else(unknown)?;
                let steps = steps_of(&format!("properties.{name}")).ok_or_else(unknown)?;
                Self::Alias { resource_type: fold(resource_type), name: fold(name), steps }
            }
        })
    }

    pub fn is_in_tags(&self) -> bool {
        matches!(self, Self::Member(steps) if steps.first().is_some_and(Step::is_tags))
    }

    /// Whether it takes more to know it than the index has.
    pub fn needs_body(&self) -> bool {
        matches!(self, Self::Member(_) | Self::Alias { .. }) && !self.is_in_tags()
    }

    pub fn ends_in_each(&self) -> bool {
        matches!(self, Self::Alias { steps, .. } if steps.last() == Some(&Step::Each))
    }
}

/// The name in `.a`, `[a]` or `['a']`.
fn tag_in(rest: &str) -> Option<String> {
    let bracketed = || rest.strip_prefix('[')?.strip_suffix(']');
    let name = rest.strip_prefix('.').or_else(bracketed)?;
    let quoted = name.strip_prefix('\'').and_then(|name| name.strip_suffix('\''));
    Some(quoted.map_or_else(|| name.to_owned(), |name| name.replace("''", "'"))).filter(|name| !name.is_empty())
}

/// Reads a path such as `properties.rules[*].port`.
pub fn steps_of(path: &str) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    for part in path.split('.') {
        let name = part.trim_end_matches("[*]");
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "_-$@".contains(c)) {
            return None;
        }
        steps.push(Step::named(name));
        steps.extend(std::iter::repeat_n(Step::Each, (part.len() - name.len()) / 3));
    }
    (steps.len() <= MAX_STEPS).then_some(steps)
}

/// The member whose folded name is `key`, with its own spelling. A null counts.
pub fn member<'a>(object: &'a Value, key: &str) -> Option<(&'a str, &'a Value)> {
    let is_named = |name: &str| name.eq_ignore_ascii_case(key) || (!name.is_ascii() && fold(name) == key);
    object.as_object()?.iter().find(|(name, _)| is_named(name)).map(|(name, value)| (&**name, value))
}
