//! Conditions and comparisons.

use std::cmp::Ordering;

use super::arguments::Body::{Computes, Lazy, Passes};
use super::arguments::{Arguments, Function, Given, MANY, wrong_argument};
use super::numbers::numeric_order;
use super::strings::dictionary_order;
use crate::template::error::{Cause, Error, Outcome, Stop};
use crate::template::evaluate::Evaluator;
use crate::template::syntax::{Call, Term};
use crate::template::value::{Kind, Value, shortened};

pub static ALL: &[Function] = &[
    Function("true", 0..=0, Passes(|_| Ok(true.into()))),
    Function("false", 0..=0, Passes(|_| Ok(false.into()))),
    Function("null", 0..=0, Passes(|_| Ok(Value::NULL))),
    Function("and", 2..=MANY, Lazy(|evaluator, call| until(false, evaluator, call))),
    Function("or", 2..=MANY, Lazy(|evaluator, call| until(true, evaluator, call))),
    Function("not", 1..=1, Computes(not)),
    Function("if", 3..=3, Lazy(choose)),
    Function("bool", 1..=1, Computes(to_bool)),
    Function("coalesce", 1..=MANY, Passes(coalesce)),
    Function("fail", 1..=1, Passes(fail)),
    Function("equals", 2..=2, Computes(equals)),
    Function("less", 2..=2, Computes(|arguments| Ok(compare(arguments)?.is_lt().into()))),
    Function("lessOrEquals", 2..=2, Computes(|arguments| Ok(compare(arguments)?.is_le().into()))),
    Function("greater", 2..=2, Computes(|arguments| Ok(compare(arguments)?.is_gt().into()))),
    Function("greaterOrEquals", 2..=2, Computes(|arguments| Ok(compare(arguments)?.is_ge().into()))),
];

/// Evaluates argument `index` as a condition. If it is unknown, so is the need for the arguments after it.
fn condition(evaluator: Evaluator<'_>, call: &Call, index: usize, term: &Term) -> Outcome<bool> {
    match evaluator.term(term) {
        Ok(value) => Ok(value.as_bool().ok_or_else(|| wrong_argument(&call.name, index, "a boolean", &value))?),
        Err(Stop::Unknown) => {
            let mut later = call.arguments.iter().skip(index + 1);
            later.try_for_each(|term| evaluator.speculate(|evaluator| evaluator.term(term)))?;
            Err(Stop::Unknown)
        }
        Err(failed) => Err(failed),
    }
}

fn until(decisive: bool, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    for (index, term) in call.arguments.iter().enumerate() {
        if condition(evaluator, call, index, term)? == decisive {
            return Ok(decisive.into());
        }
    }
    Ok((!decisive).into())
}

fn choose(evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    let [test, then, otherwise] = &call.arguments[..] else { return Ok(Value::NULL) };
    evaluator.term(if condition(evaluator, call, 0, test)? { then } else { otherwise })
}

fn not(arguments: &Arguments<'_>) -> Given {
    arguments.value(0).as_bool().map(|truth| (!truth).into()).ok_or_else(|| arguments.wrong(0, "a boolean"))
}

fn to_bool(arguments: &Arguments<'_>) -> Given {
    match arguments.whole(0)?.kind() {
        Kind::Bool(truth) => Ok((*truth).into()),
        Kind::Int(number) => Ok((*number != 0).into()),
        Kind::Text(text) if text.trim().eq_ignore_ascii_case("true") => Ok(true.into()),
        Kind::Text(text) if text.trim().eq_ignore_ascii_case("false") => Ok(false.into()),
        _ => Err(arguments.wrong(0, "'true', 'false', an integer or a boolean")),
    }
}

fn coalesce(arguments: &Arguments<'_>) -> Given {
    Ok(arguments.values.iter().find(|value| !value.is_null()).cloned().unwrap_or_default())
}

fn fail(arguments: &Arguments<'_>) -> Given {
    let message = arguments.text(0)?;
    let message = if arguments.value(0).is_secure() { "the message is secure" } else { message.trim_end_matches('.') };
    Err(Cause::Value.because(format!("The template called fail(): {}", shortened(message, 2_000))))
}

fn equals(arguments: &Arguments<'_>) -> Given {
    let (left, right) = (arguments.value(0), arguments.value(1));
    arguments.budget.read(left.size().min(right.size()) * 2)?;
    Ok((left == right).into())
}

fn compare(arguments: &Arguments<'_>) -> Result<Ordering, Error> {
    match arguments.value(0).kind() {
        Kind::Int(_) | Kind::Float(_) => {
            numeric_order(arguments.value(0), arguments.value(1)).ok_or_else(|| arguments.wrong(1, "a number"))
        }
        Kind::Text(left) => {
            let right = arguments.text(1)?;
            arguments.budget.spend((left.len() + right.len()) / 4)?;
            Ok(dictionary_order(left, right))
        }
        _ => Err(arguments.wrong(0, "a number or a string")),
    }
}
