//! Keeping the activity log true for a write or an action that has no intent, since the index does not track its
//! resource.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::absence::{self, Seen, Verdict};
use super::ask::Ask;
use super::polling_link::PollingLink;
use super::settle::MAX_BAD_POLLS;
use super::{NextStep, holding, require_lease, save, unhurried};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::operation::{Poll, Progress, is_transient, retry_after};
use crate::arm::{ArmError, ArmPath, Location, version};
use crate::audit::records::answer_of;
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::door::Work;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::store::activity::{Event, Status};
use crate::store::doubts::Doubt;
use crate::store::expiring::OPERATION_LIFETIME;
use crate::store::jobs::{Job, JobState};
use crate::store::keys::stored_key;
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

#[derive(Clone, Serialize, Deserialize)]
pub struct FollowedWrite {
    key: String,
    activities: Vec<String>,
    namespace_key: String,
    location: Location,
    on_behalf: OnBehalf,
    started: Timestamp,
    /// Absent until the provider has answered.
    awaited: Option<Awaited>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Awaited {
    Operation(PollingLink),
    /// With the resource's path and query.
    ProvisioningState(String),
    /// After a 202 without a link.
    Resource(Watched),
}

#[derive(Clone, Serialize, Deserialize)]
struct Watched {
    id: ArmPath,
    api_version: String,
    is_deletion: bool,
    doubt: Option<Doubt>,
}

/// The ending, or how long to wait.
type Learnt = Result<Event, Duration>;

impl JobState for FollowedWrite {
    const KIND: &'static str = "follow_write";

    fn subject(&self) -> String {
        self.key.clone()
    }
}

/// Commits the call's start, runs `sending`, and records what comes of it.
pub async fn around(
    call: &Call,
    site: &Site,
    sending: impl Future<Output = Result<Reply, ArmError>>,
) -> Result<Reply, ArmError> {
    let Some(records) = call.records().filter(|records| records.is_granted) else { return sending.await };
    let mut write = FollowedWrite {
        key: stored_key(call.caller.tenant, call.path.key()),
        activities: records.keys(),
        namespace_key: site.provider.key.clone(),
        location: site.location.clone(),
        on_behalf: call.on_behalf(),
        started: Timestamp::now(),
        awaited: None,
    };
    let (store, starts, unanswered) = (&call.gateway.store, Arc::clone(&records), write.clone());
    let begin = move |tx: &mut Tx<'_>| Ok(starts.put_start(tx).and_then(|()| tx.add_leased_job(&unanswered))?);
    let lease = store.write(Reach::of_key(&write.key), begin).await?;
    call.forget_records();

    let outcome = holding(store, &lease, sending).await;
    write.awaited = outcome.as_ref().ok().and_then(|reply| Awaited::after(call, site, reply));
    let mut answer = answer_of(outcome.as_ref(), write.awaited.is_some());
    if answer.status == Status::Succeeded
        && outcome.as_ref().is_ok_and(|reply| state_after(call, reply) == Progress::Failed)
    {
        answer.status = Status::Failed;
    }
    let wait = outcome.as_ref().ok().and_then(|reply| retry_after(reply.headers())).unwrap_or(Duration::from_secs(1));
    // An earlier read could show the resource as it was before the write.
    let is_watched = matches!(write.awaited, Some(Awaited::Resource(_)));
    let wait = if is_watched { wait.max(call.gateway.config.limits.read_lag()) } else { wait };
    let of_move = if let Some(Work::Move(part)) = call.work.as_deref() { Some(part.operation) } else { None };
    let (reach, is_accepted) = (lease.reach, answer.status == Status::Accepted);
    let record = move |tx: &mut Tx<'_>| {
        records.put_answer(tx, &answer)?;
        match of_move.filter(|_| is_accepted) {
            // The move polls it already.
            Some(operation) => tx.await_operation(operation, write.activities)?,
            None if write.awaited.is_some() => return Ok(tx.hand_over(&lease, &write, wait)?),
            // An action without a link leaves nothing to ask about.
            None if is_accepted => tx.add_event(&write.activities, &Event::unknown())?,
            None => {}
        }
        Ok(tx.remove_job(&lease.id)?)
    };
    // If this fails the job ends the record, and the caller must still get the provider's reply.
    let _ = store.write(reach, record).await;
    outcome
}

impl Awaited {
    fn after(call: &Call, site: &Site, reply: &Reply) -> Option<Self> {
        if let Some(operation) = PollingLink::started_by(&call.gateway, site, &call.path, reply) {
            return Some(Self::Operation(operation));
        }
        let version = version::required(call.query()).ok()?;
        if reply.status() == StatusCode::ACCEPTED && call.verb != Verb::Post {
            let (id, is_deletion) = (call.path.clone(), call.verb == Verb::Delete);
            return Some(Self::Resource(Watched { id, api_version: version.into_owned(), is_deletion, doubt: None }));
        }
        (state_after(call, reply) == Progress::Running)
            .then(|| Self::ProvisioningState(call.path.with_version(&version)))
    }
}

