//! Finds out who is calling.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;

use super::observe::Received;
use super::parse::Parsed;
use crate::arm::action::Verb;
use crate::arm::path::AUTHORIZATION;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::store::Currency;

/// Boxed, since every later step moves it.
pub struct Authenticated {
    pub call: Box<Call>,
    pub body: Incoming,
}

pub async fn authenticate(Parsed { received, verb, path }: Parsed) -> Result<Authenticated, ArmError> {
    let Received { exchange, body } = received;
    let gateway = &exchange.gateway;
    let caller = gateway.authenticator.authenticate(&exchange.head.headers, exchange.arrived).await;
    let refreshed = match caller {
        Ok(_) => gateway.store.refresh(currency_for(verb, &path), exchange.started).await,
        Err(_) => Ok(()),
    };
    let subscription = match path.subscription() {
        Some(id) => gateway.store.subscription(id).await,
        None => Ok(None),
    };
    {
        let mut notes = exchange.notes();
        notes.home_tenant = subscription.iter().flatten().next().map(|view| view.record.subscription.tenant);
        notes.caller = caller.as_ref().ok().map(Arc::clone);
    }
    let caller = refreshed.and(caller)?;
    let root_grants = match path.subscription() {
        Some(_) => None,
        None => Box::pin(gateway.store.tenant(caller.tenant)).await?,
    };
    let call = Call { caller, subscription: subscription?, root_grants, exchange, path, verb, body: Bytes::new() };
    Ok(Authenticated { call: Box::new(call), body })
}

/// A thing that is new is in no cache, so reading it always works. A list must look for news.
fn currency_for(verb: Verb, path: &ArmPath) -> Currency {
    match verb {
        Verb::Read if path.ends_in_name() && path.namespace_key() != Some(AUTHORIZATION) => Currency::Recent,
        Verb::Read => Currency::LatestIfReachable,
        _ => Currency::Latest,
    }
}
