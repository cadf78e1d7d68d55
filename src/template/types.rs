//! The types of parameters, outputs and the arguments of user functions.

use super::budget::Budget;
use super::error::{Cause, Error, Step, dotted, listed};
use super::functions::length;
use super::keys::{self, Keys};
use super::value::{Kind, Members, Value, same_name};
use crate::arm::name::keyword_enum;

const KEYS: [&str; 14] = [
    "type",
    "$ref",
    "metadata",
    "allowedValues",
    "minValue",
    "maxValue",
    "minLength",
    "maxLength",
    "nullable",
    "properties",
    "additionalProperties",
    "items",
    "prefixItems",
    "discriminator",
];
const MAX_REFERENCES: usize = 64;

keyword_enum! {
    /// Spelt as a deployment's reply spells them.
    pub enum Base {
        String = "String",
        SecureString = "SecureString",
        Int = "Int",
        Bool = "Bool",
        Object = "Object",
        SecureObject = "SecureObject",
        Array = "Array",
    }
}

impl Base {
    pub fn is_secure(self) -> bool {
        matches!(self, Self::SecureString | Self::SecureObject)
    }

    fn fits(self, value: &Value) -> Result<(), Error> {
        let (fits, expected) = match self {
            Self::String | Self::SecureString => (value.as_text().is_some(), "a string"),
            Self::Int => (value.as_int().is_some(), "an integer"),
            Self::Bool => (value.as_bool().is_some(), "a boolean"),
            Self::Object | Self::SecureObject => (value.as_object().is_some(), "an object"),
            Self::Array => (value.as_array().is_some(), "an array"),
        };
        if fits { Ok(()) } else { Err(fault(format!("must be {expected}, but is {}", value.shown()))) }
    }
}

/// A template's `definitions`.
#[derive(Clone, Copy)]
pub struct Types<'a>(pub &'a Value);

impl<'a> Types<'a> {
    /// Checks how a type is written. `others` are the keys that may stand beside those of a type.
    pub fn read(self, declared: &'a Value, what: &'static str, others: &[&str]) -> Result<Keys<'a>, Error> {
        keys::refuse_unsupported(declared, &[("validate", "Custom validators")])?;
        let keys = Keys::of(declared, what, &[others, &KEYS].concat())?;
        let inner = |inner: &'a Value| super::with_stack(|| self.read(inner, "A type", &[]).map(drop));
        let named = |types: &'a Value| {
            keys::members(types)?.iter().try_for_each(|(name, own)| inner(own).map_err(|error| error.within(&**name)))
        };
        keys.optional("type", keys::keyword::<Base>)?;
        keys.optional("$ref", |_| self.chain(declared))?;
        keys.optional("allowedValues", keys::elements)?;
        keys.optional("nullable", keys::boolean)?;
        keys.optional("properties", named)?;
        keys.optional("prefixItems", |types| keys::each(types, inner))?;
        for name in ["minValue", "maxValue", "minLength", "maxLength"] {
            keys.optional(name, |bound| bound_of(bound).map_or_else(|| keys::integer(bound), Ok))?;
        }
        for name in ["items", "additionalProperties"] {
            keys.optional(name, |rest| if rest.as_bool().is_some() { Ok(()) } else { inner(rest) })?;
        }
        keys.optional("discriminator", |choice| {
            let keys = Keys::of(choice, "A discriminator", &["propertyName", "mapping"])?;
            keys.required("propertyName", keys::text)?;
            keys.required("mapping", named)
        })?;
        Ok(keys)
    }

    /// The type, and those that it refers to in turn. A value must fit them all.
    fn chain(self, declared: &'a Value) -> Result<Vec<&'a Value>, Error> {
        let mut chain = vec![declared];
        while let Some(pointer) = chain.last().and_then(|last| last.given("$ref")) {
            let pointer = keys::text(pointer)?;
            let target = pointer.strip_prefix("#/definitions/").and_then(|rest| {
                rest.split('/').try_fold(self.0, |whole, step| {
                    let step = percent_encoding::percent_decode_str(step).decode_utf8_lossy();
                    let step = step.replace("~1", "/").replace("~0", "~");
                    whole
                        .as_object()
                        .and_then(|members| members.get(&*step))
                        .or_else(|| whole.as_array()?.get(step.parse::<usize>().ok()?))
                })
            });
            chain.push(target.filter(|target| target.as_object().is_some()).ok_or_else(|| {
                let defined = listed(self.0.as_object().into_iter().flat_map(Members::keys));
                Cause::Template.because(format!("{} names no type. The definitions are: {defined}", listed([pointer])))
            })?);
            if chain.len() > MAX_REFERENCES {
                return Err(Cause::Template.because("The type refers to itself"));
            }
        }
        Ok(chain)
    }

    pub fn base(self, declared: &'a Value) -> Option<Base> {
        self.chain(declared).ok()?.into_iter().find_map(|link| keys::keyword(link.given("type")?).ok())
    }

    pub fn is_nullable(self, declared: &'a Value) -> bool {
        let is_nullable = |link: &&Value| link.get("nullable").and_then(Value::as_bool) == Some(true);
        self.chain(declared).is_ok_and(|chain| chain.iter().any(is_nullable))
    }

    /// Whether any part of a value of this type can be secure.
    pub fn may_hold_secure(self, declared: &'a Value) -> bool {
        let (mut pending, mut seen) = (vec![declared], foldhash::HashSet::default());
        while let Some(next) = pending.pop() {
            if next.address().is_some_and(|address| !seen.insert(address)) {
                continue;
            }
            if next.given("type").is_some_and(|base| keys::keyword(base).is_ok_and(Base::is_secure)) {
                return true;
            }
            pending.extend(self.chain(next).into_iter().flatten().skip(1));
            pending.extend(["items", "additionalProperties"].iter().filter_map(|key| next.get(key)));
            let mapping = next.get("discriminator").and_then(|choice| choice.get("mapping"));
            pending.extend(
                [next.get("properties"), next.get("prefixItems"), mapping].into_iter().flatten().flat_map(Value::parts),
            );
        }
        false
    }

    /// Gives the value back with its secure parts marked. `subject` is such as "The parameter 'size'".
    pub fn check(self, declared: &'a Value, value: &Value, subject: &str, budget: &Budget) -> Result<Value, Error> {
        Checker { types: self, budget }.check(declared, value).map_err(|error| {
            if error.cause() != Cause::Value {
                return error;
            }
            let part = Some(dotted(&error.path())).filter(|path| !path.is_empty());
            let part = part.map(|path| format!(", at {path},")).unwrap_or_default();
            Cause::Value.because(format!("{subject}{part} {}", error.message()))
        })
    }
}

