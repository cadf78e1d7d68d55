//! Runs a template deployment. Every call goes through the door as the deployment's caller.
//!
//! One step of the job is the whole deployment. Each resource's progress is an operation in the store, so a step that
//! starts after a crash makes the same plan and skips what is done.

mod answers;
mod calls;
pub mod catalog;
pub mod complete;
pub mod ending;
mod failure;
mod follow;
pub mod input;
mod nested;
mod resources;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::{NextStep, require_lease};
use crate::arm::ArmError;
use crate::gateway::deployments::RunBudget;
use crate::gateway::{Current, Gateway};
use crate::store::deployments::{Deployment, Operation, Part, Run, State};
use crate::store::jobs::{Job, Lease};
use crate::store::{Store, StoreError, Tx};
use crate::template::secrets::Secrets;
use crate::template::{Document, Plan};
use catalog::Registered;
use ending::Ending;
use failure::Failure;
use input::Kept;

/// How soon a deployment that only waits learns that it has been cancelled. A write always looks first.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Deploying {
    /// Each call uses the configuration then in force, which has role assignments too.
    current: Current,
    store: Store,
    lease: Lease,
    run: Uuid,
    job: Arc<Run>,
    record: Deployment,
    kept: Kept,
    plan: Arc<Plan>,
    /// What earlier steps recorded, by number.
    earlier: HashMap<u64, Operation>,
    /// It grows with each body and each answer to a list function. Only work that is off the thread locks it.
    secrets: Arc<Mutex<Secrets>>,
    run_budget: RunBudget,
    answers: answers::Cache,
    /// Bounds how many bodies are held at once.
    sending: Semaphore,
    nesting: Semaphore,
    /// Ends every wait. Calls that have been sent are still heard out and recorded.
    pausing: CancellationToken,
}

/// Why a piece of work got no result.
enum Stop {
    Failed(Failure),
    /// The job's next step takes it up again. There is an error if the store failed or the lease is lost.
    Paused(Option<ArmError>),
}

impl From<ArmError> for Stop {
    fn from(error: ArmError) -> Self {
        Self::Paused(Some(error))
    }
}

pub async fn step(current: &Current, job: &Job) -> NextStep {
    let (gateway, state) = (current.load_full(), Arc::new(job.state::<Run>()?));
    let deploying = match Deploying::load(current, job, &state).await? {
        Ok(deploying) => deploying,
        Err(ending) => return ending.commit(&gateway, &job.lease, state, None).await.map(|()| Duration::ZERO),
    };
    let outcome = tokio::select! {
        outcome = deploying.run_to_end() => outcome,
        never = deploying.pause_when_unwanted() => never,
    };
    let ending = match outcome {
        Ok(ending) => ending,
        Err(Stop::Failed(failure)) => Ending::failed(failure.error),
        Err(Stop::Paused(error)) => return error.map_or(Ok(Duration::ZERO), Err),
    };
    ending.commit(&gateway, &job.lease, state, Some(&deploying.kept)).await.map(|()| Duration::ZERO)
}

impl Deploying {
    /// Gives an ending if there is nothing to run.
    async fn load(current: &Current, job: &Job, state: &Arc<Run>) -> Result<Result<Self, Ending>, ArmError> {
        let (gateway, lease, run) = (current.load_full(), job.lease.clone(), Arc::clone(state));
        let begin = move |tx: &mut Tx<'_>| {
            let key = run.deployment.key();
            require_lease(tx.holds(&lease)?)?;
            let (Some(record), Some(sealed), true) =
                (tx.deployment(key)?, tx.deployment_part(key, Part::Input)?, tx.are_running(&run.ancestors)?)
            else {
                return Ok(None);
            };
            let operations = tx.deployment_operations(key, "", usize::MAX)?;
            tx.put_deployment(&Deployment { state: State::Running, ..record.clone() })?;
            Ok(Some((record, sealed, operations)))
        };
        let Some((record, sealed, operations)) = gateway.store.write(job.lease.reach, begin).await? else {
            return Ok(Err(Ending::canceled()));
        };

