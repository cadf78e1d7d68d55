//! Role assignments: the file's, which are read-only here, and the store's.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use super::definitions;
use super::{
    add_stamps, attachments_in_force, bounded_text, existing_scope, guid_in_path, id_at, is_inherited, is_listed,
    properties_among, require_attachable, require_room, scope_of, stamp,
};
use crate::api::{Answer, paging};
use crate::arm::envelope::invalid_content;
use crate::arm::filter::{self, Argument, Filter, Term};
use crate::arm::grants::Principal;
use crate::arm::name::{digest, fold, parse_guid};
use crate::arm::reply;
use crate::arm::role::{self, Role};
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::exchange::Exchange;
use crate::store::activity::Subject;
use crate::store::attachment::{Assignment, Attachment};
use crate::store::{Reach, Tx};

const KIND: &str = "roleAssignments";
const READ: &str = "Microsoft.Authorization/roleAssignments/read";

const PROPERTIES: [&str; 9] = [
    "scope",
    "roleDefinitionId",
    "principalId",
    "principalType",
    "description",
    "condition",
    "conditionVersion",
    "delegatedManagedIdentityResourceId",
    "canDelegate",
];

enum Test {
    AtScope,
    Principals(Vec<Principal>),
}

pub async fn list(call: &Call) -> Answer {
    let scope = existing_scope(call).await?;
    let filter = Filter::of(call.query())?.bind(&|term| read_test(call, term))?;
    let (subscription, stored) = (scope.subscription(), attachments_in_force(call).await?);
    let passes = |assignment: &Assignment| {
        filter.holds(&|test| match test {
            Test::AtScope => is_inherited(&scope, &assignment.id),
            Test::Principals(principals) => principals.iter().any(|it| it.is_named(&assignment.principal)),
        })
    };
    let all = stored.into_iter().filter_map(Attachment::into_assignment).chain(declared(&call.gateway, subscription));
    let shown = all.filter(|assignment| passes(assignment) && is_listed(call, READ, &scope, &assignment.id));
    paging::page_of(
        call,
        shown.map(|assignment| (assignment.id.key().to_owned(), render(subscription, &assignment))).collect(),
    )
    .await
}

pub async fn get(call: &Call) -> Answer {
    let (id, tenant) = (id_in_path(call)?, call.caller.tenant);
    let in_file = find_declared(&call.gateway, &id);
    let stored = call.gateway.store.read(move |tx| Ok(tx.attachment(tenant, &id)?)).await?;
    let unknown =
        || Code::RoleAssignmentNotFound.because(format!("The role assignment '{}' was not found.", call.path.name()));
    Ok(reply::ok(&render(
        call.path.subscription(),
        &stored.and_then(Attachment::into_assignment).or(in_file).ok_or_else(unknown)?,
    )))
}

pub async fn put(call: &Call) -> Answer {
    let (mut wanted, scope) = (read_assignment(call)?, scope_of(call)?);
    note(call, &wanted);
    let (gateway, tenant) = (Arc::clone(&call.gateway), call.caller.tenant);
    let put = move |tx: &mut Tx<'_>| {
        wanted.id = id_at(&require_attachable(tx, &gateway, tenant, &scope)?, KIND, wanted.id.name())?;
        require_assignable(tx, tenant, wanted.role, &scope)?;
        let earlier = tx.attachment(tenant, &wanted.id)?.and_then(Attachment::into_assignment);
        match &earlier {
            Some(earlier) if !is_same_grant(earlier, &wanted) => {
                let message =
                    "The principal and the role of an assignment cannot change. Delete it, and create another.";
                return Err(Code::RoleAssignmentUpdateNotPermitted.because(message));
            }
            Some(earlier) => wanted.created.clone_from(&earlier.created),
            None => require_novel(tx, &gateway, tenant, &wanted).and_then(|()| require_room(tx, tenant, &scope))?,
        }
        tx.attach(tenant, &Attachment::Assignment(wanted.clone()))?;
        Ok(reply::stored(earlier.is_none(), &render(scope.subscription(), &wanted)))
    };
    call.commit(Reach::assignment(tenant, &call.path), put).await
}

