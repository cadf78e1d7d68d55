//! `Microsoft.Management`: a tenant's tree of management groups and subscriptions.

pub mod changes;
pub mod reads;

use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::arm::hierarchy::{Hierarchy, MANAGEMENT_GROUP_TYPE as TYPE, MANAGEMENT_GROUPS, ManagementGroup};
use crate::arm::name::parse_guid;
use crate::arm::path::subscription_key;
use crate::arm::subscription::Subscription;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::store::hierarchy::{self, TenantView};

pub const READ: &str = "Microsoft.Management/managementGroups/read";
const MAX_NAME: usize = 90;

fn tenant_of(call: &Call) -> Result<&Arc<TenantView>, ArmError> {
    call.tenant.as_ref().ok_or_else(|| ArmError::internal("the route lies in a subscription"))
}

/// The one in the path.
fn group_of<'a>(tree: &'a Hierarchy, path: &ArmPath) -> Result<&'a ManagementGroup, ArmError> {
    tree.groups.get(path.owner_key()).ok_or_else(|| hierarchy::not_found(path.segment(3)))
}

fn subscription_in_path(call: &Call) -> Result<Uuid, ArmError> {
    let name = call.path.name();
    parse_guid(name)
        .ok_or_else(|| Code::InvalidSubscriptionId.because(format!("'{name}' is not the GUID of a subscription.")))
}

fn check_name(name: &str) -> Result<(), ArmError> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.()".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_allowed) && !name.ends_with('.') {
        return Ok(());
    }
    Err(invalid(format!(
        "A management group's name has up to {MAX_NAME} letters, digits and - _ . ( ), and no full stop at its end."
    )))
}

fn invalid(message: impl Into<String>) -> ArmError {
    Code::InvalidManagementGroupRequest.because(message)
}

fn parent_of<'a>(tree: &'a Hierarchy, key: &str) -> Option<&'a ManagementGroup> {
    tree.groups.get(tree.parent(key)?)
}

pub fn describe(tenant: Uuid, tree: &Hierarchy, key: &str) -> Option<Value> {
    Some(render(tenant, tree.groups.get(key)?, parent_of(tree, key)))
}

fn render_briefly(tenant: Uuid, group: &ManagementGroup) -> Value {
    let properties = json!({ "tenantId": tenant, "displayName": group.display_name });
    json!({ "id": group.id(), "type": TYPE, "name": group.name, "properties": properties })
}

fn render(tenant: Uuid, group: &ManagementGroup, parent: Option<&ManagementGroup>) -> Value {
    let mut body = render_briefly(tenant, group);
    body["properties"]["details"] = json!({
        "version": group.version,
        "updatedTime": group.updated.rfc3339(),
        "updatedBy": group.updated_by,
        "parent": parent.map(|own| json!({ "id": own.id(), "name": own.name, "displayName": own.display_name })),
    });
    body
}

fn render_subscription(subscription: &Subscription, parent: &ManagementGroup) -> Value {
    json!({
        "id": format!("{MANAGEMENT_GROUPS}/{}{}", parent.name, subscription_key(subscription.id)),
        "type": format!("{TYPE}/subscriptions"),
        "name": subscription.id,
        "properties": {
            "tenant": subscription.tenant,
            "displayName": subscription.name,
            "parent": { "id": parent.id() },
            "state": super::subscriptions::state_of(subscription).replace("Enabled", "Active"),
        },
    })
}
