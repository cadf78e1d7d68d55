//! Finding out how a write ended when its reply did not say: by a job's calls, or a caller's.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::ledger::Ledger;
use super::{Change, Intent, Sighting};
use crate::arm::clock::Timestamp;
use crate::arm::envelope::Envelope;
use crate::arm::operation::{Progress, is_transient, retry_after};
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::Gateway;
use crate::jobs::ask::Ask;
use crate::jobs::operation::Operation;
use crate::jobs::{NextStep, require_lease, unhurried};
use crate::store::jobs::{Job, LEASE};
use crate::store::resources::{Presence, Resource, Summary};
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

/// How long a creation is waited for when it was accepted but its progress cannot be seen.
pub const UNFOLLOWABLE_DOUBT: Duration = Duration::from_secs(3600);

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

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let mut intent: Intent = job.state()?;
    if !intent.answered {
        intent = take_over(gateway, job, intent).await?;
    }
    let Some(row) = row_of(gateway, &intent.resource).await? else {
        let id = job.lease.id.clone();
        return gateway
            .store
            .write_in(job.lease.reach, move |tx| Ok(tx.remove_job(&id)?))
            .await
            .map(|()| Duration::ZERO);
    };
    let asked_wait = match &intent.operation {
        Some(operation) => poll(gateway, job, &intent, &row, operation).await?,
        None => probe(gateway, &intent, &row).await?.1,
    };
    let unhurried = unhurried(intent.started);
    let doubt_left = Some(intent.doubt_until.since(Timestamp::now())).filter(|left| !left.is_zero());
    Ok(asked_wait.unwrap_or(unhurried.min(doubt_left.unwrap_or(unhurried))))
}

/// Takes over an intent whose sender died.
async fn take_over(gateway: &Arc<Gateway>, job: &Job, intent: Intent) -> Result<Intent, ArmError> {
    // It may have been sent at any time while its first lease ran.
    let doubt_until =
        intent.doubt_until.max(Timestamp::now().min(intent.started + LEASE) + gateway.config.limits.doubt());
    let (shared, lease, intent) =
        (Arc::clone(gateway), job.lease.clone(), Intent { answered: true, doubt_until, ..intent });
    let take_over = move |tx: &mut Tx<'_>| {
        require_lease(tx.save_job(&lease, &intent)?)?;
        if let Some(mut ledger) = Ledger::open(tx, &shared, intent.resource.key())? {
            ledger.row.followed = true;
            ledger.save()?;
        }
        Ok(intent)
    };
    gateway.store.write_in(job.lease.reach, take_over).await
}

async fn poll(
    gateway: &Arc<Gateway>,
    job: &Job,
    intent: &Intent,
    row: &Resource,
    operation: &Operation,
) -> Result<Option<Duration>, ArmError> {
    let ask = ask_about(gateway, intent, row)?;
    let reply = ask.get(&operation.target).await?;
    match operation.poll.read(reply.status(), &gateway.readable_body(&reply)) {
        Some(Progress::Running) if !intent.is_overdue(Timestamp::now()) => {
            if let Some(next) = operation.continued_by(gateway, ask.site, &reply) {
                let (lease, intent) = (job.lease.clone(), Intent { operation: Some(next), ..intent.clone() });
                gateway.store.write_in(lease.reach, move |tx| Ok(tx.save_job(&lease, &intent)?)).await?;
            }
            return Ok(retry_after(reply.headers()));
        }
        Some(Progress::Succeeded) => end_operation(gateway, job, Ending::Succeeded).await?,
        Some(Progress::Failed) => end_operation(gateway, job, Ending::Failed(ask.failure(&reply))).await?,
        Some(Progress::Running) => end_operation(gateway, job, Ending::Unknown(Duration::ZERO)).await?,
        None if reply.status() == StatusCode::TOO_MANY_REQUESTS && !intent.is_overdue(Timestamp::now()) => {
            return Ok(retry_after(reply.headers()));
        }
        None => {
            let may_be_running = intent.changes_existence() && !operation.poll.may_mean_failure(reply.status());
            let may_recover = may_be_running && is_transient(reply.status()) && !intent.is_overdue(Timestamp::now());
            let is_patient = job.failures < MAX_BAD_POLLS;
            if is_patient || may_recover {
                let (sighting, _) = probe(gateway, intent, row).await?;
                let is_created =
                    matches!(sighting, Sighting::Present(seen) if intent.creates && !seen.is_provisioning());
                if is_patient || !is_created {
                    return Err(ask.refusal(&reply));
                }
            }
            let doubt = if may_be_running { UNFOLLOWABLE_DOUBT } else { gateway.config.limits.settle_window() };
            stop_polling(gateway, job, Ending::Unknown(doubt)).await?;
        }
    }
    Ok(None)
}

/// Asks the provider for the resource. Also returns how long it wants to be left alone.
async fn probe(
    gateway: &Arc<Gateway>,
    intent: &Intent,
    row: &Resource,
) -> Result<(Sighting, Option<Duration>), ArmError> {
    let ask = ask_about(gateway, intent, row)?;
    // Not the intent's version, in which the provider may not know the type at all.
    let reply = ask.get(&intent.resource.with_version(ask.site.provider.usable_version(&row.api_version))).await?;
    let sighting = sighting_in(gateway, &reply, row).ok_or_else(|| ask.refusal(&reply))?;
    witness(gateway, row, sighting.clone()).await?;
    Ok((sighting, retry_after(reply.headers())))
}

