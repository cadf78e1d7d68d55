//! The functions that take a `lambda()`.

use std::ops::RangeInclusive;

use super::arguments::Body::Lazy;
use super::arguments::{Function, MANY, wrong_argument};
use super::objects::Caseless;
use crate::template::error::{Cause, Error, Outcome, Stop, gather};
use crate::template::evaluate::Evaluator;
use crate::template::syntax::{Call, Term};
use crate::template::value::{Members, Value};

pub static ALL: &[Function] = &[
    Function("lambda", 0..=MANY, Lazy(|_, _| Err(misplaced().into()))),
    Function("lambdaVariables", 1..=1, Lazy(variable)),
    Function("map", 2..=2, Lazy(map)),
    Function("filter", 2..=2, Lazy(filter)),
    Function("reduce", 3..=3, Lazy(reduce)),
    Function("sort", 2..=2, Lazy(sort)),
    Function("toObject", 2..=3, Lazy(to_object)),
    Function("groupBy", 2..=2, Lazy(group_by)),
    Function("mapValues", 2..=2, Lazy(map_values)),
];

fn misplaced() -> Error {
    Cause::Template.because("A lambda() can only be an argument of a function such as map() or filter()")
}

fn variable(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let name = evaluator.terms(&call.arguments)?.pop().unwrap_or_default();
    let found = name.as_text().and_then(|name| evaluator.lambda_variable(name));
    found.ok_or_else(|| wrong_argument(&call.name, 0, "a variable of a lambda around it", &name))?
}

struct Lambda<'a> {
    function: &'a str,
    names: Vec<&'a str>,
    body: &'a Term,
}

impl<'a> Lambda<'a> {
    /// Argument `index` of `call`, which must declare so many variables.
    fn of(call: &'a Call, index: usize, variables: RangeInclusive<usize>) -> Result<Self, Error> {
        let read = || {
            let Term::Call(lambda) = call.arguments.get(index)? else { return None };
            let (body, names) = lambda.arguments.split_last()?;
            let name = |term: &'a Term| if let Term::Literal(name) = term { name.as_text() } else { None };
            let names: Vec<_> = names.iter().map(name).collect::<Option<_>>()?;
            let fits = &*lambda.key == "lambda" && lambda.accesses.is_empty() && variables.contains(&names.len());
            fits.then_some(Self { function: &call.name, names, body })
        };
        let example = if *variables.start() == 1 { "lambda('x', ...)" } else { "lambda('a', 'b', ...)" };
        read().ok_or_else(|| {
            Cause::Template.because(format!("Argument {} of '{}' must be {example}", index + 1, call.name))
        })
    }

    fn apply(&self, evaluator: Evaluator<'_>, values: &[Option<&Value>]) -> Outcome<Value> {
        evaluator.with_variables(&self.names, values, self.body)
    }

    /// The result for each of `items`, whose index is the second variable.
    fn each<'v>(&self, evaluator: Evaluator<'_>, items: impl Iterator<Item = &'v Value>) -> Outcome<Vec<Value>> {
        gather(items.enumerate().map(|(index, item)| self.apply(evaluator, &[Some(item), Some(&index.into())])))
    }

    fn wrong_result(&self, expected: &str, found: &Value) -> Error {
        Cause::Value.because(format!(
            "The lambda of '{}' must give {expected}, but gave {}",
            self.function,
            found.shown()
        ))
    }

    fn truth(&self, result: &Value) -> Result<bool, Error> {
        result.as_bool().ok_or_else(|| self.wrong_result("a boolean", result))
    }

    fn name<'v>(&self, result: &'v Value) -> Result<&'v str, Error> {
        result.as_text().ok_or_else(|| self.wrong_result("a string", result))
    }
}

/// The first argument. If it is unknown, the lambdas are still searched for what they ask of providers.
fn subject(evaluator: Evaluator<'_>, call: &Call, lambdas: &[&Lambda<'_>]) -> Outcome<Value> {
    let outcome = call.arguments.first().map_or(Ok(Value::NULL), |term| evaluator.term(term));
    if let Err(Stop::Unknown) = outcome {
        lambdas.iter().try_for_each(|lambda| evaluator.speculate(|evaluator| lambda.apply(evaluator, &[None; 3])))?;
    }
    outcome
}