        let run_budget = gateway.deployments.budget_of(state.ancestors.first().map_or(record.run, |parent| parent.run));
        let (shared, run, shared_budget) = (Arc::clone(&gateway), record.run, run_budget.clone());
        let make_plan = move || {
            let mut kept = Kept::open(&shared.store, run, &sealed)?;
            let plan = shared_budget.spend(|budget| {
                let document = Document::parse(&kept.input.template, budget)?;
                Plan::new(document.into(), kept.input.clone(), Registered::of(&shared), budget)
            });
            let (plan, mut secrets) = (plan.map_err(|error| error.refusal(None))?, std::mem::take(&mut kept.secrets));
            secrets.add(plan.given());
            Ok::<_, ArmError>((kept, plan, secrets))
        };
        let (kept, plan, secrets) = match gateway.deployments.evaluate(record.id.owner, make_plan).await? {
            Ok(made) => made,
            // The registry has changed since the template was accepted, or the work is used up.
            Err(error) => return Ok(Err(Ending::failed(error.as_detail(record.id.id())))),
        };
        let most = gateway.config.deployments.max_parallel;
        Ok(Ok(Self {
            current: Arc::clone(current),
            store: gateway.store.clone(),
            lease: job.lease.clone(),
            job: Arc::clone(state),
            earlier: operations.into_iter().map(|operation| (operation.number, operation)).collect(),
            secrets: Arc::new(Mutex::new(secrets)),
            run_budget,
            answers: answers::Cache::new(plan.resources().len()),
            // More than may be in flight, so that the next call is ready when a turn comes free.
            sending: Semaphore::new(2 * most),
            nesting: Semaphore::new(most),
            pausing: gateway.draining.child_token(),
            plan: Arc::new(plan),
            run,
            record,
            kept,
        }))
    }

    fn gateway(&self) -> Arc<Gateway> {
        self.current.load_full()
    }

    fn subscription(&self) -> Uuid {
        self.record.id.owner
    }

    async fn off_thread<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Stop> {
        let gateway = self.gateway();
        Ok(self.unless_pausing(gateway.deployments.evaluate(self.subscription(), work)).await??)
    }

    async fn unless_pausing<T>(&self, wait: impl Future<Output = T>) -> Result<T, Stop> {
        tokio::select! {
            biased;
            () = self.pausing.cancelled() => Err(Stop::Paused(None)),
            done = wait => Ok(done),
        }
    }

    async fn sleep(&self, pause: Duration) -> Result<(), Stop> {
        self.unless_pausing(tokio::time::sleep(pause)).await
    }

    /// For a transaction: whether the job is still ours, and neither it nor an ancestor has been cancelled.
    fn is_wanted(&self) -> impl FnOnce(&mut Tx<'_>) -> Result<bool, ArmError> + Send + use<> {
        let (lease, job) = (self.lease.clone(), Arc::clone(&self.job));
        move |tx| Ok(tx.holds(&lease)? && tx.are_running(&job.ancestors)?)
    }

    async fn pause_when_unwanted<Never>(&self) -> Never {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            if let Ok(false) = self.store.read(self.is_wanted()).await {
                self.pausing.cancel();
            }
        }
    }

    async fn record(&self, operation: &Operation) -> Result<(), Stop> {
        let operation = operation.clone();
        self.write(move |tx, key| tx.put_deployment_operation(key, &operation)).await
    }

    /// Changes the deployment's rows, given its key, unless it is no longer wanted.
    async fn write(
        &self,
        change: impl FnOnce(&mut Tx<'_>, &str) -> Result<(), StoreError> + Send + 'static,
    ) -> Result<(), Stop> {
        let (is_wanted, job) = (self.is_wanted(), Arc::clone(&self.job));
        let record = move |tx: &mut Tx<'_>| {
            let is_wanted = is_wanted(tx)?;
            if is_wanted {
                change(tx, job.deployment.key())?;
            }
            Ok(is_wanted)
        };
        if self.store.write(self.lease.reach, record).await? { Ok(()) } else { Err(Stop::Paused(None)) }
    }
}
