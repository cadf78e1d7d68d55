//! Arithmetic, which is on integers only.

use std::cmp::Ordering;

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given, MANY};
use crate::template::value::{Kind, Value};

const MAX_RANGE: i64 = 10_000;

pub static ALL: &[Function] = &[
    Function("add", 2..=2, Computes(|arguments| arithmetic(arguments, i64::checked_add))),
    Function("sub", 2..=2, Computes(|arguments| arithmetic(arguments, i64::checked_sub))),
    Function("mul", 2..=2, Computes(|arguments| arithmetic(arguments, i64::checked_mul))),
    Function("div", 2..=2, Computes(|arguments| arithmetic(arguments, i64::checked_div))),
    Function("mod", 2..=2, Computes(|arguments| arithmetic(arguments, i64::checked_rem))),
    Function("min", 1..=MANY, Computes(|arguments| extreme(arguments, Ordering::Less))),
    Function("max", 1..=MANY, Computes(|arguments| extreme(arguments, Ordering::Greater))),
    Function("int", 1..=1, Computes(int)),
    Function("float", 1..=1, Computes(float)),
    Function("range", 2..=2, Computes(range)),
];

fn arithmetic(arguments: &Arguments<'_>, operation: fn(i64, i64) -> Option<i64>) -> Given {
    let (left, right) = (arguments.int(0)?, arguments.int(1)?);
    let problem = if right == 0 { "it would divide by zero" } else { "the result does not fit in 64 bits" };
    operation(left, right).map(Value::from).ok_or_else(|| arguments.failed(problem))
}

/// `None` unless both are numbers.
pub fn numeric_order(left: &Value, right: &Value) -> Option<Ordering> {
    let decimal = |value: &Value| match value.kind() {
        Kind::Int(number) => Some(*number as f64),
        Kind::Float(number) => Some(*number),
        _ => None,
    };
    match left.as_int().zip(right.as_int()) {
        Some((left, right)) => Some(left.cmp(&right)),
        None => decimal(left)?.partial_cmp(&decimal(right)?),
    }
}

fn extreme(arguments: &Arguments<'_>, wanted: Ordering) -> Given {
    let numbers = arguments.whole(0)?.as_array().filter(|_| !arguments.has(1)).unwrap_or(arguments.values);
    let better = |best, next| Some(if numeric_order(next, best)? == wanted { next } else { best });
    let found = numbers.first().and_then(|first| numbers.iter().try_fold(first, better));
    found.cloned().ok_or_else(|| arguments.failed("it takes numbers or one array of them, and at least one"))
}

fn int(arguments: &Arguments<'_>) -> Given {
    let number = match arguments.whole(0)?.kind() {
        Kind::Int(number) => Some(*number),
        Kind::Text(text) => text.trim().parse().ok(),
        _ => None,
    };
    number.map(Value::from).ok_or_else(|| arguments.wrong(0, "an integer, or a string that holds one"))
}

fn float(arguments: &Arguments<'_>) -> Given {
    let number = match arguments.whole(0)?.kind() {
        Kind::Int(number) => Some(*number as f64),
        Kind::Float(number) => Some(*number),
        Kind::Text(text) => text.trim().parse().ok().filter(|number: &f64| number.is_finite()),
        _ => None,
    };
    number.map(Value::from).ok_or_else(|| arguments.wrong(0, "a number, or a string that holds one"))
}

fn range(arguments: &Arguments<'_>) -> Given {
    let (start, count) = (arguments.int(0)?, arguments.int(1)?);
    if !(0..=MAX_RANGE).contains(&count) {
        return Err(arguments.wrong(1, &format!("from 0 to {MAX_RANGE}")));
    }
    if i32::try_from(start).is_err() || i32::try_from(start + count).is_err() {
        return Err(arguments.failed("the range does not fit in 32 bits"));
    }
    Ok((start..start + count).map(Value::from).collect())
}
