//! Evaluates expressions. Functions that depend on where an expression stands are a [`Host`]'s.

use std::ops::RangeInclusive;

use super::budget::Budget;
use super::error::{Cause, Error, Outcome, Stop, gather, listed};
use super::syntax::{Call, Expression, Term};
use super::value::{Kind, Value, same_name};

pub trait Host {
    /// Calls the function that `call` names, without its accesses.
    fn call(&self, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value>;

    /// What stands for a part that the call's result lacks. `indices` lead from the result to that part.
    fn stand_in(&self, _call: &Call, _indices: &[Value]) -> Option<Value> {
        None
    }
}

#[derive(Clone, Copy)]
pub struct Evaluator<'a> {
    pub host: &'a dyn Host,
    pub budget: &'a Budget,
    /// An unknown value decides whether this expression will be needed at all.
    pub is_speculative: bool,
    /// An expression whose value is unknown stands as its own text.
    pub is_preview: bool,
    lambda_variables: Option<&'a Binding<'a>>,
    loops: Option<&'a Loop<'a>>,
}

/// A pass of a loop, in front of those of the loops around it.
struct Loop<'a> {
    name: Option<&'a str>,
    /// `copyIndex()` without a name means this one.
    is_default: bool,
    index: Option<usize>,
    outer: Option<&'a Loop<'a>>,
}

/// A variable of a lambda, in front of those of the lambdas around it.
struct Binding<'a> {
    name: &'a str,
    value: Option<&'a Value>,
    outer: Option<&'a Binding<'a>>,
}

impl<'a> Evaluator<'a> {
    pub fn new(host: &'a dyn Host, budget: &'a Budget) -> Self {
        Self { host, budget, is_speculative: false, is_preview: false, lambda_variables: None, loops: None }
    }

    pub fn expression(self, expression: &Expression) -> Outcome<Value> {
        self.term(&expression.root).map_err(|stop| stop.map(|error| error.in_expression(&expression.text)))
    }

    pub fn term(self, term: &Term) -> Outcome<Value> {
        match term {
            Term::Literal(value) => {
                self.budget.spend(1)?;
                Ok(value.clone())
            }
            Term::Call(call) => self.budget.descend(|| self.call(call)),
        }
    }

    pub fn terms(self, terms: &[Term]) -> Outcome<Vec<Value>> {
        gather(terms.iter().map(|term| self.term(term)))
    }

    /// Goes through what may or may not be needed, only to learn what it would ask of providers.
    pub fn speculate(self, evaluate: impl FnOnce(Self) -> Outcome<Value>) -> Result<(), Error> {
        match evaluate(Self { is_speculative: true, ..self }) {
            Err(Stop::Failed(error)) if error.cause() == Cause::Limit => Err(error),
            _ => Ok(()),
        }
    }

    /// Evaluates the body of a lambda. A value of `None` is unknown.
    pub fn with_variables(self, names: &[&str], values: &[Option<&Value>], body: &Term) -> Outcome<Value> {
        let (Some((name, names)), Some((value, values))) = (names.split_first(), values.split_first()) else {
            return self.term(body);
        };
        let binding = Binding { name, value: *value, outer: self.lambda_variables };
        Evaluator { lambda_variables: Some(&binding), ..self }.with_variables(names, values, body)
    }

    pub fn lambda_variable(self, name: &str) -> Option<Outcome<Value>> {
        let mut bindings = std::iter::successors(self.lambda_variables, |binding| binding.outer);
        bindings
            .find(|binding| same_name(binding.name, name))
            .map(|binding| binding.value.cloned().ok_or(Stop::Unknown))
    }

