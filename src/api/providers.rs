//! The registry as callers see it, and a subscription's registrations.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::built_in::{BUILT_IN, BuiltIn};
use crate::arm::name::fold;
use crate::arm::path::subscription_key;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::config::registry::{Kind, Provider, ResourceType};
use crate::gateway::call::Call;
use crate::jobs::lifecycle;
use crate::store::Tx;
use crate::store::groups::Busy;
use crate::store::subscriptions::SubscriptionRecord;

pub async fn list(call: &Call) -> Answer {
    let built_in = BUILT_IN.iter().map(|own| (fold(own.namespace), render_built_in(own, record_of(call))));
    let declared = call.gateway.config.registry.providers();
    let declared = declared.map(|provider| (provider.key.clone(), render(provider, record_of(call))));
    paging::page_of(call, built_in.chain(declared).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    Ok(reply::ok(&match BuiltIn::named(namespace_key(call)) {
        Some(own) => render_built_in(own, record_of(call)),
        None => render(call.gateway.providers.require(namespace_key(call))?, record_of(call)),
    }))
}

pub async fn register(call: &Call) -> Answer {
    if BuiltIn::named(namespace_key(call)).is_some() {
        return get(call).await;
    }
    change(call, |_, record, provider| {
        record.register(&provider.key);
        Ok(())
    })
    .await
}

pub async fn unregister(call: &Call) -> Answer {
    if let Some(own) = BuiltIn::named(namespace_key(call)) {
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
        let reply = reply::ok(&render(provider, Some(&record)));
        lifecycle::save(tx, &gateway, record).map(|()| reply)
    };
    call.gateway.store.write(change).await
}

fn namespace_key(call: &Call) -> &str {
    call.path.namespace_key().unwrap_or_default()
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

fn render(provider: &Provider, record: Option<&SubscriptionRecord>) -> Value {
    let locations: Vec<_> = provider.endpoints.iter().map(|endpoint| &endpoint.display_name).collect();
    let describe = |declared: &ResourceType| {
        let capabilities = match (declared.kind, declared.movable) {
            (Kind::Tracked, true) => {
                "CrossResourceGroupResourceMove, CrossSubscriptionResourceMove, SupportsTags, SupportsLocation"
            }
            (Kind::Tracked, false) => "SupportsTags, SupportsLocation",
            (Kind::Extension, _) => "SupportsExtension",
            (Kind::Proxy, _) => "None",
        };
        json!({
            "resourceType": declared.name,
            "locations": locations,
            "apiVersions": provider.api_versions,
            "capabilities": capabilities,
        })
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
