//! Refuses what the caller may do, but the subscription's state does not allow now.

use super::authorise::Authorised;
use crate::arm::ArmError;

pub struct Admitted(pub Authorised);

pub async fn admit(request: Authorised) -> Result<Admitted, ArmError> {
    let call = &request.call;
    if let Some(view) = &call.subscription {
        view.record.subscription.permit(call.verb)?;
    }
    Ok(Admitted(request))
}
