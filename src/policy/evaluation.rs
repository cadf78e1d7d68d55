//! Whether a condition holds for a request, and why.

use std::borrow::Cow;
use std::cell::RefCell;
use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::json;
use time::{Duration, UtcDateTime};

use super::compiler::{NamedField, Operand, parameter};
use super::condition::{Condition, Subject, Test};
use super::fault;
use super::field::{Field, Step, member};
use super::request::Request;
use super::rule::Rule;
use crate::arm::location::location_key;
use crate::arm::name::fold;
use crate::template::secrets::redacted;
use crate::template::value::shortened;
use crate::template::{Arguments, Budget, Error, Value, format_time, parse_time};

const TIME_FORMAT: &str = "yyyy-MM-ddTHH:mm:ss.fffffffZ";
const MAX_SHOWN: usize = 1_024;

#[derive(Clone, Copy)]
pub struct Evaluation<'a> {
    pub rule: &'a Rule,
    pub request: &'a Request,
    pub budget: &'a Budget,
    /// Gets the tests that decide the outcome, as a denial shows them.
    pub evidence: Option<&'a RefCell<Vec<serde_json::Value>>>,
    round: Option<&'a Round<'a>>,
}

/// One element of a count, in front of those of the counts around it.
struct Round<'a> {
    /// Where the field's elements are, unless a value is counted.
    steps: Option<&'a [Step]>,
    name: Option<&'a str>,
    element: &'a Value,
    outer: Option<&'a Round<'a>>,
}

/// What a field comes to. Null stands for absent.
enum Found {
    One(Value),
    /// Through `[*]`.
    Many(Vec<Value>),
}

impl<'a> Evaluation<'a> {
    pub fn new(rule: &'a Rule, request: &'a Request, budget: &'a Budget) -> Self {
        Self { rule, request, budget, evidence: None, round: None }
    }

    pub fn holds(self, condition: &Condition) -> Result<bool, Error> {
        self.budget.spend(1)?;
        let (all, decisive) = match condition {
            Condition::All(all) => (all, false),
            Condition::Any(all) => (all, true),
            Condition::Not(inner) => return self.holds(inner).map(|holds| !holds),
            Condition::Test(test) => return self.passes(test),
        };
        let length = || self.evidence.map_or(0, |evidence| evidence.borrow().len());
        let start = length();
        for inner in all {
            let before = length();
            if self.holds(inner)? == decisive {
                self.evidence.into_iter().for_each(|evidence| drop(evidence.borrow_mut().drain(start..before)));
                return Ok(decisive);
            }
        }
        Ok(!decisive)
    }

    fn passes(self, test: &Test) -> Result<bool, Error> {
        let (mut target, operator) = (self.value(&test.target)?, test.operator);
        if let Operand::Later(_) = test.target {
            operator.check(&target)?;
        }
        let (kind, name, found) = match &test.subject {
            Subject::Field(named) => {
                let (field, name) = self.field(named)?;
                if let Field::Location = *field {
                    self.budget.read(4 * target.size())?;
                    target = as_locations(&target);
                }
                ("Field", name, self.find(&field)?)
            }
            Subject::Value(value, written) => ("Value", written.clone(), Found::One(self.value(value)?)),
            Subject::Count { over, name, only } => {
                let (counted, count) = self.count(over, name.as_deref(), only.as_ref())?;
                ("Count", counted, Found::One(count.into()))
            }
        };
        let values = match &found {
            Found::One(value) => std::slice::from_ref(value),
            Found::Many(values) => values,
        };
        let mut failed = None;
        for value in values {
            self.budget.spend(1 + (target.size() + value.size()) / 16)?;
            if !operator.holds(value, &target)? {
                failed = Some(value);
                break;
            }
        }
        if let Some(evidence) = self.evidence {
            let value = if let (None, Found::Many(all)) = (failed, &found) {
                all.clone().into()
            } else {
                failed.unwrap_or(&values[0]).clone()
            };
            let mut operator = operator.to_string();
            operator[..1].make_ascii_uppercase();
            evidence.borrow_mut().push(json!({
                "result": if failed.is_none() { "True" } else { "False" },
                "expressionKind": kind,
                "expression": shown(&name),
                "path": shown(&name),
                "expressionValue": shown(&value),
                "targetValue": shown(&self.value(&test.target)?),
                "operator": operator,
            }));
        }
        Ok(failed.is_none())
    }