pub async fn delete(call: &Call) -> Answer {
    let (id, tenant) = (id_in_path(call)?, call.caller.tenant);
    require_undeclared(&call.gateway, &id)?;
    let exchange = Arc::clone(&call.exchange);
    let delete = move |tx: &mut Tx<'_>| {
        let stored = tx.attachment(tenant, &id)?.and_then(Attachment::into_assignment);
        let Some(assignment) = stored else { return Ok(reply::empty(StatusCode::NO_CONTENT)) };
        note(&exchange, &assignment);
        Ok(tx.detach(tenant, &id).map(|()| reply::ok(&render(id.subscription(), &assignment)))?)
    };
    call.commit(Reach::assignment(tenant, &call.path), delete).await
}

/// For the audit record and the activity log.
fn note(exchange: &Exchange, assignment: &Assignment) {
    exchange.notes().details.push(format!("role {} for {}", assignment.role, assignment.principal));
    let shown = render(assignment.id.subscription(), assignment);
    let kept =
        ["principalId", "roleDefinitionId", "scope"].map(|name| (name.to_owned(), shown["properties"][name].clone()));
    let subject = json!({ "id": assignment.id, "properties": Value::from_iter(kept) });
    exchange.record_subject(Subject::RoleAssignment(subject.to_string()));
}

fn id_in_path(call: &Call) -> Result<ArmPath, ArmError> {
    id_at(&scope_of(call)?, KIND, &guid_in_path(call, Code::InvalidRoleAssignmentId)?.to_string())
}

fn read_assignment(call: &Call) -> Result<Assignment, ArmError> {
    let (id, body) = (id_in_path(call)?, call.readable_body()?);
    let properties = properties_among(&body, &PROPERTIES)?;
    // Ignoring a condition would grant more than was asked for.
    if properties.get::<String>("condition")?.is_some_and(|condition| !condition.trim().is_empty()) {
        return Err(invalid_content("conditions on role assignments are not supported"));
    }
    let names_path = |scope: &String| ArmPath::from_id(scope).is_ok_and(|scope| scope.key() == id.scope_key());
    if !properties.get("scope")?.iter().all(names_path) {
        return Err(invalid_content("'scope' is not the scope in the path"));
    }
    let principal = bounded_text(&properties, "principalId", 256)?.unwrap_or_default().trim().to_owned();
    if principal.is_empty() || principal.contains(char::is_control) {
        return Err(Code::InvalidPrincipalId
            .because("'principalId' must be the object id of a user, a group or an application."));
    }
    let definition: String = properties.required("roleDefinitionId")?;
    let role = role::guid_in(&definition).ok_or_else(|| {
        Code::InvalidRoleDefinitionId
            .because(format!("The role definition id '{definition:.200}' does not end in a GUID."))
    })?;
    let is_own_application = !call.caller.is_user && principal.eq_ignore_ascii_case(&call.caller.object_id);
    Ok(Assignment {
        principal_type: bounded_text(&properties, "principalType", 64)?
            .or_else(|| is_own_application.then(|| "ServicePrincipal".to_owned())),
        description: bounded_text(&properties, "description", 2048)?,
        created: Some(stamp(call)),
        id,
        principal,
        role,
    })
}

fn require_assignable(tx: &mut Tx<'_>, tenant: Uuid, role: Uuid, scope: &ArmPath) -> Result<(), ArmError> {
    let is_assignable = match tx.custom_role(tenant, role)? {
        Some(custom) => tx.lies_in_any(tenant, scope, &custom.assignable_scopes)?,
        None => Role::built_in(&role.to_string()).is_some(),
    };
    if is_assignable {
        return Ok(());
    }
    let message = format!("The role definition '{role}' does not exist, or cannot be assigned at '{scope}'.");
    Err(Code::RoleDefinitionDoesNotExist.because(message).with_status(StatusCode::BAD_REQUEST))
}

