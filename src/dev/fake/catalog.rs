//! What a provider tells about itself: its operations, its SKUs, and which names are free.

use std::sync::Arc;

use serde_json::{Value, json};

use super::call::Call;
use super::reply::{self, Answer, Fault};
use super::store::{Data, Store};
use super::{Fake, operation};
use crate::arm::name::{check_resource_name, fold};
use crate::config::fake_behaviour::ActionMethod;
use crate::config::registry::{Kind, Provider, ResourceType};

/// Name, tier and greatest capacity.
const SKUS: [(&str, &str, u32); 3] = [("F0", "Free", 1), ("S1", "Standard", 10), ("P1", "Premium", 100)];

/// The end of an action's name, and its verb for people.
const ACTIONS: [(&str, &str); 4] =
    [("read", "Read"), ("write", "Create or Update"), ("delete", "Delete"), ("restart/action", "Restart")];

pub fn operations(provider: &Provider) -> Answer {
    let namespace = &provider.namespace;
    let describe = |action: &str, verb: &str, resource: &str| {
        json!({
            "name": format!("{namespace}/{action}"),
            "display": {
                "provider": title(namespace),
                "resource": resource,
                "operation": format!("{verb} {resource}"),
                "description": format!("{verb} any {resource}"),
            },
            "origin": "user,system",
        })
    };
    let mut operations = vec![
        describe("register/action", "Register", "Subscription"),
        describe("checkNameAvailability/action", "Check", "Name Availability"),
        describe("operations/read", "Read", "Operations"),
        describe("skus/read", "Read", "SKUs"),
    ];
    for ResourceType { name, fake, .. } in &provider.types {
        operations.extend(ACTIONS.map(|(action, verb)| describe(&format!("{name}/{action}"), verb, &title(name))));
        let posted = fake
            .actions
            .iter()
            .filter(|(path, action)| action.method == ActionMethod::Post && path.segments.len() == 1);
        let posted = posted.map(|(path, _)| &path.text).filter(|own| *own != "restart" && *own != "*");
        operations.extend(posted.map(|own| describe(&format!("{name}/{own}/action"), &title(own), &title(name))));
    }
    reply::ok(&json!({ "value": operations }))
}

/// The SKUs that a new resource can have.
pub fn offered_skus(provider: &Provider) -> Answer {
    let mut skus = Vec::new();
    for declared in provider.types.iter().filter(|declared| declared.kind == Kind::Tracked) {
        skus.extend(SKUS.map(|(name, tier, maximum)| {
            json!({
                "resourceType": declared.name,
                "name": name,
                "tier": tier,
                "capacity": capacity(maximum),
                "locations": declared.locations,
            })
        }));
    }
    reply::ok(&json!({ "value": skus }))
}

/// The SKUs that an existing resource can change to.
pub fn resource_skus(resource: &Value) -> Answer {
    let skus = SKUS.map(|(name, tier, maximum)| {
        let sku = json!({ "name": name, "tier": tier });
        json!({ "resourceType": resource["type"], "sku": sku, "capacity": capacity(maximum) })
    });
    reply::ok(&json!({ "value": skus }))
}

/// Looks for the name in this region and in `other_regions`.
pub fn check_name(fake: &Fake, data: &Data<'_>, call: &Call, other_regions: &[Arc<Store>]) -> Answer {
    let envelope = call.envelope()?;
    let (name, given_type): (String, String) = (envelope.required("name")?, envelope.required("type")?);
    let (prefix, folded_type) = (format!("{}/", fake.provider.key), fold(&given_type));
    let bare_type = folded_type.strip_prefix(&prefix).unwrap_or(&folded_type);
    let types = &fake.provider.types;
    if !types.is_empty() && !types.iter().any(|declared| declared.name.eq_ignore_ascii_case(bare_type)) {
        return Err(Fault::bad_request("InvalidResourceType", format!("This provider has no type '{given_type}'.")));
    }

    let unavailable = |reason: &str, message: &str| {
        reply::ok(&json!({ "nameAvailable": false, "reason": reason, "message": message }))
    };
    if name.is_empty() || name.contains(|c: char| c.is_control() || c == '/' || c == '\\') {
        return unavailable("Invalid", "A name has 1 to 260 characters, and no slashes or control characters.");
    }
    if let Err(error) = check_resource_name(&name) {
        return unavailable("Invalid", &error.message);
    }
    let has_name = |data: &Data<'_>| data.has_name(&format!("{prefix}{bare_type}"), &name);
    let mut is_taken = has_name(data)?;
    for region in other_regions {
        is_taken |= region.transact(|data| operation::finish_due(data).and_then(|()| has_name(data)))?;
    }
    if is_taken {
        return unavailable("AlreadyExists", &format!("The name '{name}' is in use. Choose another."));
    }
    reply::ok(&json!({ "nameAvailable": true }))
}

fn capacity(maximum: u32) -> Value {
    let scale_type = if maximum > 1 { "manual" } else { "none" };
    json!({ "minimum": 1, "maximum": maximum, "default": 1, "scaleType": scale_type })
}

/// `slowWidgets/gears` becomes `Slow Widgets Gears`.
fn title(name: &str) -> String {
    let mut title = String::new();
    for word in name.split(['.', '/']) {
        for (position, letter) in word.char_indices() {
            if position == 0 || letter.is_ascii_uppercase() {
                title.push(' ');
            }
            title.push(if position == 0 { letter.to_ascii_uppercase() } else { letter });
        }
    }
    title.trim_start().to_owned()
}
