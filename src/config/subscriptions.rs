//! `[[subscriptions]]` and `[[role_assignments]]`: what the file owns.

use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::names::check_feature;
use super::registry::Registry;
use super::value::Guid;
use super::{Checked, Problem};
use crate::arm::ArmPath;
use crate::arm::name::{fold, parse_guid};
use crate::arm::role::{BUILT_IN, Role};
use crate::arm::subscription::{State, Subscription, Terms};

#[derive(Clone, Debug)]
pub struct Declared {
    pub subscription: Subscription,
    /// Folded namespaces.
    pub registered: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Assignment {
    /// Folded.
    pub principal: String,
    pub role: Arc<Role>,
    pub scope: ArmPath,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SubscriptionEntry {
    id: Spanned<Guid>,
    tenant: Guid,
    name: Option<String>,
    #[serde(default)]
    state: State,
    #[serde(default)]
    registered: Vec<Spanned<String>>,
    location_placement_id: Option<String>,
    quota_id: Option<String>,
    offer_id: Option<String>,
    #[serde(default)]
    features: Vec<Spanned<String>>,
    max_resources: Option<usize>,
    max_resources_per_group: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AssignmentEntry {
    principal: Spanned<String>,
    role: Spanned<String>,
    scope: Spanned<String>,
}

pub(super) fn check_subscriptions(entries: Vec<SubscriptionEntry>, registry: &Registry) -> Checked<Vec<Declared>> {
    let mut seen = std::collections::HashSet::new();
    let check = |entry: SubscriptionEntry| {
        let id = entry.id.get_ref().0;
        if !seen.insert(id) {
            return Err(Problem::at(
                &entry.id,
                format!("duplicate subscription {id}"),
                "declare each subscription once",
            ));
        }
        let registered = entry.registered.iter().map(|namespace| {
            let key = fold(namespace.get_ref().trim());
            registry.provider(&key).map(|_| key).ok_or_else(|| {
                let cause = format!("no provider has the namespace '{}'", namespace.get_ref());
                Problem::at(namespace, cause, "declare it under [[providers]], or remove it from registered")
            })
        });
        let name = entry.name.unwrap_or_else(|| id.to_string());
        let terms = Terms {
            location_placement_id: entry.location_placement_id,
            quota_id: entry.quota_id,
            offer_id: entry.offer_id,
            features: entry.features.iter().map(check_feature).collect::<Checked<_>>()?,
            max_resources: entry.max_resources,
            max_resources_per_group: entry.max_resources_per_group,
        };
        Ok(Declared {
            subscription: Subscription { id, tenant: entry.tenant.0, name, state: entry.state, terms },
            registered: registered.collect::<Checked<_>>()?,
        })
    };
    entries.into_iter().map(check).collect()
}

pub(super) fn check_assignments(entries: Vec<AssignmentEntry>, subscriptions: &[Declared]) -> Checked<Vec<Assignment>> {
    let check = |entry: AssignmentEntry| {
        let principal = check_principal(&entry.principal)?;
        Ok(Assignment { principal, role: check_role(&entry.role)?, scope: check_scope(&entry.scope, subscriptions)? })
    };
    entries.into_iter().map(check).collect()
}

pub(super) fn check_role(name: &Spanned<String>) -> Checked<Arc<Role>> {
    Role::built_in(name.get_ref().trim()).ok_or_else(|| {
        let names: Vec<_> = BUILT_IN.iter().take(4).map(|role| role.name.as_str()).collect();
        Problem::at(
            name,
            format!("unknown role '{}'", name.get_ref()),
            format!("use a built-in role, such as {}", names.join(", ")),
        )
    })
}

fn check_scope(written: &Spanned<String>, subscriptions: &[Declared]) -> Checked<ArmPath> {
    let text = written.get_ref().trim();
    let scope = ArmPath::from_id(text).ok().filter(ArmPath::is_scope).ok_or_else(|| {
        let remedy = "use \"/\", or the id of a subscription, a resource group or a resource";
        Problem::at(written, format!("'{text}' is not a scope"), remedy)
    })?;
    match scope.subscription() {
        Some(id) if !subscriptions.iter().any(|declared| declared.subscription.id == id) => {
            let remedy = "declare it under [[subscriptions]], or assign the role at \"/\"";
            Err(Problem::at(written, format!("the scope names the unknown subscription {id}"), remedy))
        }
        _ => Ok(scope),
    }
}

/// A GUID may be written in braces, as Windows tools do.
pub(super) fn check_principal(principal: &Spanned<String>) -> Checked<String> {
    match principal.get_ref().trim() {
        "" => Err(Problem::at(principal, "the principal is empty", "give an object id or a group id")),
        written => {
            Ok(parse_guid(written.trim_matches(['{', '}'])).map_or_else(|| written.to_owned(), |id| id.to_string()))
        }
    }
}
