//! JSON in which the expressions and loops have been parsed.

use std::sync::Arc;

use super::error::{Cause, Error, Outcome, Step, Stop, gather};
use super::evaluate::Evaluator;
use super::keys::{self, Keys};
use super::syntax::{Expression, escape, is_expression, unescape};
use super::value::{Kind, Members, Value, same_name};

pub const MAX_COUNT: usize = 800;

pub enum Node {
    Literal(Value),
    Expression(Expression),
    /// Its result becomes part of another template, which must not evaluate it again.
    Escaped(Expression),
    Array(Vec<Node>),
    Object(Vec<Member>),
}

pub struct Member {
    /// Where it stands in its object.
    pub path: Vec<Step>,
    pub name: Node,
    pub value: Node,
    /// Present for a loop, of which `value` is the `input`.
    pub count: Option<Node>,
}

/// How to read a piece of JSON.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Expressions,
    /// A `copy` array is a list of loops, too.
    Loops,
    /// With loops, for a nested template with outer scope.
    OuterScope,
}

/// Whether a member is a list of loops, and not data that happens to be called `copy`.
fn is_loops(name: &str, value: &Value) -> bool {
    let is_loop = |item: &Value| ["count", "input"].iter().any(|key| item.get(key).is_some());
    same_name(name, "copy") && value.as_array().is_some_and(|items| items.is_empty() || items.iter().any(is_loop))
}

impl Node {
    pub fn parse(value: &Value) -> Result<Self, Error> {
        Self::read(value, Reading::Expressions)
    }

    pub fn read(value: &Value, reading: Reading) -> Result<Self, Error> {
        let is_nested = reading == Reading::OuterScope;
        let node = match value.kind() {
            Kind::Text(text) if is_expression(text) => {
                // An error would quote it.
                if value.is_secure() {
                    return Err(Cause::Template.because("A secure value cannot be evaluated as an expression"));
                }
                let expression = Expression::parse(text)?;
                return Ok(if is_nested { Self::Escaped(expression) } else { Self::Expression(expression) });
            }
            // With outer scope, `[[f()]` leaves an expression to the nested template. Other text stays escaped for it.
            Kind::Text(text)
                if unescape(text).len() < text.len()
                    && (!is_nested || Expression::parse(&unescape(text).into()).is_ok()) =>
            {
                return Ok(Self::Literal(Value::from(unescape(text)).marked_if(value.is_secure())));
            }
            Kind::Array(_) => Self::Array(keys::each(value, |item| super::with_stack(|| Self::read(item, reading)))?),
            Kind::Object(_) => Self::Object(Member::all_of(value, reading, |_, value| Self::read(value, reading))?),
            _ => return Ok(Self::Literal(value.clone())),
        };
        Ok(node.constant().map_or(node, |constant| Self::Literal(constant.marked_if(value.is_secure()))))
    }

    /// An array or an object without expressions is built once, and shared by every copy.
    fn constant(&self) -> Option<Value> {
        match self {
            Self::Array(items) => items.iter().map(|item| item.literal().cloned()).collect(),
            Self::Object(members) => {
                let pair = |member: &Member| {
                    let name = member.name.literal()?.as_text().filter(|_| member.count.is_none())?;
                    Some((Arc::from(name), member.value.literal()?.clone()))
                };
                members.iter().map(pair).collect::<Option<Members>>().map(Value::from)
            }
            _ => None,
        }
    }

    pub fn literal(&self) -> Option<&Value> {
        if let Self::Literal(value) = self { Some(value) } else { None }
    }

    pub fn evaluate(&self, evaluator: Evaluator<'_>) -> Outcome<Value> {
        let budget = evaluator.budget;
        let made = match self {
            Self::Literal(value) => return Ok(budget.spend(1).map(|()| value.clone())?),
            Self::Expression(expression) | Self::Escaped(expression) => match evaluator.expression(expression) {
                Err(Stop::Unknown) if evaluator.is_preview => return Ok(expression.text.clone().into()),
                Ok(value) if matches!(self, Self::Escaped(_)) => {
                    budget.spend(value.size() / 2)?;
                    escaped(&value)
                }
                outcome => return outcome,
            },
            Self::Array(items) => {
                let item = |(index, item): (usize, &Self)| {
                    budget.descend(|| item.evaluate(evaluator)).map_err(|stop| stop.map(|error| error.within(index)))
                };
                gather(items.iter().enumerate().map(item))?.into()
            }
            Self::Object(members) => {
                let pairs = gather(members.iter().map(|member| budget.descend(|| member.evaluate(evaluator))))?;
                let has_secure_name = pairs.iter().any(|(name, _)| name.is_secure());
                let named = pairs.into_iter().map(|(name, value)| match name.kind() {
                    Kind::Text(name) => (name.clone(), value),
                    _ => (name.to_json().into(), value),
                });
                Value::from(named.collect::<Members>()).marked_if(has_secure_name)
            }
        };
        Ok(budget.admit(made)?)
    }

    pub fn text(&self, evaluator: Evaluator<'_>) -> Outcome<Value> {
        let value = self.evaluate(evaluator)?;
        if value.as_text().is_some() { Ok(value) } else { Err(unfit("a string", &value).into()) }
    }

