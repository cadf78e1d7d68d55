//! Strings. As in .NET, they are measured and cut in UTF-16 units.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::LazyLock;

use icu_collator::CollatorBorrowed;

use super::arguments::Body::Computes;
use super::arguments::{Arguments, Function, Given};
use crate::template::budget::{MAX_TEXT, check_text_bytes};
use crate::template::error::Error;
use crate::template::value::{Kind, Value};

pub static ALL: &[Function] = &[
    Function("string", 1..=1, Computes(|arguments| Ok(plain_text(arguments.whole(0)?).as_ref().into()))),
    Function("join", 2..=2, Computes(join)),
    Function("toLower", 1..=1, Computes(|arguments| Ok(recase(arguments.text(0)?, char::to_lowercase).into()))),
    Function("toUpper", 1..=1, Computes(|arguments| Ok(upper(arguments.text(0)?).into()))),
    Function("trim", 1..=1, Computes(|arguments| Ok(arguments.text(0)?.trim().into()))),
    Function("substring", 2..=3, Computes(substring)),
    Function("replace", 3..=3, Computes(replace)),
    Function("split", 2..=2, Computes(split)),
    Function("padLeft", 2..=3, Computes(pad_left)),
    Function("startsWith", 2..=2, Computes(|arguments| caseless(arguments, |text, part| text.starts_with(part)))),
    Function("endsWith", 2..=2, Computes(|arguments| caseless(arguments, |text, part| text.ends_with(part)))),
    Function("like", 2..=2, Computes(|arguments| caseless(arguments, is_like))),
];

/// What `string()` makes of a value.
pub fn plain_text(value: &Value) -> Cow<'_, str> {
    match value.kind() {
        Kind::Null => "".into(),
        Kind::Bool(true) => "True".into(),
        Kind::Bool(false) => "False".into(),
        Kind::Float(number) => number.to_string().into(),
        Kind::Text(text) => text.as_ref().into(),
        Kind::Int(_) | Kind::Array(_) | Kind::Object(_) => value.to_json().into(),
    }
}

/// `a`, `A`, `b`, `B`.
pub fn dictionary_order(left: &str, right: &str) -> Ordering {
    static COLLATOR: LazyLock<Option<CollatorBorrowed<'static>>> =
        LazyLock::new(|| CollatorBorrowed::try_new(Default::default(), Default::default()).ok());
    COLLATOR.as_ref().map_or_else(|| left.cmp(right), |collator| collator.compare(left, right))
}

pub fn length(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.encode_utf16().count() }
}

/// At most `count` units from `start` on. Half of a character becomes U+FFFD.
pub fn cut(text: &str, start: usize, count: usize) -> String {
    String::from_utf16_lossy(&text.encode_utf16().skip(start).take(count).collect::<Vec<_>>())
}

pub fn upper(text: &str) -> String {
    recase(text, char::to_uppercase)
}

/// A character whose other case is several characters stays as it is.
fn recase<I: ExactSizeIterator<Item = char>>(text: &str, change: fn(char) -> I) -> String {
    let one_for_one = |symbol| Some(change(symbol)).filter(|other| other.len() == 1).and_then(|mut other| other.next());
    text.chars().map(|symbol| one_for_one(symbol).unwrap_or(symbol)).collect()
}

pub fn caseless<T: Into<Value>>(arguments: &Arguments<'_>, test: fn(&str, &str) -> T) -> Given {
    Ok(test(&upper(arguments.text(0)?), &upper(arguments.text(1)?)).into())
}

fn is_like(text: &str, pattern: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(rest) = parts.next().and_then(|first| text.strip_prefix(first)) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    parts
        .try_fold(rest, |rest, part| rest.split_once(part).map(|(_, after)| after))
        .is_some_and(|rest| rest.ends_with(last))
}

/// Refuses a result that is too long before it takes the memory.
pub fn joined<T: AsRef<str>>(
    parts: impl IntoIterator<Item = Result<T, Error>>,
    separator: &str,
) -> Result<String, Error> {
    let mut text = String::new();
    for (index, part) in parts.into_iter().enumerate() {
        text.extend([if index == 0 { "" } else { separator }, part?.as_ref()]);
        check_text_bytes(text.len())?;
    }
    Ok(text)
}

fn join(arguments: &Arguments<'_>) -> Given {
    let items = arguments.array(0)?;
    arguments.budget.spend(items.len())?;
    Ok(joined(items.iter().map(|item| Ok(plain_text(item))), arguments.text(1)?)?.into())
}

fn substring(arguments: &Arguments<'_>) -> Given {
    let text = arguments.text(0)?;
    let within = |index, most: usize| {
        let number = usize::try_from(arguments.int(index)?).ok().filter(|number| *number <= most);
        let is_secure = arguments.values.iter().any(Value::is_secure);
        let bound = if is_secure { "what the string's length allows".to_owned() } else { most.to_string() };
        number.ok_or_else(|| arguments.wrong(index, &format!("from 0 to {bound}")))
    };
    let start = within(1, length(text))?;
    let rest = length(text) - start;
    Ok(cut(text, start, if arguments.has(2) { within(2, rest)? } else { rest }).into())
}

fn replace(arguments: &Arguments<'_>) -> Given {
    let (text, old, new) = (arguments.text(0)?, arguments.text(1)?, arguments.text(2)?);
    if old.is_empty() {
        return Err(arguments.wrong(1, "a string that is not empty"));
    }
    Ok(joined(text.split(old).map(Ok), new)?.into())
}

fn split(arguments: &Arguments<'_>) -> Given {
    let text = arguments.text(0)?;
    let given = arguments.value(1);
    let separators: Option<Vec<_>> =
        given.as_array().unwrap_or(std::slice::from_ref(given)).iter().map(Value::as_text).collect();
    let mut separators = separators.ok_or_else(|| arguments.wrong(1, "a string or an array of strings"))?;
    if separators.is_empty() {
        separators.extend([" ", "\t", "\n", "\r"]);
    }
    separators.retain(|separator| !separator.is_empty());
    arguments.budget.read((text.len() + 1).saturating_mul(given.size()))?;

    let (mut parts, mut start) = (Vec::new(), 0);
    for (position, _) in text.char_indices() {
        if position >= start
            && let Some(separator) = separators.iter().find(|separator| text[position..].starts_with(**separator))
        {
            arguments.budget.spend(1)?;
            parts.push(text[start..position].into());
            start = position + separator.len();
        }
    }
    parts.push(text[start..].into());
    Ok(parts.into())
}

fn pad_left(arguments: &Arguments<'_>) -> Given {
    let text = match arguments.whole(0)?.kind() {
        Kind::Text(_) | Kind::Int(_) => plain_text(arguments.value(0)),
        _ => return Err(arguments.wrong(0, "a string or an integer")),
    };
    let width = usize::try_from(arguments.int(1)?).ok().filter(|width| (1..=MAX_TEXT).contains(width));
    let width = width.ok_or_else(|| arguments.wrong(1, &format!("from 1 to {MAX_TEXT}")))?;
    let padding = arguments.optional(2, Arguments::text)?.unwrap_or(" ");
    if length(padding) != 1 {
        return Err(arguments.wrong(2, "one character"));
    }
    Ok((padding.repeat(width.saturating_sub(length(&text))) + &text).into())
}