fn array(evaluator: Evaluator<'_>, call: &Call, lambdas: &[&Lambda<'_>]) -> Outcome<Value> {
    let value = subject(evaluator, call, lambdas)?;
    if value.as_array().is_some() { Ok(value) } else { Err(wrong_argument(&call.name, 0, "an array", &value).into()) }
}

fn map(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 1, 1..=2)?;
    Ok(lambda.each(evaluator, array(evaluator, call, &[&lambda])?.parts())?.into())
}

fn filter(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 1, 1..=2)?;
    let (items, mut kept) = (array(evaluator, call, &[&lambda])?, Vec::new());
    for (item, result) in items.parts().zip(lambda.each(evaluator, items.parts())?) {
        kept.extend(lambda.truth(&result)?.then(|| item.clone()));
    }
    Ok(kept.into())
}

fn reduce(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 2, 2..=3)?;
    let if_known = |outcome| match outcome {
        Err(Stop::Unknown) => Ok(None),
        other => other.map(Some),
    };
    let mut sum = if_known(call.arguments.get(1).map_or(Ok(Value::NULL), |term| evaluator.term(term)))?;
    for (index, item) in array(evaluator, call, &[&lambda])?.parts().enumerate() {
        sum = if_known(lambda.apply(evaluator, &[sum.as_ref(), Some(item), Some(&index.into())]))?;
    }
    sum.ok_or(Stop::Unknown)
}

fn sort(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 1, 2..=2)?;
    let items = array(evaluator, call, &[&lambda])?;
    let comes_before =
        |left: &Value, right: &Value| Ok(lambda.truth(&lambda.apply(evaluator, &[Some(left), Some(right)])?)?);
    Ok(merge_sort(items.as_array().unwrap_or_default(), &comes_before)?.into())
}

/// Stable. The standard sorts take no comparison that can fail, and may panic on one that is not an order.
fn merge_sort(items: &[Value], comes_before: &impl Fn(&Value, &Value) -> Outcome<bool>) -> Outcome<Vec<Value>> {
    if items.len() < 2 {
        return Ok(items.to_vec());
    }
    let (front, back) = items.split_at(items.len() / 2);
    let mut front = merge_sort(front, comes_before)?.into_iter().peekable();
    let mut back = merge_sort(back, comes_before)?.into_iter().peekable();
    let mut sorted = Vec::with_capacity(items.len());
    while let (Some(earlier), Some(later)) = (front.peek(), back.peek()) {
        sorted.extend(if comes_before(later, earlier)? { back.next() } else { front.next() });
    }
    sorted.extend(front.chain(back));
    Ok(sorted)
}

fn to_object(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let naming = Lambda::of(call, 1, 1..=1)?;
    let valuing = (call.arguments.len() > 2).then(|| Lambda::of(call, 2, 1..=1)).transpose()?;
    let lambdas: Vec<_> = [&naming].into_iter().chain(&valuing).collect();
    let items = array(evaluator, call, &lambdas)?;
    let mut results = gather(lambdas.iter().map(|lambda| lambda.each(evaluator, items.parts())))?.into_iter();
    let names = results.next().unwrap_or_default();
    let values = results.next().unwrap_or_else(|| items.parts().cloned().collect());

    let mut object = Caseless::new(evaluator.budget);
    for (name, value) in names.iter().zip(values) {
        if object.slot(naming.name(name)?, name.is_secure())?.1.replace(value).is_some() {
            return Err(naming.wrong_result("a different name for each element", name).into());
        }
    }
    Ok(object.finish())
}

fn group_by(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 1, 1..=1)?;
    let (items, mut groups) = (array(evaluator, call, &[&lambda])?, Caseless::<Vec<Value>>::new(evaluator.budget));
    for (item, name) in items.parts().zip(lambda.each(evaluator, items.parts())?) {
        groups.slot(lambda.name(&name)?, name.is_secure())?.1.get_or_insert_default().push(item.clone());
    }
    Ok(groups.finish())
}

fn map_values(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let lambda = Lambda::of(call, 1, 1..=1)?;
    let object = subject(evaluator, call, &[&lambda])?;
    let members = object.as_object().ok_or_else(|| wrong_argument(&call.name, 0, "an object", &object))?;
    let mapped: Members = members.keys().cloned().zip(lambda.each(evaluator, members.values())?).collect();
    Ok(Value::from(mapped).marked_if(object.is_secure()))
}
