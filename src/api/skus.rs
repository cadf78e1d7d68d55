//! The SKUs that a subscription can choose for a new resource, served from the registry.

use serde_json::json;

use super::criteria::{Criteria, Item, Property};
use super::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::arm::tags::Tags;
use crate::arm::{Location, version};
use crate::gateway::call::Call;

/// Whether a call that ends in `{namespace}/skus` is for the registry, and not for the provider.
pub fn are_declared_for(call: &Call) -> bool {
    let path = &call.path;
    let provider = path.namespace_key().and_then(|key| call.gateway.providers.get(key));
    call.verb == Verb::Read
        && path.subscription().is_some()
        && path.section().is_some_and(|section| section.start == SUBSCRIPTION_DEPTH)
        && provider.is_some_and(|provider| provider.types.iter().any(|declared| !declared.skus.is_empty()))
}

pub async fn list(call: &Call) -> Answer {
    let provider = call.gateway.providers.require(call.path.namespace_key().unwrap_or_default())?;
    let (version, terms) = (version::required(call.query())?, &call.view()?.record.subscription.terms);
    provider.require_version(&call.path, &version)?;
    let criteria = Criteria::read(call.query(), &[Property::Location, Property::Type, Property::Name])?;

    let mut items = Vec::new();
    for declared in &provider.types {
        for (position, sku) in declared.skus.iter().enumerate().filter(|(_, sku)| sku.is_offered(&version, terms)) {
            let (name, resource_type) = (&sku.facts.name, &declared.name);
            let is_wanted = |location: &&Location| {
                criteria.admit(&Item { name, resource_type, location, group: "", tags: &Tags::new() })
            };
            let locations: Vec<_> = sku.locations.iter().filter(is_wanted).collect();
            if !locations.is_empty() {
                let mut item = json!(sku.facts);
                (item["resourceType"], item["locations"]) = (json!(resource_type), json!(locations));
                items.push((format!("{resource_type} {position:06}"), item));
            }
        }
    }
    paging::page_of(call, items).await
}