    /// Returns what is counted, as it is written, and the count.
    fn count(self, over: &Subject, name: Option<&str>, only: Option<&Condition>) -> Result<(Value, usize), Error> {
        let field = if let Subject::Field(named) = over { Some(self.field(named)?) } else { None };
        let (counted, elements, steps) = match (&field, over) {
            (Some((field, written)), _) => {
                let steps = self.steps(field);
                // Within a count of the same array, it is the whole array that is counted again.
                let elements = steps.map(|steps| self.select(steps, steps.len() - 1)).transpose()?;
                (written.clone(), elements.map_or_else(Vec::new, Found::into_all), steps)
            }
            (None, Subject::Value(value, written)) => {
                let elements = self.value(value)?.as_array().map(<[Value]>::to_vec);
                (written.clone(), elements.ok_or_else(|| fault("The value of a count must be an array"))?, None)
            }
            (None, _) => Default::default(),
        };
        self.budget.spend(elements.len() / 4)?;
        let mut count = 0;
        for element in &elements {
            let round = Round { steps, name, element, outer: self.round };
            let within = Evaluation { round: Some(&round), evidence: None, ..self };
            count += usize::from(only.map_or(Ok(true), |only| within.holds(only))?);
        }
        Ok((counted, count))
    }

    pub fn value(self, operand: &Operand) -> Result<Value, Error> {
        match operand {
            Operand::Known(value) => Ok(value.clone()),
            Operand::Later(fragment) => fragment.evaluate(&|arguments| self.function(arguments), self.budget),
        }
    }

