//! A deployment's operations: one for each resource that it has begun, and one for its outputs.

use http::StatusCode;
use serde_json::{Value, json};

use super::{id_of, records, render};
use crate::api::{Answer, paging};
use crate::arm::clock::Timestamp;
use crate::arm::name::digest;
use crate::arm::{ArmError, Code, reply};
use crate::gateway::call::Call;
use crate::store::Tx;
use crate::store::deployments::{Deployment, Operation, Part};

pub const READ: &str = "Microsoft.Resources/deployments/operations/read";

pub async fn list(call: &Call) -> Answer {
    let id = id_of(call)?;
    let record = call.gateway.store.read(move |tx| records::find(tx, &id)).await?;
    let key = record.id.key().to_owned();
    let fetch = move |tx: &mut Tx<'_>, after: &str, limit| {
        Ok(tx
            .deployment_operations(&key, after, limit)?
            .into_iter()
            .map(|operation| (operation.id(), operation))
            .collect())
    };
    paging::page(
        call,
        fetch,
        |(id, _): &(String, Operation)| id,
        |(_, operation)| Some(show(&record, operation).to_string()),
    )
    .await
}

pub async fn get(call: &Call) -> Answer {
    let (id, number) = (id_of(call)?, u64::from_str_radix(call.path.name(), 16).ok());
    let read = move |tx: &mut Tx<'_>| {
        let record = records::find(tx, &id)?;
        Ok((record, number.map(|number| tx.deployment_part(id.key(), Part::Operation(number))).transpose()?.flatten()))
    };
    let (record, operation) = call.gateway.store.read(read).await?;
    let missing = || {
        Code::DeploymentOperationNotFound.because(format!("The deployment has no operation '{}'.", call.path.name()))
    };
    Ok(reply::ok(&show(&record, &serde_json::from_str(&operation.ok_or_else(missing)?).map_err(ArmError::internal)?)))
}

fn show(record: &Deployment, operation: &Operation) -> Value {
    let id = operation.id();
    let mut properties = json!({
        "provisioningOperation": operation.kind,
        "provisioningState": operation.state,
        "timestamp": operation.ended.unwrap_or(operation.started).rfc3339(),
        "duration": render::duration(operation.ended.unwrap_or_else(Timestamp::now).since(operation.started)),
        "trackingId": digest(&[&record.run.to_string(), &id]),
    });
    let more = [
        ("serviceRequestId", operation.request_id.as_deref().map(Value::from)),
        ("statusCode", operation.status.map(|status| status_name(status).into())),
        ("statusMessage", operation.error.as_ref().map(|error| json!({ "status": "Failed", "error": error }))),
        ("targetResource", operation.target.as_ref().map(render::target)),
    ];
    for (name, value) in more {
        if let Some(value) = value {
            properties[name] = value;
        }
    }
    json!({ "id": format!("{}/operations/{id}", *record.id), "operationId": id, "properties": properties })
}

/// `OK`, `BadRequest` and so on.
fn status_name(status: u16) -> String {
    let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
    reason.map_or_else(|| status.to_string(), |reason| reason.replace([' ', '-'], ""))
}
