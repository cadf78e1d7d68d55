//! What `append` and `modify` do to a body.

use super::effect::{Effect, Operation, Verb, require_writable};
use super::evaluation::Evaluation;
use super::fault;
use super::field::{Step, member};
use super::operator::{same, truth};
use crate::template::value::Members;
use crate::template::{Error, Value};

/// An operation, worked out for one request.
pub struct Change {
    pub field: Value,
    pub steps: Vec<Step>,
    verb: Verb,
    value: Value,
    /// Whether it makes the objects that its field lies in. A `modify` does not, for an alias.
    makes_parents: bool,
}

/// The body has another value where one is to be added.
pub struct Conflict;

impl Change {
    /// `None` if it does not apply to this request.
    pub fn of(operation: &Operation, evaluation: Evaluation<'_>) -> Result<Option<Self>, Error> {
        if let Some(condition) = &operation.condition
            && !truth(&evaluation.value(condition)?)
                .ok_or_else(|| fault("The condition of an operation must be true or false"))?
        {
            return Ok(None);
        }
        let (field, name) = evaluation.field(&operation.field)?;
        require_writable(&field)?;
        let Some(steps) = evaluation.steps(&field) else { return Ok(None) };
        let makes_parents =
            evaluation.rule.effect() == Effect::Append || !matches!(*field, super::field::Field::Alias { .. });
        let mut value = evaluation.value(&operation.value)?;
        if steps.len() == 2 && field.is_in_tags() && !value.is_null() {
            value = crate::template::plain_text(&value).as_ref().into();
        }
        Ok(Some(Self { field: name, steps: steps.to_vec(), verb: operation.verb, value, makes_parents }))
    }

    /// Whether both cannot have their way.
    pub fn contradicts(&self, other: &Self) -> bool {
        let adds_element = |own: &Self| own.verb == Verb::Add && own.steps.last() == Some(&Step::Each);
        self.steps == other.steps && !(adds_element(self) && adds_element(other)) && !same(&self.value, &other.value)
    }

    pub fn apply(&self, body: &Value) -> Result<Value, Conflict> {
        self.apply_at(0, body)
    }

    /// `current` is what the first `done` steps lead to, or null.
    fn apply_at(&self, done: usize, current: &Value) -> Result<Value, Conflict> {
        let is_last = done + 1 == self.steps.len();
        match self.steps.get(done) {
            None if self.verb != Verb::Add || current.is_null() => Ok(self.value.clone()),
            None => same(current, &self.value).then(|| current.clone()).ok_or(Conflict),
            Some(Step::Each) if is_last && self.verb != Verb::Add => {
                Ok([&self.value].into_iter().filter(|own| !own.is_null()).cloned().collect())
            }
            Some(Step::Each) if current.is_null() => {
                Ok(if is_last { vec![self.value.clone()].into() } else { Value::NULL })
            }
            Some(Step::Each) => match current.as_array().ok_or(Conflict)? {
                all if !is_last => all.iter().map(|element| self.apply_at(done + 1, element)).collect(),
                // Clients send back what they have read, so an element must not be added each time.
                all if all.iter().any(|element| same(element, &self.value)) => Ok(current.clone()),
                all => Ok(all.iter().chain([&self.value]).cloned().collect()),
            },
            // Every body counts as having its `properties`.
            Some(Step::Member(..)) if current.is_null() && done > 1 && !self.makes_parents => Ok(Value::NULL),
            Some(Step::Member(name, key)) => {
                let mut members =
                    if current.is_null() { Members::default() } else { current.as_object().ok_or(Conflict)?.clone() };
                let (name, old) = member(current, key).map_or((&**name, Value::NULL), |(own, old)| (own, old.clone()));
                match self.apply_at(done + 1, &old)? {
                    new if new == old => return Ok(current.clone()),
                    new if new.is_null() => drop(members.shift_remove(name)),
                    new => drop(members.insert(name.into(), new)),
                }
                Ok(members.into())
            }
        }
    }
}
