//! The actions that a role can grant, by namespace and type.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::Method;
use indexmap::IndexMap;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::api::{Answer, paging, routes};
use crate::arm::built_in::BuiltIn;
use crate::arm::envelope::{NEXT_LINKS, without_bom};
use crate::arm::name::fold;
use crate::arm::path::subscription_key;
use crate::arm::{ArmPath, Code, reply, version};
use crate::config::registry::Provider;
use crate::gateway::as_caller::AsCaller;
use crate::gateway::call::Call;

/// For all providers together. One that is slower is described from the registry.
const PATIENCE: Duration = Duration::from_secs(10);
const SIDE_BY_SIDE: usize = 16;
const MAX_PAGES: usize = 20;
const MAX_BYTES: usize = 3 << 20;

pub async fn list(call: &Call) -> Answer {
    let providers: Vec<_> = call.gateway.config.registry.providers().map(|own| of_provider(call, own)).collect();
    let mut all: Vec<_> = stream::iter(providers).buffered(SIDE_BY_SIDE).collect().await;
    all.extend(call.gateway.providers.built_in().map(of_built_in));
    paging::page_of(call, all.into_iter().map(|entry| (fold(&entry["name"].to_string()), entry)).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    let (providers, key) = (&call.gateway.providers, call.path.folded(3));
    match (providers.find_built_in(key), providers.get(key)) {
        (Some(own), _) => Ok(reply::ok(&of_built_in(own))),
        (_, Some(provider)) => Ok(reply::ok(&of_provider(call, provider).await)),
        _ => Err(Code::ProviderNotFound.because(format!("The provider '{}' is not known.", call.path.name()))),
    }
}

fn of_built_in(own: &BuiltIn) -> Value {
    let subscription = subscription_key(Uuid::nil());
    let action = |route: &crate::api::Route| {
        let path = route.pattern.replace("{scope}", "").replace("{container}", &subscription);
        Some(
            route
                .verb
                .action_on(&ArmPath::from_id(&path.replace("/subscriptions/{subscription}", &subscription)).ok()?),
        )
    };
    render(own.namespace, routes::ALL.iter().filter_map(action).map(|name| json!({ "name": name })))
}

async fn of_provider(call: &Call, provider: &Provider) -> Value {
    let namespace = &provider.namespace;
    let listed = tokio::time::timeout_at(call.started + PATIENCE, ask(call, provider)).await.ok().flatten();
    let types = provider.types.iter().map(|declared| &declared.name);
    let of_types = types.flat_map(|name| ["read", "write", "delete"].map(|verb| format!("{name}/{verb}")));
    // The gateway judges these whatever the provider says.
    let known = ["register/action", "unregister/action"].map(str::to_owned).into_iter().chain(of_types);
    let known = known.map(|name| json!({ "name": format!("{namespace}/{name}") }));
    render(namespace, listed.into_iter().flatten().chain(known))
}

/// The provider's own list, read as the caller.
async fn ask(call: &Call, provider: &Provider) -> Option<Vec<Value>> {
    let path = ArmPath::from_id(&format!("/providers/{}/operations", provider.namespace)).ok()?;
    let (caller, mut all, mut bytes) = (AsCaller::of(call, false), Vec::new(), 0);
    let mut query = version::query(provider.versions_at(&path).preferred().unwrap_or(version::ANY));
    for _ in 0..MAX_PAGES {
        let reply = call.gateway.call(caller.call(Method::GET, &path, query)).await.outcome.ok()?;
        let body = call.gateway.readable_body(&reply);
        bytes += body.len();
        let page =
            (reply.status().is_success() && bytes <= MAX_BYTES).then(|| serde_json::from_slice(without_bom(&body)));
        let mut page: Value = page?.ok()?;
        all.append(page.get_mut("value")?.as_array_mut()?);
        match NEXT_LINKS.iter().find_map(|name| page[name].as_str()?.split_once('?')) {
            Some((_, next)) => query = next.to_owned(),
            None => break,
        }
    }
    Some(all)
}

/// `operations` are as a provider lists them. The first of each name counts.
fn render(namespace: &str, operations: impl Iterator<Item = Value>) -> Value {
    let mut types = IndexMap::<String, (Value, IndexMap<String, Value>)>::new();
    for operation in operations {
        let (name, display) = (operation["name"].as_str().unwrap_or_default(), &operation["display"]);
        let Some((_, rest)) = name.split_once('/').filter(|(own, _)| own.eq_ignore_ascii_case(namespace)) else {
            continue;
        };
        // An action has a name of its own after its type.
        let words = if fold(rest).ends_with("/action") { 2 } else { 1 };
        let resource_type = rest.rsplitn(words + 1, '/').nth(words).unwrap_or_default();
        let text = |value: &Value, otherwise: &str| value.as_str().unwrap_or(otherwise).to_owned();
        let entry = json!({ "name": resource_type, "displayName": text(&display["resource"], resource_type) });
        let (_, own) = types.entry(fold(resource_type)).or_insert_with(|| (entry, IndexMap::new()));
        own.entry(fold(name)).or_insert_with(|| {
            json!({
                "name": name,
                "displayName": text(&display["operation"], name),
                "description": text(&display["description"], ""),
                "origin": operation["origin"].as_str(),
                "isDataAction": operation["isDataAction"] == true,
            })
        });
    }
    let own = types.shift_remove("").map(|(_, own)| own).unwrap_or_default();
    let with_operations = |(mut entry, own): (Value, IndexMap<String, Value>)| {
        entry["operations"] = own.into_values().collect();
        entry
    };
    json!({
        "id": format!("/providers/Microsoft.Authorization/providerOperations/{namespace}"),
        "name": namespace,
        "type": "Microsoft.Authorization/providerOperations",
        "displayName": namespace,
        "operations": own.into_values().collect::<Vec<_>>(),
        "resourceTypes": types.into_values().map(with_operations).collect::<Vec<_>>(),
    })
}
