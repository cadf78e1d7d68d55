//! A move is judged as the creation of its resources in the target. Nothing can be changed on the way.

use super::case::InScope;
use super::existing;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::policy::{Effect, Rule};
use crate::store::Tx;
use crate::store::resources::Resource;

/// The resources of a move as they were when they were judged, each with its tracked children.
#[derive(Default)]
pub struct Judged(Vec<(ArmPath, Vec<Resource>)>);

/// `resources` move with their tracked children.
pub async fn judge_move(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<Judged, ArmError> {
    // Apart, since what the second kind would change stays as it is. Only their conflicts count.
    let tests = |rule: &Rule| matches!(rule.effect(), Effect::Deny | Effect::Audit);
    let changes = |rule: &Rule| matches!(rule.effect(), Effect::Append | Effect::Modify);
    judge(call, resources, target, &[tests, changes]).await
}

/// When a provider is asked, by the rules that came since. It may have begun already, so its resources are not read.
pub async fn judge_move_again(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<(), ArmError> {
    judge(call, resources, target, &[|rule| rule.effect() == Effect::Deny && !rule.needs_body()]).await.map(drop)
}

async fn judge(
    call: &Call,
    resources: &[ArmPath],
    target: &ArmPath,
    kinds_of_rule: &[fn(&Rule) -> bool],
) -> Result<Judged, ArmError> {
    let (store, mut judged) = (&call.gateway.store, Judged::default());
    let view = store.subscription(target.subscription().unwrap_or_default()).await?;
    let Some(view) = view.filter(|view| !view.policy_owners.is_empty()) else { return Ok(judged) };
    let in_scope = InScope::of(call, &view).await?;
    for id in resources {
        let wanted = id.clone();
        let family = store.read(move |tx| with_children(tx, &wanted)).await?;
        for row in &family {
            for is_wanted in kinds_of_rule {
                let case = in_scope.case(&row.id.moved_to(target)?, is_wanted);
                if !case.is_empty() {
                    let api_version = call.gateway.providers.version_for(row);
                    let resource = existing::of_row(call, &case, row, api_version).await?;
                    case.judge(resource, api_version).await?;
                }
            }
        }
        judged.0.push((id.clone(), family));
    }
    Ok(judged)
}

fn with_children(tx: &mut Tx<'_>, id: &ArmPath) -> Result<Vec<Resource>, ArmError> {
    Ok(tx.resource(id.key())?.into_iter().chain(tx.resources(id.key(), "", usize::MAX)?).collect())
}

impl Judged {
    /// For the transaction that closes the groups to writes.
    pub fn require_unchanged(&self, tx: &mut Tx<'_>) -> Result<(), ArmError> {
        for (id, family) in &self.0 {
            if with_children(tx, id)? != *family {
                return Err(Code::Conflict.because(format!("'{id}' changed while policy judged its move. Try again.")));
            }
        }
        Ok(())
    }
}
