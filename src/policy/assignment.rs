//! Policy assignments, and how one binds its definitions into rules.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::definition::{Definition, Set};
use super::effect::Effect;
use super::rule::{Assigned, Rule};
use super::selector::{Selectors, few};
use super::{Kind, fault, id_of};
use crate::arm::ArmPath;
use crate::arm::name::{fold, keyword_enum};
use crate::template::keys::{self, Keys};
use crate::template::{Budget, Cause, Error, Value, listed};

const MAX_NOT_SCOPES: usize = 400;
const MAX_OVERRIDES: usize = 10;
pub(super) const KEYS: [&str; 13] = [
    "policyDefinitionId",
    "parameters",
    "scope",
    "notScopes",
    "enforcementMode",
    "nonComplianceMessages",
    "resourceSelectors",
    "overrides",
    "definitionVersion",
    "latestDefinitionVersion",
    "effectiveDefinitionVersion",
    "assignmentType",
    "instanceId",
];

keyword_enum! {
    pub enum Enforcement {
        Default = "Default",
        DoNotEnforce = "DoNotEnforce",
    }
}

keyword_enum! {
    pub enum OverrideKind {
        Effect = "policyEffect",
    }
}

/// The `properties` of definitions and of sets, by key.
pub type Definitions = HashMap<String, Value>;

pub struct Assignment {
    id: ArmPath,
    /// A definition or a set.
    pub definition: ArmPath,
    not_scopes: Vec<ArmPath>,
    pub is_enforced: bool,
    display_name: String,
    parameters: Option<Value>,
    selectors: Vec<Selectors>,
    overrides: Vec<(Effect, Selectors)>,
    /// Each for the member of a set with this folded reference, or else for all.
    messages: Vec<(Option<String>, String)>,
}

impl Assignment {
    pub fn read(id: &ArmPath, properties: &Value) -> Result<Self, Error> {
        let keys = Keys::of(properties, "An assignment", &Kind::Assignment.members())?;
        let scope = |written| {
            let scope = ArmPath::from_id(keys::text(written)?.trim()).ok();
            scope
                .filter(|own| own.depth() > 0 && (own.is_scope() || own.is_management_group()))
                .ok_or_else(|| fault("The value is no scope"))
        };
        let an_override = |entry| {
            let keys = Keys::of(entry, "An override", &["kind", "value", "selectors"])?;
            keys.required("kind", keys::keyword::<OverrideKind>)?;
            Ok((
                keys.required("value", keys::keyword)?,
                keys.optional("selectors", Selectors::read)?.unwrap_or_default(),
            ))
        };
        let message = |entry| {
            let keys = Keys::of(entry, "A message", &["message", "policyDefinitionReferenceId"])?;
            let reference = keys.optional("policyDefinitionReferenceId", keys::text)?.filter(|own| !own.is_empty());
            Ok((reference.map(fold), format!("{:.1024}", keys.required("message", keys::text)?)))
        };
        Ok(Self {
            id: id.clone(),
            definition: keys.required("policyDefinitionId", |id| id_of(id, &[Kind::Definition, Kind::Set]))?,
            not_scopes: keys
                .optional("notScopes", |all| keys::each(few(all, MAX_NOT_SCOPES)?, scope))?
                .unwrap_or_default(),
            is_enforced: keys.optional("enforcementMode", keys::keyword)? != Some(Enforcement::DoNotEnforce),
            display_name: keys.optional("displayName", keys::text)?.unwrap_or_default().to_owned(),
            parameters: properties.given("parameters").cloned(),
            selectors: keys.optional("resourceSelectors", Selectors::read_named)?.unwrap_or_default(),
            overrides: keys
                .optional("overrides", |all| keys::each(few(all, MAX_OVERRIDES)?, an_override))?
                .unwrap_or_default(),
            messages: keys.optional("nonComplianceMessages", |all| keys::each(all, message))?.unwrap_or_default(),
        })
    }

