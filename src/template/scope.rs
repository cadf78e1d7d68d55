//! The functions that depend on the template and on its deployment: parameters, variables and the like.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use time::UtcDateTime;

use super::budget::{Budget, MAX_SIZE};
use super::catalog::{self, Catalog};
use super::document::{Document, Parameter, UserFunction};
use super::error::{Cause, Error, Outcome, Step, Stop, listed};
use super::evaluate::{Evaluator, Host, check_arity};
use super::functions::{self, Arguments, Given, MANY, format_time};
use super::ids;
use super::input::Input;
use super::lookups::Lookups;
use super::syntax::Call;
use super::value::{Members, Value, same_name};
use crate::arm::name::{digest, fold};
use crate::arm::path::SUBSCRIPTION_DEPTH;

/// A template with the values of its parameters and variables.
pub struct Bindings {
    pub document: Arc<Document>,
    pub input: Input,
    pub catalog: Arc<dyn Catalog>,
    /// In the document's order. Each is worked out when it is first needed.
    parameters: Vec<OnceLock<Value>>,
    variables: Vec<OnceLock<Value>>,
    deployment: Value,
    guids_made: AtomicUsize,
}

/// Where an expression stands.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    bindings: &'a Bindings,
    place: Place<'a>,
    /// The parameters and variables that wait for this expression.
    waiting: Option<&'a Waiting<'a>>,
}

#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// A variable, or a part of a resource other than `properties`.
    Plan,
    DefaultValue,
    Function(&'a UserFunction, &'a [Value]),
    /// A resource's `properties`, or an output.
    Properties(&'a Lookups<'a>),
}

struct Waiting<'a> {
    cell: &'a OnceLock<Value>,
    name: &'a str,
    outer: Option<&'a Waiting<'a>>,
}

impl Bindings {
    pub fn new(
        document: Arc<Document>,
        input: Input,
        catalog: Arc<dyn Catalog>,
        budget: &Budget,
    ) -> Result<Self, Error> {
        if input.parameters.size() > MAX_SIZE {
            return Err(Cause::Limit.because("The parameters are larger than 4 MB"));
        }
        let mut parameters = vec![OnceLock::new(); document.parameters.len()];
        let mut given = Members::default();
        for (name, value) in input.parameters.as_object().into_iter().flatten() {
            let (position, _, parameter) = document.parameters.get_full(&fold(name)).ok_or_else(|| {
                let (name, declared) = (listed([name]), listed(document.parameters.values().map(|own| &own.name)));
                Cause::Template.because(format!("The template has no parameter {name}. Its parameters are: {declared}"))
            })?;
            if !value.is_null() {
                let value = check(&document, parameter, value, budget)?;
                given.insert(parameter.name.clone(), Value::object([("value", value.clone())]));
                parameters[position] = value.into();
            }
        }
        // A query may hold a signature.
        let link = |uri: &str| Value::object([("uri", Value::from(uri).marked_if(uri.contains('?')))]);
        let link = input.template_uri.as_deref().map(link);
        let properties = Value::object([
            ("template", document.shown.clone()),
            ("parameters", given.into()),
            ("mode", input.mode.as_str().into()),
        ]);
        let deployment = Value::object([
            ("name", input.name.as_str().into()),
            ("properties", properties.with("templateLink", link)),
        ]);
        let bindings = Self {
            deployment: deployment.with("location", input.location.as_deref().map(Value::from)),
            variables: vec![OnceLock::new(); document.variables.len()],
            guids_made: AtomicUsize::new(0),
            parameters,
            document,
            input,
            catalog,
        };
        let scope = bindings.scope(Place::Plan);
        (0..bindings.parameters.len()).try_for_each(|position| scope.parameter(position, budget).map(drop))?;
        (0..bindings.variables.len()).try_for_each(|position| scope.variable(position, budget).map(drop))?;
        Ok(bindings)
    }

    pub fn scope<'a>(&'a self, place: Place<'a>) -> Scope<'a> {
        Scope { bindings: self, place, waiting: None }
    }

    pub fn parameters(&self) -> impl Iterator<Item = (&Parameter, &Value)> {
        self.document
            .parameters
            .values()
            .zip(&self.parameters)
            .filter_map(|(parameter, cell)| Some((parameter, cell.get()?)))
    }
}

fn place_of(parameter: &Parameter) -> [Step; 2] {
    ["parameters".into(), Step::Member(parameter.name.clone())]
}

fn check(document: &Document, parameter: &Parameter, value: &Value, budget: &Budget) -> Given {
    let subject = format!("The parameter {}", listed([&parameter.name]));
    let checked = document.types().check(&parameter.declared, value, &subject, budget);
    checked.map_err(|error| error.placed(&place_of(parameter)))
}

