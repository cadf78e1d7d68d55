//! Keeping secure values out of everything that is shown or stored in the clear.

use std::collections::BTreeSet;
use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::error::{Cause, Error};
use super::syntax::is_expression;
use super::types::Types;
use super::value::{Kind, Value, same_name};

pub const HIDDEN: &str = "*****";
/// A shorter secret is hidden only where it stands as a word, or no message could be read.
const SHORT: usize = 4;

/// The texts of secure values, to be found again in what a provider says.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Secrets(BTreeSet<String>);

impl Secrets {
    pub fn add(&mut self, value: &Value) {
        match value.kind() {
            _ if !value.holds_secure() => {}
            Kind::Text(text) if !text.is_empty() => {
                // A provider may quote the JSON that it was sent.
                let json = value.to_json();
                self.0.extend([text.to_string(), json[1..json.len() - 1].to_owned()]);
            }
            Kind::Int(_) | Kind::Float(_) => self.0.extend([value.to_json()]),
            _ => value.parts().for_each(|part| self.add(part)),
        }
    }

    pub fn add_all(&mut self, more: &Self) {
        self.0.extend(more.0.iter().cloned());
    }

    /// Those that the secure parts of `value` were put together from. A provider may quote just one of them.
    pub fn within(&self, value: &Value) -> Self {
        let mut wholes = Self::default();
        wholes.add(value);
        let ends = wholes.0.iter().flat_map(|whole| whole.char_indices().map(|(start, _)| &whole[start..]));
        let found: BTreeSet<&str> = ends.filter_map(|end| Some(&end[..self.longest_at(end)?])).collect();
        Self(found.into_iter().map(str::to_owned).collect())
    }

    /// The length of the longest secret that `text` starts with.
    fn longest_at(&self, mut text: &str) -> Option<usize> {
        loop {
            let nearest = self.0.range::<str, _>((Bound::Unbounded, Bound::Included(text))).next_back()?;
            match nearest.char_indices().zip(text.chars()).find(|((_, own), other)| own != other) {
                Some(((shared, _), _)) => text = &text[..shared],
                None => return Some(nearest.len()),
            }
        }
    }

    pub fn scrub_text(&self, text: &str) -> String {
        if self.0.is_empty() {
            return text.to_owned();
        }
        let (mut scrubbed, mut hidden_to) = (String::new(), 0);
        for (start, letter) in text.char_indices() {
            let is_word = |length: usize| {
                !text[..start].ends_with(char::is_alphanumeric)
                    && !text[start + length..].starts_with(char::is_alphanumeric)
            };
            match self.longest_at(&text[start..]).filter(|&length| length >= SHORT || is_word(length)) {
                Some(length) => {
                    scrubbed.push_str(if start >= hidden_to { HIDDEN } else { "" });
                    hidden_to = hidden_to.max(start + length);
                }
                None if start >= hidden_to => scrubbed.push(letter),
                None => {}
            }
        }
        scrubbed
    }

    /// Hides what is marked as secure, and the secrets in all other text.
    pub fn scrub(&self, value: &Value) -> Value {
        match value.kind() {
            _ if value.is_secure() => HIDDEN.into(),
            _ if self.0.is_empty() && !value.holds_secure() => value.clone(),
            Kind::Text(text) => self.scrub_text(text).into(),
            Kind::Int(_) | Kind::Float(_) if value.size() >= SHORT && self.0.contains(&value.to_json()) => {
                HIDDEN.into()
            }
            _ => value.map_parts(|part| self.scrub(part)),
        }
    }

    /// An id is in every log and list. A name that was only computed from a secret, such as its hash, may be in one.
    pub(super) fn keep_out_of_id(&self, part: &Value) -> Result<(), Error> {
        match part.as_text().filter(|_| part.is_secure()) {
            Some(text) if self.scrub_text(text) != text => {
                Err(Cause::Template
                    .because("A secure string cannot be part of a resource's id, which is shown and logged"))
            }
            _ => Ok(()),
        }
    }
}

/// `value` with what is marked as secure hidden.
pub fn redacted(value: &Value) -> Value {
    Secrets::default().scrub(value)
}

