//! The tags of a tracked resource, which belong to its provider. A change is a PATCH of the whole set,
//! sent through the door like any other write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::json;
use tokio::time::Instant;
use uuid::Uuid;

use super::edit::{Edit, Operation};
use crate::api::{Answer, operations};
use crate::arm::envelope::Envelope;
use crate::arm::name::{fold, parse_guid};
use crate::arm::not_found::NotFound;
use crate::arm::operation::retry_after;
use crate::arm::reply;
use crate::arm::tags::{self, Tags, Written};
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::audit::records::{Records, answer_of};
use crate::gateway::call::Call;
use crate::gateway::door::{Acting, Answered, OwnCall, Work};
use crate::jobs::ask::Ask;
use crate::jobs::{absence, settle};
use crate::store::expiring::Outcome;
use crate::store::resources::{self, Presence, Resource};
use crate::store::tags::Retagging;
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

/// How long an earlier write to the resource is waited for. Its outcome decides what there is to edit.
const MAX_WAIT: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

pub(super) async fn write(call: &Call, scope: ArmPath, edit: &Edit) -> Answer {
    let gateway = &call.gateway;
    let patience = gateway.config.limits.provider_timeout;
    let deadline = Instant::now() + patience.min(MAX_WAIT);
    // An edit starts from the outcome of the one before it.
    let turn = tokio::time::timeout(patience, gateway.store.turn(scope.key())).await.map_err(|_| busy(&scope))??;
    let row = settled(call, &scope, deadline).await?;
    edit.check(&row.summary.tags)?;

    let site = gateway.providers.site_of(&row.id, &row.location)?;
    call.notes().site = Some(Arc::clone(site));
    let ask = Ask { gateway, site, on_behalf: &call.on_behalf() };
    let api_version = absence::version_for_write(ask, &row.id, &row.api_version).await?;
    let held = match edit.operation {
        Operation::Replace => None,
        _ => held_by_provider(&ask, &row.id.with_version(&api_version), &row).await?,
    };
    let before = held.as_ref().map_or_else(|| row.summary.tags.clone(), tags::as_text);
    let wanted = edit.apply(&before)?;

    let patch = OwnCall {
        on_behalf: call.writing_on_behalf(),
        method: Method::PATCH,
        path: row.id.clone(),
        query: version::query(&api_version),
        body: json!({ "tags": edit.write_over(held.unwrap_or_default(), &wanted) }).to_string().into(),
        acting: Acting::ToFinish(Work::Tags {
            location: row.location.clone(),
            send_by: turn.lapses_at(),
            records: call.records(),
        }),
    };
    let Answered { outcome, intent, .. } = gateway.call(patch).await;
    let activities = call.records().as_deref().map(Records::keys).unwrap_or_default();
    if intent.is_some() {
        call.forget_records();
    }
    let (reply, job) = (outcome?, intent.unwrap_or_default());
    if !reply.status().is_success() {
        return Err(refusal(&ask, &reply, &scope));
    }
    let is_deletion = call.head.method == Method::DELETE;
    let answer = answer(call, job, Retagging { resource: scope, before, wanted, is_deletion }).await;
    turn.end().await;
    // The record has ended with the provider's success.
    if let Err(error) = &answer {
        let failure = answer_of(Err(error), false);
        gateway.store.write(Reach::of(&row.id), move |tx| Ok(tx.add_event(&activities, &failure)?)).await?;
    }
    answer
}

/// Answers at once if the intent is settled. Otherwise its id becomes that of an operation to poll.
async fn answer(call: &Call, job: String, retagging: Retagging) -> Answer {
    let id = parse_guid(&job).ok_or_else(|| ArmError::internal("the id of an intent is not a GUID"))?;
    let (subscription, caller) = (call.view()?.record.subscription.id, call.caller.id);
    let reach = Reach::of(&retagging.resource);
    let conclude = move |tx: &mut Tx<'_>| {
        if tx.job(&job)?.is_none() {
            return verdict(tx, &retagging).map(|tags| Some(success(&retagging, &tags)));
        }
        tx.join_operation(id, subscription, caller)?;
        Ok(tx.put_retagging(id, &retagging).map(|()| None)?)
    };
    call.gateway.store.write(reach, conclude).await?.map_or_else(|| operations::accepted(call, id), Ok)
}

/// Answers a poll of any operation. A change of tags has no job of its own, so its poll ends it.
pub async fn conclude_and_poll(call: &Call) -> Answer {
    let (store, id) = (&call.gateway.store, parse_guid(call.path.name()).unwrap_or_default());
    let read = move |tx: &mut Tx<'_>| Ok(tx.retagging(id)?);
    let retagging = store.read(read).await?.filter(|own| own.resource.subscription() == call.path.subscription());
    let Some(Retagging { resource, .. }) = retagging else { return operations::poll(call).await };
    settle::poll_now(&call.gateway, &id.to_string()).await?;
    store.write(Reach::of(&resource), move |tx| conclude(tx, id)).await?;
    let reply = operations::poll(call).await?;
    Ok(match store.read(read).await?.filter(|_| reply.status() == StatusCode::OK) {
        Some(retagging) => success(&retagging, &retagging.wanted),
        None => reply,
    })
}

