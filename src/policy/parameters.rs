//! The parameters that a definition declares, and the values that are given for them.

use super::fault;
use super::operator::same;
use crate::arm::name::keyword_enum;
use crate::template::keys::{self, Keys};
use crate::template::value::{Kind, Members};
use crate::template::{Cause, Error, Value, listed, parse_time};

const MAX_PARAMETERS: usize = 400;

keyword_enum! {
    pub enum Type {
        String = "String",
        Array = "Array",
        Object = "Object",
        Boolean = "Boolean",
        Integer = "Integer",
        Float = "Float",
        DateTime = "DateTime",
    }
}

/// The declarations, by name.
#[derive(Clone)]
pub struct Parameters(Value);

impl Parameters {
    pub fn read(declared: Option<&Value>) -> Result<Self, Error> {
        let declared = declared.cloned().unwrap_or_else(|| Value::object([]));
        let check = |declaration: &Value| {
            let keys =
                Keys::of(declaration, "A parameter", &["type", "defaultValue", "allowedValues", "metadata", "schema"])?;
            keys.required("type", keys::keyword::<Type>)?;
            keys.optional("allowedValues", keys::elements)?;
            keys.optional("defaultValue", |default| check_value(declaration, default)).map(drop)
        };
        let read = || match keys::members(&declared)? {
            all if all.len() > MAX_PARAMETERS => {
                Err(fault(format!("There can be at most {MAX_PARAMETERS} parameters")))
            }
            all => all.iter().try_for_each(|(name, own)| check(own).map_err(|error| error.within(&**name))),
        };
        read().map_err(|error| error.within("parameters")).map(|()| Self(declared))
    }

    pub fn require(&self, name: &str) -> Result<&Value, Error> {
        self.0.get(name).ok_or_else(|| {
            let declared = listed(self.0.as_object().into_iter().flat_map(Members::keys));
            Cause::Value.because(format!("There is no parameter {}. The parameters are: {declared}", listed([name])))
        })
    }

    /// Checks that `given` names only what is declared, and all that has no default.
    pub fn require_names(&self, given: &Value) -> Result<(), Error> {
        keys::members(given)?.keys().try_for_each(|name| self.require(name).map(drop))?;
        let mut declared = self.0.as_object().into_iter().flatten();
        let lacking = declared.find(|(name, own)| own.given("defaultValue").is_none() && given.given(name).is_none());
        lacking.map_or(Ok(()), |(name, _)| Err(missing(name)))
    }

    /// `given` is like `{name: {value}}`. The result is like `{name: value}`, with the defaults.
    pub fn bind(&self, given: Option<&Value>) -> Result<Value, Error> {
        for (name, entry) in given.map(keys::members).transpose()?.into_iter().flatten() {
            let declaration = self.require(name)?;
            let keys = Keys::of(entry, "A parameter's value", &["value"]);
            let checked = keys.and_then(|keys| keys.required("value", |value| check_value(declaration, value)));
            checked.map_err(|error| error.within(&**name))?;
        }
        let bound = self.0.as_object().into_iter().flatten().map(|(name, declaration)| {
            let value = given.and_then(|given| given.get(name)?.given("value")).or(declaration.given("defaultValue"));
            Ok((name.clone(), value.ok_or_else(|| missing(name))?.clone()))
        });
        bound.collect::<Result<Members, Error>>().map(Value::from)
    }
}

fn missing(name: &str) -> Error {
    Cause::Value.because(format!("The parameter {} has no default, so it needs a value", listed([name])))
}

fn check_value(declaration: &Value, value: &Value) -> Result<(), Error> {
    let declared: Type = keys::keyword(declaration.get("type").unwrap_or(declaration))?;
    let fits = match (declared, value.kind()) {
        (Type::DateTime, Kind::Text(text)) => parse_time(text).is_some(),
        (Type::String, Kind::Text(_)) | (Type::Array, Kind::Array(_)) | (Type::Object, Kind::Object(_)) => true,
        (Type::Boolean, Kind::Bool(_))
        | (Type::Integer | Type::Float, Kind::Int(_))
        | (Type::Float, Kind::Float(_)) => true,
        _ => false,
    };
    if !fits {
        return Err(Cause::Value.because(format!("The value must be of the type {declared}, but is {}", value.shown())));
    }
    let allowed = declaration.get("allowedValues").and_then(Value::as_array).unwrap_or_default();
    let is_allowed = |value: &Value| allowed.is_empty() || allowed.iter().any(|one| same(one, value));
    let candidates = value.as_array().filter(|_| !is_allowed(value)).unwrap_or(std::slice::from_ref(value));
    if allowed.len().saturating_mul(candidates.len()) > 1_000_000 {
        return Err(Cause::Limit.because("The value and its allowedValues have too many elements"));
    }
    candidates.iter().find(|candidate| !is_allowed(candidate)).map_or(Ok(()), |refused| {
        let choices = listed(allowed.iter().map(crate::template::plain_text));
        Err(Cause::Value.because(format!("The value must be one of {choices}, but is {}", refused.shown())))
    })
}
