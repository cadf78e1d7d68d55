//! Checks against the database what the request path could check only against the cache.

use super::{Change, Write};
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::registry::DeletionPolicy;
use crate::gateway::Gateway;
use crate::gateway::door::Work;
use crate::jobs::delete_group;
use crate::store::resources::{self, Presence};
use crate::store::subscriptions::SubscriptionRecord;
use crate::store::{Tx, require_storable};

impl Write {
    /// Returns the id with the group spelt as it is stored.
    pub(super) fn admit(
        &self,
        tx: &mut Tx<'_>,
        gateway: &Gateway,
        record: &SubscriptionRecord,
    ) -> Result<ArmPath, ArmError> {
        let (id, verb) = (&self.resource, self.change.verb());
        record.subscription.permit(verb)?;
        record.require_registration(id.folded(GROUP_DEPTH + 1), id.segment(GROUP_DEPTH + 1))?;
        let group = tx.group_of(id)?;
        group.permit_unless(self.work.as_ref().and_then(Work::own_state), verb)?;
        match self.change {
            Change::Put => require_storable(id).and_then(|()| require_parent(tx, id))?,
            Change::Patch => {}
            Change::Delete => {
                tx.locks_around(id)?.permit(verb, id)?;
                if !self.is_cascade() {
                    require_deletable(tx, gateway, id)?;
                }
            }
        }
        id.moved_to(&group.id)
    }
}

fn require_parent(tx: &mut Tx<'_>, id: &ArmPath) -> Result<(), ArmError> {
    let parent_depth = id.depth() - 2;
    let is_nested = parent_depth > GROUP_DEPTH + 2;
    if is_nested && tx.resource(id.key_to(parent_depth))?.is_none_or(|parent| parent.presence != Presence::Listed) {
        return Err(resources::parent_not_found(id.id_to(parent_depth)));
    }
    Ok(())
}

fn require_deletable(tx: &mut Tx<'_>, gateway: &Gateway, id: &ArmPath) -> Result<(), ArmError> {
    if delete_group::policy_of(gateway, id) == DeletionPolicy::Refuse
        && let Some(child) = tx.resources(id.key(), "", 1)?.pop()
    {
        let message = format!("The resource '{id}' cannot be deleted before its children, such as '{}'.", child.id);
        return Err(Code::CannotDeleteResource.because(message));
    }
    Ok(())
}
