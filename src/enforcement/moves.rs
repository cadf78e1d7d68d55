//! A move is judged as the creation of its resources in the target. Nothing can be changed on the way.

use super::case::InScope;
use super::existing;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::policy::{Effect, Rule};

/// `resources` move with their tracked children.
pub async fn judge_move(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<(), ArmError> {
    judge(call, resources, target, |rule| matches!(rule.effect(), Effect::Deny | Effect::Audit)).await
}

/// When a provider is asked, by the rules that came since. It may have begun already, so its resources are not read.
pub async fn judge_move_again(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<(), ArmError> {
    judge(call, resources, target, |rule| rule.effect() == Effect::Deny && !rule.needs_body()).await
}

async fn judge(
    call: &Call,
    resources: &[ArmPath],
    target: &ArmPath,
    is_wanted: fn(&Rule) -> bool,
) -> Result<(), ArmError> {
    let store = &call.gateway.store;
    let view = store.subscription(target.subscription().unwrap_or_default()).await?;
    let Some(view) = view.filter(|view| !view.policy_owners.is_empty()) else { return Ok(()) };
    let in_scope = InScope::of(call, &view).await?;
    for key in resources.iter().map(|id| id.key().to_owned()) {
        let family = store.read(move |tx| Ok((tx.resource(&key)?, tx.resources(&key, "", usize::MAX)?))).await?;
        for row in family.0.into_iter().chain(family.1) {
            let case = in_scope.case(&row.id.moved_to(target)?, is_wanted);
            if !case.is_empty() {
                let resource = existing::of_row(call, &case, &row, &row.api_version).await?;
                case.judge(resource, &row.api_version).await?;
            }
        }
    }
    Ok(())
}
