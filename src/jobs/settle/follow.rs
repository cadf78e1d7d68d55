//! Finding out how a write ended when its reply did not say: by a job's calls, or a caller's.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::intent::{Change, Intent};
use super::probe::{ask_about, probe, row_of, summary_in};
use super::row::Unsettled;
use crate::arm::clock::Timestamp;
use crate::arm::not_found::is_not_found;
use crate::arm::operation::{Progress, is_transient, retry_after};
use crate::arm::{ArmError, ArmPath};
use crate::gateway::Gateway;
use crate::jobs::polling_link::PollingLink;
use crate::jobs::{NextStep, require_lease, unhurried};
use crate::store::Tx;
use crate::store::activity::Event;
use crate::store::jobs::{Job, LEASE};
use crate::store::resources::{Presence, Resource};
use crate::upstream::Reply;

/// After this many bad answers in a row, a polling link is given up and the resource is watched.
pub const MAX_BAD_POLLS: usize = 4;

/// A caller's poll waits no longer than this for the gateway's own look at the resource.
const INLINE_PROBE_TIMEOUT: Duration = Duration::from_secs(10);

enum Ending {
    Succeeded,
    Failed(ArmError),
    /// The operation can no longer be followed, and may run for this much longer.
    Unknown(Duration),
}

enum Polled {
    /// With how long the provider wants to be left alone.
    Running(Option<Duration>),
    Throttled(Option<Duration>),
    Ended,
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let mut intent: Intent = job.state()?;
    if !intent.answered {
        intent = take_over(gateway, job, intent).await?;
    }
    let Some(row) = row_of(gateway, &intent.resource).await? else {
        let id = job.lease.id.clone();
        let end = move |tx: &mut Tx<'_>| {
            intent.record_ending(tx, &Event::unknown())?;
            Ok(tx.remove_job(&id).map(|()| Duration::ZERO)?)
        };
        return gateway.store.write(job.lease.reach, end).await;
    };
    let (asked_wait, counts_from) = match &intent.operation {
        Some(operation) => match poll(gateway, job, &intent, &row, operation).await? {
            Polled::Running(wait) | Polled::Throttled(wait) => (wait, None),
            Polled::Ended => (None, None),
        },
        None => probe(gateway, &intent, &row).await.map(|probed| (probed.asked_wait, probed.counts_from))?,
    };
    let waits = counts_from.into_iter().chain([intent.doubt_until]).map(|time| time.since(Timestamp::now()));
    Ok(asked_wait.unwrap_or(waits.filter(|wait| !wait.is_zero()).fold(unhurried(intent.started), Duration::min)))
}

/// For an intent whose sender died.
async fn take_over(gateway: &Arc<Gateway>, job: &Job, intent: Intent) -> Result<Intent, ArmError> {
    // It may have been sent at any time while its first lease ran.
    let doubt_until =
        intent.doubt_until.max(Timestamp::now().min(intent.started + LEASE) + gateway.config.limits.doubt());
    let (shared, lease, intent) =
        (Arc::clone(gateway), job.lease.clone(), Intent { answered: true, doubt_until, ..intent });
    let take_over = move |tx: &mut Tx<'_>| {
        require_lease(tx.save_job(&lease, &intent)?)?;
        if let Some(mut unsettled) = Unsettled::load(tx, &shared, intent.resource.key())? {
            if intent.change == Change::Put {
                unsettled.put_unseen(&lease.id)?;
            }
            unsettled.row.followed = true;
            unsettled.distrust_reads();
            unsettled.save()?;
        }
        Ok(intent)
    };
    gateway.store.write(job.lease.reach, take_over).await
}

