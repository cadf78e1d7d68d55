//! A template with its parameters, worked out as far as it can be before any provider is called.

mod dependencies;
mod resources;

use std::cell::RefCell;
use std::sync::Arc;

use super::budget::{Budget, MAX_SIZE};
use super::catalog::Catalog;
use super::document::{Document, Output};
use super::error::{Cause, Error, Outcome, Step, Stop, listed};
use super::evaluate::Evaluator;
use super::input::Input;
use super::lookups::{Answers, Found, Lookups, Need};
use super::scope::{Bindings, Place};
use super::secrets::{Secrets, redacted};
use super::targets::{Action, Resource, Targets};
use super::types::Base;
use super::value::{Members, Value};
pub use dependencies::reached_from;

pub struct Plan {
    bindings: Bindings,
    targets: Targets,
    /// The texts of its `securestring` parameters, and of those around it.
    secure_strings: Secrets,
    /// By resource: the body of its PUT, if that needs nothing from a provider.
    bodies: Vec<Option<Value>>,
}

/// What is evaluated when its turn comes, by position.
#[derive(Clone, Copy)]
pub enum Part {
    /// Gives the body of its PUT.
    Resource(usize),
    /// Gives `{type, value}`, or null if its condition is false. Only what its type calls secure is marked.
    Output(usize),
}

pub enum Evaluated {
    Known(Value),
    Waits(Vec<Need>),
}

/// Why a part is evaluated.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Plan,
    Preview,
    Run,
}

impl Plan {
    pub fn new(
        document: Arc<Document>,
        input: Input,
        catalog: Arc<dyn Catalog>,
        budget: &Budget,
    ) -> Result<Self, Error> {
        let bindings = Bindings::new(document, input, catalog, budget)?;
        let mut secure_strings = bindings.input.secure_strings.clone();
        let declared =
            || bindings.parameters().filter(|(own, _)| own.base == Base::SecureString).map(|(_, value)| value);
        budget.spend(declared().map(|value| value.size() / 4).sum::<usize>() + 2 * secure_strings.size())?;
        secure_strings.add(declared());
        let (targets, batches) = resources::expand(&bindings, &secure_strings, budget)?;
        let mut plan = Self { bindings, targets, secure_strings, bodies: Vec::new() };

        let (mut found, mut size) = (Vec::new(), 0);
        for position in 0..plan.resources().len() {
            let (body, lookups) = plan.rehearse(Part::Resource(position), budget)?;
            let resource = &plan.resources()[position];
            // A nested template is held once, however many copies deploy it.
            let whole = body.as_ref().unwrap_or(&resource.envelope);
            let nested =
                whole.get("properties").and_then(|own| own.get("template")).filter(|_| resource.is_deployment());
            size += whole.size().saturating_sub(nested.map_or(0, Value::size));
            if size > MAX_SIZE {
                return Err(resource.place(Cause::Limit.because("The template's resources come to more than 4 MB")));
            }
            plan.bodies.push(body);
            found.push(lookups);
        }
        (0..plan.outputs().count()).try_for_each(|position| plan.rehearse(Part::Output(position), budget).map(drop))?;
        let dependencies = dependencies::resolve(&plan.bindings, &plan.targets, batches, found, budget)?;
        plan.targets.resources.iter_mut().zip(dependencies).for_each(|(resource, own)| resource.depends_on = own);
        Ok(plan)
    }

    /// Finds what a part looks up. A value that a function cannot take is an error only when the part's turn comes.
    fn rehearse(&self, part: Part, budget: &Budget) -> Result<(Option<Value>, Found), Error> {
        match self.evaluate_for(Purpose::Plan, part, &Answers::default(), budget) {
            (Err(Stop::Failed(error)), _) if error.cause() != Cause::Value => Err(error),
            (outcome, found) => Ok((outcome.ok(), found)),
        }
    }

    pub fn input(&self) -> &Input {
        &self.bindings.input
    }

    pub fn document(&self) -> &Document {
        &self.bindings.document
    }

    pub fn resources(&self) -> &[Resource] {
        &self.targets.resources
    }

    /// Their names.
    pub fn outputs(&self) -> impl Iterator<Item = &str> {
        self.document().outputs.values().map(|output| &*output.name)
    }

    /// The body of a resource's PUT, if it needs nothing from a provider and has no fault.
    pub fn known_body(&self, position: usize) -> Option<&Value> {
        self.bodies.get(position)?.as_ref()
    }

    pub fn evaluate(&self, part: Part, answers: &Answers, budget: &Budget) -> Result<Evaluated, Error> {
        match self.evaluate_for(Purpose::Run, part, answers, budget) {
            // Its parts may be shared, and cheap so far, but it will be written out.
            (Ok(value), _) => budget.spend(value.size() / 32).map(|()| Evaluated::Known(value)),
            (Err(Stop::Unknown), found) if !found.needs.is_empty() => Ok(Evaluated::Waits(found.needs)),
            (Err(stop), _) => Err(stop.into_error()),
        }
    }