struct Checker<'a> {
    types: Types<'a>,
    budget: &'a Budget,
}

impl<'a> Checker<'a> {
    fn check(&self, declared: &'a Value, value: &Value) -> Result<Value, Error> {
        self.budget.descend(|| {
            let chain = self.types.chain(declared)?;
            self.budget.spend(4 * chain.len())?;
            if value.is_null() && self.types.is_nullable(declared) {
                return Ok(Value::NULL);
            }
            let base = self.types.base(declared);
            let value = if base.is_some_and(Base::is_secure) { self.budget.secure(value)? } else { value.clone() };
            base.map_or(Ok(()), |base| base.fits(&value))?;
            // Parts first, so that those that are secure are marked before an error can quote them.
            let value = chain.iter().try_fold(value, |value, link| {
                let checked = match value.kind() {
                    Kind::Array(array) => self.check_elements(link, &array.items)?,
                    Kind::Object(_) => self.check_members(link, &value)?,
                    _ => None,
                };
                checked.map_or(Ok(value.clone()), |checked| self.budget.admit(checked.marked_if(value.is_secure())))
            })?;
            chain.into_iter().try_for_each(|link| self.check_bounds(link, &value)).map(|()| value)
        })
    }

    fn check_bounds(&self, declared: &Value, value: &Value) -> Result<(), Error> {
        if let Some(allowed) =
            declared.get("allowedValues").filter(|allowed| allowed.as_array().is_some_and(|all| !all.is_empty()))
        {
            let is_allowed = |value: &Value| allowed.parts().any(|one| one == value);
            let candidates = value.as_array().filter(|_| !is_allowed(value)).unwrap_or(std::slice::from_ref(value));
            self.budget.read(allowed.size().saturating_mul(candidates.len() + 1))?;
            if let Some(refused) = candidates.iter().find(|candidate| !is_allowed(candidate)) {
                let choices =
                    listed(allowed.parts().map(|one| one.as_text().map_or_else(|| one.to_json(), str::to_owned)));
                let choices =
                    if refused.holds_secure() || allowed.holds_secure() { "its allowed values" } else { &choices };
                return Err(fault(format!("must be one of {choices}, but is {}", refused.shown())));
            }
        }
        let (keys, what, measure) = match value.kind() {
            Kind::Int(number) => (["minValue", "maxValue"], "be", Value::from(*number)),
            Kind::Text(text) => (["minLength", "maxLength"], "have a length of", length(text).into()),
            Kind::Array(array) => (["minLength", "maxLength"], "have a length of", array.items.len().into()),
            _ => return Ok(()),
        };
        self.budget.read(value.as_text().map_or(0, str::len))?;
        let measure = measure.as_int().unwrap_or_default();
        let [least, most] = keys.map(|key| declared.get(key).and_then(bound_of));
        let bound = match (least, most) {
            (Some(least), _) if measure < least => format!("at least {least}"),
            (_, Some(most)) if measure > most => format!("at most {most}"),
            _ => return Ok(()),
        };
        let found = if value.is_secure() { String::new() } else { format!(", not {measure}") };
        Err(fault(format!("must {what} {bound}{found}")))
    }

