//! A request's body as rules read it, and as they leave it.

use foldhash::HashSet;
use indexmap::IndexMap;

use crate::arm::ArmError;
use crate::arm::envelope::{Envelope, invalid_content, without_bom};
use crate::arm::name::fold;
use crate::arm::unambiguous::require_unambiguous;
use crate::policy::{Step, Verdict, member};
use crate::template::value::{Members, Value};

/// Unless `is_read_whole`, only its location and its tags matter.
pub fn read(text: &[u8], is_read_whole: bool) -> Result<Value, ArmError> {
    let text = without_bom(text);
    if text.trim_ascii().is_empty() {
        return Ok(Value::object([]));
    }
    require_unambiguous(text, if is_read_whole { usize::MAX } else { 2 })?;
    let body: Value = serde_json::from_slice(text).map_err(invalid_content)?;
    if body.as_object().is_some() { Ok(body) } else { Err(invalid_content("it is not a JSON object")) }
}

/// A denial then does not quote them.
pub fn with_secure_properties(resource: &Value) -> Value {
    member(resource, "properties")
        .map_or_else(|| resource.clone(), |(name, own)| resource.with(name, Some(own.secured())))
}

pub fn has_only_tags(patch: &Value) -> bool {
    patch.as_object().is_some_and(|members| members.keys().all(|name| name.eq_ignore_ascii_case("tags")))
}

/// The resource after a PATCH. Its tags are replaced as a whole, and the rest is merged as RFC 7396 says.
pub fn merged(existing: &Value, patch: &Value) -> Value {
    let tags = member(patch, "tags").filter(|(_, tags)| !tags.is_null());
    let old_name = member(existing, "tags").map(|(name, _)| name).filter(|_| tags.is_some());
    let mut base = existing.as_object().cloned().unwrap_or_default();
    base.retain(|name, _| Some(&**name) != old_name);
    merge(&base.into(), patch)
}

fn merge(existing: &Value, patch: &Value) -> Value {
    let Some(changes) = patch.as_object() else { return patch.clone() };
    let old = existing.as_object().into_iter().flatten();
    let mut members: IndexMap<_, _> = old.map(|(name, value)| (fold(name), (name.clone(), value.clone()))).collect();
    for (name, change) in changes {
        let (_, value) = members.entry(fold(name)).or_insert_with(|| (name.clone(), Value::NULL));
        *value = merge(value, change);
    }
    members.into_values().filter(|(_, value)| !value.is_null()).collect::<Members>().into()
}

/// The caller's text with what the rules have changed. All else keeps its spelling, and a number its digits.
pub fn with_changes(text: &[u8], verdict: &Verdict) -> Result<String, ArmError> {
    // A PATCH that has any tags must have them all.
    let paths: Vec<_> =
        verdict.changed.iter().map(|steps| if steps[0].is_tags() { &steps[..1] } else { &steps[..] }).collect();
    splice(without_bom(text), &paths, &verdict.body)
}

fn splice(text: &[u8], paths: &[&[Step]], changed: &Value) -> Result<String, ArmError> {
    if paths.iter().any(|steps| !matches!(steps.first(), Some(Step::Member(..)))) {
        return Ok(changed.to_json());
    }
    let object = if text.trim_ascii_start().starts_with(b"{") { Envelope::parse(text)? } else { Envelope::default() };
    let mut members: Vec<_> = object.members().map(|(name, raw)| (name.to_owned(), raw.get().to_owned())).collect();
    let mut done = HashSet::default();
    for step in paths.iter().map(|steps| &steps[0]) {
        let Step::Member(name, key) = step else { continue };
        if !done.insert(key) {
            continue;
        }
        let position = members.iter().position(|(own, _)| fold(own) == **key).unwrap_or_else(|| {
            members.push((name.to_string(), String::new()));
            members.len() - 1
        });
        let beneath: Vec<_> = paths.iter().filter(|steps| steps[0] == *step).map(|steps| &steps[1..]).collect();
        let value = member(changed, key).map(|(_, value)| value.clone()).unwrap_or_default();
        members[position].1 = splice(members[position].1.as_bytes(), &beneath, &value)?;
    }
    let members: Vec<_> =
        members.into_iter().map(|(name, value)| format!("{}:{value}", serde_json::Value::from(name))).collect();
    Ok(format!("{{{}}}", members.join(",")))
}
