//! Decides what a call is, and whether this caller may make it.

use hyper::body::Incoming;

use super::activity;
use super::authenticate::Authenticated;
use super::charge_caller::Metered;
use crate::access::Need;
use crate::api;
use crate::arm::action::Verb;
use crate::arm::{ArmError, Code};
use crate::config::registry::Shape;
use crate::gateway::call::Call;
use crate::store::expiring::{Link, Ticket};
use crate::store::{Currency, subscriptions};
use crate::throttle::Balance;

pub struct Authorised {
    pub call: Box<Call>,
    pub body: Option<Incoming>,
    pub balance: Balance,
    pub answerer: Answerer,
}

pub enum Answerer {
    Gateway(api::Found),
    Provider,
    /// The endpoint that gave this polling link out.
    Poll(Box<Ticket>),
}

pub async fn authorise(Metered { request, balance }: Metered) -> Result<Authorised, ArmError> {
    let Authenticated { mut call, body } = request;
    let action = call.verb.action_on(&call.path);
    let mut decided = decide(&call, &action).await;
    if decided.is_err() && call.verb == Verb::Read && call.gateway.store.is_shared() {
        decided = Box::pin(reconsider(&mut call, &action)).await;
    }
    call.notes().action = Some(action);
    Ok(Authorised { answerer: decided?, call, body, balance })
}

/// Another replica may have granted the role a moment ago.
async fn reconsider(call: &mut Call, action: &str) -> Result<Answerer, ArmError> {
    let store = &call.exchange.gateway.store;
    store.refresh(Currency::LatestIfReachable, call.started).await?;
    match call.path.subscription() {
        Some(id) => call.subscription = store.subscription(id).await?,
        None => call.tenant = store.tenant(call.caller.tenant).await?,
    }
    decide(call, action).await
}

async fn decide(call: &Call, action: &str) -> Result<Answerer, ArmError> {
    // Its roles were judged when the work began.
    if call.work.is_some() {
        activity::begin(call, action);
        activity::note_grant(call);
        return call.view().map(|_| Answerer::Provider);
    }
    check_tenant(call)?;
    activity::begin(call, action);
    let (answerer, need) = classify(call).await?;
    if !matches!(answerer, Answerer::Poll(_)) {
        call.path.check_kinds()?;
    }
    call.explain(|insight| insight.access = call.rights().explain(need, action, &call.path));
    call.rights().require(need, action, &call.path)?;
    if need == Need::Action {
        activity::note_grant(call);
    }
    Ok(answerer)
}

fn check_tenant(call: &Call) -> Result<(), ArmError> {
    let tenant = call.caller.tenant;
    let fault = match (call.path.subscription(), &call.subscription) {
        (Some(id), None) => return Err(subscriptions::not_found(id)),
        (Some(_), Some(view)) if view.record.subscription.tenant == tenant => return Ok(()),
        (Some(_), Some(view)) => {
            format!("the subscription belongs to the tenant '{}'", view.record.subscription.tenant)
        }
        (None, _) if call.tenant.is_some() => return Ok(()),
        (None, _) => "that tenant has no subscription here".to_owned(),
    };
    Err(Code::InvalidAuthenticationTokenTenant
        .because(format!("The access token is from the tenant '{tenant}', but {fault}.")))
}

async fn classify(call: &Call) -> Result<(Answerer, Need), ArmError> {
    let (path, is_read) = (&call.path, call.verb == Verb::Read);
    let own = api::find(call);
    if let Some(found @ api::Found::Route(route)) = own {
        return Ok((Answerer::Gateway(found), Box::pin(route.need(call)).await?));
    }
    let provider = path.namespace_key().and_then(|namespace| call.gateway.providers.get(namespace));
    match provider.map(|provider| provider.shape(path)) {
        Some(Shape::TrackedCollection(_)) if is_read => {
            return Ok((Answerer::Provider, Need::AnyRole(path.collection_scope())));
        }
        Some(Shape::TrackedResource(_)) => return Ok((Answerer::Provider, Need::Action)),
        _ => {}
    }
    if is_read && let Some(ticket) = Box::pin(find_ticket(call)).await? {
        let need = if ticket.caller == call.caller.id { Need::Token } else { Need::Action };
        return Ok((Answerer::Poll(Box::new(ticket)), need));
    }
    Ok((own.map_or(Answerer::Provider, Answerer::Gateway), if is_discovery(call) { Need::Token } else { Need::Action }))
}

/// A provider's operations, and whether a name is free, belong to no subscription. Hardly anyone has a role at `/`.
fn is_discovery(call: &Call) -> bool {
    let (path, verb) = (&call.path, call.verb);
    if path.folded(0) != "providers" {
        return false;
    }
    let last = path.folded(path.depth().saturating_sub(1));
    let is_of_region = path.depth() == 5 && path.folded(2) == "locations";
    match verb {
        Verb::Read => path.depth() == 3 && last == "operations",
        Verb::Post => (path.depth() == 3 || is_of_region) && last.starts_with("check") && last.contains("availability"),
        _ => false,
    }
}

async fn find_ticket(call: &Call) -> Result<Option<Ticket>, ArmError> {
    let link = call.gateway.store.link(&Link::key(&call.path, call.query())).await?;
    // The registry may have changed since: a link never captures a registered provider's path.
    let owner = call.path.namespace_key().filter(|namespace| call.gateway.providers.get(namespace).is_some());
    let ticket = link.as_ref().and_then(|link| link.ticket_for(call.caller.id));
    Ok(ticket.filter(|ticket| owner.is_none_or(|owner| owner == ticket.namespace_key)).cloned())
}