fn require_novel(tx: &mut Tx<'_>, gateway: &Gateway, tenant: Uuid, wanted: &Assignment) -> Result<(), ArmError> {
    let siblings = tx.assignments_beside(tenant, &wanted.id)?;
    match siblings
        .into_iter()
        .chain(declared(gateway, wanted.id.subscription()))
        .find(|other| is_same_grant(other, wanted))
    {
        Some(twin) => {
            Err(Code::RoleAssignmentExists
                .because(format!("The role assignment already exists, as '{}'.", twin.id.name())))
        }
        None => require_undeclared(gateway, &wanted.id),
    }
}

fn require_undeclared(gateway: &Gateway, id: &ArmPath) -> Result<(), ArmError> {
    let message = "The role assignment is declared in the configuration file. Change it there.";
    find_declared(gateway, id).map_or(Ok(()), |_| Err(Code::DeclaredInConfiguration.because(message)))
}

fn is_same_grant(a: &Assignment, b: &Assignment) -> bool {
    // Two subjects of one issuer may differ in nothing but case.
    let is_same_principal =
        a.principal == b.principal || parse_guid(&a.principal).is_some_and(|id| parse_guid(&b.principal) == Some(id));
    a.role == b.role && a.scope_key() == b.scope_key() && is_same_principal
}

fn find_declared(gateway: &Gateway, id: &ArmPath) -> Option<Assignment> {
    declared(gateway, id.subscription()).find(|assignment| assignment.id.key() == id.key())
}

/// The file's assignments at the root and in one subscription. Each is named after what it says.
fn declared(gateway: &Gateway, subscription: Option<Uuid>) -> impl Iterator<Item = Assignment> {
    let in_reach = gateway
        .config
        .role_assignments
        .iter()
        .filter(move |entry| entry.scope.depth() == 0 || entry.scope.subscription() == subscription);
    in_reach.filter_map(|entry| {
        let principal = if entry.principal.contains('#') { entry.principal.clone() } else { fold(&entry.principal) };
        let name = digest(&[entry.scope.key(), &principal, &entry.role.id.to_string()]);
        Some(Assignment {
            id: id_at(&entry.scope, KIND, &name.to_string()).ok()?,
            principal: entry.principal.clone(),
            principal_type: None,
            role: entry.role.id,
            description: Some("Declared in the configuration file.".to_owned()),
            created: None,
        })
    })
}

fn read_test(call: &Call, term: &Term) -> Result<Test, ArmError> {
    match term {
        Term::Equals { property, text } if property.eq_ignore_ascii_case("principalId") => {
            Ok(Test::Principals(vec![Principal::in_any_case(text)]))
        }
        Term::Call { function, arguments } => match (fold(function).as_str(), arguments.as_slice()) {
            ("atscope", []) => Ok(Test::AtScope),
            // Group memberships come from tokens, so only the caller's own are known.
            ("assignedto", [Argument::Text(id)]) if fold(id) == fold(&call.caller.object_id) => {
                Ok(Test::Principals(call.caller.principals.clone()))
            }
            ("assignedto", [Argument::Text(id)]) => Ok(Test::Principals(vec![Principal::in_any_case(id)])),
            _ => Err(unsupported_filter()),
        },
        Term::Equals { .. } => Err(unsupported_filter()),
    }
}

fn unsupported_filter() -> ArmError {
    filter::invalid("this list knows atScope(), assignedTo('id') and principalId eq 'id'")
}

/// For a reply within this subscription, if any.
fn render(subscription: Option<Uuid>, assignment: &Assignment) -> Value {
    let id = &assignment.id;
    let mut properties = json!({
        "scope": if id.scope_depth() == 0 { "/" } else { id.scope_id() },
        "roleDefinitionId": definitions::id_for(subscription, assignment.role),
        "principalId": assignment.principal,
        // There is no directory to ask, and this is the API's default.
        "principalType": assignment.principal_type.as_deref().unwrap_or("User"),
        "condition": null,
        "conditionVersion": null,
        "delegatedManagedIdentityResourceId": null,
        "description": assignment.description,
    });
    add_stamps(&mut properties, assignment.created.as_ref(), assignment.created.as_ref());
    json!({ "id": id, "name": id.name(), "type": "Microsoft.Authorization/roleAssignments", "properties": properties })
}
