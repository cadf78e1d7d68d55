//! The functions whose results depend on their arguments alone.

mod arguments;
mod arrays;
mod cidr;
mod dates;
mod encodings;
mod format;
mod hashes;
mod lambdas;
mod logic;
mod numbers;
mod objects;
mod strings;
mod uris;

use std::sync::LazyLock;

pub use arguments::{Arguments, Given, MANY};
use arguments::{Body, Function};
pub use dates::{format_time, parse_time};
use foldhash::HashMap;
pub use numbers::numeric_order;
pub use strings::{length, plain_text};

use super::error::Outcome;
use super::evaluate::{Evaluator, check_arity};
use super::syntax::Call;
use super::value::Value;

static BY_KEY: LazyLock<HashMap<String, &Function>> = LazyLock::new(|| {
    let tables = [
        arrays::ALL,
        cidr::ALL,
        dates::ALL,
        encodings::ALL,
        format::ALL,
        hashes::ALL,
        lambdas::ALL,
        logic::ALL,
        numbers::ALL,
        objects::ALL,
        strings::ALL,
        uris::ALL,
    ];
    tables.into_iter().flatten().map(|function| (function.0.to_lowercase(), function)).collect()
});

pub fn arity(call: &Call) -> Option<&'static std::ops::RangeInclusive<usize>> {
    BY_KEY.get(&*call.key).map(|function| &function.1)
}

/// `None` if the function is not one of these.
pub fn call(evaluator: Evaluator<'_>, call: &Call) -> Option<Outcome<Value>> {
    BY_KEY.get(&*call.key).map(|function| apply(function, evaluator, call))
}

fn apply(Function(name, arity, body): &Function, evaluator: Evaluator<'_>, call: &Call) -> Outcome<Value> {
    check_arity(call, arity)?;
    let function = match body {
        Body::Lazy(function) => return function(evaluator, call),
        Body::Computes(function) | Body::Rearranges(function) | Body::Passes(function) => function,
    };
    let values = evaluator.terms(&call.arguments)?;
    let arguments = Arguments { function: name, values: &values, budget: evaluator.budget };
    let result = function(&arguments)?;
    Ok(match body {
        Body::Passes(_) => result,
        Body::Rearranges(_) if values.iter().any(|value| value.depth() > 0) => {
            result.marked_if(values.iter().any(|value| value.depth() > 0 && value.is_secure()))
        }
        _ => arguments.derive(result)?,
    })
}
