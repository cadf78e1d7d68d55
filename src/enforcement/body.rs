//! A request's body as rules read it, and as they leave it.

use std::sync::Arc;

use foldhash::HashSet;
use indexmap::IndexMap;
use uuid::Uuid;

use crate::arm::envelope::{Envelope, invalid_content, without_bom};
use crate::arm::name::fold;
use crate::arm::unambiguous::require_unambiguous;
use crate::arm::{ArmError, ArmPath, role};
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

/// Marks its properties as secure, so that a denial does not quote them.
pub fn with_secure_properties(resource: &Value) -> Value {
    member(resource, "properties")
        .map_or_else(|| resource.clone(), |(name, own)| resource.with(name, Some(own.secured())))
}

pub fn has_null_tags(patch: &Value) -> bool {
    patch.as_object().into_iter().flatten().any(|(name, value)| fold(name) == "tags" && value.is_null())
}

pub fn has_only_tags(patch: &Value) -> bool {
    patch.as_object().is_some_and(|members| members.keys().all(|name| name.eq_ignore_ascii_case("tags")))
}

/// The resource after a PATCH. Its location stays, its tags are replaced as a whole unless they are null, and the rest
/// is merged as RFC 7396 says.
pub fn merged(existing: &Value, patch: &Value) -> Value {
    let (mut base, mut changes) = [existing, patch].map(|own| own.as_object().cloned().unwrap_or_default()).into();
    let is_located = member(existing, "location").is_some();
    changes.retain(|name, value| match fold(name).as_str() {
        "location" => !is_located,
        "tags" => !value.is_null(),
        _ => true,
    });
    if changes.keys().any(|name| fold(name) == "tags") {
        base.retain(|name, _| fold(name) != "tags");
    }
    merge(&base.into(), &changes.into())
}

fn merge(existing: &Value, patch: &Value) -> Value {
    let Some(changes) = patch.as_object() else { return patch.clone() };
    let mut members = by_folded_name(existing);
    for (name, change) in changes {
        let (_, value) = members.entry(fold(name)).or_insert_with(|| (name.clone(), Value::NULL));
        *value = merge(value, change);
    }
    members.into_values().filter(|(_, value)| !value.is_null()).collect::<Members>().into()
}

/// A provider that minds letter case would keep the old value, which the rules took for replaced.
pub fn require_same_spelling(existing: &Value, patch: &Value) -> Result<(), ArmError> {
    // The resource's own tags are replaced as a whole.
    require_same_names(existing, patch, Some("tags"))
}

fn require_same_names(existing: &Value, patch: &Value, not_within: Option<&str>) -> Result<(), ArmError> {
    let members = by_folded_name(existing);
    for (name, change) in patch.as_object().into_iter().flatten() {
        match members.get(&fold(name)) {
            Some((own, _)) if own != name => {
                return Err(invalid_content(format!(
                    "under a policy, '{name:.80}' must be spelt as the resource spells it"
                )));
            }
            Some((_, value)) if Some(&**name) != not_within => require_same_names(value, change, None)?,
            _ => {}
        }
    }
    Ok(())
}

fn by_folded_name(object: &Value) -> IndexMap<String, (Arc<str>, Value)> {
    object.as_object().into_iter().flatten().map(|(name, value)| (fold(name), (name.clone(), value.clone()))).collect()
}

/// The body of a role assignment with its principal and its role as they will be stored, however they are written.
pub fn as_assigned(id: &ArmPath, body: &Value) -> Value {
    let Some((name, properties)) = member(body, "properties") else { return body.clone() };
    let stored = |(name, value): (&Arc<str>, &Value)| {
        let text = match fold(name).as_str() {
            "principalid" => value.as_text().map(|principal| principal.trim().to_owned()),
            "roledefinitionid" => value.as_text().and_then(role::guid_in).map(|own| role_definition_id(id, own)),
            _ => None,
        };
        (name.clone(), text.map_or_else(|| value.clone(), |text| text.as_str().into()))
    };
    body.with(name, Some(properties.as_object().into_iter().flatten().map(stored).collect::<Members>().into()))
}

pub fn role_definition_id(assignment: &ArmPath, role: Uuid) -> String {
    role::definition_id(assignment.owner_key(), role)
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
    Ok(object_of(members.iter().map(|(name, value)| (name.as_str(), value.as_str()))))
}

/// One provider would ignore them, as the rules do, and another would remove all tags.
pub fn without_null_tags(patch: &str) -> Result<String, ArmError> {
    let patch = Envelope::parse(patch.as_bytes())?;
    let members = patch.members().map(|(name, value)| (name, value.get()));
    Ok(object_of(members.filter(|(name, value)| fold(name) != "tags" || *value != "null")))
}

/// Each value is JSON already.
fn object_of<'a>(members: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let members: Vec<_> = members.map(|(name, value)| format!("{}:{value}", serde_json::Value::from(name))).collect();
    format!("{{{}}}", members.join(","))
}