    /// An override for a misspelt member of its set would never apply.
    pub fn check_overrides(&self, definitions: &Definitions) -> Result<(), Error> {
        let set = definitions.get(self.definition.key()).filter(|_| Kind::of(&self.definition) == Some(Kind::Set));
        let Some(set) = set.map(Set::read).transpose()? else { return Ok(()) };
        let known: HashSet<_> = set.members.iter().map(|member| fold(&member.reference)).collect();
        match self.overrides.iter().flat_map(|(_, selectors)| selectors.references()).find(|own| !known.contains(*own))
        {
            Some(unknown) => {
                let message = format!("The set has no definition with the reference {}", listed([unknown.as_str()]));
                Err(fault(message).within("overrides"))
            }
            None => Ok(()),
        }
    }

    /// Its rules, whether or not it is enforced.
    pub fn bind(&self, definitions: &Definitions, budget: &Budget) -> Result<Vec<Rule>, Error> {
        let find = |id: &ArmPath| {
            definitions.get(id.key()).ok_or_else(|| fault(format!("There is no definition {}", listed([id.id()]))))
        };
        let in_parameters = |error: Error| error.with_cause(Cause::Value).within("parameters");
        let (properties, mut rules) = (find(&self.definition)?, Vec::new());
        if Kind::of(&self.definition) == Some(Kind::Definition) {
            let definition = Definition::read(properties)?;
            let values = definition.parameters.bind(self.parameters.as_ref()).map_err(in_parameters)?;
            self.bind_one(
                &self.assigned(None, &values),
                (&self.definition, &definition, ""),
                values,
                budget,
                &mut rules,
            )?;
            return Ok(rules);
        }
        let set = Set::read(properties)?;
        let values = set.parameters.bind(self.parameters.as_ref()).map_err(in_parameters)?;
        let assigned = self.assigned(Some(self.definition.clone()), &values);
        for member in &set.members {
            let mut bind = || {
                let definition = Definition::read(find(&member.definition)?)?;
                let own =
                    definition.parameters.bind(member.given(&set, &values, budget)?.as_ref()).map_err(in_parameters)?;
                self.bind_one(
                    &assigned,
                    (&member.definition, &definition, &fold(&member.reference)),
                    own,
                    budget,
                    &mut rules,
                )
            };
            bind().map_err(|error| {
                error.in_resource(|| format!("the set's definition {}", listed([member.definition.name()])))
            })?;
        }
        Ok(rules)
    }

    fn assigned(&self, set: Option<ArmPath>, parameters: &Value) -> Arc<Assigned> {
        Arc::new(Assigned {
            id: self.id.clone(),
            display_name: self.display_name.clone(),
            parameters: parameters.clone(),
            not_scopes: self.not_scopes.iter().map(|scope| scope.key().to_owned()).collect(),
            selectors: self.selectors.clone(),
            set,
        })
    }

    /// The first override that fits a resource gives the effect.
    fn bind_one(
        &self,
        assignment: &Arc<Assigned>,
        (id, definition, reference): (&ArmPath, &Definition, &str),
        parameters: Value,
        budget: &Budget,
        rules: &mut Vec<Rule>,
    ) -> Result<(), Error> {
        let message_for = |wanted: Option<&str>| self.messages.iter().find(|(own, _)| own.as_deref() == wanted);
        let overrides = self.overrides.iter().filter(|(_, selectors)| selectors.hold_for(reference) != Some(false));
        let variants =
            overrides.map(|(effect, selectors)| (Some(*effect), selectors.clone())).chain([Default::default()]);
        let mut earlier = Vec::new();
        for (effect, selectors) in variants {
            budget.spend(100 + parameters.size() / 16 + definition.size / 16)?;
            rules.push(Rule {
                assignment: Arc::clone(assignment),
                definition: id.clone(),
                display_name: definition.display_name.clone(),
                reference: reference.to_owned(),
                message: message_for(Some(reference)).or(message_for(None)).map(|(_, text)| text.clone()),
                mode: definition.mode,
                compiled: definition.compile(&parameters, effect, budget)?,
                parameters: parameters.clone(),
                selected_by: selectors.clone(),
                deselected_by: earlier.clone(),
            });
            if selectors.hold_for(reference) == Some(true) {
                break;
            }
            earlier.push(selectors);
        }
        Ok(())
    }
}
