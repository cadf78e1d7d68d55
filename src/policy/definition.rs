//! Policy definitions, and sets of them.

use std::collections::HashSet;

use super::compiler::{Compiler, Operand, Reads};
use super::condition::Condition;
use super::effect::{Details, Effect, word};
use super::parameters::Parameters;
use super::{Kind, fault, id_of};
use crate::arm::ArmPath;
use crate::arm::name::{fold, keyword_enum};
use crate::template::keys::{self, Keys};
use crate::template::{Budget, Error, Value};

const MAX_MEMBERS: usize = 1_000;

keyword_enum! {
    pub enum Mode {
        Indexed = "Indexed",
        All = "All",
    }
}

pub struct Definition {
    pub(super) display_name: String,
    pub(super) mode: Mode,
    pub(super) parameters: Parameters,
    rule: Value,
    /// Of all its properties, as JSON.
    pub(super) size: usize,
}

/// A definition with the values of its parameters.
pub struct Compiled {
    pub condition: Condition,
    pub effect: Effect,
    pub details: Details,
    pub reads: Reads,
}

pub struct Set {
    pub(super) parameters: Parameters,
    pub members: Vec<Member>,
}

pub struct Member {
    pub definition: ArmPath,
    /// Its position from one, unless it has its own.
    pub reference: String,
    parameters: Option<Value>,
}

impl Definition {
    pub fn read(properties: &Value) -> Result<Self, Error> {
        let keys = Keys::of(properties, "A definition", &Kind::Definition.members())?;
        Ok(Self {
            display_name: keys.optional("displayName", keys::text)?.unwrap_or_default().to_owned(),
            mode: keys.optional("mode", keys::keyword)?.unwrap_or(Mode::Indexed),
            parameters: Parameters::read(properties.given("parameters"))?,
            size: properties.size(),
            rule: keys.required("policyRule", |rule| Ok(rule.clone()))?,
        })
    }

    /// Finds all that is wrong whatever its parameters are. Returns the folded types of its aliases.
    pub fn check(&self, budget: &Budget) -> Result<Vec<String>, Error> {
        let compiler = Compiler::new(&self.parameters, None, budget);
        self.with_parts(&compiler, |_, then| {
            let effects = then.required("effect", |written| match word(written, &compiler)? {
                Some(effect) => Ok(vec![effect]),
                None => self.possible_effects(&compiler.operand(written)?),
            })?;
            // The details have the shape of one effect, and a parameter may also offer those that need none.
            let mut outcomes =
                effects.into_iter().filter(|own| matches!(own, Effect::Append | Effect::Modify | Effect::DenyAction));
            outcomes.try_for_each(|effect| Details::compile(effect, then, &compiler).map(drop))
        })?;
        Ok(compiler.alias_types.take())
    }

    /// Those that a parameter offers, if the effect is just that parameter.
    fn possible_effects(&self, effect: &Operand) -> Result<Vec<Effect>, Error> {
        let Operand::Later(fragment) = effect else { return Ok(Vec::new()) };
        let [(_, Some(name))] = fragment.calls() else { return Ok(Vec::new()) };
        let declaration = self.parameters.require(keys::text(name)?)?;
        let offered = declaration
            .get("allowedValues")
            .into_iter()
            .flat_map(Value::parts)
            .chain(declaration.given("defaultValue"));
        let effect_of = |value: &Value| keys::keyword(&fragment.evaluate(&|_| Ok(value.clone()), &Budget::of(1_000))?);
        offered.take(16).map(effect_of).collect()
    }

    pub(super) fn compile(
        &self,
        values: &Value,
        overridden: Option<Effect>,
        budget: &Budget,
    ) -> Result<Compiled, Error> {
        let compiler = Compiler::new(&self.parameters, Some(values), budget);
        self.with_parts(&compiler, |condition, then| {
            let own = then.required("effect", |written| word(written, &compiler))?;
            let effect = overridden.or(own).unwrap_or(Effect::Deny);
            effect.require_supported().map_err(|error| error.within("effect"))?;
            Ok(Compiled {
                details: Details::compile(effect, then, &compiler)?,
                reads: compiler.reads.get(),
                condition,
                effect,
            })
        })
    }

    fn with_parts<T>(
        &self,
        compiler: &Compiler<'_>,
        finish: impl FnOnce(Condition, Keys<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let read = || {
            let keys = Keys::of(&self.rule, "A rule", &["if", "then", "$schema"])?;
            let condition = keys.required("if", |written| Condition::compile(written, compiler))?;
            keys.required("then", |then| finish(condition, Keys::of(then, "A rule's 'then'", &["effect", "details"])?))
        };
        read().map_err(|error: Error| error.within("policyRule"))
    }
}

impl Set {
    pub fn read(properties: &Value) -> Result<Self, Error> {
        let known = Kind::Set.members();
        let mut references = HashSet::new();
        let members = Keys::of(properties, "A set", &known)?.required("policyDefinitions", |all| {
            if !(1..=MAX_MEMBERS).contains(&keys::elements(all)?.len()) {
                return Err(fault(format!("A set has 1 to {MAX_MEMBERS} definitions")));
            }
            keys::each(all, |entry| {
                let member = Member::read(entry, references.len() + 1)?;
                let is_new = references.insert(fold(&member.reference));
                is_new
                    .then_some(member)
                    .ok_or_else(|| fault("Another definition has the same policyDefinitionReferenceId"))
            })
        })?;
        Ok(Self { parameters: Parameters::read(properties.given("parameters"))?, members })
    }

    /// Finds what is wrong with one of its members, whatever the set's parameters are.
    pub fn check(&self, position: usize, definition: &Definition, budget: &Budget) -> Result<(), Error> {
        let (member, compiler) = (&self.members[position], Compiler::new(&self.parameters, None, budget));
        let check = || match member.parameters.as_ref().map(|given| compiler.operand(given)).transpose()? {
            Some(Operand::Later(_)) => {
                member.parameters.iter().try_for_each(|given| definition.parameters.require_names(given))
            }
            Some(Operand::Known(given)) => definition.parameters.bind(Some(&given)).map(drop),
            None => definition.parameters.bind(None).map(drop),
        };
        check().map_err(|error| error.within("parameters").within(position).within("policyDefinitions"))
    }
}

impl Member {
    fn read(entry: &Value, position: usize) -> Result<Self, Error> {
        let known = [
            "policyDefinitionId",
            "parameters",
            "policyDefinitionReferenceId",
            "groupNames",
            "definitionVersion",
            "latestDefinitionVersion",
            "effectiveDefinitionVersion",
        ];
        let keys = Keys::of(entry, "A member of a set", &known)?;
        Ok(Self {
            definition: keys.required("policyDefinitionId", |id| id_of(id, &[Kind::Definition]))?,
            reference: keys
                .optional("policyDefinitionReferenceId", keys::text)?
                .map_or_else(|| position.to_string(), str::to_owned),
            parameters: keys.optional("parameters", |given| keys::members(given).map(|_| given.clone()))?,
        })
    }

    /// What it gives its definition, when the set's parameters have these values.
    pub(super) fn given(&self, set: &Set, values: &Value, budget: &Budget) -> Result<Option<Value>, Error> {
        let known = |written| match Compiler::new(&set.parameters, Some(values), budget).operand(written)? {
            Operand::Known(given) => Ok(given),
            Operand::Later(_) => Err(fault("A set's member takes values that follow from the set's parameters alone")),
        };
        self.parameters.as_ref().map(known).transpose()
    }
}
