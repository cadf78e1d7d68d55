//! The bounds on depth, work and memory, which hold whatever a template says.

use std::cell::Cell;

use super::error::{Cause, Error};
use super::value::{Kind, Value};

/// Of a template, of its parameters and of any value, as compact JSON.
pub const MAX_SIZE: usize = 4 << 20;
/// Levels of arrays and objects. What we store must stay within the 128 that `serde_json` reads.
pub const MAX_NESTING: usize = 100;
/// Of a string that a function gives, in UTF-16 units.
pub const MAX_TEXT: usize = 131_072;

/// A unit is one step of an expression, or 32 bytes of memory, or 64 bytes read.
const MAX_WORK: usize = 4_000_000;
/// Calls within calls, through variables and user functions too.
const MAX_DEPTH: usize = 2_000;

/// What one evaluation may still spend.
pub struct Budget {
    work: Cell<usize>,
    depth: Cell<usize>,
}

impl Default for Budget {
    fn default() -> Self {
        Self::of(MAX_WORK)
    }
}

impl Budget {
    pub fn of(work: usize) -> Self {
        Self { work: Cell::new(work), depth: Cell::new(0) }
    }

    pub fn left(&self) -> usize {
        self.work.get()
    }

    pub fn spend(&self, units: usize) -> Result<(), Error> {
        let left = self.work.get().checked_sub(units);
        self.work.set(left.unwrap_or(0));
        left.map(drop).ok_or_else(|| {
            Cause::Limit.because("The template takes too much work to evaluate. Make its loops smaller, or split it")
        })
    }

    /// Pays for going through so many bytes.
    pub fn read(&self, bytes: usize) -> Result<(), Error> {
        self.spend(bytes / 64)
    }

    /// Pays for the memory of a value that was just made, and refuses one that is too large.
    pub fn admit(&self, value: Value) -> Result<Value, Error> {
        self.spend(value.own_memory() / 32)?;
        if value.size() > MAX_SIZE {
            return Err(Cause::Limit.because("The value would be larger than 4 MB"));
        }
        if value.depth() > MAX_NESTING {
            return Err(Cause::Limit.because(format!("The value would be more than {MAX_NESTING} levels deep")));
        }
        if let Kind::Text(text) = value.kind()
            && value.own_memory() > MAX_TEXT
            && text.encode_utf16().count() > MAX_TEXT
        {
            return Err(text_too_long());
        }
        Ok(value)
    }

    /// Marks all of `value` as secure, which copies it.
    pub fn secure(&self, value: &Value) -> Result<Value, Error> {
        self.spend(if value.depth() > 0 { value.size() / 2 } else { 0 })?;
        Ok(value.secured())
    }

    /// Takes one step, one level deeper.
    pub fn descend<T, E: From<Error>>(&self, step: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.spend(1)?;
        let depth = self.depth.get();
        if depth == MAX_DEPTH {
            let message = format!("Expressions, variables and functions use each other more than {MAX_DEPTH} deep");
            return Err(Cause::Limit.because(message).into());
        }
        self.depth.set(depth + 1);
        let result = super::with_stack(step);
        self.depth.set(depth);
        result
    }
}

/// Refuses a string before it is built. A UTF-16 unit takes at most three bytes.
pub fn check_text_bytes(bytes: usize) -> Result<(), Error> {
    if bytes > 3 * MAX_TEXT { Err(text_too_long()) } else { Ok(()) }
}

fn text_too_long() -> Error {
    Cause::Limit.because(format!("The string would be longer than {MAX_TEXT} characters"))
}
