//! Arrays, and the functions that take a string as readily as an array.

use foldhash::{HashSet, HashSetExt};

use super::arguments::Body::{Computes, Passes, Rearranges};
use super::arguments::{Arguments, Function, Given, MANY};
use super::strings::{self, caseless, cut, joined, plain_text};
use crate::template::error::Error;
use crate::template::evaluate::{find_part, part};
use crate::template::value::{Kind, Value};

pub static ALL: &[Function] = &[
    Function("array", 1..=1, Passes(array)),
    Function("createArray", 0..=MANY, Passes(|arguments| Ok(arguments.values.to_vec().into()))),
    Function("concat", 1..=MANY, Rearranges(concat)),
    Function("flatten", 1..=1, Rearranges(flatten)),
    Function("distinct", 1..=1, Rearranges(|arguments| distinct(arguments, arguments.array(0)?))),
    Function("length", 1..=1, Computes(|arguments| Ok(length(arguments)?.into()))),
    Function("empty", 1..=1, Computes(|arguments| Ok((length(arguments)? == 0).into()))),
    Function("contains", 2..=2, Computes(contains)),
    Function("indexOf", 2..=2, Computes(index_of)),
    Function("lastIndexOf", 2..=2, Computes(last_index_of)),
    Function("first", 1..=1, Rearranges(|arguments| one(arguments, 0))),
    Function("last", 1..=1, Rearranges(|arguments| one(arguments, length(arguments)?.saturating_sub(1)))),
    Function("take", 2..=2, Rearranges(|arguments| stretch(arguments, 0, count(arguments)?))),
    Function("skip", 2..=2, Rearranges(|arguments| stretch(arguments, count(arguments)?, usize::MAX))),
    Function("tryGet", 2..=MANY, Passes(|arguments| try_get(arguments, arguments.value(1)))),
    Function("indexFromEnd", 2..=2, Passes(index_from_end)),
    Function("tryIndexFromEnd", 2..=MANY, Passes(|arguments| try_get(arguments, &from_end(arguments)?))),
];

const SEQUENCE: &str = "an array or a string";

fn array(arguments: &Arguments<'_>) -> Given {
    let value = arguments.value(0).clone();
    Ok(if value.as_array().is_some() { value } else { vec![value].into() })
}

fn concat(arguments: &Arguments<'_>) -> Given {
    if arguments.value(0).as_array().is_some() {
        return chained(arguments, &arguments.all(Arguments::array)?);
    }
    let parts = arguments.values.iter().enumerate().map(|(index, value)| match value.depth() {
        0 => Ok(plain_text(value)),
        _ => Err(arguments.wrong(index, "a string, an integer or a boolean, like the first")),
    });
    Ok(joined(parts, "")?.into())
}

fn flatten(arguments: &Arguments<'_>) -> Given {
    let arrays: Option<Vec<_>> = arguments.array(0)?.iter().map(Value::as_array).collect();
    chained(arguments, &arrays.ok_or_else(|| arguments.failed("every element must be an array"))?)
}

fn chained(arguments: &Arguments<'_>, arrays: &[&[Value]]) -> Given {
    arguments.budget.spend(arrays.iter().map(|items| items.len() / 2 + 1).sum())?;
    Ok(arrays.concat().into())
}

/// Keeps the first of equal elements.
pub fn distinct<'a>(arguments: &Arguments<'_>, items: impl IntoIterator<Item = &'a Value>) -> Given {
    let (mut seen, mut kept) = (HashSet::new(), Vec::new());
    for item in items {
        arguments.budget.spend(1 + item.size() / 16)?;
        if seen.insert(item) {
            kept.push(item.clone());
        }
    }
    Ok(kept.into())
}

fn length(arguments: &Arguments<'_>) -> Result<usize, Error> {
    match arguments.value(0).kind() {
        Kind::Null => Ok(0),
        Kind::Text(_) => Ok(strings::length(arguments.text(0)?)),
        Kind::Array(array) => Ok(array.items.len()),
        Kind::Object(object) => Ok(object.items.len()),
        _ => Err(arguments.wrong(0, "an array, an object or a string")),
    }
}

fn contains(arguments: &Arguments<'_>) -> Given {
    let (whole, wanted) = (arguments.value(0), arguments.value(1));
    Ok(Value::from(match whole.kind() {
        Kind::Text(_) => arguments.text(0)?.contains(arguments.text(1)?),
        Kind::Array(_) => arguments.whole(0)?.parts().any(|item| item == wanted),
        Kind::Object(_) => arguments.text(1).and_then(|_| find_part(whole, wanted, arguments.budget))?.is_some(),
        _ => return Err(arguments.wrong(0, "an array, an object or a string")),
    }))
}

fn or_minus_one(position: Option<usize>) -> Value {
    position.map_or_else(|| (-1_i64).into(), Value::from)
}

fn index_of(arguments: &Arguments<'_>) -> Given {
    match arguments.whole(0)?.as_array() {
        Some(items) => Ok(or_minus_one(items.iter().position(|item| item == arguments.value(1)))),
        None => caseless(arguments, |text, part| or_minus_one(text.find(part).map(|at| strings::length(&text[..at])))),
    }
}

fn last_index_of(arguments: &Arguments<'_>) -> Given {
    match arguments.whole(0)?.as_array() {
        Some(items) => Ok(or_minus_one(items.iter().rposition(|item| item == arguments.value(1)))),
        // .NET finds an empty string at the last character.
        None if arguments.text(1)?.is_empty() => Ok(strings::length(arguments.text(0)?).saturating_sub(1).into()),
        None => caseless(arguments, |text, part| or_minus_one(text.rfind(part).map(|at| strings::length(&text[..at])))),
    }
}

fn one(arguments: &Arguments<'_>, index: usize) -> Given {
    match arguments.value(0).as_array() {
        Some(items) => Ok(items.get(index).cloned().unwrap_or_default()),
        None => stretch(arguments, index, 1),
    }
}

fn count(arguments: &Arguments<'_>) -> Result<usize, Error> {
    Ok(arguments.int(1)?.try_into().unwrap_or(0))
}

fn stretch(arguments: &Arguments<'_>, start: usize, count: usize) -> Given {
    match arguments.value(0).kind() {
        Kind::Array(array) => Ok(array.items.iter().skip(start).take(count).cloned().collect()),
        Kind::Text(_) => Ok(cut(arguments.text(0)?, start, count).into()),
        _ => Err(arguments.wrong(0, SEQUENCE)),
    }
}

/// Only the first step is forgiving.
fn try_get(arguments: &Arguments<'_>, index: &Value) -> Given {
    let found = find_part(arguments.value(0), index, arguments.budget)?;
    let Some(found) = found.filter(|found| !found.is_null()) else { return Ok(Value::NULL) };
    arguments.values.iter().skip(2).try_fold(found.clone(), |whole, index| part(&whole, index, arguments.budget))
}

fn from_end(arguments: &Arguments<'_>) -> Given {
    let length = arguments.value(0).as_array().map_or(0, <[Value]>::len);
    Ok(i64::try_from(length).unwrap_or(i64::MAX).saturating_sub(arguments.int(1)?).into())
}

fn index_from_end(arguments: &Arguments<'_>) -> Given {
    arguments.array(0)?;
    let found = find_part(arguments.value(0), &from_end(arguments)?, arguments.budget)?;
    found.cloned().ok_or_else(|| arguments.wrong(1, "from 1 to the array's length"))
}
