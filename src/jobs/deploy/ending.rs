//! What comes after a deployment's resources: its outputs, and the one commit that ends it.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;
use uuid::Uuid;

use super::complete::Named;
use super::failure::Failure;
use super::input::{self, Kept};
use super::nested::Report;
use super::resources::Outcomes;
use super::{Deploying, Stop};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, Code};
use crate::gateway::Gateway;
use crate::jobs::{audit_ending, require_lease};
use crate::store::deployments::{self, Deployment, OperationKind, Run, State};
use crate::store::expiring::Outcome;
use crate::store::jobs::Lease;
use crate::store::{Store, Tx};
use crate::template::value::Members;
use crate::template::{Action, MAX_SIZE, Mode, Part, Value, shown_entry};

const OUTPUTS_OPERATION: u64 = u64::MAX - 1;

pub struct Ending {
    state: State,
    report: Report,
    /// The `onErrorDeployment` to show, with how it went.
    on_error: Option<Value>,
}

/// An ending in the form in which it is stored.
pub struct Written {
    state: State,
    result: String,
    /// Sealed, for its parent.
    report: Option<String>,
    outcome: Outcome,
}

impl Deploying {
    pub(super) async fn run_to_end(&self) -> Result<Ending, Stop> {
        let mut error = match self.deploy_all().await {
            Ok(report) => return Ok(Ending { state: State::Succeeded, report, on_error: None }),
            Err(Stop::Failed(failure)) => failure.error,
            Err(paused) => return Err(paused),
        };
        error["target"] = self.record.id.id().into();
        let mut ending = Ending::failed(error);
        if let Some(earlier) = &self.kept.on_error {
            let state = self.deploy_on_error(earlier).await?;
            ending.on_error = Some(earlier.shown.with("provisioningState", Some(json!(state).into())));
        }
        Ok(ending)
    }

    async fn deploy_all(&self) -> Result<Report, Stop> {
        self.deploy_resources().await?;
        let mut report = match self.record.mode {
            Mode::Incremental => self.evaluate_outputs().await?,
            Mode::Complete => self.evaluate_outputs_once().await?,
        };
        for (position, resource) in self.plan.resources().iter().enumerate() {
            match resource.action {
                _ if resource.is_deployment() => {
                    let nested = self.report_of(position).await?;
                    report.deployed.extend(nested.deployed);
                    report.existing.extend(nested.existing);
                }
                Action::Deploy => report.deployed.extend(resource.path.clone()),
                Action::Read => report.existing.extend(resource.path.clone()),
                Action::Skip => {}
            }
        }
        report.deployed.sort_by(|left, right| left.key().cmp(right.key()));
        report.deployed.dedup_by(|left, right| left.key() == right.key());
        if self.record.mode == Mode::Complete {
            self.delete_others(&Named::of(report.deployed.iter().chain(&report.existing))).await?;
        }
        Ok(report)
    }

    async fn evaluate_outputs_once(&self) -> Result<Report, Stop> {
        let (job, part) = (Arc::clone(&self.job), deployments::Part::Outputs);
        if let Some(sealed) = self.store.read(move |tx| Ok(tx.deployment_part(job.deployment.key(), part)?)).await? {
            return self.open_report(sealed).await;
        }
        let (report, store, run) = (self.evaluate_outputs().await?, self.store.clone(), self.run);
        let (sealed, report) = self.off_thread(move || (input::seal(&store, run, &report), report)).await?;
        let sealed = sealed?;
        self.write(move |tx, key| tx.put_deployment_part(key, part, &sealed)).await.map(|()| report)
    }

    async fn evaluate_outputs(&self) -> Result<Report, Stop> {
        let mut operation = self.operation(OUTPUTS_OPERATION, OperationKind::EvaluateDeploymentOutput, None);
        let (mut outputs, mut outcomes, mut size) = (Members::default(), Outcomes::default(), 0);
        for (position, name) in self.plan.outputs().enumerate() {
            let outcome = self.evaluate(Part::Output(position)).await.and_then(|output| {
                size += output.size();
                if size > MAX_SIZE {
                    return Err(Stop::Failed(Failure::of(
                        &Code::InvalidTemplate.because("The outputs come to more than 4 MB."),
                    )));
                }
                outputs.extend((!output.is_null()).then(|| (name.into(), output)));
                Ok(())
            });
            let named = outcome.map_err(|mut stop| {
                if let Stop::Failed(failure) = &mut stop {
                    failure.error["target"] = name.into();
                }
                stop
            });
            outcomes.note(self, named);
        }
        let message = "The resources were deployed, but an output could not be evaluated. The details say why.";
        self.conclude(&mut operation, outcomes.conclude(Code::DeploymentOutputEvaluationFailed, message)).await?;
        super::resources::outcome_of(operation).map(|()| Report { outputs: outputs.into(), ..Report::default() })
    }
}