    /// With its name.
    pub fn field<'f>(self, named: &'f NamedField) -> Result<(Cow<'f, Field>, Value), Error> {
        match named {
            NamedField::Known(field, name) => Ok((Cow::Borrowed(field), name.clone())),
            NamedField::Later(fragment) => {
                let name = fragment.evaluate(&|arguments| self.function(arguments), self.budget)?;
                Ok((Cow::Owned(Field::parse(crate::template::keys::text(&name)?)?), name))
            }
        }
    }

    /// Where in the body a field is. An alias of another type is nowhere.
    pub fn steps<'f>(self, field: &'f Field) -> Option<&'f [Step]>
    where
        'a: 'f,
    {
        match field {
            Field::Member(steps) => Some(steps),
            Field::Alias { resource_type, name, steps }
                if resource_type.eq_ignore_ascii_case(&self.request.resource_type) =>
            {
                Some(self.request.aliases.iter().find(|(own, _)| own == name).map_or(steps, |(_, declared)| declared))
            }
            _ => None,
        }
    }

    fn find(self, field: &Field) -> Result<Found, Error> {
        let Request { id, resource_type, body, .. } = self.request;
        Ok(Found::One(match (field, self.steps(field)) {
            (_, Some(steps)) => return self.select(steps, steps.len()),
            (Field::Name, _) => id.name().into(),
            (Field::FullName, _) => id.qualified_name().into(),
            (Field::Type, _) => resource_type.as_str().into(),
            (Field::Id, _) => id.id().into(),
            (Field::Location, _) => member(body, "location").map(|(_, own)| as_locations(own)).unwrap_or_default(),
            _ => Value::NULL,
        }))
    }

    /// Starts from the element of the innermost count whose field is a start of `steps`, of at most `reach` steps.
    fn select(self, steps: &[Step], reach: usize) -> Result<Found, Error> {
        let start = |round: &'a Round<'a>| {
            Some((round.element, steps[..reach].strip_prefix(round.steps?).and(round.steps)?.len()))
        };
        let (whole, done) = self.rounds().find_map(start).unwrap_or((&self.request.body, 0));
        let mut found = vec![Some(whole)];
        for step in &steps[done..] {
            self.budget.spend(
                found.iter().flatten().map(|value| 1 + value.as_object().map_or(0, |own| own.len() / 8)).sum(),
            )?;
            match step {
                Step::Member(_, key) => {
                    found.iter_mut().for_each(|value| *value = value.and_then(|own| Some(member(own, key)?.1)))
                }
                Step::Each => found = found.into_iter().flatten().flat_map(elements).map(Some).collect(),
            }
        }
        let mut found = found.into_iter().map(|value| value.cloned().unwrap_or_default());
        Ok(if steps[done..].contains(&Step::Each) {
            Found::Many(found.collect())
        } else {
            Found::One(found.next().unwrap_or_default())
        })
    }

    fn rounds(self) -> impl Iterator<Item = &'a Round<'a>> {
        std::iter::successors(self.round, |round| round.outer)
    }

    fn function(self, arguments: &Arguments<'_>) -> Result<Value, Error> {
        let time = |time: Option<UtcDateTime>| {
            time.and_then(|time| format_time(time, TIME_FORMAT))
                .map(Value::from)
                .ok_or_else(|| arguments.wrong(0, "a time"))
        };
        match arguments.function {
            "parameters" => parameter(&self.rule.parameters, arguments),
            "field" => {
                let field = Field::parse(arguments.text(0)?)?;
                let is_array = matches!(&field, Field::Alias { steps, .. } if steps.contains(&Step::Each));
                Ok(match self.find(&field)? {
                    found if is_array => found.into_all().into_iter().filter(|value| !value.is_null()).collect(),
                    found => found.into_all().pop().filter(|value| !value.is_null()).unwrap_or_else(|| "".into()),
                })
            }
            "current" => self.current(arguments),
            "policy" => Ok(Value::object([
                ("assignmentId", self.rule.assignment.id.id().into()),
                ("definitionId", self.rule.definition.id().into()),
                ("setDefinitionId", self.rule.assignment.set.as_ref().map_or("", |set| set.id()).into()),
                ("definitionReferenceId", self.rule.reference.as_str().into()),
            ])),
            "utcNow" => time(Some(UtcDateTime::now())),
            "addDays" => {
                let days = arguments.int(1)?.clamp(-4_000_000, 4_000_000);
                time(parse_time(arguments.text(0)?).and_then(|start| start.checked_add(Duration::days(days))))
            }
            "ipRangeContains" => {
                let range = |index| {
                    address_range(arguments.text(index)?).ok_or_else(|| arguments.wrong(index, "a range of addresses"))
                };
                match (range(0)?, range(1)?) {
                    (outer, inner) if outer.0.is_ipv4() == inner.0.is_ipv4() => {
                        Ok((outer.0 <= inner.0 && inner.1 <= outer.1).into())
                    }
                    _ => Err(arguments.failed("one range is of IPv4 and the other of IPv6")),
                }
            }
            fact => self
                .request
                .facts
                .given(fact)
                .cloned()
                .ok_or_else(|| arguments.failed("it has no value for this resource")),
        }
    }

    fn current(self, arguments: &Arguments<'_>) -> Result<Value, Error> {
        let name = arguments.optional(0, Arguments::text)?.map(fold);
        let is_named = |round: &&Round<'_>| name.is_none() || round.name == name.as_deref();
        if let Some(round) = self.rounds().find(is_named) {
            return Ok(round.element.clone());
        }
        let field =
            Field::parse(arguments.text(0)?).map_err(|_| arguments.wrong(0, "the name or the field of a count"))?;
        Ok(match self.find(&field)? {
            Found::One(value) => value,
            Found::Many(values) => values.into(),
        })
    }
}

impl Found {
    fn into_all(self) -> Vec<Value> {
        match self {
            Self::One(value) => vec![value],
            Self::Many(values) => values,
        }
    }
}

/// A provider may take a single value for an array of one.
fn elements(value: &Value) -> &[Value] {
    value.as_array().unwrap_or(if value.is_null() { &[] } else { std::slice::from_ref(value) })
}

fn as_locations(value: &Value) -> Value {
    let is_key = |text: &str| text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    match value.as_text() {
        _ if elements(value).iter().all(|own| own.as_text().is_some_and(is_key)) => value.clone(),
        Some(text) => Value::from(location_key(text)).marked_if(value.is_secure()),
        None => value.map_parts(as_locations),
    }
}

/// Reads one address, a network, or two addresses with a hyphen between.
fn address_range(text: &str) -> Option<(IpAddr, IpAddr)> {
    if let Ok(network) = text.parse::<IpNet>() {
        return Some((network.network(), network.broadcast()));
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    first
        .trim()
        .parse::<IpAddr>()
        .ok()
        .zip(last.trim().parse().ok())
        .filter(|(first, last): &(_, IpAddr)| first <= last && first.is_ipv4() == last.is_ipv4())
}

pub fn shown(value: &Value) -> serde_json::Value {
    let value = redacted(value);
    if value.size() <= MAX_SHOWN && value.depth() <= 3 {
        value.to_serde()
    } else {
        shortened(&value.to_json(), MAX_SHOWN).into()
    }
}
