//! The JSON form of a resource, and how PUT and PATCH bodies change it.

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::call::Call;
use super::reply::Fault;
use crate::arm::envelope::{invalid_content, without_bom};
use crate::arm::tags::Tags;
use crate::arm::{ArmPath, Location};
use crate::config::registry::Kind;

const STATE: &str = "provisioningState";
const READ_ONLY: [&str; 5] = ["id", "name", "type", "etag", "systemData"];
const WRITABLE: [&str; 7] = ["location", "tags", "kind", "sku", "plan", "identity", "properties"];

type Members = Map<String, Value>;

/// The resource that a PUT leaves. With no `kind`, the body decides whether it has a location.
pub fn replaced(call: &Call, type_name: &str, kind: Option<Kind>, existing: Option<&Value>) -> Result<Value, Fault> {
    let mut members = written(call, kind, existing)?;
    if let Some(location) = existing.and_then(|existing| existing.get("location")) {
        members.entry("location").or_insert_with(|| location.clone());
    }
    if kind == Some(Kind::Tracked) {
        call.envelope()?.location()?.ok_or_else(Location::missing)?;
        members.entry("tags").or_insert_with(|| json!({}));
    }
    let mut document = json!({ "id": call.path.id(), "name": call.path.name(), "type": type_name });
    members.into_iter().for_each(|(name, value)| document[name] = value);
    document["systemData"] = existing.map(|existing| existing["systemData"].clone()).unwrap_or_default();
    Ok(in_state(revised(document, &call.path, call), "Succeeded"))
}

/// The resource that a PATCH leaves: tags are replaced, and the rest is merged.
pub fn patched(call: &Call, kind: Option<Kind>, existing: &Value) -> Result<Value, Fault> {
    let mut document = existing.clone();
    for (name, value) in written(call, kind, Some(existing))? {
        match name.as_str() {
            "location" => {}
            "tags" => document[name] = value,
            _ => merge(&mut document[name], value),
        }
    }
    Ok(in_state(revised(document, &call.path, call), "Succeeded"))
}

/// The next version of a document, spelt as `path` is.
pub fn revised(mut document: Value, path: &ArmPath, call: &Call) -> Value {
    document["id"] = path.id().into();
    document["name"] = path.name().into();
    document["etag"] = format!("\"{}\"", Uuid::new_v4()).into();
    let kept = document.as_object_mut().and_then(|members| members.shift_remove("systemData"));
    let mut system_data = kept.as_ref().and_then(Value::as_object).cloned().unwrap_or_default();
    for (name, value) in call.system_data().unwrap_or_default() {
        if value.is_string() && !(name.starts_with("created") && system_data.contains_key(&name)) {
            system_data.insert(name, value);
        }
    }
    if !system_data.is_empty() {
        document["systemData"] = system_data.into();
    }
    document
}

pub fn in_state(mut document: Value, state: &str) -> Value {
    merge(&mut document, json!({ "properties": { STATE: state } }));
    document
}

/// The members of the body that a caller may set, checked against the resource as it is.
fn written(call: &Call, kind: Option<Kind>, existing: Option<&Value>) -> Result<Members, Fault> {
    let envelope = call.envelope()?;
    let has_location = matches!(kind, None | Some(Kind::Tracked));
    envelope.get::<Tags>("tags")?;
    ["properties", "sku", "plan"].into_iter().try_for_each(|name| envelope.object(name).map(drop))?;
    if let Some(existing) = existing {
        check_state(envelope.object("properties")?.get(STATE)?, existing)?;
        if has_location {
            check_location(envelope.location()?, existing)?;
        }
    }

    let body: Members = serde_json::from_slice(without_bom(&call.body)).map_err(invalid_content)?;
    let mut members = Members::new();
    for (name, mut value) in body {
        let known = READ_ONLY.iter().chain(&WRITABLE).find(|known| known.eq_ignore_ascii_case(&name));
        let name = known.map_or(name.as_str(), |known| known);
        if let Some(properties) = value.as_object_mut().filter(|_| name == "properties") {
            properties.retain(|property, _| !property.eq_ignore_ascii_case(STATE));
        }
        if !value.is_null() && !READ_ONLY.contains(&name) && (has_location || !matches!(name, "location" | "tags")) {
            members.insert(name.to_owned(), value);
        }
    }
    Ok(members)
}

fn check_state(given: Option<String>, existing: &Value) -> Result<(), Fault> {
    let current = existing["properties"][STATE].as_str().unwrap_or_default();
    if given.is_some_and(|given| !given.eq_ignore_ascii_case(current)) {
        let message = format!("The provisioningState is read-only: leave it out, or send it as '{current}'.");
        return Err(Fault::bad_request("InvalidProvisioningState", message));
    }
    Ok(())
}

fn check_location(given: Option<Location>, existing: &Value) -> Result<(), Fault> {
    let current = existing["location"].as_str().and_then(|text| Location::parse(text).ok());
    match (given, current) {
        (Some(given), Some(current)) if given != current => {
            let message = format!("The resource is in '{current}', and its location cannot change to '{given}'.");
            Err(Fault::bad_request("InvalidResourceLocation", message))
        }
        _ => Ok(()),
    }
}

/// Names match in any case, as they do for Azure's providers.
pub fn member<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    object.as_object()?.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Nothing for a null, either.
pub fn take_property(document: &mut Value, name: &str) -> Option<Value> {
    let properties = document.get_mut("properties")?.as_object_mut()?;
    let own = properties.keys().find(|own| own.eq_ignore_ascii_case(name))?.clone();
    properties.shift_remove(&own).filter(|value| !value.is_null())
}

/// Adds what `target` lacks, at any depth.
pub fn fill(target: &mut Value, defaults: Value) {
    match (target, defaults) {
        (target @ Value::Null, default) => merge(target, default),
        (Value::Object(members), Value::Object(defaults)) => {
            for (name, default) in defaults.into_iter().filter(|(_, default)| !default.is_null()) {
                let own = members.keys().find(|own| own.eq_ignore_ascii_case(&name)).cloned().unwrap_or(name);
                fill(members.entry(own).or_insert(Value::Null), default);
            }
        }
        _ => {}
    }
}

/// JSON merge patch (RFC 7396): objects merge, null removes, and anything else replaces.
pub fn merge(target: &mut Value, patch: Value) {
    let Value::Object(changes) = patch else {
        *target = patch;
        return;
    };
    let mut members = match target.take() {
        Value::Object(members) => members,
        _ => Members::new(),
    };
    for (name, change) in changes {
        if change.is_null() {
            members.shift_remove(&name);
        } else {
            merge(members.entry(name).or_insert(Value::Null), change);
        }
    }
    *target = members.into();
}
