//! A definition as one assignment has bound it.

use std::sync::Arc;

use super::definition::{Compiled, Mode};
use super::effect::Effect;
use super::selector::{Selected, Selectors};
use crate::arm::ArmPath;
use crate::arm::hierarchy::Ancestors;
use crate::template::Value;

pub struct Rule {
    pub assignment: Arc<Assigned>,
    pub definition: ArmPath,
    pub(super) display_name: String,
    /// Folded. It is empty unless the definition is in a set.
    pub(super) reference: String,
    pub(super) message: Option<String>,
    pub(super) parameters: Value,
    pub(super) mode: Mode,
    pub(super) compiled: Compiled,
    /// An override for some resources makes two rules of one: these select it, and those deselect it.
    pub(super) selected_by: Selectors,
    pub(super) deselected_by: Vec<Selectors>,
}

/// What the rules of one assignment share.
pub struct Assigned {
    pub id: ArmPath,
    pub(super) display_name: String,
    pub(super) set: Option<ArmPath>,
    pub(super) parameters: Value,
    /// Keys.
    pub(super) not_scopes: Vec<String>,
    pub(super) selectors: Vec<Selectors>,
}

impl Rule {
    pub fn effect(&self) -> Effect {
        self.compiled.effect
    }

    /// Whether it reads or changes tags.
    pub fn concerns_tags(&self) -> bool {
        self.compiled.reads.tags
    }

    /// Whether it reads or changes more than a resource's id, location and tags.
    pub fn needs_body(&self) -> bool {
        self.compiled.reads.body
    }

    /// Whether the resource's id is all that it needs.
    pub fn needs_only_id(&self) -> bool {
        !(self.compiled.reads.location || self.concerns_tags() || self.needs_body() || self.has_selectors())
    }

    pub fn needs_facts(&self) -> bool {
        self.compiled.reads.facts
    }

    /// Whether it judges only the types that have a location and tags.
    pub fn is_indexed(&self) -> bool {
        self.mode == Mode::Indexed
    }

    /// For `denyAction`: whether it also refuses the deletion of the resource's group.
    pub fn binds_group(&self) -> bool {
        self.is_indexed() && !self.compiled.details.goes_with_group
    }

    pub(super) fn covers(&self, id: &ArmPath, ancestors: &Ancestors) -> bool {
        let assignment = &self.assignment;
        ancestors.is_within(id.key(), assignment.id.scope_key())
            && !assignment.not_scopes.iter().any(|scope| ancestors.is_within(id.key(), scope))
    }

    pub(super) fn has_selectors(&self) -> bool {
        !(self.assignment.selectors.is_empty()
            && self.deselected_by.is_empty()
            && self.selected_by.hold_for(&self.reference) == Some(true))
    }

    pub(super) fn selects(&self, selected: Selected<'_>) -> bool {
        Selectors::any_holds(&self.assignment.selectors, selected)
            && self.selected_by.hold(selected)
            && !self.deselected_by.iter().any(|selectors| selectors.hold(selected))
    }
}
