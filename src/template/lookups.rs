//! `reference()`, `references()` and `list*()`: the functions whose results come from providers.

use std::cell::RefCell;

use foldhash::HashMap;

use super::error::{Cause, Error, Outcome, Stop, gather};
use super::evaluate::{Evaluator, check_arity};
use super::functions::Arguments;
use super::ids::id_in;
use super::secrets::Secrets;
use super::syntax::Call;
use super::targets::{Action, Targets, is_whole_id};
use super::value::{Value, same_name};
use crate::arm::ArmPath;
use crate::arm::name::is_type_name;

/// A call to a provider that an evaluation waits for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Need {
    pub id: String,
    pub api_version: String,
    /// Its position in the plan, if the template deploys it.
    pub resource: Option<usize>,
    /// For a POST: the action's name, and the body or null.
    pub action: Option<(String, Value)>,
}

/// The bodies that providers answered with. Those of POSTs are marked as secure.
pub type Answers = HashMap<Need, Value>;

pub struct Lookups<'a> {
    pub targets: &'a Targets,
    pub here: &'a ArmPath,
    pub answers: &'a Answers,
    /// Texts that must not become part of an id.
    pub secure_strings: &'a Secrets,
    /// Dependencies are being worked out, so each lookup must say what it is about.
    pub is_planning: bool,
    pub found: RefCell<Found>,
}

#[derive(Default)]
pub struct Found {
    pub needs: Vec<Need>,
    /// Resources that were named, and must come first.
    pub named: Vec<usize>,
    /// Resources that were given by id and API version. They come first unless that makes a cycle.
    pub addressed: Vec<usize>,
}