    /// `None` if the type says nothing of them.
    fn check_elements(&self, declared: &'a Value, items: &[Value]) -> Result<Option<Value>, Error> {
        let prefix = declared.get("prefixItems").and_then(Value::as_array).unwrap_or_default();
        let rest = declared.given("items");
        if prefix.is_empty() && rest.is_none() {
            return Ok(None);
        }
        if items.len() < prefix.len() {
            return Err(fault(format!("must have {} elements, but has {}", prefix.len(), items.len())));
        }
        let checked = items
            .iter()
            .enumerate()
            .map(|(index, item)| self.check_part(prefix.get(index).or(rest), item, index.into()));
        checked.collect::<Result<_, _>>().map(Some)
    }

    fn check_members(&self, declared: &'a Value, object: &Value) -> Result<Option<Value>, Error> {
        if let Some(choice) = declared.given("discriminator") {
            let name = choice.get("propertyName").and_then(Value::as_text).unwrap_or_default();
            let mapping = choice.get("mapping").unwrap_or(choice);
            let chosen = object.get(name).and_then(|word| mapping.get(word.as_text()?)).ok_or_else(|| {
                let words = listed(mapping.as_object().into_iter().flat_map(Members::keys));
                fault(format!("must have the member '{name}' with one of the values {words}"))
            })?;
            return self.check(chosen, object).map(Some);
        }
        let (named, rest) =
            (declared.get("properties").and_then(Value::as_object), declared.given("additionalProperties"));
        let Some(members) = object.as_object().filter(|_| named.is_some() || rest.is_some()) else { return Ok(None) };
        let named = || named.into_iter().flatten();
        self.budget.spend(named().count().saturating_mul(members.len() + 4) / 4)?;
        if let Some((name, _)) = named().find(|(name, own)| object.get(name).is_none() && !self.types.is_nullable(own))
        {
            return Err(fault(format!("must have the member {}", listed([name]))));
        }
        let checked = members.iter().map(|(name, value)| {
            let own = named().find(|(own, _)| same_name(own, name)).map(|(_, declared)| declared);
            let step = if object.is_secure() && own.is_none() { "(secure)".into() } else { Step::Member(name.clone()) };
            Ok((name.clone(), self.check_part(own.or(rest), value, step)?))
        });
        Ok(Some(checked.collect::<Result<Members, Error>>()?.into()))
    }

    fn check_part(&self, declared: Option<&'a Value>, part: &Value, step: Step) -> Result<Value, Error> {
        let checked = match declared {
            Some(declared) if declared.as_object().is_some() => self.check(declared, part),
            Some(declared) if declared.as_bool() == Some(false) => Err(fault("is not allowed by its type".to_owned())),
            _ => self.budget.spend(1).map(|()| part.clone()),
        };
        checked.map_err(|error| if error.cause() == Cause::Value { error.within(step) } else { error })
    }
}

/// Templates that people write by hand also have them in quotes.
fn bound_of(bound: &Value) -> Option<i64> {
    bound.as_int().or_else(|| bound.as_text()?.parse().ok())
}

/// `predicate` completes a sentence about the value.
fn fault(predicate: String) -> Error {
    Cause::Value.because(predicate)
}
