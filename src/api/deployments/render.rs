//! A deployment as callers see it.

use std::time::Duration;

use indexmap::{IndexMap, IndexSet};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use super::tree::Tree;
use super::{TYPE, links};
use crate::arm::clock::Timestamp;
use crate::arm::location::location_key;
use crate::arm::{ArmError, ArmPath};
use crate::store::deployments::Deployment;
use crate::template::secrets::redacted;
use crate::template::{Action, Plan};

/// In a deployment's details, if what it shows of its template and its parameters is not all. Callers do not see it.
pub const HAS_SECURE_VALUES: &str = "hasSecureValues";
/// A loop that depends on another loop can have hundreds of thousands of dependencies.
const MAX_DEPENDENCIES_SHOWN: usize = 4_000;

/// `parts` are JSON objects of further properties. A property is left out if it is larger than `max_property`.
pub fn deployment(record: &Deployment, parts: &[&str], max_property: usize) -> Result<String, ArmError> {
    #[derive(serde::Serialize)]
    struct Shown<'a> {
        id: &'a ArmPath,
        name: &'a str,
        r#type: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        location: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        tags: Option<&'a RawValue>,
        properties: IndexMap<&'a str, &'a RawValue>,
    }
    let ended = record.ended.unwrap_or_else(Timestamp::now);
    let own = json!({
        "provisioningState": record.state,
        "mode": record.mode,
        "correlationId": record.correlation_id,
        "timestamp": record.ended.unwrap_or(record.started).rfc3339(),
        "duration": duration(ended.since(record.started)),
    });
    let own = to_raw_value(&own).map_err(ArmError::internal)?;
    let mut properties = IndexMap::<&str, &RawValue>::new();
    for part in [own.get()].iter().chain(parts) {
        properties.extend(serde_json::from_str::<IndexMap<&str, &RawValue>>(part).map_err(ArmError::internal)?);
    }
    properties.retain(|name, value| *name != HAS_SECURE_VALUES && value.get().len() <= max_property);
    let (id, location) = (&*record.id, record.location.as_ref().map(|location| location.as_str()));
    let shown =
        Shown { id, name: id.name(), r#type: TYPE, location, tags: properties.shift_remove("tags"), properties };
    serde_json::to_string(&shown).map_err(ArmError::internal)
}

/// In ISO 8601.
pub fn duration(span: Duration) -> String {
    format!("PT{}.{:03}S", span.as_secs(), span.subsec_millis())
}

/// The properties that are known at the start, and the tags.
pub fn details(tree: &Tree) -> Value {
    let plan = tree.plan();
    let mut details = json!({
        "templateHash": plan.document().hash(),
        "providers": providers(plan),
        "dependencies": dependencies(plan),
    });
    let parameters = plan.shown_parameters();
    if parameters.parts().next().is_some() {
        details["parameters"] = parameters.to_serde();
    }
    if let Some(link) = &tree.deployments[0].planned.link {
        details["templateLink"] =
            json!({ "uri": links::shown(link), "contentVersion": plan.document().shown.get("contentVersion") });
    }
    if let Some(tags) = &tree.request.tags {
        details["tags"] = tags.to_serde();
    }
    details
}

pub fn target(id: &ArmPath) -> Value {
    let resource_type =
        if id.section().is_some() { id.resource_type() } else { "Microsoft.Resources/resourceGroups".to_owned() };
    json!({ "id": id, "resourceType": resource_type, "resourceName": id.qualified_name() })
}

fn providers(plan: &Plan) -> Vec<Value> {
    let mut namespaces = IndexMap::<String, (&str, IndexMap<String, (&str, IndexSet<_>)>)>::new();
    for resource in plan.resources().iter().filter(|resource| resource.action == Action::Deploy) {
        let (namespace, name) = resource.resource_type.split_once('/').unwrap_or_default();
        let (_, types) = namespaces.entry(namespace.to_lowercase()).or_insert_with(|| (namespace, IndexMap::new()));
        let (_, locations) = types.entry(name.to_lowercase()).or_insert_with(|| (name, IndexSet::new()));
        let location = resource.envelope.get("location").map(redacted);
        locations.insert(location.and_then(|location| location.as_text().map(location_key)));
    }
    let describe = |(name, locations): &(&str, IndexSet<_>)| json!({ "resourceType": name, "locations": locations });
    let describe = |(namespace, types): &(&str, IndexMap<_, _>)| json!({ "namespace": namespace, "resourceTypes": types.values().map(describe).collect::<Vec<_>>() });
    namespaces.values().map(describe).collect()
}

fn dependencies(plan: &Plan) -> Vec<Value> {
    let (resources, mut room) = (plan.resources(), MAX_DEPENDENCIES_SHOWN);
    let mut all = Vec::new();
    for resource in resources {
        let Some(id) = resource.path.as_ref().filter(|_| resource.action != Action::Skip && room > 0) else { continue };
        // One that is skipped stands for those that it depends on.
        let (mut awaited, mut next): (IndexSet<usize>, _) = (resource.depends_on.iter().copied().collect(), 0);
        while let Some(earlier) = awaited.get_index(next).map(|&position| &resources[position]) {
            awaited.extend(earlier.depends_on.iter().filter(|_| earlier.action == Action::Skip));
            next += 1;
        }
        let sent =
            awaited.iter().map(|&position| &resources[position]).filter(|earlier| earlier.action != Action::Skip);
        let shown: Vec<_> = sent.filter_map(|earlier| earlier.path.as_ref()).take(room).map(target).collect();
        room = room.saturating_sub(awaited.len());
        if !shown.is_empty() {
            let mut entry = target(id);
            entry["dependsOn"] = shown.into();
            all.push(entry);
        }
    }
    all
}
