//! The registry as callers see it, and a subscription's registrations.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::built_in::BuiltIn;
use crate::arm::path::{SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::config::registry::{Kind, Provider, ResourceType};
use crate::gateway::call::Call;
use crate::jobs::lifecycle;
use crate::store::groups::Busy;
use crate::store::subscriptions::SubscriptionRecord;
use crate::store::{Reach, Tx};

pub async fn list(call: &Call) -> Answer {
    let built_in =
        call.gateway.providers.built_in().map(|own| (own.key.to_owned(), render_built_in(own, record_of(call))));
    let declared = call.gateway.config.registry.providers();
    let declared =
        declared.map(|provider| (provider.key.clone(), render(provider, record_of(call), wants_aliases(call))));
    paging::page_of(call, built_in.chain(declared).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    Ok(reply::ok(&describe(call)?))
}

pub async fn resource_types(call: &Call) -> Answer {
    Ok(reply::ok(&json!({ "value": describe(call)?["resourceTypes"] })))
}

/// What the provider's own application may do in the subscription. None has one here.
pub async fn permissions(call: &Call) -> Answer {
    describe(call).map(|_| reply::ok(&json!({ "value": [] })))
}

/// For a path that ends like those of the two above. A type that the provider declares keeps its path.
pub fn is_about_registry(call: &Call) -> bool {
    let (path, provider) = (&call.path, call.gateway.providers.get(namespace_key(call)));
    call.verb == Verb::Read
        && path.subscription().is_some()
        && path.scope_depth() == SUBSCRIPTION_DEPTH
        && provider.is_none_or(|provider| provider.type_of(path).is_none())
}

fn describe(call: &Call) -> Result<Value, ArmError> {
    Ok(match built_in(call) {
        Some(own) => render_built_in(own, record_of(call)),
        None => render(call.gateway.providers.require(namespace_key(call))?, record_of(call), wants_aliases(call)),
    })
}

fn built_in(call: &Call) -> Option<&'static BuiltIn> {
    call.gateway.providers.find_built_in(namespace_key(call))
}

pub async fn register(call: &Call) -> Answer {
    if built_in(call).is_some() {
        return get(call).await;
    }
    change(call, |_, record, provider| {
        record.register(&provider.key);
        Ok(())
    })
    .await
}

pub async fn unregister(call: &Call) -> Answer {
    if let Some(own) = built_in(call) {
        return Err(Code::Conflict.because(format!("The provider '{}' is always registered.", own.namespace)));
    }
    change(call, |tx, record, provider| {
        let scope = subscription_key(record.subscription.id);
        if tx.has_resources_of(&provider.key, &scope)? {
            return Err(Code::CannotUnregisterProviderWithResources.because(format!(
                "The subscription still has resources of the provider '{}'. Delete them first.",
                provider.namespace
            )));
        }
        // A move may be bringing some, which the index does not show here yet.
        let groups = tx.groups(&scope, "", usize::MAX)?;
        let mut moving = groups.iter().filter(|group| matches!(group.busy, Some(Busy::Moving(_))));
        moving.try_for_each(|group| group.permit(Verb::Post))?;
        // Clients wait for "Unregistered", even of a provider that never was registered.
        if !record.registrations.contains_key(&provider.key) {
            record.register(&provider.key);
        }
        record.unregister(&provider.key);
        Ok(())
    })
    .await
}

async fn change(
    call: &Call,
    edit: fn(&mut Tx<'_>, &mut SubscriptionRecord, &Provider) -> Result<(), ArmError>,
) -> Answer {
    let (id, key) = (call.view()?.record.subscription.id, namespace_key(call).to_owned());
    let gateway = Arc::clone(&call.gateway);
    let change = move |tx: &mut Tx<'_>| {
        let (provider, mut record) = (gateway.providers.require(&key)?, tx.live_subscription(id)?);
        record.subscription.permit(Verb::Post)?;
        edit(tx, &mut record, provider)?;
        let reply = reply::ok(&render(provider, Some(&record), false));
        lifecycle::save(tx, &gateway, record).map(|()| reply)
    };
    call.commit(Reach::subscription(id), change).await
}

fn namespace_key(call: &Call) -> &str {
    call.path.namespace_key().unwrap_or_default()
}

fn wants_aliases(call: &Call) -> bool {
    call.query().single("$expand").ok().flatten().is_some_and(|wanted| wanted.to_ascii_lowercase().contains("aliases"))
}

/// Nothing at the level of the tenant.
fn record_of(call: &Call) -> Option<&SubscriptionRecord> {
    call.subscription.as_ref().map(|view| &view.record)
}

fn render_built_in(own: &BuiltIn, record: Option<&SubscriptionRecord>) -> Value {
    let describe =
        |(name, versions): &(&str, &[&str])| json!({ "resourceType": name, "locations": [], "apiVersions": versions });
    let types = own.types.iter().map(describe).collect();
    entry(own.namespace, "RegistrationFree", types, record.map(|record| (record, "Registered")))
}

fn render(provider: &Provider, record: Option<&SubscriptionRecord>, with_aliases: bool) -> Value {
    let describe = |declared: &ResourceType| {
        let capabilities = match (declared.kind, declared.movable) {
            (Kind::Tracked, true) => {
                "CrossResourceGroupResourceMove, CrossSubscriptionResourceMove, SupportsTags, SupportsLocation"
            }
            (Kind::Tracked, false) => "SupportsTags, SupportsLocation",
            (Kind::Extension, _) => "SupportsExtension",
            (Kind::Proxy, _) => "None",
        };
        let mut entry = json!({
            "resourceType": declared.name,
            "locations": provider.display_names(declared),
            "apiVersions": declared.versions.shown(),
            "capabilities": capabilities,
        });
        if let Some(version) = &declared.versions.default {
            entry["defaultApiVersion"] = version.as_str().into();
        }
        if with_aliases {
            let alias = |(name, path): &(String, String)| {
                let paths = [json!({ "path": path, "apiVersions": declared.versions.shown() })];
                json!({ "name": format!("{}/{}/{name}", provider.namespace, declared.name), "paths": paths, "defaultPath": path })
            };
            entry["aliases"] = declared.aliases.iter().map(alias).collect();
        }
        entry
    };
    let standing = record.map(|record| match record.registrations.get(&provider.key) {
        Some(registration) if registration.active => (record, "Registered"),
        Some(_) => (record, "Unregistered"),
        None => (record, "NotRegistered"),
    });
    entry(&provider.namespace, "RegistrationRequired", provider.types.iter().map(describe).collect(), standing)
}

fn entry(namespace: &str, policy: &str, types: Vec<Value>, standing: Option<(&SubscriptionRecord, &str)>) -> Value {
    let scope = standing.map(|(record, _)| subscription_key(record.subscription.id)).unwrap_or_default();
    let mut body = json!({
        "id": format!("{scope}/providers/{namespace}"),
        "namespace": namespace,
        "registrationPolicy": policy,
        "resourceTypes": types,
    });
    if let Some((_, state)) = standing {
        body["registrationState"] = state.into();
    }
    body
}