impl Lookups<'_> {
    pub fn is_lookup(call: &Call) -> bool {
        matches!(&*call.key, "reference" | "references") || (call.key.starts_with("list") && !call.key.contains('.'))
    }

    pub fn call(&self, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
        let arity = match &*call.key {
            "reference" => 1..=3,
            "references" => 1..=2,
            _ => 2..=3,
        };
        check_arity(call, &arity)?;
        evaluator.budget.spend(20)?;
        let outcomes: Vec<_> = call.arguments.iter().map(|term| evaluator.term(term)).collect();
        match outcomes.first() {
            Some(Err(Stop::Unknown)) if self.is_planning => {
                let message = format!(
                    "The resource that {}() is about cannot come from reference() or a list function",
                    call.name
                );
                return Err(Cause::Template.because(message).into());
            }
            // The body of a list function is unknown, but its resource must come first all the same.
            Some(Ok(target)) if outcomes.iter().any(|outcome| matches!(outcome, Err(Stop::Unknown))) => {
                self.locate(target, Some("")).ok();
            }
            _ => {}
        }
        let values = gather(outcomes)?;
        let arguments = Arguments { function: &call.name, values: &values, budget: evaluator.budget };
        evaluator.budget.spend(arguments.text(0)?.len() / 8)?;
        match &*call.key {
            "reference" => {
                let version = arguments.optional(1, Arguments::text)?.filter(|version| !version.is_empty());
                self.read(evaluator, self.locate(arguments.value(0), version)?, is_full(&arguments, 2)?)
            }
            "references" => {
                let copies = self.targets.with_symbol(arguments.text(0)?);
                let copies = copies
                    .ok_or_else(|| arguments.wrong(0, "the symbolic name of a loop").with_cause(Cause::Template))?;
                let (is_full, deployed) = (is_full(&arguments, 1)?, copies.iter().filter(|&&copy| self.is_on(copy)));
                evaluator.budget.spend(20 * copies.len())?;
                Ok(gather(deployed.map(|&copy| self.read(evaluator, self.named(copy, None)?, is_full)))?.into())
            }
            _ if !is_type_name(&call.name) => Err(arguments.failed("its name is not that of an action").into()),
            _ => {
                let need = self.locate(arguments.value(0), Some(arguments.text(1)?))?;
                let body = arguments.whole(2)?.clone();
                self.answer(evaluator, Need { action: Some((call.name.to_string(), body)), ..need })
            }
        }
    }

    fn is_on(&self, position: usize) -> bool {
        self.targets.resources[position].action != Action::Skip
    }

    fn read(&self, evaluator: Evaluator<'_>, need: Need, is_full: bool) -> Outcome<Value> {
        let version = Value::from(need.api_version.as_str());
        let whole = self.answer(evaluator, need)?;
        Ok(match is_full {
            true => whole.with("apiVersion", Some(version)),
            false => whole.given("properties").cloned().unwrap_or_else(|| Value::object([])),
        })
    }

    fn answer(&self, evaluator: Evaluator<'_>, need: Need) -> Outcome<Value> {
        check_api_version(&need.api_version)?;
        if let Some(answer) = self.answers.get(&need) {
            return Ok(answer.clone());
        }
        if !evaluator.is_speculative {
            self.found.borrow_mut().needs.push(need);
        }
        Err(Stop::Unknown)
    }

    /// Finds what the first argument means, and notes the dependency.
    fn locate(&self, target: &Value, version: Option<&str>) -> Result<Need, Error> {
        let (targets, text) = (self.targets, target.as_text().unwrap_or_default());
        let unusable = |fault: &str| {
            Cause::Template.because(format!("The resource is named by {}, which {fault}", target.shown()))
        };
        let by_relative_id = || targets.with_relative_id(text).filter(|named| named.len() == 1);
        if let Some(named) = targets.with_symbol(text).or_else(|| targets.with_name(text)).or_else(by_relative_id) {
            let mut on = named.iter().copied().filter(|&position| self.is_on(position));
            let is_loop = targets.with_symbol(text).is_some() && !text.ends_with(']');
            return match (on.next().or(named.first().copied()), on.next()) {
                (Some(only), None) if !is_loop || targets.resources[only].copy.is_none() => self.named(only, version),
                _ if is_loop => Err(unusable("is a loop. Add an index, as in 'name[0]', or use references()")),
                _ => Err(unusable("fits more than one resource. Use its id")),
            };
        }
        let is_relative_id =
            text.trim_matches('/').split_once('/').is_some_and(|(namespace, _)| namespace.contains('.'));
        let id = match text {
            _ if is_whole_id(text) => format!("/{text}"),
            _ if is_relative_id => id_in(self.here.id(), text.trim_matches('/')),
            _ => {
                return Err(unusable(&format!(
                    "is no id and names nothing in the template. It has: {}",
                    targets.names()
                )));
            }
        };
        self.secure_strings.keep_out_of_id(target)?;
        let path = ArmPath::from_id(&id).ok().filter(ArmPath::ends_in_name);
        let path = path.ok_or_else(|| unusable("is not the id of a resource").with_cause(Cause::Value))?;
        let declared = targets.with_id(path.key());
        let declared = declared.iter().copied().min_by_key(|&position| targets.resources[position].action as u8);
        match (declared, version) {
            (Some(declared), None) => self.named(declared, None),
            (None, None) => {
                let error = unusable("is not in the template. Give its API version as the second argument");
                let is_skipped = text.rsplit_once("/providers/").and_then(|(_, own)| targets.with_relative_id(own));
                let is_skipped = is_skipped.is_some_and(|named| named.iter().any(|&position| !self.is_on(position)));
                Err(if is_skipped { error.with_cause(Cause::Value) } else { error })
            }
            (_, Some(version)) => {
                self.found.borrow_mut().addressed.extend(declared);
                let resource = declared.filter(|&position| targets.resources[position].action == Action::Deploy);
                Ok(Need { id: path.id().to_owned(), api_version: version.to_owned(), resource, action: None })
            }
        }
    }

    fn named(&self, position: usize, version: Option<&str>) -> Result<Need, Error> {
        let resource = &self.targets.resources[position];
        self.found.borrow_mut().named.push(position);
        let path = resource.path.as_ref().ok_or_else(|| Cause::Value.because("The resource's condition is false"))?;
        Ok(Need {
            id: path.id().to_owned(),
            api_version: version.unwrap_or(&resource.api_version).to_owned(),
            resource: (resource.action == Action::Deploy).then_some(position),
            action: None,
        })
    }
}

fn is_full(arguments: &Arguments<'_>, index: usize) -> Result<bool, Error> {
    match arguments.optional(index, Arguments::text)? {
        Some(word) if !same_name(word, "Full") => Err(arguments.wrong(index, "'Full'")),
        word => Ok(word.is_some()),
    }
}

/// Only so far that it cannot add to a query. Whether the provider has that version is judged at the call.
pub fn check_api_version(version: &str) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.');
    match (1..=64).contains(&version.len()) && version.bytes().all(is_plain) {
        true => Ok(()),
        false => Err(Cause::Value.because("An API version looks like 2024-01-01 or 2024-01-01-preview")),
    }
}
