//! Durable work. A job is a row in the store, run one step at a time under a lease. Every step can
//! be repeated, so any gateway can take a job up after any crash.

pub mod absence;
pub mod ask;
pub mod declared;
pub mod delete_group;
pub mod deploy;
pub mod empty_subscription;
pub mod follow_write;
mod lease;
pub mod lifecycle;
pub mod move_resources;
pub mod notify;
pub mod polling_link;
pub mod remove_assignments;
mod runner;
pub mod settle;
mod sweep;

use std::time::Duration;

use http::StatusCode;
use uuid::Uuid;

use crate::gateway::on_behalf::OnBehalf;
use lease::{holding, require_lease, while_leased};
pub use runner::run;

use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::audit;
use crate::config::limits::Limits;
use crate::gateway::{Current, Gateway};
use crate::store::Store;
use crate::store::deployments::Run;
use crate::store::jobs::{Job, JobState, Lease};

pub const KINDS: [&str; 9] = [
    settle::Intent::KIND,
    settle::Recheck::KIND,
    notify::Notice::KIND,
    delete_group::Deletion::KIND,
    move_resources::Move::KIND,
    remove_assignments::Removal::KIND,
    follow_write::FollowedWrite::KIND,
    empty_subscription::Emptying::KIND,
    Run::KIND,
];

const MAX_BACKOFF: Duration = Duration::from_secs(60);

/// When a job's next step is due. A step that finishes its job removes it along with its last change.
type NextStep = Result<Duration, ArmError>;

async fn step(current: &Current, job: &Job) -> NextStep {
    let gateway = &current.load_full();
    match job.kind.as_str() {
        settle::Intent::KIND => settle::step(gateway, job).await,
        settle::Recheck::KIND => settle::recheck_step(gateway, job).await,
        notify::Notice::KIND => notify::step(gateway, job).await,
        delete_group::Deletion::KIND => delete_group::step(gateway, job).await,
        move_resources::Move::KIND => move_resources::step(gateway, job).await,
        remove_assignments::Removal::KIND => remove_assignments::step(gateway, job).await,
        follow_write::FollowedWrite::KIND => follow_write::step(gateway, job).await,
        empty_subscription::Emptying::KIND => empty_subscription::step(&gateway.store, job).await,
        Run::KIND => deploy::step(current, job).await,
        kind => Err(ArmError::internal(format_args!("this version does not know jobs of the kind '{kind}'"))),
    }
}

/// One second after the first failure, doubling from there, with some jitter.
fn backoff(failures: usize) -> Duration {
    with_jitter(Duration::from_secs(1 << failures.saturating_sub(1).min(6)).min(MAX_BACKOFF))
}

fn with_jitter(wait: Duration) -> Duration {
    wait.mul_f32(1.0 + fastrand::f32() / 5.0)
}

/// Until when a provider may carry out a request that has just gone unanswered. If the gateway overran its timeout it
/// was paused, and the request may have left that much later.
fn doubt_after_sending(limits: &Limits, sent: Timestamp) -> Timestamp {
    let overrun = Timestamp::now().since(sent + limits.provider_timeout);
    sent + limits.doubt() + overrun + overrun.min(limits.provider_timeout)
}

/// Records the end of an operation of the gateway's own, if it has ended.
async fn audit_ending(
    gateway: &Gateway,
    operation: Uuid,
    on_behalf: &OnBehalf,
    verb: Verb,
    path: &ArmPath,
) -> Result<(), ArmError> {
    let operation = gateway.store.read(move |tx| Ok(tx.own_operation(operation)?)).await?;
    if let Some(outcome) = operation.and_then(|operation| operation.outcome) {
        let caller = on_behalf.caller();
        gateway.audit(&audit::Record {
            principal: &caller.object_id,
            principal_name: &caller.name,
            tenant: &caller.tenant.to_string(),
            client_ip: &on_behalf.client_ip,
            action: &verb.action_on(path),
            scope: audit::scope_of(verb, path),
            status: StatusCode::from_u16(outcome.status).map_err(ArmError::internal)?,
            detail: audit::BY_THE_GATEWAY,
            correlation_id: &on_behalf.correlation_id,
            ..audit::Record::default()
        });
    }
    Ok(())
}

/// The pause between looks at work that began then, when its provider asks for none.
fn unhurried(started: Timestamp) -> Duration {
    (Timestamp::now().since(started) / 4).clamp(Duration::from_millis(500), Duration::from_secs(60))
}

/// Stores a job's state, unless the lease has passed to another gateway.
async fn save<S: JobState + Clone + Send + 'static>(store: &Store, lease: &Lease, state: &S) -> Result<(), ArmError> {
    let (lease, state) = (lease.clone(), state.clone());
    store.write(lease.reach, move |tx| require_lease(tx.save_job(&lease, &state)?)).await
}
