//! Calls that go on to a provider.

mod capture;
pub mod continuation;
mod finish;
mod forward;
pub mod headers;
mod linked_access;
mod links;
pub mod listing;
mod merged;
mod route;
pub mod tracked;

use std::sync::Arc;

use http::{Method, StatusCode};

use crate::arm::action::Verb;
use crate::arm::operation::Progress;
use crate::arm::{ArmError, reply, version};
use crate::gateway::call::Call;
use crate::gateway::providers::{Hosted, Site};
use crate::jobs::{follow_write, lifecycle, notify, remove_assignments, settle};
use crate::store::expiring::Ticket;
use crate::store::subscriptions::SubscriptionRecord;
use crate::store::{Reach, Tx};
use crate::upstream::Reply;
pub use forward::ask;
use route::Destination;

pub async fn handle(call: &Call) -> Result<Reply, ArmError> {
    if let Some(work) = &call.work {
        return Box::pin(finish::send(call, work)).await;
    }
    let provider = call.gateway.providers.require(call.path.namespace_key().unwrap_or_default())?;
    let version = version::required(call.query())?;
    provider.require_version(&call.path, &version)?;
    if matches!(call.verb, Verb::Put | Verb::Patch) {
        Box::pin(linked_access::require(call, provider)).await?;
    }
    if call.verb != Verb::Read
        && let Some(view) = call.subscription.as_ref().filter(|view| !view.record.is_registered(&provider.key))
    {
        Box::pin(register_on_demand(call, provider, &view.record)).await?;
    }

    match route::choose(call, provider).await? {
        Destination::Resource { site, is_awaited } => {
            let reply = forward::send(call, site).await.map_err(|failure| failure.explain(&site.label()))?;
            let reply = if lacks_head(call, &reply) { Box::pin(ask_by_get(call, site)).await? } else { reply };
            if is_awaited && call.head.method == Method::GET {
                Box::pin(settle::notice_read(&call.gateway, &call.path, &reply)).await?;
            }
            if links::has_link_header(&reply) {
                Box::pin(links::publish(call, site, reply, None)).await
            } else {
                Ok(reply)
            }
        }
        Destination::Site(site) => Box::pin(relay(call, site, None)).await,
        Destination::TrackedWrite(kind) => Box::pin(tracked::write(call, provider, kind, &version)).await,
        Destination::TrackedList(kind) => Box::pin(merged::list(call, provider, kind, &version)).await,
    }
}

/// Where a call to an untracked resource will go.
pub async fn site_of<'a>(call: &'a Call, provider: &'a Hosted) -> Result<Option<&'a Arc<Site>>, ArmError> {
    Ok(if let Destination::Site(site) = route::choose(call, provider).await? { Some(site) } else { None })
}

/// A GET of a polling link goes to the endpoint that gave it out.
pub async fn poll(call: &Call, ticket: &Ticket) -> Result<Reply, ArmError> {
    route::because(call, "A polling link goes to the endpoint that gave it out.");
    let site = call.gateway.providers.site(&ticket.namespace_key, &ticket.location)?;
    let reply = relay(call, site, ticket.job.as_deref()).await?;
    let Some(job) = &ticket.job else { return Ok(reply) };
    match ticket.poll.read(reply.status(), &call.gateway.readable_body(&reply)) {
        Some(Progress::Running) => {}
        None if !reply.status().is_success() => {}
        Some(Progress::Succeeded) if call.head.method == Method::GET => {
            settle::notice_success(&call.gateway, job).await?;
        }
        // A caller can make a poll fail while the operation runs on, with a bad version or a
        // conditional header, or make its reply unreadable. So the gateway asks for itself.
        _ => drop(settle::poll_now(&call.gateway, job).await?),
    }
    Ok(reply)
}

async fn relay(call: &Call, site: &Arc<Site>, job: Option<&str>) -> Result<Reply, ArmError> {
    if let Some(subscription) = call.path.subscription().filter(|_| call.verb != Verb::Read) {
        notify::ensure_told(&call.gateway, subscription, site, call.verb).await?;
    }
    // Roles are granted on resources, and a write that ends in a type says nothing of whether any is there.
    let on_resource = Some(call.verb).filter(|_| call.path.ends_in_name());
    if on_resource == Some(Verb::Put) {
        remove_assignments::look_before_put(call).await?;
    }
    let sending = async {
        let sending = forward::send(call, site);
        let outcome = match on_resource {
            Some(Verb::Delete) => remove_assignments::around(call, site, sending).await?,
            _ => sending.await,
        };
        outcome.map_err(|failure| failure.explain(&site.label()))
    };
    let reply = follow_write::around(call, site, sending).await?;
    let reply = if lacks_head(call, &reply) { ask_by_get(call, site).await? } else { reply };
    if on_resource == Some(Verb::Put) && reply.status() == StatusCode::CREATED {
        remove_assignments::notice_creation(call).await?;
    }
    links::rebase_next_link(call, site, links::publish(call, site, reply, job).await?)
}

/// SDKs ask by HEAD whether a resource exists, but the contract asks no provider to have it.
fn lacks_head(call: &Call, reply: &Reply) -> bool {
    matches!(reply.status().as_u16(), 404 | 405 | 501) && call.head.method == Method::HEAD
}

async fn ask_by_get(call: &Call, site: &Site) -> Result<Reply, ArmError> {
    let got = forward::get_page(call, site, call.query().0).await.map_err(|failure| failure.explain(&site.label()))?;
    Ok(if got.status() == StatusCode::OK { reply::empty(StatusCode::NO_CONTENT) } else { got })
}

async fn register_on_demand(call: &Call, provider: &Hosted, record: &SubscriptionRecord) -> Result<(), ArmError> {
    if !provider.auto_register {
        return record.require_registration(&provider.key, &provider.namespace);
    }
    let (id, key, gateway) = (record.subscription.id, provider.key.clone(), Arc::clone(&call.gateway));
    let register = move |tx: &mut Tx<'_>| {
        let mut record = tx.live_subscription(id)?;
        record.register(&key);
        lifecycle::save(tx, &gateway, record)
    };
    call.gateway.store.write(Reach::subscription(id), register).await
}
