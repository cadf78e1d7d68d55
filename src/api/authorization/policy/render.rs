//! How policy objects are shown.

use serde_json::{Value, json};

use crate::arm::name::digest;
use crate::policy::Kind;
use crate::store::attachment::PolicyObject;
use crate::template;

pub fn stored(kind: Kind, object: &PolicyObject) -> Value {
    let PolicyObject { id, created, updated, .. } = object;
    let written: serde_json::Map<_, _> = serde_json::from_str(object.properties.get()).unwrap_or_default();
    let known = kind.members();
    let spell =
        |name: String| known.iter().find(|own| own.eq_ignore_ascii_case(&name)).map_or(name, |own| (*own).to_owned());
    let given = written.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (spell(name), value));
    let mut properties = Value::Object(given.collect());
    let mut default =
        |name: &str, value: &str| properties[name] = properties.get(name).cloned().unwrap_or(value.into());
    match kind {
        Kind::Definition => default("mode", "Indexed"),
        Kind::Assignment => default("enforcementMode", "Default"),
        Kind::Set | Kind::Exemption => {}
    }
    match kind {
        Kind::Definition | Kind::Set => properties["policyType"] = "Custom".into(),
        Kind::Assignment => properties["scope"] = id.scope_id().into(),
        Kind::Exemption => {}
    }
    let members = properties.get_mut("policyDefinitions").and_then(Value::as_array_mut).into_iter().flatten();
    for (member, position) in members.filter_map(Value::as_object_mut).zip(1..) {
        member.retain(|_, value| !value.is_null());
        if !member.keys().any(|name| name.eq_ignore_ascii_case("policyDefinitionReferenceId")) {
            member.insert("policyDefinitionReferenceId".to_owned(), position.to_string().into());
        }
    }
    let mut system_data = json!({});
    for (prefix, system_prefix, stamp) in [("created", "created", created), ("updated", "lastModified", updated)] {
        properties["metadata"][format!("{prefix}By")] = stamp.by.as_str().into();
        properties["metadata"][format!("{prefix}On")] = stamp.on.rfc3339().into();
        system_data[format!("{system_prefix}By")] = stamp.by.as_str().into();
        system_data[format!("{system_prefix}At")] = stamp.on.rfc3339().into();
    }
    let mut body = json!({ "id": id, "name": id.name(), "type": format!("Microsoft.Authorization/{kind}") });
    object.envelope.iter().for_each(|(name, value)| body[name] = value.clone());
    // Clients wait for the ids of an identity. Nothing acts under it.
    if body
        .pointer("/identity/type")
        .and_then(Value::as_str)
        .is_some_and(|own| own.eq_ignore_ascii_case("SystemAssigned"))
    {
        body["identity"]["principalId"] = json!(digest(&[id.key(), &created.on.rfc3339()]));
    }
    (body["properties"], body["systemData"]) = (properties, system_data);
    body
}

pub fn built_in(name: &str, properties: &template::Value) -> Value {
    let (name, mut properties) = (name.to_ascii_lowercase(), properties.to_serde());
    (properties["policyType"], properties["version"]) = ("BuiltIn".into(), "1.0.0".into());
    json!({
        "id": format!("/providers/Microsoft.Authorization/policyDefinitions/{name}"),
        "name": name,
        "type": "Microsoft.Authorization/policyDefinitions",
        "properties": properties,
    })
}
