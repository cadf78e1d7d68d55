//! Reading a query string without changing it. Names match in any case and any encoding.

use std::borrow::Cow;

use super::{ArmError, Code};

pub const SKIP_TOKEN: &str = "$skipToken";

#[derive(Clone, Copy, Debug)]
pub struct Query<'a>(pub &'a str);

impl<'a> Query<'a> {
    pub fn pairs(self) -> form_urlencoded::Parse<'a> {
        form_urlencoded::parse(self.0.as_bytes())
    }

    /// The value of a parameter. An empty one is absent, and repeats must agree.
    pub fn single(self, name: &str) -> Result<Option<Cow<'a, str>>, ArmError> {
        let mut values = self.pairs().filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
        let first = values.next();
        if values.any(|value| Some(&value) != first.as_ref()) {
            let message = format!("The query parameter '{name}' is given more than once, with different values.");
            return Err(Code::InvalidQueryParameter.because(message));
        }
        Ok(first.filter(|value| !value.is_empty()))
    }

    /// `$top`: the most items that the caller wants on a page.
    pub fn top(self) -> Result<Option<usize>, ArmError> {
        let Some(text) = self.single("$top")? else { return Ok(None) };
        match text.parse() {
            Ok(top @ 1..) => Ok(Some(top)),
            _ => Err(Code::InvalidQueryParameter.because(format!("$top must be a positive integer, not '{text}'."))),
        }
    }

    /// The query, byte for byte, less one parameter.
    pub fn without(self, name: &str) -> String {
        let is_named = |pair: &str| Query(pair).pairs().any(|(key, _)| key.eq_ignore_ascii_case(name));
        let kept: Vec<_> = self.0.split('&').filter(|pair| !pair.is_empty() && !is_named(pair)).collect();
        kept.join("&")
    }

    /// What every page of one list has in common. `$top` only sizes a page, and may change.
    pub fn list_binding(self) -> String {
        Query(&Query(&self.without(SKIP_TOKEN)).without("$top")).canonical()
    }

    /// A form that is the same however a client reorders or re-encodes the query, or swaps its
    /// `api-version`.
    pub fn canonical(self) -> String {
        let pairs = self.pairs().map(|(key, value)| (key.to_ascii_lowercase(), value));
        let mut pairs: Vec<_> = pairs.filter(|(key, value)| key != "api-version" && !value.is_empty()).collect();
        pairs.sort();
        pairs.dedup();
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    }
}