impl Ending {
    pub fn failed(error: serde_json::Value) -> Self {
        Self { state: State::Failed, report: Report { error: Some(error), ..Report::default() }, on_error: None }
    }

    pub fn canceled() -> Self {
        let error = Failure::of(&Code::DeploymentCanceled.because("The deployment was canceled.")).error;
        Self { state: State::Canceled, ..Self::failed(error) }
    }

    pub fn write(&self, store: &Store, job: &Run) -> Result<Written, ArmError> {
        let Report { error, outputs, deployed, .. } = &self.report;
        let mut result = match self.state {
            State::Succeeded => {
                json!({ "outputResources": deployed.iter().map(|id| json!({ "id": id })).collect::<Vec<_>>() })
            }
            State::Failed => json!({ "error": error }),
            _ => json!({}),
        };
        if outputs.parts().next().is_some() {
            result["outputs"] = outputs.map_parts(shown_entry).to_serde();
        }
        if let Some(on_error) = &self.on_error {
            result["onErrorDeployment"] = on_error.to_serde();
        }
        let status = if error.is_some() { StatusCode::CONFLICT } else { StatusCode::OK };
        Ok(Written {
            state: self.state,
            result: result.to_string(),
            report: job.ancestors.last().map(|parent| input::seal(store, parent.run, &self.report)).transpose()?,
            outcome: Outcome { status: status.as_u16(), error: error.as_ref().map(|error| json!({ "error": error })) },
        })
    }

    pub(super) async fn commit(
        self,
        gateway: &Gateway,
        lease: &Lease,
        job: Arc<Run>,
        kept: Option<&Kept>,
    ) -> Result<(), ArmError> {
        let (store, run, ended) =
            (gateway.store.clone(), lease.id.parse().map_err(ArmError::internal)?, Arc::clone(&job));
        let subscription = job.deployment.owner;
        let written = gateway.deployments.evaluate(subscription, move || self.write(&store, &ended)).await??;
        let (lease, ended) = (lease.clone(), Arc::clone(&job));
        let commit = move |tx: &mut Tx<'_>| {
            // A cancellation has already ended it.
            let is_running = tx.is_running(run)?;
            if is_running {
                require_lease(tx.holds(&lease)?)?;
                written.commit(tx, run, &ended)?;
            }
            Ok(is_running)
        };
        let has_ended_now = gateway.store.write(job.reach(), commit).await?;
        gateway.deployments.ending_of(run).notify_waiters();
        match kept.filter(|_| has_ended_now) {
            Some(kept) => audit_ending(gateway, run, kept.caller.on_behalf(), Verb::Put, &job.deployment).await,
            None => Ok(()),
        }
    }
}

impl Written {
    /// For a run that has its job, within that job's [`Run::reach`].
    pub fn commit(self, tx: &mut Tx<'_>, run: Uuid, job: &Run) -> Result<(), ArmError> {
        let key = job.deployment.key();
        if let Some(record) = tx.deployment(key)?.filter(|record| record.run == run) {
            // After a success, these are deletions that ended while the job was not running.
            let state = if self.state == State::Succeeded { self.state } else { State::Canceled };
            for mut operation in
                tx.deployment_operations(key, "", usize::MAX)?.into_iter().filter(|own| own.ended.is_none())
            {
                operation.end(state);
                tx.put_deployment_operation(key, &operation)?;
            }
            tx.put_deployment(&Deployment { state: self.state, ended: Some(Timestamp::now()), ..record })?;
            tx.put_deployment_part(key, deployments::Part::Result, &self.result)?;
            tx.erase_deployment_input(key)?;
        }
        if let Some((parent, report)) = job.ancestors.last().zip(self.report)
            && tx.is_running(parent.run)?
        {
            tx.put_deployment_part(
                parent.deployment.key(),
                deployments::Part::NestedEnding(parent.operation),
                &report,
            )?;
        }
        tx.end_operation(run, self.outcome)?;
        Ok(tx.remove_job(&run.to_string())?)
    }
}
