//! The two Graph routes by which `az role assignment` turns object ids into names, and back.

use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Directory, credentials};
use crate::arm::envelope::{Envelope, check_depth};
use crate::arm::name::parse_guid;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::dev::fake::Principal;
use crate::pipeline::OpenCall;
use crate::upstream::Reply;

const BY_NAME: &str = "servicePrincipalNames/any(c:c eq '";

#[derive(Deserialize)]
struct Bearer {
    tid: Uuid,
    exp: i64,
}

/// Like Graph, leaves out the ids that the caller's tenant does not have.
pub fn get_by_ids(directory: &Directory, call: &OpenCall) -> Result<Reply, ArmError> {
    let visible = visible_to_caller(directory, call)?;
    check_depth(&call.body, call.exchange.gateway.config.limits.max_json_depth.get())?;
    let ids: Vec<String> = Envelope::parse(&call.body)?.required("ids")?;
    Ok(list(visible.filter(|identity| ids.iter().any(|id| parse_guid(id) == Some(identity.object_id)))))
}

/// Without it, `az --assignee` would take a client id for an object id, and grant a role to nobody.
pub fn service_principals(directory: &Directory, call: &OpenCall) -> Result<Reply, ArmError> {
    let visible = visible_to_caller(directory, call)?;
    let Some(filter) = call.exchange.query().single("$filter")? else { return Ok(list(visible)) };
    let name = filter.strip_prefix(BY_NAME).and_then(|rest| rest.strip_suffix("')")).ok_or_else(|| {
        Code::InvalidFilterInQueryString.because(format!("The only $filter supported is {BY_NAME}NAME')."))
    })?;
    let client_id = parse_guid(name);
    Ok(list(
        visible.filter(|identity| identity.name.eq_ignore_ascii_case(name) || client_id == Some(identity.client_id)),
    ))
}

pub fn unsupported(_: &Directory, _: &OpenCall) -> Result<Reply, ArmError> {
    Err(Code::NotFound.because("`armgate dev` has only what `az role` needs of Graph. Declare principals in [dev]."))
}

/// The principals of the caller's tenant. Any token of this issuer will do, whatever its audience.
fn visible_to_caller<'a>(
    directory: &'a Directory,
    call: &OpenCall,
) -> Result<impl Iterator<Item = Principal> + 'a, ArmError> {
    let token = credentials(call, "Bearer")
        .ok_or_else(|| Code::AuthenticationFailed.because("Authentication failed: there is no Bearer token."))?;
    let bearer: Bearer = directory.key.verify(token).ok_or_else(|| {
        Code::InvalidAuthenticationToken.because("The access token was not issued by this `armgate dev`.")
    })?;
    if bearer.exp <= call.exchange.arrived.seconds() {
        return Err(Code::ExpiredAuthenticationToken.because("The access token has expired."));
    }
    let declared = directory.profile.identities.iter().map(|own| Principal {
        name: own.name.clone(),
        tenant: own.tenant,
        object_id: own.object_id,
        client_id: own.client_id,
    });
    Ok(declared.chain(directory.managed.all()).filter(move |principal| principal.tenant == bearer.tid))
}

fn list(identities: impl Iterator<Item = Principal>) -> Reply {
    reply::ok(&json!({ "value": Vec::from_iter(identities.map(service_principal)) }))
}

fn service_principal(identity: Principal) -> Value {
    json!({
        "@odata.type": "#microsoft.graph.servicePrincipal",
        "id": identity.object_id,
        "appId": identity.client_id,
        "displayName": identity.name,
        // `az` shows the first.
        "servicePrincipalNames": [identity.name, identity.client_id],
    })
}