    pub fn condition(&self, evaluator: Evaluator<'_>) -> Outcome<bool> {
        let value = self.evaluate(evaluator)?;
        Ok(value.as_bool().ok_or_else(|| unfit("a boolean", &value))?)
    }

    /// A loop's `count` or `batchSize`, of at least `least`.
    pub fn count(&self, evaluator: Evaluator<'_>, least: usize) -> Outcome<usize> {
        let value = self.evaluate(evaluator)?;
        let count = value.as_int().or_else(|| value.as_text()?.parse().ok());
        let count =
            count.and_then(|count| usize::try_from(count).ok()).filter(|count| (least..=MAX_COUNT).contains(count));
        Ok(count.ok_or_else(|| unfit(&format!("an integer from {least} to {MAX_COUNT}"), &value))?)
    }

    /// The array that a loop gives, of which this is the `input`. A loop without a name answers to `copyIndex()`.
    pub fn repeat(&self, evaluator: Evaluator<'_>, name: Option<&str>, count: &Self) -> Outcome<Value> {
        let input = |evaluator: Evaluator<'_>, index| {
            let outcome = evaluator.in_loop(name, name.is_none(), index, |evaluator| self.evaluate(evaluator));
            outcome.map_err(|stop| stop.map(|error| error.within("input")))
        };
        let mut strict = evaluator;
        strict.is_preview = false;
        match (count.count(strict, 0), count) {
            (Ok(count), _) => {
                let items = gather((0..count).map(|index| input(evaluator, Some(index))))?;
                Ok(evaluator.budget.admit(items.into())?)
            }
            (Err(Stop::Unknown), Self::Expression(count)) if evaluator.is_preview => Ok(count.text.clone().into()),
            (Err(Stop::Unknown), _) => {
                evaluator.speculate(|evaluator| input(evaluator, None))?;
                Err(Stop::Unknown)
            }
            (Err(failed), _) => Err(failed.map(|error| error.within("count"))),
        }
    }
}

impl Member {
    /// `read` reads the value of a member that is no loop.
    pub fn all_of(
        object: &Value,
        reading: Reading,
        read: impl Fn(&str, &Value) -> Result<Node, Error>,
    ) -> Result<Vec<Self>, Error> {
        let mut members = Vec::new();
        for (name, value) in keys::members(object)? {
            let step = Step::Member(name.clone());
            let within = |error: Error| error.within(step.clone());
            if reading != Reading::Expressions && is_loops(name, value) {
                let loops = keys::each(value, |item| Self::of_loop(item, reading)).map_err(within)?;
                let placed = |(index, member): (usize, Self)| Self { path: vec![step.clone(), index.into()], ..member };
                members.extend(loops.into_iter().enumerate().map(placed));
            } else {
                let key = Value::from(name.clone()).marked_if(object.is_secure());
                let value = super::with_stack(|| read(name, value)).map_err(within)?;
                members.push(Self {
                    name: Node::read(&key, reading).map_err(within)?,
                    value,
                    count: None,
                    path: vec![step],
                });
            }
        }
        Ok(members)
    }

    fn of_loop(item: &Value, reading: Reading) -> Result<Self, Error> {
        let keys = Keys::of(item, "A loop", &["name", "count", "input", "mode", "batchSize"])?;
        Ok(Self {
            path: Vec::new(),
            name: keys.required("name", Node::parse)?,
            count: Some(keys.required("count", Node::parse)?),
            value: keys.required("input", |input| Node::read(input, reading))?,
        })
    }

    /// Its name and its value.
    pub fn evaluate(&self, evaluator: Evaluator<'_>) -> Outcome<(Value, Value)> {
        let name = self.name.text(evaluator);
        let value = match (&name, &self.count) {
            (Ok(name), Some(count)) => self.value.repeat(evaluator, name.as_text(), count),
            (Ok(_) | Err(Stop::Unknown), None) => self.value.evaluate(evaluator),
            (Err(_), _) => Ok(Value::NULL),
        };
        let pair = name.and_then(|name| Ok((name, value?)));
        pair.map_err(|stop| stop.map(|error| self.path.iter().rev().cloned().fold(error, Error::within)))
    }
}

fn unfit(expected: &str, found: &Value) -> Error {
    Cause::Value.because(format!("The value must be {expected}, but is {}", found.shown()))
}

/// How the name of a member with this value must be written in a template to stay as it is.
pub fn escaped_name(name: &Arc<str>, value: &Value) -> Arc<str> {
    let written = if is_loops(name, value) { Some(format!("['{name}']")) } else { escape(name) };
    written.map_or_else(|| name.clone(), Arc::from)
}

/// How `value` must be written in a template to stay as it is.
pub fn escaped(value: &Value) -> Value {
    let written = match value.kind() {
        Kind::Text(text) => escape(text).map_or_else(|| value.clone(), Value::from),
        Kind::Object(object) => {
            object.items.iter().map(|(name, own)| (escaped_name(name, own), escaped(own))).collect::<Members>().into()
        }
        _ => value.map_parts(escaped),
    };
    written.marked_if(value.is_secure())
}
