//! Role definitions: the built-in ones, and each tenant's custom ones.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{add_stamps, bounded_text, guid_in_path, properties_among, scope_of, stamp};
use crate::access::Need;
use crate::api::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::filter::{self, Filter, Term};
use crate::arm::name::fold;
use crate::arm::path::{is_within, subscription_key};
use crate::arm::reply;
use crate::arm::role::{self, BUILT_IN, Permission, Role};
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::store::MAX_ID_BYTES;
use crate::store::authorization::CustomRole;
use crate::store::hierarchy::TenantView;
use crate::store::{Reach, Tx};

const READ: &str = "Microsoft.Authorization/roleDefinitions/read";
const WRITE: &str = "Microsoft.Authorization/roleDefinitions/write";
const DELETE: &str = "Microsoft.Authorization/roleDefinitions/delete";

/// Clients parse the dates of a built-in role, and go by none.
const BUILT_IN_SINCE: &str = "2024-01-01T00:00:00Z";

const MAX_CUSTOM_ROLES: usize = 5000;
const MAX_ASSIGNABLE_SCOPES: usize = 2000;

/// Patterns are matched on every request of whoever holds the role.
const MAX_PATTERNS: usize = 2048;
const MAX_PATTERN_LENGTH: usize = 256;

pub async fn list(call: &Call) -> Answer {
    let (scope, tenant) = (scope_of(call)?, call.caller.tenant);
    let filter = Filter::of(call.query())?.bind(&read_test)?;
    let customs = call.gateway.store.read(move |tx| Ok(tx.custom_roles(tenant)?)).await?;
    let visible: Vec<_> = customs.iter().filter(|custom| is_visible(call, &scope, custom)).collect();
    // A custom role may be older than the built-in one that has its GUID or its name.
    let is_replaced = |role: &Role| {
        customs.iter().any(|custom| custom.role.id == role.id)
            || visible.iter().any(|custom| custom.role.name.eq_ignore_ascii_case(&role.name))
    };
    let passes = |item: &Value| {
        let has =
            |property: &str, text: &str| item["properties"][property].as_str().is_some_and(|value| fold(value) == text);
        filter.holds(&|test| test.as_ref().is_none_or(|(property, text)| has(property, text)))
    };
    let items = BUILT_IN.iter().filter(|role| !is_replaced(role)).map(|role| render_built_in(call, role));
    let items =
        items.chain(visible.iter().map(|custom| render_custom(call.path.subscription(), custom))).filter(passes);
    paging::page_of(call, items.map(|item| (item["name"].to_string(), item)).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    let (scope, id) = (scope_of(call)?, guid_in_path(call, Code::InvalidRoleDefinitionId)?);
    let unknown = || Code::RoleDefinitionDoesNotExist.because(format!("The role definition '{id}' does not exist."));
    let shown = match stored(call, id).await? {
        Some(custom) => is_visible(call, &scope, &custom).then(|| render_custom(call.path.subscription(), &custom)),
        None => Role::built_in(&id.to_string()).map(|role| render_built_in(call, &role)),
    };
    Ok(reply::ok(&shown.ok_or_else(unknown)?))
}

pub async fn put(call: &Call) -> Answer {
    let (id, tenant) = (custom_id(call).await?, call.caller.tenant);
    let (mut wanted, earlier) = (read_role(call, id)?, stored(call, id).await?);
    // A change reaches everyone who holds the role, wherever that is.
    for custom in earlier.iter().chain([&wanted]) {
        require_at_every_scope(call, WRITE, custom).await?;
    }
    let subscription = call.path.subscription();
    let put = move |tx: &mut Tx<'_>| {
        require_unchanged(tx, tenant, id, earlier.as_ref())?;
        let others: Vec<_> = tx.custom_roles(tenant)?.into_iter().filter(|other| other.role.id != id).collect();
        let (name, mut taken) =
            (fold(&wanted.role.name), others.iter().map(|other| &other.role).chain(BUILT_IN.iter().map(AsRef::as_ref)));
        let keeps_name = earlier.as_ref().is_some_and(|earlier| fold(&earlier.role.name) == name);
        if !keeps_name && taken.any(|role| fold(&role.name) == name) {
            return Err(Code::RoleDefinitionWithSameNameExists
                .because(format!("A role named '{}' already exists.", wanted.role.name)));
        }
        if others.len() >= MAX_CUSTOM_ROLES {
            return Err(Code::RoleDefinitionLimitExceeded
                .because(format!("A tenant has at most {MAX_CUSTOM_ROLES} custom roles.")));
        }
        require_assignments_within(tx, tenant, id, &wanted.assignable_scopes)?;
        wanted.created = earlier.map_or(wanted.created, |earlier| earlier.created);
        tx.put_custom_role(tenant, &wanted)?;
        // Clients take nothing but 201, for a change too.
        Ok(reply::json(StatusCode::CREATED, &render_custom(subscription, &wanted)))
    };
    call.commit(Reach::definitions(tenant), put).await
}

