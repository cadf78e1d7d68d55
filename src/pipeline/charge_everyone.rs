//! Charges a request to the bucket that all callers share.

use super::authorise::Authorised;
use crate::arm::ArmError;

pub async fn charge_everyone(mut request: Authorised) -> Result<Authorised, ArmError> {
    let Authorised { call, balance, .. } = &mut request;
    let charged_caller = (!call.is_own()).then_some(call.caller.id);
    let charged = call
        .gateway
        .throttler
        .charge_shared(balance, charged_caller, &call.gateway.config.throttle, call.started)
        .await;
    call.notes().balance = Some(*balance);
    charged.map(|()| request)
}
