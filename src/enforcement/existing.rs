//! A resource as it is now, for rules that need more than a request has.

use serde_json::json;

use super::body::{role_definition_id, with_secure_properties};
use super::case::{Case, shown_to_rules};
use crate::arm::action::Verb;
use crate::arm::envelope::without_bom;
use crate::arm::not_found::NotFound;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::gateway::providers::Site;
use crate::jobs::ask::Ask;
use crate::jobs::settle::row_of;
use crate::proxy;
use crate::store::attachment::Attachment;
use crate::store::groups;
use crate::store::resources::{self, Resource};
use crate::template::Value;

/// What the call's path names, if that exists.
pub async fn of_call(call: &Call, case: &Case, api_version: &str) -> Result<Option<Value>, ArmError> {
    let (id, store) = (&call.path, &call.gateway.store);
    if case.needs_only_id() {
        return Ok(Some(Value::object([])));
    }
    let Some(namespace) = id.namespace_key() else {
        return Ok(store.group(id.key()).await?.as_deref().map(shown_to_rules));
    };
    if call.gateway.providers.find_built_in(namespace).is_some() {
        return of_gateway(call).await.map(Some);
    }
    let provider = call.gateway.providers.require(namespace)?;
    if call.work.is_none() {
        provider.require_version(id, api_version)?;
    }
    if case.is_tracked() {
        let Some(row) = row_of(&call.gateway, id).await? else { return Ok(None) };
        return of_row(call, case, &row, api_version).await.map(Some);
    }
    match proxy::site_of(call, provider).await? {
        Some(site) => ask(call, site, id, api_version).await,
        None => Ok(None),
    }
}

/// A provider may take a PATCH of an untracked resource that is not there for its creation.
pub async fn to_patch(call: &Call, case: &Case, api_version: &str) -> Result<Value, ArmError> {
    let id = &call.path;
    match of_call(call, case, api_version).await? {
        None if id.group().is_some() && call.gateway.store.group(id.key_to(GROUP_DEPTH)).await?.is_none() => {
            Err(groups::not_found(id))
        }
        None if case.is_tracked() => Err(resources::not_found(id)),
        existing => Ok(existing.unwrap_or_default()),
    }
}

/// The index has enough for most rules, unless a write is under way.
pub async fn of_row(call: &Call, case: &Case, row: &Resource, api_version: &str) -> Result<Value, ArmError> {
    let indexed = Value::from(json!({ "location": row.location, "tags": row.summary.tags }));
    if case.needs_only_id() || !(case.needs_body() || row.intents > 0) {
        return Ok(indexed);
    }
    let site = call.gateway.providers.site_of(&row.id, &row.location)?;
    let mut held = ask(call, site, &row.id, api_version).await?;
    // Reads may lag, and a rule must not pass a resource that it has merely missed.
    if held.is_none() && case.needs_body() {
        tokio::time::sleep(call.gateway.config.limits.read_lag()).await;
        held = ask(call, site, &row.id, api_version).await?;
    }
    Ok(held.map_or(indexed, |held| held.with("location", Some(row.location.as_str().into()))))
}

/// Of what the gateway holds itself, only a role assignment has properties for a rule to read.
async fn of_gateway(call: &Call) -> Result<Value, ArmError> {
    let (tenant, id) = (call.caller.tenant, call.path.clone());
    let stored = call.gateway.store.read(move |tx| Ok(tx.attachment(tenant, &id)?)).await?;
    let properties = stored.and_then(Attachment::into_assignment).map(|own| {
        let role = role_definition_id(&own.id, own.role);
        json!({ "principalId": own.principal, "principalType": own.principal_type, "roleDefinitionId": role })
    });
    Ok(json!({ "properties": properties }).into())
}

async fn ask(call: &Call, site: &Site, id: &ArmPath, api_version: &str) -> Result<Option<Value>, ArmError> {
    let ask = Ask { gateway: &call.gateway, site, on_behalf: &call.on_behalf() };
    let reply = ask.get(&id.with_version(api_version)).await.map_err(|error| read_failed(id, &error.message))?;
    let (status, body) = (reply.status(), call.gateway.readable_body(&reply));
    if NotFound::read(status, &body, id) == Some(NotFound::Resource) {
        return Ok(None);
    }
    let held = serde_json::from_slice::<Value>(without_bom(&body))
        .ok()
        .filter(|own| status.is_success() && own.as_object().is_some());
    let held =
        held.ok_or_else(|| read_failed(id, &format!("Its provider answered {status}, and not with the resource.")))?;
    Ok(Some(as_quotable(call, id, held)))
}

/// A denial must not show a caller what they may not read.
pub fn as_quotable(call: &Call, id: &ArmPath, held: Value) -> Value {
    let may_be_quoted = !call.is_confidential() && call.rights().may(Verb::Read, id);
    if may_be_quoted { held } else { with_secure_properties(&held) }
}

pub fn read_failed(id: &ArmPath, cause: &str) -> ArmError {
    Code::ResourceReadFailed.because(format!("A policy needs the resource '{id}', which could not be read. {cause}"))
}
