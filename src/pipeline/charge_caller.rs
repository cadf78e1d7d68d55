//! Charges a request to its caller's own bucket.

use super::authenticate::Authenticated;
use crate::arm::ArmError;
use crate::throttle::{Balance, Scope};

pub struct Metered {
    pub request: Authenticated,
    pub balance: Balance,
}

impl Metered {
    /// Without a token from the caller's own bucket.
    pub fn free_of_charge(request: Authenticated) -> Self {
        let call = &request.call;
        // A subscription that is unknown or foreign gets no bucket, or a caller could mint them.
        let own = call.subscription.as_ref().map(|view| &view.record.subscription);
        let own = own.filter(|own| own.tenant == call.caller.tenant);
        let scope = own.map_or(Scope::Tenant(call.caller.tenant), |own| Scope::Subscription(own.id));
        Self { balance: Balance::empty(scope, call.verb), request }
    }
}

pub async fn charge_caller(request: Authenticated) -> Result<Metered, ArmError> {
    let Metered { request, mut balance } = Metered::free_of_charge(request);
    let call = &request.call;
    let charged = call
        .gateway
        .throttler
        .charge_own(&mut balance, call.caller.id, &call.gateway.config.throttle, call.started)
        .await;
    call.notes().balance = Some(balance);
    charged.map(|()| Metered { request, balance })
}
