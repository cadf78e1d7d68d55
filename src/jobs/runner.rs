//! Claims the jobs that are due and runs a step of each.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::{backoff, step, sweep, while_leased};
use crate::arm::ArmError;
use crate::arm::clock::Timestamp;
use crate::gateway::Current;
use crate::store::Reach;
use crate::store::deployments::Run;
use crate::store::jobs::{Job, JobState};

const MAX_RUNNING: usize = 512;

/// Leases run out without notice, so the table is looked at this often in any case.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Bounds how often a burst of changes makes the runner look.
const MIN_PAUSE: Duration = Duration::from_millis(5);

/// Once `draining`, it ends with the steps that are under way, and leaves the rest to other replicas.
pub async fn run(current: Current) {
    tokio::select! {
        () = run_jobs(&current) => {}
        () = sweep::forever(&current) => {}
    }
}

async fn run_jobs(current: &Current) {
    let (mut running, draining) = (JoinSet::new(), current.load().draining.clone());
    let store = current.load().store.clone();
    while !draining.is_cancelled() {
        let pause = start_due_jobs(current, &mut running).await.unwrap_or(POLL_INTERVAL);
        tokio::time::sleep(MIN_PAUSE).await;
        tokio::select! {
            () = tokio::time::sleep(pause.min(POLL_INTERVAL)) => {}
            () = store.jobs_changed() => {}
            () = draining.cancelled() => {}
            Some(_) = running.join_next() => {}
        }
    }
    while running.join_next().await.is_some() {}
}

/// Returns how long it is until the next job is due.
async fn start_due_jobs(current: &Current, running: &mut JoinSet<()>) -> Result<Duration, ArmError> {
    let gateway = current.load_full();
    while running.try_join_next().is_some() {}
    let room = MAX_RUNNING - running.len();
    let next_due = gateway.store.read(|tx| Ok(tx.next_due()?)).await?.filter(|_| room > 0);
    let pause = next_due.map_or(POLL_INTERVAL, |due| due.since(Timestamp::now()));
    if pause.is_zero() {
        for job in gateway.store.write(Reach::UNLOCKED_ROWS, move |tx| Ok(tx.claim_jobs(room)?)).await? {
            let (is_deployment, step) = (job.kind == Run::KIND, run_step(Arc::clone(current), job));
            // One step is a whole deployment, which waits for other jobs and so must not take their room.
            if is_deployment {
                gateway.tasks.spawn(step);
            } else {
                running.spawn(step);
            }
        }
    }
    Ok(pause)
}

async fn run_step(current: Current, job: Job) {
    let store = current.load().store.clone();
    let (wait, failures) = match while_leased(&store, &job.lease, step(&current, &job)).await {
        Ok(wait) => (wait, 0),
        Err(error) => {
            let failures = job.failures + 1;
            if failures.is_power_of_two() {
                tracing::warn!(
                    kind = job.kind,
                    id = job.lease.id,
                    failures,
                    error = error.to_string(),
                    "a job will be retried"
                );
            }
            (backoff(failures).max(error.retry_after.unwrap_or_default()), failures)
        }
    };
    // If this fails, the lease runs out and the step is repeated.
    let _ = store.write(job.lease.reach, move |tx| Ok(tx.release(&job.lease, wait, failures)?)).await;
}