/// Whether deploying it could involve a secure value: it has a secure type, a list function or a link.
pub fn may_involve_secrets(template: &Value) -> bool {
    match template.kind() {
        Kind::Text(text) if is_expression(text) => {
            let mut calls =
                text.split('(').rev().skip(1).map(|before| before.trim_end().rsplit(|c: char| !c.is_alphanumeric()));
            calls.any(|mut words| {
                words.next().and_then(|name| name.get(..4)).is_some_and(|start| same_name(start, "list"))
            })
        }
        Kind::Text(text) => same_name(text, "securestring") || same_name(text, "secureobject"),
        _ => template.get("templateLink").is_some() || template.parts().any(may_involve_secrets),
    }
}

/// A template without the secure values that are written in it: defaults, allowed values, and what it passes to the
/// secure parameters of nested templates.
pub fn template_without(template: &Value) -> Value {
    fn strip(template: &Value) -> Value {
        let mut stripped = template.clone();
        for name in secure_parameters(template) {
            stripped = change(&stripped, &["parameters", name], &|declared| {
                let default = declared.get("defaultValue").filter(|default| !holds_literal(default)).cloned();
                declared.with("allowedValues", None).with("defaultValue", default)
            });
        }
        in_resources(&stripped)
    }
    fn in_resources(holder: &Value) -> Value {
        change(holder, &["resources"], &|resources| resources.map_parts(|resource| in_resources(&in_nested(resource))))
    }
    fn in_nested(resource: &Value) -> Value {
        let Some(inner) = resource.get("properties").and_then(|properties| properties.get("template")) else {
            return resource.clone();
        };
        let hide =
            |value: &Value| if value.as_text().is_some_and(is_expression) { value.clone() } else { HIDDEN.into() };
        let passed = secure_parameters(inner).fold(resource.clone(), |resource, name| {
            change(&resource, &["properties", "parameters", name, "value"], &|value| match holds_literal(value) {
                true if value.depth() > 0 => value.map_parts(hide),
                true => hide(value),
                false => value.clone(),
            })
        });
        change(&passed, &["properties", "template"], &strip)
    }
    redacted(&strip(template))
}

fn secure_parameters(template: &Value) -> impl Iterator<Item = &str> {
    static NONE: Value = Value::NULL;
    let types = Types(template.get("definitions").unwrap_or(&NONE));
    let parameters = template.get("parameters").and_then(Value::as_object).into_iter().flatten().take(256);
    parameters.filter(move |(_, declared)| types.may_hold_secure(declared)).map(|(name, _)| &**name)
}

/// Whether a secret could be written in it. `""` and `"[newGuid()]"` hold none.
fn holds_literal(value: &Value) -> bool {
    match value.kind() {
        Kind::Text(text) if is_expression(text) => text.contains('\''),
        Kind::Text(text) => !text.is_empty(),
        Kind::Int(_) | Kind::Float(_) => true,
        _ => value.parts().any(holds_literal),
    }
}

/// `whole` with `edit` applied to its member at `path`, if it has one.
fn change(whole: &Value, path: &[&str], edit: &dyn Fn(&Value) -> Value) -> Value {
    let Some((name, rest)) = path.split_first() else { return edit(whole) };
    whole.get(name).map_or_else(|| whole.clone(), |part| whole.with(name, Some(change(part, rest, edit))))
}

/// For `#[serde(with)]`: a value, and the positions of its secure parts in the order in which they are written.
pub mod marked {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Value;

    pub fn serialize<S: Serializer>(value: &Value, serializer: S) -> Result<S::Ok, S::Error> {
        fn collect(value: &Value, next: &mut usize, marks: &mut Vec<usize>) {
            marks.extend(value.is_secure().then_some(*next));
            *next += 1;
            value.parts().for_each(|part| collect(part, next, marks));
        }
        let mut marks = Vec::new();
        collect(value, &mut 0, &mut marks);
        (value, marks).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
        fn mark(value: &Value, next: &mut usize, marks: &[usize]) -> Value {
            let is_secure = marks.binary_search(next).is_ok();
            *next += 1;
            value.map_parts(|part| mark(part, next, marks)).marked_if(is_secure)
        }
        let (value, marks) = <(Value, Vec<usize>)>::deserialize(deserializer)?;
        Ok(if marks.is_empty() { value } else { mark(&value, &mut 0, &marks) })
    }
}