fn conclude(tx: &mut Tx<'_>, id: Uuid) -> Result<(), ArmError> {
    let is_open = tx.own_operation(id)?.is_some_and(|operation| operation.outcome.is_none());
    let (true, None, Some(retagging)) = (is_open, tx.job(&id.to_string())?, tx.retagging(id)?) else { return Ok(()) };
    let verdict = verdict(tx, &retagging);
    if let Ok(tags) = &verdict {
        tx.put_retagging(id, &Retagging { wanted: tags.clone(), ..retagging })?;
    }
    Ok(tx.end_operation(id, Outcome::of(verdict.map(|_| StatusCode::OK)))?)
}

fn success(retagging: &Retagging, tags: &Tags) -> Reply {
    if retagging.is_deletion {
        reply::empty(StatusCode::OK)
    } else {
        reply::ok(&super::render(&retagging.resource, tags))
    }
}

pub(super) fn listed(tx: &mut Tx<'_>, id: &ArmPath) -> Result<Resource, ArmError> {
    tx.group_of(id)?;
    tx.resource(id.key())?.filter(|row| row.presence == Presence::Listed).ok_or_else(|| resources::not_found(id))
}

async fn settled(call: &Call, id: &ArmPath, deadline: Instant) -> Result<Resource, ArmError> {
    loop {
        let wanted = id.clone();
        match call.gateway.store.read(move |tx| listed(tx, &wanted)).await? {
            row if row.intents == 0 => return Ok(row),
            _ if Instant::now() >= deadline => return Err(busy(id)),
            _ => tokio::time::sleep(LOOK_AGAIN).await,
        }
    }
}

/// The provider may hold tags that the index has not heard of, and an edit must not drop them.
async fn held_by_provider(ask: &Ask<'_>, target: &str, row: &Resource) -> Result<Option<Written>, ArmError> {
    let reply = ask.get(target).await?;
    if !reply.status().is_success() {
        return Err(refusal(ask, &reply, &row.id));
    }
    let body = ask.gateway.readable_body(&reply);
    let tags = Envelope::parse(&body).and_then(|resource| match resource.raw("tags")? {
        // Some languages write an empty map so.
        Some(empty) if empty.get() == "[]" => Ok(Some(Written::new())),
        _ => resource.get("tags"),
    });
    tags.map_err(|_| {
        Code::ProviderError.because(format!("The provider {} gave tags that cannot be read.", ask.site.label()))
    })
}

/// Returns the tags that the provider now holds, if they show the change. Only those that were to
/// change count, since another write may have followed.
fn verdict(tx: &mut Tx<'_>, retagging: &Retagging) -> Result<Tags, ArmError> {
    fn folded(tags: &Tags) -> BTreeMap<String, &String> {
        tags.iter().map(|(name, value)| (fold(name), value)).collect()
    }
    let (id, tags) = (&retagging.resource, listed(tx, &retagging.resource)?.summary.tags);
    let [before, wanted, now] = [&retagging.before, &retagging.wanted, &tags].map(folded);
    let is_missed = |name: &&String| before.get(*name) != wanted.get(*name) && now.get(*name) != wanted.get(*name);
    if let Some(name) = wanted.keys().chain(before.keys()).find(is_missed) {
        return Err(Code::TagsNotApplied.because(format!(
            "The tag '{name}' of '{id}' is not as asked: the provider did not apply it, or a policy or a later write changed it."
        )));
    }
    Ok(tags)
}

/// A refusal that is about the request keeps its status, so that clients do not retry it as a fault.
fn refusal(ask: &Ask<'_>, reply: &Reply, id: &ArmPath) -> ArmError {
    let status = reply.status();
    let error = match NotFound::read(status, &ask.gateway.readable_body(reply), id) {
        // Clients forget a resource on this, so no other 404 becomes it.
        Some(NotFound::Resource) => return resources::not_found(id),
        None if status.is_client_error() && status != StatusCode::UNAUTHORIZED => {
            ask.refusal(reply).with_status(status)
        }
        _ => ask.refusal(reply),
    };
    retry_after(reply.headers()).into_iter().fold(error, ArmError::retry_after)
}

fn busy(id: &ArmPath) -> ArmError {
    let message = format!("The tags of '{id}' cannot change until an earlier write to it has ended.");
    Code::AnotherOperationInProgress.because(message).retry_after(Duration::from_secs(5))
}
