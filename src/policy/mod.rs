//! The policy language, with no I/O. An assignment binds definitions into [`Rule`]s, and a rule judges a [`Request`].

mod assignment;
mod built_in;
mod changes;
mod compiler;
mod condition;
mod definition;
mod denial;
mod effect;
mod evaluation;
mod exemption;
mod field;
mod in_force;
mod operator;
mod parameters;
mod request;
mod rule;
mod selector;
#[cfg(test)]
mod tests;
mod verdict;

pub use assignment::{Assignment, Definitions};
pub use built_in::BUILT_IN;
pub use definition::{Definition, Set};
pub use denial::{denial, describe};
pub use effect::Effect;
pub use exemption::Exemption;
pub use field::{Step, member, steps_of};
pub use in_force::{InForce, Policies};
pub use request::{Aliases, Request};
pub use rule::Rule;
pub use verdict::{Finding, Outcome, Verdict};

use crate::arm::ArmPath;
use crate::arm::name::keyword_enum;
use crate::arm::path::AUTHORIZATION;
use crate::template::{Cause, Error, Value, keys};

keyword_enum! {
    /// As a path spells them.
    pub enum Kind {
        Definition = "policyDefinitions",
        Set = "policySetDefinitions",
        Assignment = "policyAssignments",
        Exemption = "policyExemptions",
    }
}

impl Kind {
    /// Of an object or a collection.
    pub fn of(path: &ArmPath) -> Option<Self> {
        let section =
            path.section().filter(|last| last.levels() == 1 && path.namespace_key() == Some(AUTHORIZATION))?;
        Self::try_from(path.segment(section.first_type()).to_owned()).ok()
    }

    /// Whether it is attached to a scope, as a lock is, and goes with that scope.
    pub fn is_attached(self) -> bool {
        matches!(self, Self::Assignment | Self::Exemption)
    }

    /// Those that its `properties` may have, as replies spell them.
    pub fn members(self) -> Vec<&'static str> {
        let own: [&[&str]; 2] = match self {
            Self::Definition => [&["mode", "policyRule"], &OF_DEFINITIONS],
            Self::Set => [&["policyDefinitions", "policyDefinitionGroups"], &OF_DEFINITIONS],
            Self::Assignment => [&assignment::KEYS, &[]],
            Self::Exemption => [&exemption::KEYS, &[]],
        };
        [own[0], own[1], &DESCRIPTIVE].concat()
    }
}

/// The members that every object's `properties` may have.
const DESCRIPTIVE: [&str; 3] = ["displayName", "description", "metadata"];
/// Those that a definition and a set have in common.
const OF_DEFINITIONS: [&str; 4] = ["parameters", "policyType", "version", "versions"];

fn fault(message: impl Into<String>) -> Error {
    Cause::Template.because(message)
}

/// Reads the id of an object of one of these kinds.
fn id_of(value: &Value, kinds: &[Kind]) -> Result<ArmPath, Error> {
    let is_of_kind = |id: &ArmPath| id.ends_in_name() && Kind::of(id).is_some_and(|kind| kinds.contains(&kind));
    ArmPath::from_id(keys::text(value)?.trim()).ok().filter(is_of_kind).ok_or_else(|| {
        let kinds: Vec<_> = kinds.iter().map(|kind| kind.as_str()).collect();
        Cause::Shape.because(format!("The value must be the id of one of the {}", kinds.join(" or ")))
    })
}
