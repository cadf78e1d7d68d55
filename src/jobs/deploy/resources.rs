//! Deploys each resource as soon as those that it depends on have succeeded.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Method, StatusCode};

use super::failure::Failure;
use super::{Deploying, Stop};
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath, Code, version};
use crate::gateway::door::OwnCall;
use crate::store::deployments::{Operation, OperationKind, State};
use crate::template::{Action, Need, Part};

impl Deploying {
    pub(super) async fn deploy_resources(&self) -> Result<(), Stop> {
        let resources = self.plan.resources();
        let mut awaited: Vec<usize> = resources.iter().map(|resource| resource.depends_on.len()).collect();
        let mut dependents = vec![Vec::new(); resources.len()];
        for (position, resource) in resources.iter().enumerate() {
            resource.depends_on.iter().for_each(|&earlier| dependents[earlier].push(position));
        }
        let start = |position| async move { (position, self.deploy(position).await) };
        let mut running: FuturesUnordered<_> =
            (0..resources.len()).filter(|&position| awaited[position] == 0).map(start).collect();
        let mut outcomes = Outcomes::default();
        while let Some((position, outcome)) = running.next().await {
            if outcomes.note(self, outcome) {
                self.answers.note_end(position);
                for &dependent in &dependents[position] {
                    awaited[dependent] -= 1;
                    running.extend((awaited[dependent] == 0).then(|| start(dependent)));
                }
            }
        }
        outcomes.conclude(Code::DeploymentFailed, "At least one resource failed to deploy. The details say why.")
    }

    async fn deploy(&self, position: usize) -> Result<(), Stop> {
        let resource = &self.plan.resources()[position];
        let (path, kind) = match (&resource.path, resource.action) {
            (Some(path), Action::Deploy) => (path, OperationKind::Create),
            (Some(path), Action::Read) => (path, OperationKind::Read),
            _ => return Ok(()),
        };
        let mut operation = self.operation(position as u64, kind, Some(path));
        if operation.ended.is_none() {
            let outcome = match kind {
                OperationKind::Read => self.read_existing(&mut operation, path, &resource.api_version).await,
                _ if resource.is_deployment() => self.deploy_nested(&mut operation, position, path).await,
                _ => self.put(&mut operation, position, path).await,
            };
            self.conclude(&mut operation, outcome).await?;
        }
        outcome_of(operation)
    }

    async fn read_existing(&self, operation: &mut Operation, path: &ArmPath, api_version: &str) -> Result<(), Stop> {
        let _turn = self.unless_pausing(self.sending.acquire()).await?;
        operation.started = Timestamp::now();
        self.answer(Need {
            id: path.id().to_owned(),
            api_version: api_version.to_owned(),
            resource: None,
            action: None,
        })
        .await
        .map(drop)
    }

    async fn put(&self, operation: &mut Operation, position: usize, path: &ArmPath) -> Result<(), Stop> {
        let api_version = &self.plan.resources()[position].api_version;
        if operation.wait.is_some() {
            // An earlier step sent it. The provider's error may quote a secret, so those of the body must be known.
            let knows_secrets = !self.kept.caller.is_confidential() || self.learn_secrets(position).await?;
            return self.follow(operation, path, api_version, None).await.map_err(|stop| match stop {
                Stop::Failed(_) if !knows_secrets => {
                    let message =
                        "The operation failed. The provider's error is not shown, since it may quote a secure value.";
                    Stop::Failed(Failure::of(&Code::ResourceDeploymentFailure.because(message)))
                }
                stop => stop,
            });
        }
        let accepted = {
            let _turn = self.unless_pausing(self.sending.acquire()).await?;
            let body = self.evaluate(Part::Resource(position)).await?.to_json().into();
            let request = OwnCall { body, ..self.kept.caller.call(Method::PUT, path, version::query(api_version)) };
            self.send(&request, Some(operation), false).await?
        };
        let asked_wait = self.note_acceptance(operation, path, accepted).await?;
        self.follow(operation, path, api_version, asked_wait).await
    }

    async fn learn_secrets(&self, position: usize) -> Result<bool, Stop> {
        let _turn = self.unless_pausing(self.sending.acquire()).await?;
        match self.evaluate(Part::Resource(position)).await {
            Err(paused @ Stop::Paused(_)) => Err(paused),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// As an earlier step left it, or else new.
    pub(super) fn operation(&self, number: u64, kind: OperationKind, target: Option<&ArmPath>) -> Operation {
        let earlier = self
            .earlier
            .get(&number)
            .filter(|earlier| earlier.target.as_ref().map(ArmPath::key) == target.map(ArmPath::key));
        // Only a resource's failure is final. Outputs and deletions are worked out afresh.
        let is_final = matches!(kind, OperationKind::Create | OperationKind::Read);
        earlier.filter(|earlier| is_final || earlier.ended.is_none()).cloned().unwrap_or_else(|| Operation {
            target: target.cloned(),
            state: State::Accepted,
            started: Timestamp::now(),
            ended: None,
            status: None,
            request_id: None,
            error: None,
            wait: None,
            number,
            kind,
        })
    }

    /// Records how an operation ended, unless it was only paused.
    pub(super) async fn conclude(&self, operation: &mut Operation, outcome: Result<(), Stop>) -> Result<(), Stop> {
        match outcome {
            Ok(()) => {
                operation.status =
                    operation.status.filter(|&status| status != StatusCode::ACCEPTED.as_u16()).or(Some(200));
                operation.end(State::Succeeded);
            }
            Err(Stop::Failed(Failure { status, error })) => {
                (operation.status, operation.error) = (status.map(|status| status.as_u16()), Some(error));
                operation.end(State::Failed);
            }
            Err(paused) => return Err(paused),
        }
        self.record(operation).await
    }
}

/// Of an operation that has ended. An error names the resource as its target, unless the provider has named something.
pub fn outcome_of(operation: Operation) -> Result<(), Stop> {
    let Some(mut error) = operation.error else { return Ok(()) };
    if let (Some(members), Some(target)) = (error.as_object_mut(), operation.target) {
        members.entry("target").or_insert_with(|| target.id().into());
    }
    Err(Stop::Failed(Failure { status: None, error }))
}

/// How pieces of work that ran side by side have ended.
#[derive(Default)]
pub struct Outcomes {
    errors: Vec<serde_json::Value>,
    paused: Option<Option<ArmError>>,
}

impl Outcomes {
    /// Returns whether it succeeded. After a failure the others go on. After a pause they only end their calls.
    pub(super) fn note(&mut self, deploying: &Deploying, outcome: Result<(), Stop>) -> bool {
        match outcome {
            Ok(()) => return true,
            Err(Stop::Failed(failure)) => self.errors.push(failure.error),
            Err(Stop::Paused(error)) => {
                deploying.pausing.cancel();
                self.paused = Some(self.paused.take().flatten().or(error));
            }
        }
        false
    }

    pub(super) fn conclude(self, code: Code, message: &str) -> Result<(), Stop> {
        match self.paused {
            Some(error) => Err(Stop::Paused(error)),
            None if self.errors.is_empty() => Ok(()),
            None => Err(Stop::Failed(Failure::with_details(code, message, self.errors))),
        }
    }
}
