//! Checks against the database what the pipeline could check only against the cache.

use super::children::policy_of;
use super::intent::{Change, require_not_being_deleted};
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::registry::DeletionPolicy;
use crate::gateway::Gateway;
use crate::gateway::door::{Cause, Work};
use crate::store::resources::{self, Presence};
use crate::store::subscriptions::SubscriptionRecord;
use crate::store::{Tx, require_storable};

/// Returns the id with the group spelt as it is stored.
pub fn admit(
    tx: &mut Tx<'_>,
    gateway: &Gateway,
    record: &SubscriptionRecord,
    id: &ArmPath,
    change: Change,
    work: Option<&Work>,
) -> Result<ArmPath, ArmError> {
    record.subscription.permit(change.verb())?;
    record.require_registration(id.folded(GROUP_DEPTH + 1), id.segment(GROUP_DEPTH + 1))?;
    let group = tx.shared_group_of(id)?;
    group.permit_unless(work.and_then(Work::own_state), change.verb())?;
    match change {
        Change::Put => require_storable(id).and_then(|()| require_parent(tx, id))?,
        Change::Patch => {}
        Change::Delete => {
            tx.locks_around(id)?.permit(change.verb(), id)?;
            if !matches!(work, Some(Work::Deletion(Cause::Cascade))) {
                require_deletable(tx, gateway, id)?;
            }
        }
    }
    id.moved_to(&group.id)
}

fn require_parent(tx: &mut Tx<'_>, id: &ArmPath) -> Result<(), ArmError> {
    let parent_depth = id.depth() - 2;
    if parent_depth <= GROUP_DEPTH + 2 {
        return Ok(());
    }
    match tx.resource(id.key_to(parent_depth))?.filter(|parent| parent.presence == Presence::Listed) {
        Some(parent) => require_not_being_deleted(tx, &parent, true),
        None => Err(resources::parent_not_found(id.id_to(parent_depth))),
    }
}

fn require_deletable(tx: &mut Tx<'_>, gateway: &Gateway, id: &ArmPath) -> Result<(), ArmError> {
    if policy_of(gateway, id) == DeletionPolicy::Refuse
        && let Some(child) = tx.resources(id.key(), "", 1)?.pop()
    {
        let message = format!("The resource '{id}' cannot be deleted before its children, such as '{}'.", child.id);
        return Err(Code::CannotDeleteResource.because(message));
    }
    Ok(())
}
