//! What a caller can discover: their tenant, its subscriptions, and the locations.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use super::{Answer, paging};
use crate::arm::path::{SUBSCRIPTION_DEPTH, subscription_in, subscription_key};
use crate::arm::reply;
use crate::arm::subscription::{State, Subscription};
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath, Location};
use crate::config::locations::Category;
use crate::gateway::call::Call;
use crate::store::Tx;
use crate::store::directory::Entry;
use crate::store::subscriptions::Source;

pub async fn list(call: &Call) -> Answer {
    let (tenant, inherited) = (call.caller.tenant, beneath_callers_groups(call));
    let sees_all = inherited.is_none();
    let among =
        if sees_all { None } else { Some(Arc::new(naming_caller(call, inherited.clone().unwrap_or_default()).await?)) };
    let fetch = move |tx: &mut Tx<'_>, after: &str, limit| tx.directory(tenant, among.as_deref(), after, limit);
    let show = |Entry { record, tags, grants, .. }: &Entry| {
        let path = ArmPath::from_id(&subscription_key(record.subscription.id)).ok()?;
        let is_member = inherited.as_ref().is_none_or(|ids| ids.contains(&record.subscription.id))
            || call.rights_from(grants.as_ref()).touch(&path, SUBSCRIPTION_DEPTH);
        (is_member && record.source != Source::Retired).then(|| render(&record.subscription, tags).to_string())
    };
    let reply = paging::page(call, fetch, |entry| &entry.id, show).await?;
    let mut page: Value = serde_json::from_slice(reply.body()).map_err(ArmError::internal)?;
    page["count"] = json!({ "type": "Total", "value": page["value"].as_array().map_or(0, Vec::len) });
    Ok(reply::ok(&page))
}

/// The subscriptions that the caller has a role above. `None` stands for all.
fn beneath_callers_groups(call: &Call) -> Option<BTreeSet<Uuid>> {
    let (held, tree) = (call.rights().scopes_within(&call.path, 0), call.tenant.as_ref().map(|view| &view.hierarchy));
    let Some(tree) = tree else { return Some(BTreeSet::new()) };
    if held.iter().any(|scope| scope.is_empty() || *scope == tree.root) {
        return None;
    }
    let groups: BTreeSet<_> = held.iter().filter(|scope| tree.groups.contains_key(*scope)).collect();
    Some(groups.into_iter().flat_map(|group| tree.beneath(group)).filter_map(subscription_in).collect())
}

/// Adds the subscriptions in which the caller may have a role.
async fn naming_caller(call: &Call, mut ids: BTreeSet<Uuid>) -> Result<BTreeSet<Uuid>, ArmError> {
    let names: Vec<_> = call.caller.principals.iter().map(|principal| principal.key.clone()).collect();
    ids.extend(call.gateway.store.read(move |tx| Ok(tx.subscriptions_naming(&names)?)).await?);
    ids.extend(call.rights().scopes_within(&call.path, 0).iter().filter_map(|scope| subscription_in(scope)));
    Ok(ids)
}

pub async fn get(call: &Call) -> Answer {
    let view = call.view()?;
    Ok(reply::ok(&render(&view.record.subscription, &view.tags)))
}

/// A token speaks for one tenant only.
pub async fn tenants(call: &Call) -> Answer {
    let tenant = call.caller.tenant;
    let home = json!({ "id": format!("/tenants/{tenant}"), "tenantId": tenant, "tenantCategory": "Home" });
    Ok(reply::ok(&json!({ "value": [home] })))
}

pub async fn locations(call: &Call) -> Answer {
    let mut names = BTreeMap::<&Location, &str>::new();
    for endpoint in call.gateway.config.registry.providers().flat_map(|provider| &provider.endpoints) {
        // Where providers differ, "West US" is better to show than "westus".
        let name = names.entry(&endpoint.location).or_default();
        if endpoint.display_name.len() > name.len() {
            *name = &endpoint.display_name;
        }
    }
    let subscription = call.view()?.record.subscription.id;
    let id_of = |location: &Location| format!("{}/locations/{location}", subscription_key(subscription));
    let render = |(location, display_name): (&Location, &str)| {
        let region = call.gateway.config.regions.iter().find(|region| region.location == *location);
        let (display_name, facts) =
            (region.map_or(display_name, |own| &own.display_name), region.map(|own| &own.facts));
        let (geography, pair) =
            (facts.and_then(|own| own.geography.as_ref()), facts.and_then(|own| own.paired_region.as_ref()));
        let metadata = match location.is_global() {
            true => json!({ "regionType": "Logical", "regionCategory": Category::Other }),
            false => json!({
                "regionType": "Physical",
                "regionCategory": facts.and_then(|own| own.category).unwrap_or(Category::Recommended),
                "geography": geography,
                "physicalLocation": facts.and_then(|own| own.physical_location.as_ref()),
                "latitude": facts.and_then(|own| own.latitude).map(|degrees| degrees.to_string()),
                "longitude": facts.and_then(|own| own.longitude).map(|degrees| degrees.to_string()),
                "pairedRegion": Vec::from_iter(pair.map(|pair| json!({ "name": pair, "id": id_of(pair) }))),
            }),
        };
        json!({
            "id": id_of(location),
            "subscriptionId": subscription,
            "name": location,
            "type": "Region",
            "displayName": display_name,
            "regionalDisplayName": display_name,
            "metadata": metadata,
        })
    };
    // Clients do not page this list.
    Ok(reply::ok(&json!({ "value": names.into_iter().map(render).collect::<Vec<_>>() })))
}

pub fn state_of(subscription: &Subscription) -> &'static str {
    match subscription.state {
        State::Registered => "Enabled",
        State::Warned => "Warned",
        State::Suspended | State::Unregistered => "Disabled",
        State::Deleted => "Deleted",
    }
}

fn render(subscription: &Subscription, tags: &Tags) -> Value {
    json!({
        "id": subscription_key(subscription.id),
        "subscriptionId": subscription.id,
        "tenantId": subscription.tenant,
        "displayName": subscription.name,
        "state": state_of(subscription),
        "authorizationSource": "RoleBased",
        "managedByTenants": [],
        "subscriptionPolicies": {
            "locationPlacementId": subscription.terms.location_placement_id,
            "quotaId": subscription.terms.quota_id,
            "spendingLimit": "Off",
        },
        "tags": tags,
    })
}
