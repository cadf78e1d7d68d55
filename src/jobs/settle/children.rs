//! What becomes of the tracked children of a resource that is gone.

use super::watch::watch;
use crate::arm::clock::Timestamp;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath};
use crate::config::registry::DeletionPolicy;
use crate::gateway::Gateway;
use crate::gateway::on_behalf::OnBehalf;
use crate::jobs::delete_group::Deletion;
use crate::store::Tx;
use crate::store::resources::Presence;

/// For a parent that a caller has asked to delete.
pub fn delete(tx: &mut Tx<'_>, gateway: &Gateway, parent: &ArmPath, on_behalf: &OnBehalf) -> Result<(), ArmError> {
    let are_gone = policy_of(gateway, parent) == DeletionPolicy::Provider;
    for mut child in tx.resources(parent.key(), "", usize::MAX)?.into_iter().rev() {
        if are_gone && child.intents == 0 {
            tx.remove_resource(&child.id)?;
        } else {
            if are_gone {
                tx.detach_all(&child.id)?;
                child.reads_lag_until = Some(Timestamp::now() + gateway.config.limits.read_lag());
            }
            child.presence = if are_gone { Presence::Reserved } else { Presence::Doomed };
            tx.put_resource(&mut child)?;
        }
    }
    if are_gone { Ok(()) } else { Deletion::start_of_children(tx, parent, on_behalf.clone()) }
}

/// For a parent that has merely vanished. That says nothing of its children, so each is asked for.
pub fn ask_for(tx: &mut Tx<'_>, gateway: &Gateway, parent: &ArmPath, on_behalf: &OnBehalf) -> Result<(), ArmError> {
    let children = tx.resources(parent.key(), "", usize::MAX)?.into_iter();
    let mut listed = children.filter(|child| child.presence == Presence::Listed);
    listed.try_for_each(|child| watch(tx, &gateway.config.limits, child, on_behalf))
}

pub fn policy_of(gateway: &Gateway, id: &ArmPath) -> DeletionPolicy {
    let declared = gateway.providers.get(id.folded(GROUP_DEPTH + 1)).and_then(|provider| provider.type_of(id));
    declared.map(|declared| declared.deletion_policy).unwrap_or_default()
}
