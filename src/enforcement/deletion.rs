//! `denyAction`, for a DELETE.

use super::case::InScope;
use super::existing;
use crate::arm::ArmError;
use crate::arm::path::GROUP_DEPTH;
use crate::gateway::call::Call;
use crate::gateway::door::{Cause, Work};
use crate::policy::{Effect, Rule};
use crate::store::resources::Resource;

const ROWS_PER_READ: usize = 1000;

pub async fn judge(call: &Call, api_version: &str) -> Result<(), ArmError> {
    let (id, cause) =
        (&call.path, if let Some(Work::Deletion(cause)) = call.work.as_deref() { Some(*cause) } else { None });
    // Otherwise a rule could keep itself in place.
    if matches!(id.authorization_kind(), Some("locks" | "policyassignments")) || cause == Some(Cause::Cascade) {
        return Ok(());
    }
    let in_scope = &InScope::of(call, call.view()?).await?;
    let case =
        in_scope.case(id, |rule| if cause.is_some() { binds_group(rule) } else { rule.effect() == Effect::DenyAction });
    if !case.is_empty()
        && let Some(resource) = existing::of_call(call, &case, api_version).await?
    {
        case.judge(resource, api_version).await?;
    }
    if id.depth() == GROUP_DEPTH && id.group().is_some() && in_scope.has_effect(Effect::DenyAction) {
        judge_members(call, in_scope).await?;
    }
    Ok(())
}

/// The denial that a DELETE of a tracked resource would get. It leaves no record.
pub async fn predict_deletion(call: &Call, in_scope: &InScope, row: &Resource) -> Result<Option<ArmError>, ArmError> {
    let case = in_scope.case(&row.id, |rule| rule.effect() == Effect::DenyAction);
    if case.is_empty() {
        return Ok(None);
    }
    let api_version = call.gateway.providers.version_for(row);
    let resource = existing::of_row(call, &case, row, api_version).await?;
    case.predict(resource, None, api_version).await
}

/// One resource that must stay refuses its group's deletion, before any other has gone.
async fn judge_members(call: &Call, in_scope: &InScope) -> Result<(), ArmError> {
    let mut next = Some(String::new());
    while let Some(after) = next {
        let group = call.path.key().to_owned();
        let rows = call.gateway.store.read(move |tx| Ok(tx.resources(&group, &after, ROWS_PER_READ)?)).await?;
        next = rows.get(ROWS_PER_READ - 1).map(|row| row.id.key().to_owned());
        for row in rows {
            let case = in_scope.case(&row.id, binds_group);
            if !case.is_empty() {
                let api_version = call.gateway.providers.version_for(&row);
                let resource = existing::of_row(call, &case, &row, api_version).await?;
                case.judge(resource, api_version).await?;
            }
        }
    }
    Ok(())
}

fn binds_group(rule: &Rule) -> bool {
    rule.effect() == Effect::DenyAction && rule.binds_group()
}
