//! A move is judged as the creation of its resources in the target. Nothing can be changed on the way.

use super::case::{Case, InScope};
use super::children::Children;
use super::existing;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::policy::{Effect, Rule};
use crate::store::Tx;
use crate::store::resources::Resource;

/// The resources of a move as they were when they were judged, each with its tracked children.
#[derive(Default)]
pub struct Judged(Vec<(ArmPath, Vec<Resource>)>);

/// The rules that judge a resource together.
type KindOfRule = fn(&Rule) -> bool;

/// Apart, since what the second kind would change stays as it is. Only their conflicts count.
const KINDS_OF_RULE: [KindOfRule; 2] = [
    |rule| matches!(rule.effect(), Effect::Deny | Effect::Audit),
    |rule| matches!(rule.effect(), Effect::Append | Effect::Modify),
];

/// `resources` move with their children.
pub async fn judge_move(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<Judged, ArmError> {
    let mut judged = Judged::default();
    let Some(target) = Target::with_policy(call, target).await? else { return Ok(judged) };
    for id in resources {
        let family = family_of(call, id).await?;
        for row in &family {
            for kind in KINDS_OF_RULE {
                target.judge_row(row, kind).await?;
            }
            target.judge_untracked_children(row).await?;
        }
        judged.0.push((id.clone(), family));
    }
    Ok(judged)
}

/// When a provider is asked, by the rules that came since. It may have begun already, so its resources are not read.
pub async fn judge_move_again(call: &Call, resources: &[ArmPath], target: &ArmPath) -> Result<(), ArmError> {
    let Some(target) = Target::with_policy(call, target).await? else { return Ok(()) };
    for id in resources {
        for row in &family_of(call, id).await? {
            target.judge_row(row, |rule| rule.effect() == Effect::Deny && !rule.needs_body()).await?;
        }
    }
    Ok(())
}

struct Target<'a> {
    call: &'a Call,
    group: &'a ArmPath,
    in_scope: InScope,
}

impl<'a> Target<'a> {
    /// `None` if its subscription has none.
    async fn with_policy(call: &'a Call, group: &'a ArmPath) -> Result<Option<Self>, ArmError> {
        let view = call.gateway.store.subscription(group.subscription().unwrap_or_default()).await?;
        let Some(view) = view.filter(|view| !view.policy_owners.is_empty()) else { return Ok(None) };
        Ok(Some(Self { call, group, in_scope: InScope::of(call, &view).await? }))
    }

    /// `id` is in the source.
    fn case(&self, id: &ArmPath, kind: KindOfRule) -> Result<Case, ArmError> {
        Ok(self.in_scope.case(&id.moved_to(self.group)?, kind))
    }

    async fn judge_row(&self, row: &Resource, kind: KindOfRule) -> Result<(), ArmError> {
        let case = self.case(&row.id, kind)?;
        if case.is_empty() {
            return Ok(());
        }
        let api_version = self.call.gateway.providers.version_for(row);
        let resource = existing::of_row(self.call, &case, row, api_version).await?;
        case.judge(resource, api_version).await.map(drop)
    }

    async fn judge_untracked_children(&self, row: &Resource) -> Result<(), ArmError> {
        let has_rules = |id: &ArmPath| Ok(!self.case(id, |rule| rule.effect() != Effect::DenyAction)?.is_empty());
        let mut children = Children::of(self.call, row, has_rules)?;
        while let Some(page) = children.next().await? {
            for child in page {
                for kind in KINDS_OF_RULE {
                    self.case(&child.id, kind)?.judge(child.body.clone(), child.api_version).await?;
                }
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }
}

async fn family_of(call: &Call, id: &ArmPath) -> Result<Vec<Resource>, ArmError> {
    let id = id.clone();
    call.gateway.store.read(move |tx| with_children(tx, &id)).await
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
