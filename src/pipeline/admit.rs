//! Refuses what the caller may do, but the state of the subscription or the group does not allow now.

use super::authorise::Authorised;
use crate::arm::ArmError;
use crate::arm::action::Verb;
use crate::arm::path::GROUP_DEPTH;

pub struct Admitted(pub Authorised);

pub async fn admit(request: Authorised) -> Result<Admitted, ArmError> {
    let call = &request.call;
    if let Some(view) = &call.subscription {
        view.record.subscription.permit(call.verb)?;
    }
    if call.verb != Verb::Read
        && call.path.group().is_some()
        && let Some(group) = Box::pin(call.gateway.store.group(call.path.key_to(GROUP_DEPTH))).await?
    {
        group.permit(call.verb)?;
    }
    Ok(Admitted(request))
}