/// A caller has read a resource that a job is waiting for. The caller chose the query and the headers,
/// and so can shape the reply: if it holds news, the gateway looks for itself.
pub async fn notice_read(gateway: &Arc<Gateway>, id: &ArmPath, reply: &Reply) -> Result<(), ArmError> {
    let key = id.key().to_owned();
    let (row, jobs) = gateway.store.read(move |tx| Ok((tx.resource(&key)?, tx.jobs_about::<Intent>(&key)?))).await?;
    let Some((hint, row)) = row.and_then(|row| Some((sighting_in(gateway, reply, &row)?, row))) else { return Ok(()) };
    let intents = jobs.iter().map(Job::state).collect::<Result<Vec<Intent>, _>>()?;
    if row.presence == Presence::Accepted
        && matches!(&hint, Sighting::Present(seen) if seen.provisioning_state.is_some() && !seen.is_provisioning())
        && let Some((job, _)) = jobs.iter().zip(&intents).find(|(_, intent)| intent.operation.is_some())
    {
        return poll_now(gateway, &job.lease.id).await;
    }
    let is_news = intents.iter().any(|intent| intent.is_settled_by(&hint, Timestamp::now()))
        || match &hint {
            Sighting::Present(summary) => row.presence == Presence::Reserved || *summary != row.summary,
            Sighting::Absent => row.presence == Presence::Listed,
        };
    if let Some(intent) = intents.first().filter(|_| is_news) {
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

/// Asks ahead of the job's own schedule. If that fails, the job still will.
pub async fn poll_now(gateway: &Arc<Gateway>, job_id: &str) -> Result<(), ArmError> {
    let Some(job) = job_of(gateway, job_id).await? else { return Ok(()) };
    let intent: Intent = job.state()?;
    let Some(row) = row_of(gateway, &intent.resource).await?.filter(|_| intent.answered) else { return Ok(()) };
    let ask = async {
        match &intent.operation {
            Some(operation) => poll(gateway, &job, &intent, &row, operation).await.map(drop),
            None => probe(gateway, &intent, &row).await.map(drop),
        }
    };
    let _ = tokio::time::timeout(INLINE_PROBE_TIMEOUT, ask).await;
    Ok(())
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
        let Some(mut ledger) = Ledger::open(tx, &shared, intent.resource.key())? else { return Ok(None) };
        ledger.lift_embargo();
        intent.doubt_until = Timestamp::now();
        match (ending, intent.change) {
            // After overlapping writes, the success of one says nothing of what is there now.
            // But whatever is there is not what the roles were granted on.
            (Ending::Succeeded, Change::Delete) if ledger.row.overlapped => ledger.tx.detach_all(&intent.resource)?,
            (Ending::Succeeded, _) if ledger.row.overlapped => {}
            (Ending::Succeeded, Change::Delete) => {
                ledger.absent()?;
                ledger.close_by_reply(&job_id)?;
                return ledger.save().map(|()| None);
            }
            (Ending::Succeeded, _) => ledger.written(&intent, None),
            (Ending::Failed(error), Change::Delete) => ledger.row.refusal = Some(error.as_detail(intent.resource.id())),
            (Ending::Failed(_), _) => {}
            (Ending::Unknown(doubt), _) => intent.doubt_until = intent.doubt_until + doubt,
        }
        ledger.tx.save_job(&job.lease, &intent)?;
        ledger.tx.release(&job.lease, Duration::from_millis(500), 0)?;
        ledger.save().map(|()| Some(intent))
    };
    gateway.store.write_in(job.lease.reach, stop).await
}

async fn witness(gateway: &Arc<Gateway>, row: &Resource, sighting: Sighting) -> Result<(), ArmError> {
    let (shared, key, generation) = (Arc::clone(gateway), row.id.key().to_owned(), row.generation);
    let apply = move |tx: &mut Tx<'_>| {
        let Some(mut ledger) = Ledger::open(tx, &shared, &key)?.filter(|ledger| ledger.row.generation == generation)
        else {
            return Ok(());
        };
        let before = (ledger.row.presence, ledger.row.intents, ledger.row.summary.clone());
        ledger.witness(&sighting)?;
        // Saving raises the generation, which would void every other look that is under way.
        if before == (ledger.row.presence, ledger.row.intents, ledger.row.summary.clone()) {
            Ok(())
        } else {
            ledger.save()
        }
    };
    gateway.store.write_in(Reach::of(&row.id), apply).await
}

fn sighting_in(gateway: &Gateway, reply: &Reply, row: &Resource) -> Option<Sighting> {
    match reply.status().as_u16() {
        200 | 201 => {
            let body = gateway.readable_body(reply);
            let unreadable = |_| Summary { provisioning_state: None, ..row.summary.clone() };
            Some(Sighting::Present(Envelope::parse(&body).map_or_else(unreadable, |body| Summary::of(&body))))
        }
        404 | 410 => Some(Sighting::Absent),
        _ => None,
    }
}

async fn job_of(gateway: &Gateway, id: &str) -> Result<Option<Job>, ArmError> {
    let id = id.to_owned();
    gateway.store.read(move |tx| Ok(tx.job(&id)?)).await
}

async fn row_of(gateway: &Gateway, id: &ArmPath) -> Result<Option<Resource>, ArmError> {
    let key = id.key().to_owned();
    gateway.store.read(move |tx| Ok(tx.resource(&key)?)).await
}

fn ask_about<'a>(gateway: &'a Arc<Gateway>, intent: &'a Intent, row: &Resource) -> Result<Ask<'a>, ArmError> {
    let site = gateway.providers.site(row.id.folded(GROUP_DEPTH + 1), &row.location)?;
    Ok(Ask { gateway, site, on_behalf: &intent.on_behalf })
}