pub async fn delete(call: &Call) -> Answer {
    let (id, tenant) = (custom_id(call).await?, call.caller.tenant);
    let Some(custom) = stored(call, id).await? else { return Ok(reply::empty(StatusCode::NO_CONTENT)) };
    require_at_every_scope(call, DELETE, &custom).await?;
    let reply = reply::ok(&render_custom(call.path.subscription(), &custom));
    let delete = move |tx: &mut Tx<'_>| {
        require_unchanged(tx, tenant, id, Some(&custom))?;
        require_assignments_within(tx, tenant, id, &[])?;
        Ok(tx.remove_custom_role(tenant, id).map(|()| reply)?)
    };
    call.commit(Reach::definitions(tenant), delete).await
}

/// A role's id lies at its subscription, where whoever made it may have no right.
pub async fn is_callers_to_change(call: &Call) -> Result<bool, ArmError> {
    let action = if call.verb == Verb::Delete { DELETE } else { WRITE };
    let (Ok(id), Ok(scope)) = (custom_id(call).await, scope_of(call)) else { return Ok(false) };
    if !call.rights().allow_beneath(action, &scope) {
        return Ok(false);
    }
    Ok(match stored(call, id).await? {
        Some(custom) => require_at_every_scope(call, action, &custom).await.is_ok(),
        None => call.verb == Verb::Delete,
    })
}

/// Clients compare these ids as text, so every reply within a subscription uses the one form.
pub fn id_for(subscription: Option<Uuid>, role: Uuid) -> String {
    role::definition_id(&subscription.map(subscription_key).unwrap_or_default(), role)
}

async fn stored(call: &Call, id: Uuid) -> Result<Option<CustomRole>, ArmError> {
    let tenant = call.caller.tenant;
    call.gateway.store.read(move |tx| Ok(tx.custom_role(tenant, id)?)).await
}

async fn custom_id(call: &Call) -> Result<Uuid, ArmError> {
    let id = scope_of(call).and_then(|_| guid_in_path(call, Code::InvalidRoleDefinitionId))?;
    let refusal = |role: Arc<Role>| {
        Code::InvalidRoleDefinitionId.because(format!("The built-in role '{}' cannot be changed.", role.name))
    };
    match Role::built_in(&id.to_string()) {
        Some(role) if stored(call, id).await?.is_none() => Err(refusal(role)),
        _ => Ok(id),
    }
}

fn is_visible(call: &Call, scope: &ArmPath, custom: &CustomRole) -> bool {
    let may_read = |at: &ArmPath| call.rights().allow(READ, at) || call.rights().allow_beneath(READ, at);
    let ancestors = call.ancestors();
    custom.assignable_scopes.iter().any(|assignable| {
        if ancestors.is_within(scope.key(), assignable.key()) {
            return may_read(scope);
        }
        let is_beneath =
            |view: &Arc<TenantView>| view.hierarchy.above(assignable.owner_key()).any(|own| own == scope.key());
        (is_within(assignable.key(), scope.key()) && may_read(assignable))
            || (call.tenant.iter().any(is_beneath) && may_read(scope))
    })
}

async fn require_at_every_scope(call: &Call, action: &str, custom: &CustomRole) -> Result<(), ArmError> {
    let tenant = call.gateway.store.tenant(call.caller.tenant).await?;
    for scope in &custom.assignable_scopes {
        let view = match scope.subscription() {
            Some(id) => call.gateway.store.subscription(id).await?,
            None => None,
        };
        let rights = match view.as_deref().filter(|view| view.record.subscription.tenant == call.caller.tenant) {
            Some(view) => call.rights_from(Some(&view.grants)),
            None => call.rights_in_tenant(tenant.as_deref()),
        };
        rights
            .require(Need::Action, action, scope)
            .map_err(|denial| Code::LinkedAuthorizationFailed.because(&denial.message))?;
    }
    Ok(())
}

/// The caller's rights were checked against the scopes that the role had then.
fn require_unchanged(tx: &mut Tx<'_>, tenant: Uuid, id: Uuid, checked: Option<&CustomRole>) -> Result<(), ArmError> {
    if tx.custom_role(tenant, id)?.as_ref().map(|now| &now.assignable_scopes)
        == checked.map(|then| &then.assignable_scopes)
    {
        return Ok(());
    }
    Err(Code::Conflict.because("The role definition was changed by another request meanwhile. Try again."))
}

/// Refuses if the role is assigned outside these scopes.
pub fn require_assignments_within(tx: &mut Tx<'_>, tenant: Uuid, id: Uuid, scopes: &[ArmPath]) -> Result<(), ArmError> {
    for assignment in tx.assignments_of(tenant, id)? {
        if !tx.lies_in_any(tenant, &assignment.id, scopes)? {
            return Err(Code::RoleDefinitionHasAssignments
                .because(format!("The role is still assigned, as '{}'.", assignment.id)));
        }
    }
    Ok(())
}