    /// Evaluates in one pass of a loop. An index of `None` is unknown.
    pub fn in_loop<T>(
        self,
        name: Option<&str>,
        is_default: bool,
        index: Option<usize>,
        evaluate: impl FnOnce(Evaluator<'_>) -> T,
    ) -> T {
        evaluate(Evaluator { loops: Some(&Loop { name, is_default, index, outer: self.loops }), ..self })
    }

    pub fn copy_index(self, name: Option<&str>) -> Outcome<usize> {
        let loops = || std::iter::successors(self.loops, |pass| pass.outer);
        let is_meant = |pass: &&Loop<'_>| match name {
            Some(name) => pass.name.is_some_and(|own| same_name(own, name)),
            None => pass.is_default,
        };
        let pass = loops().find(is_meant).ok_or_else(|| {
            let meant = name.map_or_else(|| "of a resource or an output".to_owned(), |name| listed([name]));
            let around = listed(loops().filter_map(|pass| pass.name));
            Cause::Template.because(format!("copyIndex() is in no loop {meant}. The loops around it are: {around}"))
        })?;
        pass.index.ok_or(Stop::Unknown)
    }

    fn call(self, call: &Call) -> Outcome<Value> {
        let result = self.host.call(self, call).and_then(|value| Ok(self.budget.admit(value)?));
        let mut value = match result.map_err(|stop| stop.map(|error| error.at(call.position))) {
            Err(Stop::Unknown) => {
                gather(call.accesses.iter().map(|access| self.term(&access.index)))?;
                return Err(Stop::Unknown);
            }
            known => known?,
        };
        let indices = gather(call.accesses.iter().map(|access| self.term(&access.index)))?;
        for (step, (access, index)) in call.accesses.iter().zip(&indices).enumerate() {
            let found = part(&value, index, self.budget).or_else(|error| match error.cause() {
                Cause::Value => self.host.stand_in(call, &indices[..=step]).ok_or(error),
                _ => Err(error),
            });
            value = found.map_err(|error| error.at(access.position))?;
        }
        Ok(value)
    }
}

/// `whole[index]`, or `None` if there is no such part.
pub fn find_part<'a>(whole: &'a Value, index: &Value, budget: &Budget) -> Result<Option<&'a Value>, Error> {
    Ok(match (whole.kind(), index.kind()) {
        (Kind::Array(array), Kind::Int(index)) => usize::try_from(*index).ok().and_then(|index| array.items.get(index)),
        (Kind::Object(object), Kind::Text(name)) => {
            budget.read(name.len())?;
            if !object.items.contains_key(name) {
                budget.read(object.items.len().saturating_mul(name.len() + 4))?;
            }
            whole.get(name)
        }
        _ => None,
    })
}

/// `whole[index]`.
pub fn part(whole: &Value, index: &Value, budget: &Budget) -> Result<Value, Error> {
    if let Some(found) = find_part(whole, index, budget)? {
        return Ok(found.clone());
    }
    let wanted = match index.as_text().filter(|_| !index.is_secure()) {
        Some(name) => format!("the member {}", listed([name])),
        None => format!("the part that {} names", index.shown()),
    };
    Err(Cause::Value.because(match (whole.kind(), index.kind()) {
        _ if whole.is_secure() => format!("There is no such part in {}: {wanted}", whole.shown()),
        (Kind::Object(object), Kind::Text(_)) => {
            format!("The object lacks {wanted}. Its members are {}", listed(object.items.keys()))
        }
        (Kind::Array(array), Kind::Int(_)) => {
            format!(
                "The index is out of range: it is {}, and the array's length is {}",
                index.shown(),
                array.items.len()
            )
        }
        (Kind::Array(_), _) => format!("The index of an array must be an integer, but is {}", index.shown()),
        (Kind::Object(_), _) => format!("The name of a member must be a string, but is {}", index.shown()),
        _ => format!("Only objects and arrays have parts, so {} lacks {wanted}", whole.shown()),
    }))
}

pub fn check_arity(call: &Call, arity: &RangeInclusive<usize>) -> Result<(), Error> {
    let given = call.arguments.len();
    let expected = match (*arity.start(), *arity.end()) {
        _ if arity.contains(&given) => return Ok(()),
        (least, usize::MAX) => format!("at least {least}"),
        (least, most) if least == most => least.to_string(),
        (least, most) => format!("{least} to {most}"),
    };
    let name = &call.name;
    Err(Cause::Template.because(format!("The number of arguments of '{name}' must be {expected}, but is {given}")))
}
