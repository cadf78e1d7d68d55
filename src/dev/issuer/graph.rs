//! The one Graph route, by which `az role assignment` turns object ids into names.

use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Directory, credentials};
use crate::arm::envelope::Envelope;
use crate::arm::name::parse_guid;
use crate::arm::{ArmError, Code};
use crate::dev::profile::Identity;
use crate::gateway::reply;
use crate::pipeline::OpenCall;
use crate::upstream::Reply;

#[derive(Deserialize)]
struct Bearer {
    tid: Uuid,
    exp: i64,
}

/// Like Graph, leaves out the ids that the caller's tenant does not have.
pub fn get_by_ids(directory: &Directory, call: &OpenCall) -> Result<Reply, ArmError> {
    let tenant = tenant_of_caller(directory, call)?;
    let ids: Vec<String> = Envelope::parse(&call.body)?.required("ids")?;
    let is_wanted = |identity: &&Identity| {
        identity.tenant == tenant && ids.iter().any(|id| parse_guid(id) == Some(identity.object_id))
    };
    let found: Vec<_> = directory.profile.identities.iter().filter(is_wanted).map(service_principal).collect();
    Ok(reply::ok(&json!({ "value": found })))
}

/// Any token of this issuer will do, whatever its audience.
fn tenant_of_caller(directory: &Directory, call: &OpenCall) -> Result<Uuid, ArmError> {
    let token = credentials(call, "Bearer")
        .ok_or_else(|| Code::AuthenticationFailed.because("Authentication failed: there is no Bearer token."))?;
    let bearer: Bearer = directory.key.verify(token).ok_or_else(|| {
        Code::InvalidAuthenticationToken.because("The access token was not issued by this `armgate dev`.")
    })?;
    if bearer.exp <= call.exchange.arrived.seconds() {
        return Err(Code::ExpiredAuthenticationToken.because("The access token has expired."));
    }
    Ok(bearer.tid)
}

fn service_principal(identity: &Identity) -> Value {
    json!({
        "@odata.type": "#microsoft.graph.servicePrincipal",
        "id": identity.object_id,
        "appId": identity.client_id,
        "displayName": identity.name,
        // `az` shows the first.
        "servicePrincipalNames": [identity.name, identity.client_id],
    })
}