async fn poll(
    gateway: &Arc<Gateway>,
    job: &Job,
    intent: &Intent,
    row: &Resource,
    operation: &PollingLink,
) -> Result<Polled, ArmError> {
    let (ask, limits) = (ask_about(gateway, intent, row)?, &gateway.config.limits);
    let reply = ask.get(&operation.target).await?;
    let (status, body, is_overdue) =
        (reply.status(), gateway.readable_body(&reply), intent.is_overdue(Timestamp::now()));
    match operation.poll.read(status, &body) {
        Some(Progress::Running) if !is_overdue => {
            if let Some(next) = operation.continued_by(gateway, ask.site, &reply) {
                let (lease, intent) = (job.lease.clone(), Intent { operation: Some(next), ..intent.clone() });
                gateway.store.write(lease.reach, move |tx| Ok(tx.save_job(&lease, &intent)?)).await?;
            }
            return Ok(Polled::Running(retry_after(reply.headers())));
        }
        Some(Progress::Succeeded) => end_operation(gateway, job, Ending::Succeeded).await?,
        Some(Progress::Failed) => end_operation(gateway, job, Ending::Failed(ask.failure(&reply))).await?,
        Some(Progress::Running) => end_operation(gateway, job, Ending::Unknown(Duration::ZERO)).await?,
        None if status == StatusCode::TOO_MANY_REQUESTS && !is_overdue => {
            return Ok(Polled::Throttled(retry_after(reply.headers())));
        }
        None => {
            let decides_existence = intent.changes_existence() || row.presence != Presence::Listed;
            let may_be_running = decides_existence && !operation.poll.may_mean_failure(status, &body);
            let may_recover = may_be_running && is_transient(status) && !is_overdue;
            let is_patient = job.failures < MAX_BAD_POLLS;
            if is_patient || may_recover {
                let seen = probe(gateway, intent, row).await?.seen;
                if is_patient || !seen.is_some_and(|seen| intent.creates && !seen.is_provisioning()) {
                    return Err(ask.refusal(&reply));
                }
            }
            let doubt = if may_be_running { limits.operation_window } else { limits.settle_window() };
            stop_polling(gateway, job, Ending::Unknown(doubt)).await?;
        }
    }
    Ok(Polled::Ended)
}

/// A caller has read a resource that a job is waiting for. The caller chose the query and the headers,
/// and so can shape the reply: if it holds news, the gateway looks for itself.
pub async fn notice_read(gateway: &Arc<Gateway>, id: &ArmPath, reply: &Reply) -> Result<(), ArmError> {
    let key = id.key().to_owned();
    let read = move |tx: &mut Tx<'_>| tx.resource(&key)?.map(|row| Ok((Intent::all_of(tx, &row)?, row))).transpose();
    let Some((intents, row)) = gateway.store.read(read).await? else { return Ok(()) };
    let seen = matches!(reply.status().as_u16(), 200 | 201).then(|| summary_in(gateway, reply, &row));
    let suggests_end = |intent: &Intent| match &seen {
        Some(seen) => {
            row.presence == Presence::Accepted && seen.provisioning_state.is_some() && !seen.is_provisioning()
        }
        None => is_not_found(reply.status()) && intent.is_deletion(),
    };
    if let Some((job, _)) = intents.iter().find(|(_, intent)| intent.operation.is_some() && suggests_end(intent)) {
        return poll_now(gateway, job).await.map(drop);
    }
    let is_news = seen.is_some_and(|seen| {
        let is_settled = intents.iter().any(|(_, intent)| intent.is_settled_by(&seen, Timestamp::now(), &row));
        is_settled || row.presence == Presence::Reserved || seen != row.summary
    });
    if let Some((_, intent)) = intents.first().filter(|_| is_news) {
        let _ = tokio::time::timeout(INLINE_PROBE_TIMEOUT, probe(gateway, intent, &row)).await;
    }
    Ok(())
}

/// A caller's poll has shown an operation to have succeeded. The index agrees when this returns.
pub async fn notice_success(gateway: &Arc<Gateway>, job_id: &str) -> Result<(), ArmError> {
    match job_of(gateway, job_id).await? {
        Some(job) => end_operation(gateway, &job, Ending::Succeeded).await,
        None => Ok(()),
    }
}

