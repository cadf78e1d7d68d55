//! `Microsoft.Authorization`: role definitions, role assignments, locks and policy.

pub mod assignments;
pub mod definitions;
pub mod locks;
pub mod policy;
pub mod provider_operations;

use serde_json::{Value, json};
use uuid::Uuid;

use super::Answer;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::name::parse_guid;
use crate::arm::path::{GROUP_DEPTH, is_within, subscription_key};
use crate::arm::reply;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::jobs::{remove_assignments, settle};
use crate::store::attachment::{Attachment, Stamp};
use crate::store::resources::{self, Presence};
use crate::store::{Tx, groups, hierarchy};

/// Role assignments, locks, policy assignments and exemptions together, in one subscription or outside any. Each change reloads them all.
const MAX_ATTACHMENTS: usize = 5000;

/// What the caller's own roles allow at the scope.
pub async fn permissions(call: &Call) -> Answer {
    let scope = existing_scope(call).await?;
    let mut roles: Vec<_> = call.rights().roles_at(&scope, scope.depth()).collect();
    roles.sort_by_key(|role| role.id);
    roles.dedup_by_key(|role| role.id);
    let permissions: Vec<_> = roles.iter().flat_map(|role| &role.permissions).collect();
    Ok(reply::ok(&json!({ "value": permissions })))
}

/// The scope that the path extends.
fn scope_of(call: &Call) -> Result<ArmPath, ArmError> {
    let scope = call.path.scope()?;
    if !(scope.is_scope() || scope.is_management_group()) {
        let message =
            format!("'{scope}' is not the root, a management group, a subscription, a resource group or a resource.");
        return Err(Code::InvalidScope.because(message));
    }
    Ok(scope)
}

/// For reads, which need only the group to exist.
async fn existing_scope(call: &Call) -> Result<ArmPath, ArmError> {
    let scope = scope_of(call)?;
    if scope.group().is_some() && call.gateway.store.group(scope.key_to(GROUP_DEPTH)).await?.is_none() {
        return Err(groups::not_found(&scope));
    }
    if scope.depth() > 0 && call.tenant.as_ref().is_some_and(|view| !view.hierarchy.groups.contains_key(scope.key())) {
        return Err(hierarchy::not_found(scope.name()));
    }
    Ok(scope)
}

/// Nothing is attached to a scope that does not exist, since whoever created it later would inherit
/// that. Returns the scope as it is spelt in the store.
fn require_attachable(tx: &mut Tx<'_>, gateway: &Gateway, tenant: Uuid, scope: &ArmPath) -> Result<ArmPath, ArmError> {
    if scope.is_management_group() {
        return ArmPath::from_id(&tx.management_group_of(tenant, scope)?.id());
    }
    let Some(subscription) = scope.subscription() else { return Ok(scope.clone()) };
    tx.live_subscription(subscription)?.subscription.permit(Verb::Put)?;
    if let Some(namespace) = scope.namespace_key() {
        gateway.providers.require(namespace)?;
    }
    let stored = match (gateway.providers.anchor_depth(scope)?, scope.group()) {
        (_, None) => ArmPath::from_id(&subscription_key(subscription))?,
        (anchor, Some(_)) => {
            let group = tx.group_of(scope)?;
            group.permit(Verb::Put)?;
            match anchor {
                Some(depth) => {
                    let row = tx.resource(scope.key_to(depth))?.filter(|row| row.presence == Presence::Listed);
                    let row = row.ok_or(resources::not_found(&scope.ancestor(depth)?))?;
                    settle::require_not_being_deleted(tx, &row, false)?;
                    row.id
                }
                None => group.id,
            }
        }
    };
    remove_assignments::notice_attachment(tx, scope)?;
    ArmPath::from_id(&[stored.id(), &scope.id()[scope.id_to(stored.depth()).len()..]].concat())
}

fn require_room(tx: &mut Tx<'_>, tenant: Uuid, scope: &ArmPath) -> Result<(), ArmError> {
    if tx.count_attachments(tenant, scope.subscription())? < MAX_ATTACHMENTS {
        return Ok(());
    }
    let message = format!(
        "A subscription holds at most {MAX_ATTACHMENTS} role assignments, locks, policy assignments and exemptions \
         together. So do the root and all management groups."
    );
    Err(Code::RoleAssignmentLimitExceeded.because(message))
}

fn id_at(scope: &ArmPath, kind: &str, name: &str) -> Result<ArmPath, ArmError> {
    ArmPath::from_id(&format!("{scope}/providers/Microsoft.Authorization/{kind}/{name}"))
}

/// Whether a list at `scope` shows what is attached as `id`. What the scope inherits shows to whoever
/// may read at the scope, since it binds them.
fn is_listed(call: &Call, action: &str, scope: &ArmPath, id: &ArmPath) -> bool {
    let attached_to = id.scope_key();
    if is_inherited(scope, id) {
        call.rights().allow(action, scope)
    } else {
        is_within(attached_to, scope.key()) && call.rights().allow(action, id)
    }
}

/// For what [`attachments_in_force`] has given: whether it is attached at or above `scope`.
fn is_inherited(scope: &ArmPath, id: &ArmPath) -> bool {
    is_within(scope.key(), id.scope_key()) || id.management_group().is_some()
}

/// Those of the call's subscription or management group, and those that it inherits.
async fn attachments_in_force(call: &Call) -> Result<Vec<Attachment>, ArmError> {
    let (tenant, owner, ancestors) = (call.caller.tenant, call.path.owner_key().to_owned(), call.ancestors());
    call.gateway.store.read(move |tx| Ok(tx.attachments_in_force(tenant, &owner, &ancestors)?)).await
}

fn guid_in_path(call: &Call, code: Code) -> Result<Uuid, ArmError> {
    let name = call.path.name();
    parse_guid(name).ok_or_else(|| code.because(format!("The name '{name}' is not a GUID.")))
}

/// The `properties` of a role or an assignment. What a GET shows may be sent back.
fn properties_among<'a>(body: &'a [u8], known: &[&str]) -> Result<Envelope<'a>, ArmError> {
    let body = Envelope::parse(body)?;
    body.require_only(&["properties", "id", "name", "type", "apiVersion", "location", "tags", "systemData"])?;
    let properties = body.object("properties")?;
    properties.require_only(&[known, &["createdOn", "createdBy", "updatedOn", "updatedBy"]].concat())?;
    Ok(properties)
}

fn bounded_text(properties: &Envelope<'_>, name: &str, max: usize) -> Result<Option<String>, ArmError> {
    match properties.get::<String>(name)? {
        Some(text) if text.chars().count() > max => {
            Err(invalid_content(format!("'{name}' is longer than {max} characters")))
        }
        text => Ok(text),
    }
}

fn stamp(call: &Call) -> Stamp {
    Stamp { on: Timestamp::now(), by: call.caller.object_id.clone() }
}

fn add_stamps(properties: &mut Value, created: Option<&Stamp>, updated: Option<&Stamp>) {
    for (prefix, stamp) in [("created", created), ("updated", updated)] {
        properties[format!("{prefix}On")] = stamp.map(|stamp| stamp.on.rfc3339()).into();
        properties[format!("{prefix}By")] = stamp.map(|stamp| stamp.by.as_str()).into();
    }
}
