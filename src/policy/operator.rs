//! How a condition compares.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::arm::name::{fold, keyword_enum};
use crate::template::value::{Kind, same_name};
use crate::template::{Cause, Error, Value, numeric_order, parse_time, plain_text};

keyword_enum! {
    pub enum Operator {
        Equals = "equals",
        NotEquals = "notEquals",
        In = "in",
        NotIn = "notIn",
        Contains = "contains",
        NotContains = "notContains",
        ContainsKey = "containsKey",
        NotContainsKey = "notContainsKey",
        Like = "like",
        NotLike = "notLike",
        Match = "match",
        NotMatch = "notMatch",
        MatchInsensitively = "matchInsensitively",
        NotMatchInsensitively = "notMatchInsensitively",
        Less = "less",
        LessOrEquals = "lessOrEquals",
        Greater = "greater",
        GreaterOrEquals = "greaterOrEquals",
        Exists = "exists",
    }
}

impl Operator {
    /// Refuses a target that it cannot take, whatever is compared with it.
    pub fn check(self, target: &Value) -> Result<(), Error> {
        let (fits, expected) = match self {
            Self::Equals | Self::NotEquals => (true, ""),
            Self::In | Self::NotIn => (target.as_array().is_some(), "an array"),
            Self::Exists => (truth(target).is_some(), "true or false"),
            Self::Like | Self::NotLike => {
                (text(target).is_some_and(|own| own.matches('*').count() < 2), "a string with at most one *")
            }
            _ => (text(target).is_some(), "a string or a number"),
        };
        if fits {
            Ok(())
        } else {
            Err(Cause::Value.because(format!("'{self}' takes {expected}, but has {}", target.shown())))
        }
    }

    /// A `value` that is null is absent.
    pub fn holds(self, value: &Value, target: &Value) -> Result<bool, Error> {
        let texts =
            |test: fn(&str, &str) -> bool| text(value).zip(text(target)).is_some_and(|(own, other)| test(&own, &other));
        let is_in_order =
            |test: fn(Ordering) -> bool| if value.is_null() { Ok(false) } else { order(value, target).map(test) };
        Ok(match self {
            Self::Equals => same(value, target),
            Self::In => target.parts().any(|one| same(value, one)),
            Self::Contains if value.as_array().is_some() => value.parts().any(|one| same(one, target)),
            Self::Contains => texts(|own, part| fold(own).contains(&fold(part))),
            Self::ContainsKey => text(target).is_some_and(|key| super::field::member(value, &fold(&key)).is_some()),
            Self::Like => texts(is_like),
            Self::Match => texts(matches),
            Self::MatchInsensitively => texts(|own, pattern| matches(&fold(own), &fold(pattern))),
            Self::Less => is_in_order(Ordering::is_lt)?,
            Self::LessOrEquals => is_in_order(Ordering::is_le)?,
            Self::Greater => is_in_order(Ordering::is_gt)?,
            Self::GreaterOrEquals => is_in_order(Ordering::is_ge)?,
            Self::Exists => truth(target) == Some(!value.is_null()),
            Self::NotEquals => !Self::Equals.holds(value, target)?,
            Self::NotIn => !Self::In.holds(value, target)?,
            Self::NotContains => !Self::Contains.holds(value, target)?,
            Self::NotContainsKey => !Self::ContainsKey.holds(value, target)?,
            Self::NotLike => !Self::Like.holds(value, target)?,
            Self::NotMatch => !Self::Match.holds(value, target)?,
            Self::NotMatchInsensitively => !Self::MatchInsensitively.holds(value, target)?,
        })
    }
}

/// Without regard to case, and `true` and `1` equal their texts.
pub fn same(left: &Value, right: &Value) -> bool {
    match (left.kind(), right.kind()) {
        (Kind::Array(own), Kind::Array(other)) => {
            own.items.len() == other.items.len()
                && own.items.iter().zip(&other.items).all(|(own, other)| same(own, other))
        }
        (Kind::Object(own), Kind::Object(other)) => {
            let has_twin =
                |(name, own): (&std::sync::Arc<str>, &Value)| right.get(name).is_some_and(|other| same(own, other));
            own.items.len() == other.items.len() && own.items.iter().all(has_twin)
        }
        (Kind::Int(_) | Kind::Float(_) | Kind::Null, Kind::Int(_) | Kind::Float(_) | Kind::Null) => left == right,
        _ => text(left).zip(text(right)).is_some_and(|(own, other)| {
            same_name(&own, &other) || (!(own.is_ascii() && other.is_ascii()) && fold(&own) == fold(&other))
        }),
    }
}

pub fn truth(value: &Value) -> Option<bool> {
    value.as_bool().or_else(|| value.as_text()?.to_ascii_lowercase().parse().ok())
}

fn text(value: &Value) -> Option<Cow<'_, str>> {
    (value.depth() == 0 && !value.is_null()).then(|| plain_text(value))
}

fn is_like(text: &str, pattern: &str) -> bool {
    let (text, pattern) = (fold(text), fold(pattern));
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => text == pattern,
    }
}

fn matches(text: &str, pattern: &str) -> bool {
    let fits = |(own, wanted): (char, char)| match wanted {
        '#' => own.is_ascii_digit(),
        '?' => own.is_alphabetic(),
        _ => wanted == '.' || own == wanted,
    };
    text.chars().count() == pattern.chars().count() && text.chars().zip(pattern.chars()).all(fits)
}

fn order(left: &Value, right: &Value) -> Result<Ordering, Error> {
    let order = match (left.kind(), right.kind()) {
        (Kind::Text(own), Kind::Text(other)) => Some(match parse_time(own).zip(parse_time(other)) {
            Some((own, other)) => own.cmp(&other),
            None => fold(own).cmp(&fold(other)),
        }),
        _ => numeric_order(left, right),
    };
    order.ok_or_else(|| Cause::Value.because(format!("It cannot order {} and {}", left.shown(), right.shown())))
}
