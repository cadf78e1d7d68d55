//! Reading, listing, cancelling and deleting deployments.

use http::header::RETRY_AFTER;
use http::{Method, StatusCode};
use serde_json::json;

use super::{id_of, render};
use crate::api::Answer;
use crate::api::operations::{self, POLL_AGAIN};
use crate::arm::{ArmError, Code, reply};
use crate::gateway::call::Call;
use crate::jobs::deploy::ending::Ending;
use crate::proxy::continuation::{self, PageWriter};
use crate::store::deployments::{self, Deployment, DeploymentId, Part, Run, State};
use crate::store::{Reach, Tx};

const MAX_PER_PAGE: usize = 200;
/// So that any deployment fits a page. A GET shows all of it.
const MAX_LISTED_PROPERTY: usize = 256 << 10;

/// Fails for a group that does not exist, too.
pub fn find(tx: &mut Tx<'_>, id: &DeploymentId) -> Result<Deployment, ArmError> {
    match tx.deployment(id.key())? {
        Some(record) => Ok(record),
        None => require_scope(tx, id).and(Err(deployments::not_found(id.name()))),
    }
}

pub fn require_scope(tx: &mut Tx<'_>, id: &DeploymentId) -> Result<(), ArmError> {
    if id.management_group().is_some() {
        return tx.management_group_of(id.owner, id).map(drop);
    }
    if id.group().is_some() { tx.group_of(id).map(drop) } else { Ok(()) }
}

/// `None` if it has been replaced or deleted since `record` was read.
fn show(tx: &mut Tx<'_>, record: &Deployment, max_property: usize) -> Result<Option<String>, ArmError> {
    let key = record.id.key();
    let details = tx.deployment_part(key, Part::Details)?;
    let result = if record.ended.is_some() { tx.deployment_part(key, Part::Result)? } else { None };
    if tx.deployment(key)?.is_none_or(|now| now.run != record.run) {
        return Ok(None);
    }
    render::deployment(record, &details.iter().chain(&result).map(String::as_str).collect::<Vec<_>>(), max_property)
        .map(Some)
}

pub async fn get(call: &Call) -> Answer {
    let (id, is_head) = (id_of(call)?, call.head.method == Method::HEAD);
    let read = move |tx: &mut Tx<'_>| loop {
        let record = find(tx, &id)?;
        if is_head {
            return Ok(reply::empty(StatusCode::NO_CONTENT));
        }
        if let Some(shown) = show(tx, &record, usize::MAX)? {
            return Ok(reply::json_bytes(StatusCode::OK, shown.into()));
        }
    };
    call.gateway.store.read(read).await
}

pub async fn list(call: &Call) -> Answer {
    let (wanted, store) = (state_filter(call)?, &call.gateway.store);
    let (path, from) = (
        DeploymentId::new(call.caller.tenant, call.path.clone()),
        continuation::read::<String>(call).await?.unwrap_or_default(),
    );
    let most = call.query().top()?.unwrap_or(MAX_PER_PAGE).min(MAX_PER_PAGE);
    let read = move |tx: &mut Tx<'_>| {
        require_scope(tx, &path)?;
        Ok(tx.deployments(path.scope_key(), &from, if wanted.is_some() { usize::MAX } else { most + 1 })?)
    };
    let (mut page, mut after) = (PageWriter::new(call, most), None);
    for record in store.read(read).await?.into_iter().filter(|record| wanted.is_none_or(|state| record.state == state))
    {
        let position = record.position();
        if let Some(shown) = store.read(move |tx| show(tx, &record, MAX_LISTED_PROPERTY)).await?
            && !page.push(shown.as_bytes())?
        {
            return page.finish(after.as_ref()).await;
        }
        after = Some(position);
    }
    page.finish(None::<&String>).await
}

fn state_filter(call: &Call) -> Result<Option<State>, ArmError> {
    let Some(filter) = call.query().single("$filter")? else { return Ok(None) };
    let words = filter.split_whitespace().collect::<Vec<_>>().join(" ");
    let states = [State::Accepted, State::Running, State::Succeeded, State::Failed, State::Canceled];
    let state =
        states.into_iter().find(|state| words.eq_ignore_ascii_case(&format!("provisioningState eq '{state:?}'")));
    let message = "The one filter of deployments is like provisioningState eq 'Failed', with Accepted, Running, Succeeded, Failed or Canceled.";
    state.map(Some).ok_or_else(|| Code::InvalidDeploymentFilter.because(message))
}

pub async fn template(call: &Call) -> Answer {
    let id = id_of(call)?;
    let read = move |tx: &mut Tx<'_>| {
        find(tx, &id)?;
        tx.deployment_part(id.key(), Part::Template)?.ok_or_else(|| deployments::not_found(id.name()))
    };
    let template = call.gateway.store.read(read).await?;
    Ok(reply::json_bytes(StatusCode::OK, format!(r#"{{"template":{template}}}"#).into()))
}

pub async fn delete(call: &Call) -> Answer {
    let id = id_of(call)?;
    let delete = move |tx: &mut Tx<'_>| match tx.deployment(id.key())? {
        Some(record) => record.require_ended().and_then(|()| Ok(tx.remove_deployment(id.key())?)),
        None => require_scope(tx, &id),
    };
    call.commit(Reach::in_tenant(call.caller.tenant, &call.path), move |tx| {
        delete(tx).map(|()| reply::empty(StatusCode::NO_CONTENT))
    })
    .await
}

/// Its nested deployments start nothing more from now on, and end themselves within a second or two.
pub async fn cancel(call: &Call) -> Answer {
    let (id, store) = (id_of(call)?, &call.gateway.store);
    let name = id.name().to_owned();
    let too_late =
        move || Code::DeploymentCannotBeCancelled.because(format!("The deployment '{name}' has already ended."));
    let read = move |tx: &mut Tx<'_>| {
        let run = find(tx, &id)?.run;
        Ok((run, tx.job(&run.to_string())?.map(|job| job.state::<Run>()).transpose()?))
    };
    let (run, Some(job)) = store.read(read).await? else { return Err(too_late()) };
    let (ending, reach) = (Ending::canceled().write(store, &job)?, job.reach());
    let cancel = move |tx: &mut Tx<'_>| match tx.is_running(run)? {
        true => ending.commit(tx, run, &job).map(|()| reply::empty(StatusCode::NO_CONTENT)),
        false => Err(too_late()),
    };
    call.commit(reach, cancel).await.inspect(|_| call.gateway.deployments.ending_of(run).notify_waiters())
}

/// The polling link. It tells of its own run, even after another has taken the name.
pub async fn status(call: &Call) -> Answer {
    // The job first, since one commit removes it and records the outcome.
    let run = call.path.name().parse().unwrap_or_default();
    let is_running = call.gateway.store.read(move |tx| Ok(tx.is_running(run)?)).await?;
    let (_, operation) = operations::require(call).await?;
    let body = match operation.outcome.map(|outcome| outcome.error) {
        None if is_running => json!({ "status": State::Running }),
        Some(None) => json!({ "status": State::Succeeded }),
        Some(Some(envelope)) if envelope["error"]["code"] != Code::DeploymentCanceled.as_str() => {
            json!({ "status": State::Failed, "error": envelope["error"] })
        }
        _ => json!({ "status": State::Canceled }),
    };
    let mut reply = reply::ok(&body);
    reply.headers_mut().extend(is_running.then_some((RETRY_AFTER, POLL_AGAIN)));
    Ok(reply)
}