    /// The body of a resource's PUT, in which an expression that needs a provider stands as its text.
    pub fn preview(&self, position: usize, budget: &Budget) -> Result<Value, Error> {
        let evaluate = || self.evaluate_for(Purpose::Preview, Part::Resource(position), &Answers::default(), budget).0;
        self.known_body(position).cloned().map_or_else(evaluate, Ok).map_err(Stop::into_error)
    }

    fn evaluate_for(
        &self,
        purpose: Purpose,
        part: Part,
        answers: &Answers,
        budget: &Budget,
    ) -> (Outcome<Value>, Found) {
        let lookups = Lookups {
            targets: &self.targets,
            here: &self.input().scope,
            secure_strings: &self.secure_strings,
            is_planning: purpose == Purpose::Plan && matches!(part, Part::Resource(_)),
            found: RefCell::default(),
            answers,
        };
        let scope = self.bindings.scope(Place::Properties(&lookups));
        let mut evaluator = Evaluator::new(&scope, budget);
        evaluator.is_preview = purpose == Purpose::Preview;
        let outcome = match part {
            Part::Resource(position) => {
                let resource = &self.resources()[position];
                body(resource, evaluator).map_err(|stop| stop.map(|error| resource.place(error.within("properties"))))
            }
            Part::Output(position) => {
                let output = &self.document().outputs[position];
                let path = ["outputs".into(), Step::Member(output.name.clone())];
                self.output(output, evaluator).map_err(|stop| stop.map(|error| error.placed(&path)))
            }
        };
        (outcome, lookups.found.take())
    }

    fn output(&self, output: &Output, evaluator: Evaluator<'_>) -> Outcome<Value> {
        let within = |key: &'static str| move |stop: Stop| stop.map(|error| error.within(key));
        if !output
            .condition
            .as_ref()
            .map_or(Ok(true), |condition| condition.condition(evaluator))
            .map_err(within("condition"))?
        {
            return Ok(Value::NULL);
        }
        let value = match &output.count {
            Some(count) => output.value.repeat(evaluator, None, count).map_err(within("copy"))?,
            None => output.value.evaluate(evaluator).map_err(within("value"))?,
        };
        let (document, subject) = (self.document(), format!("The output {}", listed([&output.name])));
        let check = |value: &Value| document.types().check(&output.declared, value, &subject, evaluator.budget);
        // With its marks first, so that an error quotes no secret. A plain output then shows what its author asks for.
        let value = match value.is_null() && !document.has_symbols {
            true => value,
            false => check(&value).and_then(|_| check(&value.without_marks()))?,
        };
        Ok(Value::object([("type", output.base.as_str().into()), ("value", value.marked_if(output.base.is_secure()))]))
    }

    /// `{name: {type, value}}`, as a deployment shows them.
    pub fn shown_parameters(&self) -> Value {
        let entries = self.bindings.parameters().map(|(parameter, value)| {
            let value = value.clone().marked_if(parameter.base.is_secure());
            (
                parameter.name.clone(),
                shown_entry(&Value::object([("type", parameter.base.as_str().into()), ("value", value)])),
            )
        });
        entries.collect::<Members>().into()
    }

    /// What may hold secure values from the start: its parameters, and its template, in which a parent may put some.
    pub fn given(&self) -> impl Iterator<Item = &Value> {
        self.bindings.parameters().map(|(_, value)| value).chain([&self.input().template])
    }

    pub fn secure_strings(&self) -> &Secrets {
        &self.secure_strings
    }

    /// Whether the bodies of its calls must be kept from the inspector.
    pub fn is_confidential(&self) -> bool {
        let Input { template, parameters, .. } = self.input();
        template.holds_secure() || parameters.holds_secure() || self.document().may_involve_secrets
    }

    /// Whether what a deployment shows of itself is enough to deploy it again.
    pub fn can_be_repeated(&self) -> bool {
        let is_secret = |value: &Value| value.holds_secure() && value.size() > 2;
        self.document().shown == *self.document().source()
            && !self.bindings.parameters().any(|(_, value)| is_secret(value))
    }
}

/// A parameter's or an output's `{type, value}` without what is secure.
pub fn shown_entry(entry: &Value) -> Value {
    entry.with("value", entry.get("value").filter(|value| !value.is_secure()).map(redacted))
}

fn body(resource: &Resource, evaluator: Evaluator<'_>) -> Outcome<Value> {
    let Some(properties) = resource.declaration.properties.as_ref().filter(|_| resource.action == Action::Deploy)
    else {
        return Ok(resource.envelope.clone());
    };
    let properties = resource.enter(evaluator, |evaluator| properties.evaluate(evaluator))?;
    Ok(resource.envelope.with("properties", Some(properties).filter(|properties| !properties.is_null())))
}
