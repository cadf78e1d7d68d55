//! Reads an object of a template's structure, in which a misspelt key must not pass unnoticed.

use super::error::{Cause, Error, listed};
use super::value::{Members, Value, same_name};

#[derive(Clone, Copy)]
pub struct Keys<'a> {
    object: &'a Value,
    /// Such as "A resource".
    what: &'static str,
}

impl<'a> Keys<'a> {
    pub fn of(object: &'a Value, what: &'static str, known: &[&str]) -> Result<Self, Error> {
        match members(object)?.keys().find(|name| !known.iter().any(|known| same_name(known, name))) {
            None => Ok(Self { object, what }),
            Some(name) => {
                let message = format!("{what} has no key {}. Its keys are: {}", listed([name]), known.join(", "));
                Err(Cause::Shape.because(message).within(&**name))
            }
        }
    }

    /// Null counts as left out.
    pub fn optional<T>(self, name: &str, read: impl FnOnce(&'a Value) -> Result<T, Error>) -> Result<Option<T>, Error> {
        self.object.given(name).map(read).transpose().map_err(|error| error.within(name))
    }

    pub fn required<T>(self, name: &str, read: impl FnOnce(&'a Value) -> Result<T, Error>) -> Result<T, Error> {
        self.optional(name, read)?.ok_or_else(|| Cause::Shape.because(format!("{} needs the key '{name}'", self.what)))
    }
}

/// Refuses the first of `features` that `object` uses. Each is a key, and what it stands for in the plural.
pub fn refuse_unsupported(object: &Value, features: &[(&str, &str)]) -> Result<(), Error> {
    let is_used =
        |key: &str| object.given(key).is_some_and(|value| value.depth() == 0 || value.parts().next().is_some());
    match features.iter().find(|(key, _)| is_used(key)) {
        Some((key, feature)) => Err(Cause::Unsupported.because(format!("{feature} are not supported")).within(*key)),
        None => Ok(()),
    }
}

/// The value is not quoted, since nothing says yet whether it is secure.
fn misshapen(expected: &str, found: &Value) -> Error {
    Cause::Shape.because(format!("The value must be {expected}, but is {}", found.type_name()))
}

pub fn members(value: &Value) -> Result<&Members, Error> {
    value.as_object().ok_or_else(|| misshapen("an object", value))
}

pub fn elements(value: &Value) -> Result<&[Value], Error> {
    value.as_array().ok_or_else(|| misshapen("an array", value))
}

pub fn text(value: &Value) -> Result<&str, Error> {
    value.as_text().ok_or_else(|| misshapen("a string", value))
}

pub fn integer(value: &Value) -> Result<i64, Error> {
    value.as_int().ok_or_else(|| misshapen("an integer", value))
}

pub fn boolean(value: &Value) -> Result<bool, Error> {
    value.as_bool().ok_or_else(|| misshapen("a boolean", value))
}

/// One of the words of a `keyword_enum`.
pub fn keyword<T: TryFrom<String, Error = String>>(value: &Value) -> Result<T, Error> {
    let word = if value.is_secure() { "a secure value".to_owned() } else { super::value::shortened(text(value)?, 80) };
    T::try_from(word).map_err(|fault| Cause::Shape.because(format!("The value {fault}")))
}

pub fn each<'a, T>(array: &'a Value, mut read: impl FnMut(&'a Value) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    let items = elements(array)?.iter().enumerate();
    items.map(|(index, item)| read(item).map_err(|error| error.within(index))).collect()
}
