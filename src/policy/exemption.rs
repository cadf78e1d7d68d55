//! Policy exemptions.

use super::rule::Rule;
use super::selector::{Selected, Selectors};
use super::{Kind, fault, id_of};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::hierarchy::Ancestors;
use crate::arm::name::{fold, keyword_enum};
use crate::template::keys::{self, Keys};
use crate::template::{Error, Value, parse_time};

pub(super) const KEYS: [&str; 6] = [
    "policyAssignmentId",
    "exemptionCategory",
    "expiresOn",
    "policyDefinitionReferenceIds",
    "assignmentScopeValidation",
    "resourceSelectors",
];

keyword_enum! {
    pub enum Category {
        Waiver = "Waiver",
        Mitigated = "Mitigated",
    }
}

keyword_enum! {
    pub enum Validation {
        Default = "Default",
        DoNotValidate = "DoNotValidate",
    }
}

pub struct Exemption {
    id: ArmPath,
    pub assignment: ArmPath,
    /// Whether it must lie at or beneath its assignment.
    pub is_validated: bool,
    pub expires: Option<Timestamp>,
    /// Folded. Empty stands for all the definitions of a set.
    references: Vec<String>,
    selectors: Vec<Selectors>,
}

impl Exemption {
    pub fn read(id: &ArmPath, properties: &Value) -> Result<Self, Error> {
        let keys = Keys::of(properties, "An exemption", &Kind::Exemption.members())?;
        keys.required("exemptionCategory", keys::keyword::<Category>)?;
        let time = |written| {
            let time = parse_time(keys::text(written)?)
                .ok_or_else(|| fault("The value must be a time such as 2030-01-31T10:00:00Z"))?;
            Ok(Timestamp((time.unix_timestamp_nanos() / 1_000_000) as i64))
        };
        let references = |all| keys::each(all, |reference| keys::text(reference).map(fold));
        Ok(Self {
            id: id.clone(),
            assignment: keys.required("policyAssignmentId", |id| id_of(id, &[Kind::Assignment]))?,
            is_validated: keys.optional("assignmentScopeValidation", keys::keyword)? != Some(Validation::DoNotValidate),
            expires: keys.optional("expiresOn", time)?,
            references: keys.optional("policyDefinitionReferenceIds", references)?.unwrap_or_default(),
            selectors: keys.optional("resourceSelectors", Selectors::read_named)?.unwrap_or_default(),
        })
    }

    /// For a rule of its assignment, leaving its selectors aside.
    pub(super) fn covers(&self, rule: &Rule, id: &ArmPath, ancestors: &Ancestors) -> bool {
        ancestors.is_within(id.key(), self.id.scope_key())
            && (self.references.is_empty() || self.references.contains(&rule.reference))
            && self.expires.is_none_or(|expires| Timestamp::now() < expires)
    }

    pub(super) fn has_selectors(&self) -> bool {
        !self.selectors.is_empty()
    }

    pub(super) fn selects(&self, selected: Selected<'_>) -> bool {
        Selectors::any_holds(&self.selectors, selected)
    }
}
