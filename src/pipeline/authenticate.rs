//! Finds out who is calling.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;

use super::observe::Received;
use super::parse::Parsed;
use crate::arm::ArmError;
use crate::gateway::call::Call;

/// Boxed, since every later step moves it.
pub struct Authenticated {
    pub call: Box<Call>,
    pub body: Incoming,
}

pub async fn authenticate(Parsed { received, verb, path }: Parsed) -> Result<Authenticated, ArmError> {
    let Received { exchange, body } = received;
    let gateway = &exchange.gateway;
    let caller = gateway.authenticator.authenticate(&exchange.head.headers, exchange.arrived).await;
    let subscription = match path.subscription() {
        Some(id) => gateway.store.subscription(id).await,
        None => Ok(None),
    };
    {
        let mut notes = exchange.notes();
        notes.home_tenant = subscription.iter().flatten().next().map(|view| view.record.subscription.tenant);
        notes.caller = caller.as_ref().ok().map(Arc::clone);
    }
    let caller = caller?;
    let root_grants = match path.subscription() {
        Some(_) => None,
        None => Box::pin(gateway.store.tenant(caller.tenant)).await?,
    };
    let call = Call { caller, subscription: subscription?, root_grants, exchange, path, verb, body: Bytes::new() };
    Ok(Authenticated { call: Box::new(call), body })
}
