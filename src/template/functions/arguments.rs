//! What a function is, and how it reads its arguments.

use std::ops::RangeInclusive;

use crate::template::budget::Budget;
use crate::template::error::{Cause, Error, Outcome};
use crate::template::evaluate::Evaluator;
use crate::template::syntax::Call;
use crate::template::value::{Members, Value};

pub type Given = Result<Value, Error>;

pub const MANY: usize = usize::MAX;

/// Its name, how many arguments it takes, and what it does.
pub struct Function(pub &'static str, pub RangeInclusive<usize>, pub Body);

/// The first three take evaluated arguments, and differ in what becomes of secure ones.
pub enum Body {
    /// The result is secure if anything in the arguments is.
    Computes(fn(&Arguments<'_>) -> Given),
    /// The result is made of parts of arrays or objects, which keep their marks. On strings, it computes.
    Rearranges(fn(&Arguments<'_>) -> Given),
    /// The result holds, or is, an argument or a part of one.
    Passes(fn(&Arguments<'_>) -> Given),
    Lazy(fn(Evaluator<'_>, &Call) -> Outcome<Value>),
}

pub struct Arguments<'a> {
    pub function: &'a str,
    pub values: &'a [Value],
    pub budget: &'a Budget,
}

impl<'a> Arguments<'a> {
    /// Null if there is none.
    pub fn value(&self, index: usize) -> &'a Value {
        static ABSENT: Value = Value::NULL;
        self.values.get(index).unwrap_or(&ABSENT)
    }

    /// For a function that goes through all of the argument, and pays for that.
    pub fn whole(&self, index: usize) -> Result<&'a Value, Error> {
        self.budget.read(self.value(index).size().saturating_mul(2))?;
        Ok(self.value(index))
    }

    pub fn has(&self, index: usize) -> bool {
        index < self.values.len()
    }

    pub fn wrong(&self, index: usize, expected: &str) -> Error {
        wrong_argument(self.function, index, expected, self.value(index))
    }

    /// `problem` must not quote an argument.
    pub fn failed(&self, problem: &str) -> Error {
        Cause::Value.because(format!("The function '{}' failed: {problem}", self.function))
    }

    pub fn text(&self, index: usize) -> Result<&'a str, Error> {
        let text = self.value(index).as_text().ok_or_else(|| self.wrong(index, "a string"))?;
        self.budget.read(text.len() * 2)?;
        Ok(text)
    }

    pub fn int(&self, index: usize) -> Result<i64, Error> {
        self.value(index).as_int().ok_or_else(|| self.wrong(index, "an integer"))
    }

    pub fn array(&self, index: usize) -> Result<&'a [Value], Error> {
        self.value(index).as_array().ok_or_else(|| self.wrong(index, "an array"))
    }

    pub fn object(&self, index: usize) -> Result<&'a Members, Error> {
        self.value(index).as_object().ok_or_else(|| self.wrong(index, "an object"))
    }

    /// Reads every argument in one way.
    pub fn all<T>(&self, read: impl Fn(&Self, usize) -> Result<T, Error>) -> Result<Vec<T>, Error> {
        (0..self.values.len()).map(|index| read(self, index)).collect()
    }

    /// Reads the argument, if it is there.
    pub fn optional<T>(&self, index: usize, read: fn(&Self, usize) -> Result<T, Error>) -> Result<Option<T>, Error> {
        self.has(index).then(|| read(self, index)).transpose()
    }

    /// Marks a result that was computed from the arguments.
    pub fn derive(&self, result: Value) -> Given {
        let result = self.budget.admit(result)?;
        if self.values.iter().any(Value::holds_secure) { self.budget.secure(&result) } else { Ok(result) }
    }
}

pub fn wrong_argument(function: &str, index: usize, expected: &str, found: &Value) -> Error {
    Cause::Value.because(format!("Argument {} of '{function}' must be {expected}, but is {}", index + 1, found.shown()))
}
