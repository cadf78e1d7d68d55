//! Refuses what the caller may do, but a lock or the state of the subscription or the group forbids.

use super::authorise::Authorised;
use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::arm::path::GROUP_DEPTH;
use crate::enforcement;
use crate::gateway::call::Call;
use crate::gateway::door::{MoveAt, Work};
use crate::store::{require_storable, subscriptions};

pub struct Admitted(pub Authorised);

pub async fn admit(request: Authorised) -> Result<Admitted, ArmError> {
    let call = &request.call;
    if call.verb != Verb::Read {
        Box::pin(admit_write(call)).await?;
    }
    Ok(Admitted(request))
}

async fn admit_write(call: &Call) -> Result<(), ArmError> {
    let (Some(view), path) = (&call.subscription, &call.path) else { return Ok(()) };
    view.record.subscription.permit(call.verb)?;

    let access_kind = path.authorization_kind();
    if access_kind.is_some() {
        require_storable(path)?;
    }
    // Otherwise no lock could ever be removed.
    if access_kind != Some("locks") {
        view.locks.permit(call.verb, path)?;
    }
    // Taking access away never waits for a move to end.
    let is_revocation = access_kind.is_some() && call.verb == Verb::Delete;
    if path.group().is_some()
        && !is_revocation
        && let Some(group) = call.gateway.store.group(path.key_to(GROUP_DEPTH)).await?
    {
        group.permit_unless(call.work.as_deref().and_then(Work::own_state), call.verb)?;
    }
    match call.work.as_deref() {
        Some(Work::Move(part)) => admit_move(call, part).await,
        _ => Ok(()),
    }
}

/// A move changes more than its path names: its resources, and its target.
async fn admit_move(call: &Call, part: &MoveAt) -> Result<(), ArmError> {
    let target = call.gateway.store.subscription(part.target.subscription().unwrap_or_default()).await?;
    let target = target.ok_or_else(subscriptions::missing)?;
    target.record.subscription.permit(Verb::Put)?;
    target.locks.permit(Verb::Put, &part.target)?;
    let is_removable = |key: &str| part.removable_locks.as_ref().is_none_or(|removable| removable.contains(key));
    call.view()?.locks.permit_move(&part.resources, &part.target, is_removable)?;
    enforcement::judge_move_again(call, &part.resources, &part.target).await
}
