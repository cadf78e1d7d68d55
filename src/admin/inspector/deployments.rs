//! Recent deployments, and the operations of one.

use serde_json::{Value, json};

use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::Gateway;
use crate::store::Tx;
use crate::store::deployments::DeploymentId;
use crate::store::deployments::{self, Deployment, Operation, Part};

const MAX_LISTED: usize = 200;
const MAX_OPERATIONS: usize = 2_000;

pub async fn newest(gateway: &Gateway) -> Result<Value, ArmError> {
    Ok(gateway.store.read(|tx| Ok(tx.newest_deployments(MAX_LISTED)?)).await?.iter().map(summary).collect())
}

pub async fn timeline(gateway: &Gateway, id: &str) -> Result<Value, ArmError> {
    let id = DeploymentId::try_from(id.to_owned())?;
    let read = move |tx: &mut Tx<'_>| {
        let record = tx.deployment(id.key())?.ok_or_else(|| deployments::not_found(id.name()))?;
        let has_failed = record.state == deployments::State::Failed;
        let result = if has_failed { tx.deployment_part(id.key(), Part::Result)? } else { None };
        Ok((record, tx.deployment_operations(id.key(), "", MAX_OPERATIONS)?, result))
    };
    let (record, mut operations, result) = gateway.store.read(read).await?;
    operations.sort_by_key(|operation| operation.started);
    let mut timeline = summary(&record);
    timeline["now"] = json!(Timestamp::now());
    timeline["error"] =
        result.and_then(|result| serde_json::from_str::<Value>(&result).ok()).unwrap_or_default()["error"].take();
    timeline["operations"] = operations.iter().map(describe).collect();
    Ok(timeline)
}

fn summary(record: &Deployment) -> Value {
    json!({
        "id": record.id,
        "name": record.id.name(),
        "group": record.id.group(),
        "state": record.state,
        "mode": record.mode,
        "started": record.started,
        "ended": record.ended,
        "isNested": record.is_nested,
        "resources": record.resources,
        "correlationId": record.correlation_id,
    })
}

fn describe(operation: &Operation) -> Value {
    let target = operation.target.as_ref();
    json!({
        "key": operation.id(),
        "kind": operation.kind,
        "id": target,
        "name": target.map(ArmPath::qualified_name),
        "type": target.map(ArmPath::resource_type),
        "state": operation.state,
        "started": operation.started,
        "ended": operation.ended,
        "error": operation.error,
    })
}