/// Only the reply to a PUT or a PATCH is the resource.
fn state_after(call: &Call, reply: &Reply) -> Progress {
    let is_written = matches!(call.verb, Verb::Put | Verb::Patch) && reply.status().is_success();
    if is_written { call.gateway.progress_in(reply) } else { Progress::Succeeded }
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let write: FollowedWrite = job.state()?;
    let site = gateway.providers.site(&write.namespace_key, &write.location).ok();
    let is_in_time = Timestamp::now().since(write.started) < OPERATION_LIFETIME;
    let ending = match site.zip(write.awaited.as_ref()).filter(|_| is_in_time) {
        Some((site, awaited)) => {
            match poll(Ask { gateway, site, on_behalf: &write.on_behalf }, job, &write, awaited).await? {
                Ok(ending) => ending,
                Err(wait) => return Ok(wait),
            }
        }
        None => Event::unknown(),
    };
    let lease = job.lease.clone();
    let end = move |tx: &mut Tx<'_>| {
        require_lease(tx.holds(&lease)?)?;
        tx.add_event(&write.activities, &ending)?;
        Ok(tx.remove_job(&lease.id).map(|()| Duration::ZERO)?)
    };
    gateway.store.write(job.lease.reach, end).await
}

async fn poll(ask: Ask<'_>, job: &Job, write: &FollowedWrite, awaited: &Awaited) -> Result<Learnt, ArmError> {
    let target = match awaited {
        Awaited::Operation(PollingLink { target, .. }) | Awaited::ProvisioningState(target) => target,
        Awaited::Resource(watched) => return watch(ask, job, write, watched).await,
    };
    let reply = ask.get(target).await?;
    let (status, body) = (reply.status(), ask.gateway.readable_body(&reply));
    let (progress, poll) = match awaited {
        Awaited::Operation(operation) => (operation.poll.read(status, &body), operation.poll),
        _ => (status.is_success().then(|| ask.gateway.progress_in(&reply)), Poll::Status),
    };
    let may_have_failed = poll.may_mean_failure(status, &body);
    Ok(Ok(match progress {
        Some(Progress::Succeeded) => Event::ending(true),
        Some(Progress::Failed) => Event::ending(false),
        None if status != StatusCode::TOO_MANY_REQUESTS => match job.failures >= MAX_BAD_POLLS {
            true if may_have_failed => Event::ending(false),
            true if !is_transient(status) => Event::unknown(),
            _ => return Err(ask.refusal(&reply)),
        },
        _ => {
            if let Awaited::Operation(operation) = awaited
                && let Some(next) = operation.continued_by(ask.gateway, ask.site, &reply)
            {
                let continued = FollowedWrite { awaited: Some(Awaited::Operation(next)), ..write.clone() };
                save(&ask.gateway.store, &job.lease, &continued).await?;
            }
            return Ok(Err(retry_after(reply.headers()).unwrap_or(unhurried(write.started))));
        }
    }))
}

/// A write has ended when its resource is there and at rest, and a deletion when its resource is proven gone.
async fn watch(ask: Ask<'_>, job: &Job, write: &FollowedWrite, watched: &Watched) -> Result<Learnt, ArmError> {
    let (look, limits) = (absence::look(ask, &watched.id, &watched.api_version).await, &ask.gateway.config.limits);
    let (progress, asked_wait) = match &look.seen {
        Seen::Present(reply) => (Some(ask.gateway.progress_in(reply)), retry_after(reply.headers())),
        Seen::Missing(_, error) => (None, error.retry_after),
    };
    if watched.is_deletion {
        let verdict = absence::judge(watched.doubt, &look, Some(limits.read_lag()));
        if verdict == Verdict::Gone {
            return Ok(Ok(Event::ending(true)));
        }
        if verdict.doubt() != watched.doubt {
            let awaited = Some(Awaited::Resource(Watched { doubt: verdict.doubt(), ..watched.clone() }));
            save(&ask.gateway.store, &job.lease, &FollowedWrite { awaited, ..write.clone() }).await?;
        }
    } else if let Some(ended @ (Progress::Succeeded | Progress::Failed)) = progress {
        return Ok(Ok(Event::ending(ended == Progress::Succeeded)));
    }
    let may_go_on = progress == Some(Progress::Running) || look.asked.since(write.started) < limits.operation_window;
    Ok(if may_go_on { Err(asked_wait.unwrap_or(unhurried(write.started))) } else { Ok(Event::unknown()) })
}
