//! Policy definitions, sets, assignments and exemptions. The pipeline enforces them.

mod checks;
mod lists;
mod render;

use std::sync::Arc;

use http::StatusCode;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{bounded_text, existing_scope, id_at, require_attachable, require_room, scope_of, stamp};
use crate::api::Answer;
use crate::arm::envelope::{Envelope, invalid_content};
use crate::arm::name::check_resource_name;
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::arm::unambiguous::require_unambiguous;
use crate::arm::{ArmError, ArmPath, Code, reply};
use crate::gateway::call::Call;
use crate::policy::Kind;
use crate::store::attachment::PolicyObject;
use crate::store::policy::built_in;
use crate::store::{Reach, Tx, require_storable};
pub use checks::require_users_within;
pub use lists::list;

const MAX_NAME: usize = 128;
const MAX_PROPERTIES_BYTES: usize = 256 << 10;
const MAX_ENVELOPE_BYTES: usize = 4096;

pub async fn get(call: &Call) -> Answer {
    let (kind, id, tenant) = (kind_of(call)?, call.path.clone(), call.caller.tenant);
    existing_scope(call).await?;
    if let Some(properties) = built_in(&id) {
        return Ok(reply::ok(&render::built_in(id.name(), properties)));
    }
    let stored = call.gateway.store.read(move |tx| Ok(tx.policy_object(tenant, &id)?)).await?;
    Ok(reply::ok(&render::stored(kind, &stored.ok_or_else(|| not_found(kind, call.path.name()))?)))
}

pub async fn put(call: &Call) -> Answer {
    let (kind, scope) = (kind_of(call)?, writable_scope(call)?);
    let mut object = read_object(call)?;
    object.uses = checks::check_alone(call, kind, &object).await?;
    let (gateway, tenant) = (Arc::clone(&call.gateway), call.caller.tenant);
    let put = move |tx: &mut Tx<'_>| {
        object.id = id_at(&require_attachable(tx, &gateway, tenant, &scope)?, kind.as_str(), object.id.name())?;
        let earlier = tx.policy_object(tenant, &object.id)?.map(|earlier| earlier.created);
        if earlier.is_none() {
            require_room_for(tx, tenant, kind, &object.id)?;
        }
        let is_created = earlier.is_none() || matches!(kind, Kind::Definition | Kind::Assignment);
        object.created = earlier.unwrap_or(object.created);
        checks::check_against_store(tx, tenant, kind, &mut object)?;
        tx.put_policy_object(tenant, &object)?;
        // For those two kinds, clients take nothing but 201.
        Ok(reply::stored(is_created, &render::stored(kind, &object)))
    };
    call.commit(reach_of(call, kind), put).await
}

pub async fn delete(call: &Call) -> Answer {
    let (kind, id, tenant) = (kind_of(call)?, call.path.clone(), call.caller.tenant);
    writable_scope(call)?;
    let delete = move |tx: &mut Tx<'_>| {
        let Some(object) = tx.policy_object(tenant, &id)? else { return Ok(reply::empty(StatusCode::NO_CONTENT)) };
        let code = match kind {
            Kind::Definition => Some(Code::InvalidDeletePolicyDefinitionRequest),
            Kind::Set => Some(Code::InvalidDeletePolicySetDefinitionRequest),
            Kind::Assignment | Kind::Exemption => None,
        };
        if let Some(code) = code
            && let Some(user) = tx.policy_users(tenant, &id)?.first()
        {
            return Err(code.because(format!("'{}' cannot be deleted while '{}' uses it.", id.name(), user.id)));
        }
        Ok(tx.remove_policy_object(tenant, &id).map(|()| reply::ok(&render::stored(kind, &object)))?)
    };
    call.commit(reach_of(call, kind), delete).await
}

fn reach_of(call: &Call, kind: Kind) -> Reach {
    let reach = Reach::assignment(call.caller.tenant, &call.path);
    if matches!(kind, Kind::Definition | Kind::Set) { reach.and(Reach::definitions(call.caller.tenant)) } else { reach }
}

fn kind_of(call: &Call) -> Result<Kind, ArmError> {
    Kind::of(&call.path).ok_or_else(|| ArmError::internal("the route is not about policy"))
}

fn writable_scope(call: &Call) -> Result<ArmPath, ArmError> {
    let scope = scope_of(call)?;
    let fault = match kind_of(call)? {
        _ if scope.depth() == 0 => {
            "The root holds only the built-in definitions. Use the tenant's root management group."
        }
        Kind::Definition | Kind::Set if scope.subscription().is_some() && scope.depth() > SUBSCRIPTION_DEPTH => {
            "A definition or a set lives in a subscription or in a management group."
        }
        _ => return Ok(scope),
    };
    Err(Code::InvalidScope.because(fault))
}

fn read_object(call: &Call) -> Result<PolicyObject, ArmError> {
    let (name, body) = (call.path.name(), call.readable_body()?);
    check_resource_name(name).and_then(|()| require_storable(&call.path))?;
    if name.chars().count() > MAX_NAME {
        return Err(Code::InvalidRequestUri.because(format!("The name is longer than {MAX_NAME} characters.")));
    }
    // A member that was passed over, or read in one of two ways, could weaken a rule.
    require_unambiguous(&body, usize::MAX)?;
    let body = Envelope::parse(&body)?;
    body.require_only(&[
        "properties",
        "id",
        "name",
        "type",
        "apiVersion",
        "identity",
        "location",
        "tags",
        "systemData",
    ])?;
    let described = body.object("properties")?;
    bounded_text(&described, "displayName", 128).and(bounded_text(&described, "description", 512))?;
    described.get::<Map<String, Value>>("metadata")?;
    let properties: Box<RawValue> = body.required("properties")?;
    let mut envelope = Map::new();
    for name in ["identity", "location"] {
        envelope.extend(body.get::<Value>(name)?.map(|value| (name.to_owned(), value)));
    }
    if properties.get().len() > MAX_PROPERTIES_BYTES
        || Value::from(envelope.clone()).to_string().len() > MAX_ENVELOPE_BYTES
    {
        return Err(invalid_content(format!(
            "'properties' has at most {MAX_PROPERTIES_BYTES} bytes, and 'identity' {MAX_ENVELOPE_BYTES}"
        )));
    }
    Ok(PolicyObject {
        id: call.path.clone(),
        properties,
        uses: Vec::new(),
        envelope,
        work: 0,
        created: stamp(call),
        updated: stamp(call),
    })
}

fn require_room_for(tx: &mut Tx<'_>, tenant: Uuid, kind: Kind, id: &ArmPath) -> Result<(), ArmError> {
    let most = match kind {
        Kind::Definition => 500,
        Kind::Set | Kind::Assignment => 200,
        Kind::Exemption => 1000,
    };
    if tx.count_policy_objects(tenant, id)? >= most {
        return Err(Code::PolicyLimitExceeded.because(format!("A scope holds at most {most} {kind}.")));
    }
    if kind.is_attached() { require_room(tx, tenant, id) } else { Ok(()) }
}

fn not_found(kind: Kind, name: &str) -> ArmError {
    let (code, what) = match kind {
        Kind::Definition => (Code::PolicyDefinitionNotFound, "definition"),
        Kind::Set => (Code::PolicySetDefinitionNotFound, "set definition"),
        Kind::Assignment => (Code::PolicyAssignmentNotFound, "assignment"),
        Kind::Exemption => (Code::PolicyExemptionNotFound, "exemption"),
    };
    code.because(format!("The policy {what} '{name}' could not be found."))
}
