//! Finds out who is calling.

use std::sync::Arc;

use bytes::Bytes;
use hyper::body::Incoming;

use super::observe::Received;
use super::parse::Parsed;
use crate::arm::action::Verb;
use crate::arm::header::quotable;
use crate::arm::path::AUTHORIZATION;
use crate::arm::{ArmError, ArmPath};
use crate::auth::Caller;
use crate::auth::signed::{self, Refusal, Signed};
use crate::config::access_keys::Scheme;
use crate::gateway::call::Call;
use crate::gateway::exchange::Exchange;
use crate::store::Currency;
use crate::upstream::share::Party;

/// Boxed, since every later step moves it.
pub struct Authenticated {
    pub call: Box<Call>,
    /// Absent if it has been read into the call.
    pub body: Option<Incoming>,
}

pub async fn authenticate(Parsed { received, verb, path }: Parsed) -> Result<Authenticated, ArmError> {
    let Received { exchange, body } = received;
    let gateway = &exchange.gateway;
    let (caller, unread, body) = match signed::scheme_of(&exchange.head.headers, &gateway.config.auth.access_keys) {
        None => (
            gateway.authenticator.authenticate(&exchange.head.headers, exchange.arrived).await,
            Some(body),
            Bytes::new(),
        ),
        Some(scheme) => {
            let (caller, body) = Box::pin(by_signature(&exchange, scheme, body)).await?;
            (Ok(caller), None, if verb == Verb::Read { Bytes::new() } else { body })
        }
    };
    let refreshed = match caller {
        Ok(_) => gateway.store.refresh(currency_for(verb, &path), exchange.started).await,
        Err(_) => Ok(()),
    };
    let subscription = match path.subscription() {
        Some(id) => match gateway.store.cached_subscription(id) {
            // A 401 names the tenant, but anybody can make ids up.
            None if caller.is_ok() || gateway.throttler.allows_anonymous_lookup(exchange.started) => {
                gateway.store.subscription(id).await
            }
            cached => Ok(cached),
        },
        None => Ok(None),
    };
    {
        let mut notes = exchange.notes();
        notes.home_tenant = subscription.iter().flatten().next().map(|view| view.record.subscription.tenant);
        notes.caller = caller.as_ref().ok().map(Arc::clone);
    }
    let caller = refreshed.and(caller)?;
    let tenant = match path.subscription() {
        Some(_) => None,
        None => Box::pin(gateway.store.tenant(caller.tenant)).await?,
    };
    let call = Call {
        caller,
        subscription: subscription?,
        tenant,
        exchange,
        path,
        verb,
        body,
        is_body_replaced: false,
        work: None,
        nested: None,
    };
    Ok(Authenticated { call: Box::new(call), body: unread })
}

async fn by_signature(exchange: &Exchange, scheme: Scheme, body: Incoming) -> Result<(Arc<Caller>, Bytes), ArmError> {
    let refuse = |refusal: Refusal| {
        let (scheme, cause) = (scheme.as_str(), quotable(&refusal.cause));
        exchange.notes().challenge =
            Some(format!(r#"{scheme} error="invalid_token" error_description="{cause}", Bearer"#));
        refusal.error()
    };
    let request = Signed::read(&exchange.head, scheme, exchange.arrived).map_err(refuse)?;
    // Anybody can send one, so they all share one party's part of the budget.
    let body = exchange.gateway.read_request_body(Party::of("unverified"), body).await?;
    let key = request.verify(&body, &exchange.gateway.config.auth.access_keys).map_err(refuse)?;
    exchange.notes().details.push(format!("signed with the key {}", key.id));
    Ok((Arc::new(Caller::of_key(key)), body))
}

/// A thing that is new is in no cache, so reading it always works. A list must look for news.
fn currency_for(verb: Verb, path: &ArmPath) -> Currency {
    match verb {
        Verb::Read if path.ends_in_name() && path.namespace_key() != Some(AUTHORIZATION) => Currency::Recent,
        Verb::Read => Currency::LatestIfReachable,
        _ => Currency::Latest,
    }
}
