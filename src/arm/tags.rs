//! Tags. The rules bind what a caller writes, and not what a provider holds.

use std::collections::{BTreeMap, HashMap};

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::envelope::{Envelope, invalid_content};
use super::name::fold;
use super::{ArmError, Code};

const MAX_TAG_NAME: usize = 512;
const MAX_TAG_VALUE: usize = 256;

pub type Tags = BTreeMap<String, String>;

/// As they stand in a body, where a provider may have put any JSON.
pub type Written = Map<String, Value>;

#[derive(Clone, Copy, Debug)]
pub struct TagRules {
    pub max_count: usize,
    pub forbidden: &'static str,
}

/// A number or a boolean counts as its text. Any other value that is not text is left out.
pub fn as_text(written: &Written) -> Tags {
    written.iter().filter_map(|(name, value)| Some((name.clone(), text_of(value)?))).collect()
}

/// Like [`as_text`], for the `tags` of a provider's resource. One that cannot be read takes no other with it.
pub fn readable(tags: &RawValue) -> Tags {
    let members = Envelope::parse(tags.get().as_bytes()).unwrap_or_default();
    let read = |(name, value): (&str, &RawValue)| Some((name.to_owned(), text_of(&value.get().parse().ok()?)?));
    members.members().filter_map(read).collect()
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

impl TagRules {
    /// The tags in a caller's body. Those that are `held` already may be sent back as they are.
    pub fn read(self, body: &Envelope<'_>, held: &Written) -> Result<Option<Tags>, ArmError> {
        let Some(written) = body.get::<Written>("tags")? else { return Ok(None) };
        let is_held = |name: &str, value: &Value| {
            held.get(name)
                .is_some_and(|held| held == value || text_of(held).is_some_and(|text| Some(text) == text_of(value)))
        };
        if let Some((name, _)) = written.iter().find(|(name, value)| !value.is_string() && !is_held(name, value)) {
            return Err(invalid_content(format!("in 'tags', the value of '{name:.64}' is not a string")));
        }
        let tags = as_text(&written);
        self.check(&tags, &as_text(held)).map(|()| Some(tags))
    }

    /// Only what differs from `held` can be at fault.
    pub fn check(self, tags: &Tags, held: &Tags) -> Result<(), ArmError> {
        if tags.len() > self.max_count.max(held.len()) {
            let message = format!("There are {} tags; at most {} are allowed.", tags.len(), self.max_count);
            return Err(Code::InvalidTagCount.because(message));
        }
        let mut seen = HashMap::new();
        for (name, value) in tags {
            if held.get(name) != Some(value) {
                self.check_one(name, value)?;
            }
            if seen.insert(fold(name), name).is_some_and(|twin| !held.contains_key(twin) || !held.contains_key(name)) {
                return Err(invalid_content(format!("the tag '{name}' is given twice; tag names ignore case")));
            }
        }
        Ok(())
    }

    pub fn check_one(self, name: &str, value: &str) -> Result<(), ArmError> {
        if !(1..=MAX_TAG_NAME).contains(&name.encode_utf16().count()) {
            let message = format!("The tag name '{name:.40}' must have 1 to {MAX_TAG_NAME} characters.");
            return Err(Code::InvalidTagNameLength.because(message));
        }
        if name.contains(|c: char| c.is_control() || self.forbidden.contains(c)) {
            let message = format!("The tag name '{name}' contains a control character or one of {}", self.forbidden);
            return Err(Code::InvalidTagNameCharacters.because(message));
        }
        if value.encode_utf16().count() > MAX_TAG_VALUE {
            let message = format!("The value of the tag '{name}' is longer than {MAX_TAG_VALUE} characters.");
            return Err(Code::InvalidTagValueLength.because(message));
        }
        Ok(())
    }
}