fn read_role(call: &Call, id: Uuid) -> Result<CustomRole, ArmError> {
    let body = call.readable_body()?;
    let properties = properties_among(&body, &["roleName", "description", "type", "permissions", "assignableScopes"])?;
    let name = bounded_text(&properties, "roleName", 512)?.unwrap_or_default().trim().to_owned();
    if name.is_empty() {
        return Err(invalid_content("'roleName' is required"));
    }
    let role = Role {
        id,
        name,
        description: bounded_text(&properties, "description", 2048)?.unwrap_or_default(),
        permissions: read_permissions(&properties)?,
    };
    let written: Vec<String> = properties.required("assignableScopes")?;
    if !(1..=MAX_ASSIGNABLE_SCOPES).contains(&written.len()) {
        return Err(invalid_content(format!("'assignableScopes' must hold 1 to {MAX_ASSIGNABLE_SCOPES} scopes")));
    }
    let read = |text: &String| {
        let scope = ArmPath::from_id(text)
            .ok()
            .filter(|scope| (scope.is_scope() || scope.is_management_group()) && text.len() <= MAX_ID_BYTES);
        scope.ok_or_else(|| Code::InvalidScope.because(format!("The assignable scope '{text:.200}' is not a scope.")))
    };
    Ok(CustomRole {
        role,
        assignable_scopes: written.iter().map(read).collect::<Result<_, _>>()?,
        created: stamp(call),
        updated: stamp(call),
    })
}

/// Members match in any case here too: a `NotActions` that was passed over would grant too much.
fn read_permissions(properties: &Envelope<'_>) -> Result<Vec<Permission>, ArmError> {
    let mut room = MAX_PATTERNS;
    let mut read = |entry: &serde_json::value::RawValue| {
        let entry = Envelope::parse(entry.get().as_bytes())?;
        entry.require_only(&[
            "actions",
            "notActions",
            "dataActions",
            "notDataActions",
            "condition",
            "conditionVersion",
        ])?;
        if entry.get::<String>("condition")?.is_some_and(|condition| !condition.trim().is_empty()) {
            return Err(invalid_content("conditions on permissions are not supported"));
        }
        let mut patterns = |name: &str| {
            let patterns: Vec<String> = entry.get(name)?.unwrap_or_default();
            let too_many = || invalid_content(format!("a role has at most {MAX_PATTERNS} actions"));
            room = room.checked_sub(patterns.len().max(usize::from(name == "actions"))).ok_or_else(too_many)?;
            patterns.iter().try_for_each(|pattern| check_pattern(pattern)).map(|()| patterns)
        };
        Ok(Permission {
            actions: patterns("actions")?,
            not_actions: patterns("notActions")?,
            data_actions: patterns("dataActions")?,
            not_data_actions: patterns("notDataActions")?,
        })
    };
    properties
        .required::<Vec<Box<serde_json::value::RawValue>>>("permissions")?
        .iter()
        .map(|entry| read(entry))
        .collect()
}

fn check_pattern(pattern: &str) -> Result<(), ArmError> {
    let is_plain = pattern.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*/._-$".contains(&byte));
    if is_plain && pattern.len() <= MAX_PATTERN_LENGTH && pattern.contains(['/', '*']) {
        return Ok(());
    }
    let message = format!(
        "'{pattern:.100}' is not an action. Write it as 'Contoso.Widgets/widgets/read'; '*' stands for any text."
    );
    Err(Code::InvalidActionOrNotAction.because(message))
}

/// A property with its folded value, or nothing for a test that every visible role passes.
fn read_test(term: &Term) -> Result<Option<(&'static str, String)>, ArmError> {
    match term {
        Term::Equals { property, text } if property.eq_ignore_ascii_case("roleName") => {
            Ok(Some(("roleName", fold(text))))
        }
        Term::Equals { property, text } if property.eq_ignore_ascii_case("type") => Ok(Some(("type", fold(text)))),
        Term::Call { function, arguments }
            if function.eq_ignore_ascii_case("atScopeAndBelow") && arguments.is_empty() =>
        {
            Ok(None)
        }
        _ => Err(filter::invalid("this list knows roleName eq 'name', type eq 'CustomRole' and atScopeAndBelow()")),
    }
}

fn render_built_in(call: &Call, role: &Role) -> Value {
    let mut body = render(call.path.subscription(), role, "BuiltInRole", &json!(["/"]));
    add_stamps(&mut body["properties"], None, None);
    ["createdOn", "updatedOn"].into_iter().for_each(|name| body["properties"][name] = BUILT_IN_SINCE.into());
    body
}

fn render_custom(subscription: Option<Uuid>, custom: &CustomRole) -> Value {
    let mut body = render(subscription, &custom.role, "CustomRole", &json!(custom.assignable_scopes));
    add_stamps(&mut body["properties"], Some(&custom.created), Some(&custom.updated));
    body
}

fn render(subscription: Option<Uuid>, role: &Role, kind: &str, assignable_scopes: &Value) -> Value {
    json!({
        "id": id_for(subscription, role.id),
        "name": role.id,
        "type": "Microsoft.Authorization/roleDefinitions",
        "properties": {
            "roleName": role.name,
            "type": kind,
            "description": role.description,
            "permissions": role.permissions,
            "assignableScopes": assignable_scopes,
        },
    })
}