/// Asks ahead of the job's own schedule. If that fails, the job still will. Returns whether the provider has said that
/// its operation is still running.
pub async fn poll_now(gateway: &Arc<Gateway>, job_id: &str) -> Result<bool, ArmError> {
    let Some(job) = job_of(gateway, job_id).await? else { return Ok(false) };
    let intent: Intent = job.state()?;
    let Some(row) = row_of(gateway, &intent.resource).await?.filter(|_| intent.answered) else { return Ok(false) };
    let ask = async {
        match &intent.operation {
            Some(operation) => poll(gateway, &job, &intent, &row, operation).await,
            None => probe(gateway, &intent, &row).await.map(|_| Polled::Ended),
        }
    };
    Ok(matches!(tokio::time::timeout(INLINE_PROBE_TIMEOUT, ask).await, Ok(Ok(Polled::Running(_)))))
}

async fn end_operation(gateway: &Arc<Gateway>, job: &Job, ending: Ending) -> Result<(), ArmError> {
    if let Some(intent) = stop_polling(gateway, job, ending).await?
        && let Some(row) = row_of(gateway, &intent.resource).await?
    {
        // Existence is already recorded, and the job fetches the details if this fails.
        let _ = tokio::time::timeout(INLINE_PROBE_TIMEOUT, probe(gateway, &intent, &row)).await;
    }
    Ok(())
}

/// Returns the intent if it is still open.
async fn stop_polling(gateway: &Arc<Gateway>, job: &Job, ending: Ending) -> Result<Option<Intent>, ArmError> {
    let (shared, job_id) = (Arc::clone(gateway), job.lease.id.clone());
    let stop = move |tx: &mut Tx<'_>| {
        let Some(job) = tx.job(&job_id)? else { return Ok(None) };
        let mut intent: Intent = job.state()?;
        if intent.operation.take().is_none() {
            return Ok(Some(intent).filter(|intent| intent.answered));
        }
        let Some(mut unsettled) = Unsettled::load(tx, &shared, intent.resource.key())? else { return Ok(None) };
        unsettled.end_creation();
        intent.doubt_until = Timestamp::now();
        if intent.change == Change::Put {
            unsettled.may_have_appeared();
        }
        if !matches!(ending, Ending::Unknown(_)) {
            intent.record_ending(unsettled.tx, &Event::ending(matches!(ending, Ending::Succeeded)))?;
        }
        match (ending, intent.change) {
            (Ending::Succeeded, Change::Delete) => {
                unsettled.deleted(&job_id)?;
                unsettled.supersede(&job_id, &intent, true)?;
                if unsettled.close_by_reply(&job_id)? {
                    return unsettled.save().map(|()| None);
                }
            }
            // After overlapping writes, the success of one says nothing of what is there now.
            (Ending::Succeeded, _) if unsettled.row.overlapped => {
                unsettled.distrust_reads();
                if intent.change == Change::Put {
                    unsettled.put_over_others(&job_id, false)?;
                }
            }
            (Ending::Succeeded, _) => unsettled.written(&intent, None),
            (Ending::Failed(error), Change::Delete) => {
                unsettled.row.refusal = Some(error.as_detail(intent.resource.id()));
                // The provider has said that it did not delete the resource, so only the resource is left to ask for.
                intent.change = Change::Patch;
            }
            (Ending::Failed(_), _) if unsettled.row.presence != Presence::Listed => unsettled.distrust_reads(),
            (Ending::Failed(_), _) => {}
            (Ending::Unknown(doubt), _) => {
                unsettled.row.expected_gone |= intent.is_deletion();
                intent.doubt_until = intent.doubt_until + doubt;
            }
        }
        unsettled.tx.hand_over(&job.lease, &intent, Duration::from_millis(500))?;
        unsettled.save().map(|()| Some(intent))
    };
    gateway.store.write(job.lease.reach, stop).await
}

async fn job_of(gateway: &Gateway, id: &str) -> Result<Option<Job>, ArmError> {
    let id = id.to_owned();
    gateway.store.read(move |tx| Ok(tx.job(&id)?)).await
}
