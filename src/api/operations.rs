//! The polling links of operations that the gateway runs itself.

use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use uuid::Uuid;

use super::Answer;
use crate::arm::header::text_value;
use crate::arm::name::parse_guid;
use crate::arm::path::subscription_key;
use crate::arm::reply;
use crate::arm::{ArmError, Code, version};
use crate::audit::records::Begun;
use crate::gateway::call::Call;
use crate::store::expiring::{Outcome, OwnOperation};
use crate::upstream::Reply;

/// Below the contract's ten seconds, since most end within one and a poll costs no provider anything.
pub const POLL_AGAIN: HeaderValue = HeaderValue::from_static("1");

pub fn accepted(call: &Call, operation: Uuid) -> Answer {
    Ok(acceptance(call)(operation))
}

/// Like [`accepted`], for an operation whose id a transaction will give.
pub fn acceptance(call: &Call) -> impl FnOnce(Uuid) -> Reply + Send + use<> {
    let links = format!("{}{}/operationresults", call.origin(), subscription_key(call.owner()));
    let query = version::required(call.query()).map(|version| format!("?api-version={version}")).unwrap_or_default();
    move |operation| {
        let mut reply = reply::empty(StatusCode::ACCEPTED);
        reply
            .headers_mut()
            .extend([(LOCATION, text_value(&format!("{links}/{operation}{query}"))), (RETRY_AFTER, POLL_AGAIN)]);
        reply.extensions_mut().insert(Begun(operation));
        reply
    }
}

pub async fn poll(call: &Call) -> Answer {
    let (id, operation) = require(call).await?;
    let Some(Outcome { status, error }) = operation.outcome else { return accepted(call, id) };
    let status = StatusCode::from_u16(status).map_err(ArmError::internal)?;
    Ok(error.map_or_else(|| reply::empty(status), |envelope| reply::failure(status, &envelope)))
}

pub async fn was_begun_by_caller(call: &Call) -> Result<bool, ArmError> {
    Ok(find(call).await?.is_some_and(|(_, operation)| operation.callers.contains(&call.caller.id)))
}

pub async fn require(call: &Call) -> Result<(Uuid, OwnOperation), ArmError> {
    let unknown = || Code::OperationNotFound.because(format!("The operation '{}' is not known.", call.path.name()));
    find(call).await?.ok_or_else(unknown)
}

async fn find(call: &Call) -> Result<Option<(Uuid, OwnOperation)>, ArmError> {
    let Some(id) = parse_guid(call.path.name()) else { return Ok(None) };
    let operation = call.gateway.store.read(move |tx| Ok(tx.own_operation(id)?)).await?;
    Ok(operation.filter(|operation| operation.subscription == call.owner()).map(|found| (id, found)))
}