impl<'a> Scope<'a> {
    /// The value in `cell`, which `evaluate` gives the first time.
    fn once(
        self,
        (cell, name): (&OnceLock<Value>, &str),
        place: Place<'_>,
        budget: &Budget,
        evaluate: impl FnOnce(Evaluator<'_>) -> Given,
    ) -> Given {
        if let Some(value) = cell.get() {
            return Ok(value.clone());
        }
        let waiting = || std::iter::successors(self.waiting, |waiting| waiting.outer);
        if let Some(length) = waiting().position(|waiting| std::ptr::eq(waiting.cell, cell)) {
            let mut cycle: Vec<_> = waiting().take(length + 1).map(|waiting| waiting.name).collect();
            cycle.reverse();
            return Err(Cause::Template.because(format!("These depend on each other in a circle: {}", listed(cycle))));
        }
        let waiting = Waiting { cell, name, outer: self.waiting };
        let value =
            evaluate(Evaluator::new(&Scope { bindings: self.bindings, place, waiting: Some(&waiting) }, budget))?;
        Ok(cell.get_or_init(|| value).clone())
    }

    fn parameter(self, position: usize, budget: &Budget) -> Given {
        let document = &*self.bindings.document;
        let parameter = &document.parameters[position];
        self.once((&self.bindings.parameters[position], &parameter.name), Place::DefaultValue, budget, |evaluator| {
            let value = match &parameter.default {
                Some(default) => default.evaluate(evaluator).map_err(|stop| {
                    let is_secure = document.types().may_hold_secure(&parameter.declared);
                    let error = if is_secure { stop.into_error().unquoted() } else { stop.into_error() };
                    error.within("defaultValue").placed(&place_of(parameter))
                })?,
                None if document.types().is_nullable(&parameter.declared) => Value::NULL,
                None => {
                    let message =
                        format!("The parameter {} has no default, so it needs a value", listed([&parameter.name]));
                    return Err(Cause::Template.because(message).placed(&place_of(parameter)));
                }
            };
            if value.is_null() && !document.has_symbols {
                Ok(value)
            } else {
                check(document, parameter, &value, budget)
            }
        })
    }

    fn variable(self, position: usize, budget: &Budget) -> Given {
        let variable = &self.bindings.document.variables[position];
        let name = variable.name.literal().and_then(Value::as_text).unwrap_or_default();
        self.once((&self.bindings.variables[position], name), Place::Plan, budget, |evaluator| {
            let outcome = variable.evaluate(evaluator).map(|(_, value)| value);
            outcome.map_err(|stop| stop.into_error().placed(&["variables".into()]))
        })
    }

    fn named_parameter(self, arguments: &Arguments<'_>) -> Given {
        let (name, declared) = (arguments.text(0)?, &self.bindings.document.parameters);
        if let Place::Function(function, values) = self.place {
            let names = || function.parameters.iter().filter_map(|own| own.get("name")?.as_text());
            arguments.budget.spend(values.len() / 4)?;
            let found = names().zip(values).find(|(own, _)| same_name(own, name));
            return found.map(|(_, value)| value.clone()).ok_or_else(|| undeclared("parameter", arguments, names()));
        }
        let position = declared.get_index_of(&fold(name));
        let position =
            position.ok_or_else(|| undeclared("parameter", arguments, declared.values().map(|own| &*own.name)))?;
        self.parameter(position, arguments.budget)
    }

    fn named_variable(self, arguments: &Arguments<'_>) -> Given {
        let declared = &self.bindings.document.variables;
        let names = declared.values().filter_map(|own| own.name.literal()?.as_text());
        let position = declared.get_index_of(&fold(arguments.text(0)?));
        self.variable(position.ok_or_else(|| undeclared("variable", arguments, names))?, arguments.budget)
    }

    fn user_function(self, function: &UserFunction, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
        check_arity(call, &(function.parameters.len()..=function.parameters.len()))?;
        let (types, budget) = (self.bindings.document.types(), evaluator.budget);
        let mut values = evaluator.terms(&call.arguments)?;
        for (index, (declared, value)) in function.parameters.iter().zip(&mut values).enumerate() {
            *value = types.check(declared, value, &format!("Argument {} of '{}'", index + 1, call.name), budget)?;
        }
        let scope = Scope { place: Place::Function(function, &values), ..self };
        let result = function.body.evaluate(Evaluator::new(&scope, budget)).map_err(|stop| {
            let member = Step::Member(function.name.clone());
            let path =
                ["functions".into(), function.index.into(), "members".into(), member, "output".into(), "value".into()];
            stop.into_error().placed(&path)
        })?;
        Ok(types.check(&function.output, &result, &format!("The result of '{}'", call.name), budget)?)
    }

    fn in_default(self, arguments: &Arguments<'_>) -> Result<&'a Input, Error> {
        match self.place {
            Place::DefaultValue => Ok(&self.bindings.input),
            _ => {
                Err(Cause::Template
                    .because(format!("{}() can only be in a parameter's defaultValue", arguments.function)))
            }
        }
    }

    fn utc_now(self, arguments: &Arguments<'_>) -> Given {
        let now = UtcDateTime::from_unix_timestamp_nanos(i128::from(self.in_default(arguments)?.started.0) * 1_000_000);
        let format = arguments.optional(0, Arguments::text)?.unwrap_or("yyyyMMddTHHmmssZ");
        now.ok()
            .and_then(|now| format_time(now, format))
            .map(Value::from)
            .ok_or_else(|| arguments.wrong(0, "a format of dates"))
    }

    fn new_guid(self, arguments: &Arguments<'_>) -> Given {
        let (seed, count) = (self.in_default(arguments)?.seed, self.bindings.guids_made.fetch_add(1, Relaxed));
        let bytes = digest(&[&seed.to_string(), &count.to_string()]).into_bytes();
        Ok(uuid::Builder::from_random_bytes(bytes).into_uuid().to_string().into())
    }

    fn fact(self, arguments: &Arguments<'_>) -> Given {
        let fact = self.bindings.input.facts.given(arguments.function).cloned();
        fact.ok_or_else(|| {
            Cause::Template.because(format!("{}() has no value at this deployment's scope", arguments.function))
        })
    }
}

fn undeclared<'a>(what: &str, arguments: &Arguments<'_>, declared: impl Iterator<Item = &'a str>) -> Error {
    let name = if arguments.value(0).is_secure() { None } else { arguments.value(0).as_text() };
    let name = name.map_or_else(|| "of that name".to_owned(), |name| listed([name]));
    Cause::Template.because(format!("There is no {what} {name}. The {what}s are: {}", listed(declared)))
}

fn copy_index(evaluator: Evaluator<'_>, arguments: &Arguments<'_>) -> Outcome<Value> {
    let name = if arguments.has(1) { Some(arguments.text(0)?) } else { arguments.value(0).as_text() };
    let offset = arguments.optional(usize::from(name.is_some()), Arguments::int)?.unwrap_or(0);
    let index = i64::try_from(evaluator.copy_index(name)?).ok().and_then(|index| index.checked_add(offset));
    Ok(index.ok_or_else(|| arguments.failed("the result does not fit in 64 bits"))?.into())
}

impl Host for Scope<'_> {
    fn call(&self, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
        if let Some(outcome) = functions::call(evaluator, call) {
            return outcome;
        }
        let (scope, key) = (*self, &*call.key);
        let Bindings { input, catalog, document, deployment, .. } = scope.bindings;
        let apply = |arity, function: &dyn Fn(&Arguments<'_>) -> Outcome<Value>| {
            check_arity(call, &arity)?;
            let values = evaluator.terms(&call.arguments)?;
            function(&Arguments { function: &call.name, values: &values, budget: evaluator.budget })
        };
        let pass =
            |arity, function: &dyn Fn(&Arguments<'_>) -> Given| apply(arity, &|arguments| Ok(function(arguments)?));
        let compute = |arity, function: &dyn Fn(&Arguments<'_>) -> Given| {
            pass(arity, &|arguments| arguments.derive(function(arguments)?))
        };
        match key {
            "parameters" => pass(1..=1, &|arguments| scope.named_parameter(arguments)),
            "variables" => pass(1..=1, &|arguments| scope.named_variable(arguments)),
            "copyindex" => apply(0..=2, &|arguments| copy_index(evaluator, arguments)),
            "deployment" => pass(0..=0, &|_| Ok(deployment.clone())),
            "resourcegroup" | "subscription" | "tenant" | "managementgroup" | "deployer" | "environment" => {
                pass(0..=0, &|arguments| scope.fact(arguments))
            }
            "utcnow" => compute(0..=1, &|arguments| scope.utc_now(arguments)),
            "newguid" => pass(0..=0, &|arguments| scope.new_guid(arguments)),
            "resourceid"
            | "subscriptionresourceid"
            | "tenantresourceid"
            | "managementgroupresourceid"
            | "extensionresourceid" => compute(2..=MANY, &|arguments| ids::call(key, &input.scope, arguments)),
            "providers" => compute(1..=2, &|arguments| catalog::providers(&**catalog, arguments)),
            "pickzones" => compute(3..=5, &catalog::pick_zones),
            "tologicalzone" | "tologicalzones" | "tophysicalzone" | "tophysicalzones" => compute(3..=3, &|arguments| {
                catalog::convert_zones(arguments, key.contains("physical"), key.ends_with('s'))
            }),
            "roledefinitions" => compute(1..=1, &|arguments| {
                catalog::role_definition(
                    &**catalog,
                    input.scope.id_to(input.scope.container_depth().min(SUBSCRIPTION_DEPTH)),
                    arguments,
                )
            }),
            _ if Lookups::is_lookup(call) => match scope.place {
                Place::Properties(lookups) => lookups.call(evaluator, call),
                _ => Err(Stop::Failed(Cause::Template.because(format!(
                    "{}() can only be in a resource's properties or in an output. All else must be known before the \
                     deployment starts",
                    call.name
                )))),
            },
            _ => match document.functions.get(&fold(&call.name)) {
                Some(function) => scope.user_function(function, evaluator, call),
                None => Err(Cause::Template.because(format!("There is no function {}", listed([&call.name]))).into()),
            },
        }
    }
}
