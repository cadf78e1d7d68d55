//! A deployment within another. It is a job of its own, which leaves its ending among its parent's rows.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use uuid::Uuid;

use super::failure::Failure;
use super::input::{self, OnError};
use super::{Deploying, Stop};
use crate::arm::name::digest;
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::gateway::door::Nested;
use crate::store::Tx;
use crate::store::deployments::{self, Operation, OperationKind, Parent, State};
use crate::template::secrets::marked;
use crate::template::{Need, Part, Value, shown_entry};

/// Any version would do, since the gateway answers the call itself.
const API_VERSION: &str = "2025-04-01";
const ON_ERROR_OPERATION: u64 = u64::MAX;

/// What a nested deployment tells its parent.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Report {
    /// Absent if it succeeded.
    pub error: Option<serde_json::Value>,
    #[serde(with = "marked")]
    pub outputs: Value,
    /// With those of its own nested deployments.
    pub deployed: Vec<ArmPath>,
    pub existing: Vec<ArmPath>,
}

impl Parent {
    /// The same for each attempt, so a PUT that is repeated after a crash starts nothing twice.
    pub fn nested_run(&self) -> Uuid {
        digest(&[&self.run.to_string(), &self.operation.to_string()])
    }
}

impl Deploying {
    pub(super) async fn deploy_nested(
        &self,
        operation: &mut Operation,
        position: usize,
        path: &ArmPath,
    ) -> Result<(), Stop> {
        let _turn = self.unless_pausing(self.nesting.acquire()).await?;
        if !self.has_started(operation).await? {
            let request = self.evaluate(Part::Resource(position)).await?;
            self.start_nested(operation, path, request, None).await?;
        }
        self.await_nested(operation).await
    }

    /// Deploys the earlier deployment again under a name of its own, and returns how that ended.
    pub(super) async fn deploy_on_error(&self, earlier: &OnError) -> Result<State, Stop> {
        let name = format!("{:.45}-rollback-{:.8}", earlier.name, self.run.to_string());
        let path = ArmPath::from_id(&format!("{}/{name}", self.record.id.id_to(self.record.id.depth() - 1)))?;
        let mut operation = self.operation(ON_ERROR_OPERATION, OperationKind::Create, Some(&path));
        if operation.ended.is_none() {
            let outcome = async {
                if !self.has_started(&operation).await? {
                    self.start_nested(&mut operation, &path, earlier.request.clone(), Some(earlier.name.clone()))
                        .await?;
                }
                self.await_nested(&operation).await
            };
            let outcome = outcome.await;
            self.conclude(&mut operation, outcome).await?;
        }
        Ok(operation.state)
    }

    fn as_parent(&self, operation: u64) -> Parent {
        Parent { deployment: self.record.id.clone(), run: self.run, operation }
    }

    async fn has_started(&self, operation: &Operation) -> Result<bool, Stop> {
        if operation.state == State::Accepted {
            return Ok(false);
        }
        let (is_running, report) = self.look_at_nested(operation.number).await?;
        Ok(is_running || report.is_some())
    }

    async fn start_nested(
        &self,
        operation: &mut Operation,
        path: &ArmPath,
        request: Value,
        repeats: Option<String>,
    ) -> Result<(), Stop> {
        let plan = Arc::clone(&self.plan);
        let (secrets, secure_strings) =
            self.with_secrets(move |known| (known.clone(), plan.secure_strings().clone())).await?;
        let ancestors = [&self.job.ancestors[..], &[self.as_parent(operation.number)]].concat();
        let is_confidential = self.kept.caller.is_confidential();
        let nested = Nested {
            request,
            secrets,
            secure_strings,
            is_confidential,
            ancestors,
            link: self.kept.link.clone(),
            repeats,
        };
        self.send(&self.kept.caller.deploy(path, version::query(API_VERSION), nested), Some(operation), false)
            .await
            .map(drop)
    }

    async fn await_nested(&self, operation: &Operation) -> Result<(), Stop> {
        let (ending, began) =
            (self.gateway().deployments.ending_of(self.as_parent(operation.number).nested_run()), Instant::now());
        loop {
            let ended = pin!(ending.notified());
            let error = match self.look_at_nested(operation.number).await? {
                (_, Some(sealed)) => self.open_report(sealed).await?.error,
                (false, None) => Some(
                    Failure::of(&Code::DeploymentCanceled.because("The nested deployment was removed with its scope."))
                        .error,
                ),
                (true, None) => {
                    // It may be running on another replica.
                    let pause = (began.elapsed() / 4).clamp(Duration::from_millis(50), Duration::from_secs(1));
                    self.unless_pausing(tokio::time::timeout(pause, ended)).await?.ok();
                    continue;
                }
            };
            return error.map_or(Ok(()), |error| Err(Stop::Failed(Failure::of_nested(error)).after_acceptance()));
        }
    }

    /// Whether it is running, and its report.
    async fn look_at_nested(&self, operation: u64) -> Result<(bool, Option<String>), ArmError> {
        let parent = self.as_parent(operation);
        // In this order, since one commit ends the job and leaves the report.
        let look = move |tx: &mut Tx<'_>| {
            let is_running = tx.is_running(parent.nested_run())?;
            Ok((is_running, tx.deployment_part(parent.deployment.key(), deployments::Part::NestedEnding(operation))?))
        };
        self.store.read(look).await
    }

    pub(super) async fn open_report(&self, sealed: String) -> Result<Report, Stop> {
        let (store, run) = (self.store.clone(), self.run);
        Ok(self.off_thread(move || input::open(&store, run, &sealed)).await??)
    }

    /// Of a nested deployment that has succeeded.
    pub(super) async fn report_of(&self, position: usize) -> Result<Report, Stop> {
        let (_, sealed) = self.look_at_nested(position as u64).await?;
        self.open_report(sealed.ok_or(Stop::Paused(None))?).await
    }

    /// Its record may since have been replaced by another of the same name, so that is not what is read.
    pub(super) async fn outputs_of_nested(&self, position: usize, need: &Need) -> Result<Value, Stop> {
        let (outputs, name) =
            (self.report_of(position).await?.outputs, Arc::<str>::from(self.plan.resources()[position].name.as_str()));
        match &need.action {
            None => {
                let properties = Value::object([
                    ("provisioningState", "Succeeded".into()),
                    ("outputs", outputs.map_parts(shown_entry)),
                ]);
                Ok(Value::object([("id", need.id.as_str().into()), ("name", name.into()), ("properties", properties)]))
            }
            Some((action, _)) if action.eq_ignore_ascii_case("listOutputsWithSecureValues") => {
                Ok(outputs.map_parts(|output| output.get("value").cloned().unwrap_or_default()))
            }
            Some((action, _)) => {
                let message = format!(
                    "A deployment has no action '{action}'. Its one list function is listOutputsWithSecureValues."
                );
                Err(Stop::Failed(Failure::of(&Code::InvalidTemplate.because(message))))
            }
        }
    }
}
