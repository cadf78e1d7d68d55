//! Template deployments and their operations.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::expiring::Outcome;
use super::jobs::JobState;
use super::keys::stored_key;
use super::reach::Reach;
use super::sql::{Beneath, StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::operation::Poll;
use crate::arm::path::subscription_key;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::template::Mode;

/// Each may have a thousand rows.
pub const REMOVED_AT_ONCE: usize = 10;

/// A deployment's id, whose keys are those in the store. One in a management group is stored with its tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DeploymentId {
    path: ArmPath,
    /// Its subscription, or else its tenant.
    pub owner: Uuid,
    key: String,
    scope_key: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deployment {
    pub id: DeploymentId,
    /// Tells it from earlier deployments of the same name. It is also the id of its job and of its polling link.
    pub run: Uuid,
    pub state: State,
    pub mode: Mode,
    pub location: Option<Location>,
    pub correlation_id: String,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    pub is_nested: bool,
    /// How many resources it deploys or reads.
    pub resources: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Accepted,
    Running,
    Succeeded,
    Failed,
    Canceled,
}

/// The job of a deployment that has not ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub deployment: DeploymentId,
    /// Outermost first.
    pub ancestors: Vec<Parent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Parent {
    pub deployment: DeploymentId,
    pub run: Uuid,
    /// The number of its operation that waits for the nested deployment.
    pub operation: u64,
}

/// Each is JSON.
#[derive(Clone, Copy)]
pub enum Part {
    /// Without secure values.
    Template,
    /// Properties that are known at the start.
    Details,
    /// Properties that are known at the end.
    Result,
    Operation(u64),
    /// Sealed: all that the job needs. It is erased at the end, as are those below.
    Input,
    /// How the nested deployment of an operation ended.
    NestedEnding(u64),
    /// How many resources it has with all its nested deployments so far.
    Size,
    /// Sealed: the outputs of a deployment in complete mode, which may come from resources that it then deletes.
    Outputs,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    pub number: u64,
    pub kind: OperationKind,
    pub target: Option<ArmPath>,
    pub state: State,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    pub status: Option<u16>,
    /// The provider's id for the request.
    pub request_id: Option<String>,
    pub error: Option<serde_json::Value>,
    /// Present while a provider works on a request that it has accepted.
    pub wait: Option<Wait>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OperationKind {
    Create,
    Read,
    Delete,
    EvaluateDeploymentOutput,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Wait {
    /// With a path and a query.
    Link(Poll, String),
    ProvisioningState,
}

impl DeploymentId {
    pub fn new(tenant: Uuid, path: ArmPath) -> Self {
        let (key, scope_key) = (stored_key(tenant, path.key()), stored_key(tenant, path.scope_key()));
        Self { owner: path.subscription().unwrap_or(tenant), path, key, scope_key }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn scope_key(&self) -> &str {
        &self.scope_key
    }

    pub fn subscription_or_tenant_key(&self) -> String {
        self.path.subscription().map_or_else(|| stored_key(self.owner, ""), subscription_key)
    }
}

impl std::ops::Deref for DeploymentId {
    type Target = ArmPath;

    fn deref(&self) -> &ArmPath {
        &self.path
    }
}

impl From<DeploymentId> for String {
    fn from(id: DeploymentId) -> Self {
        if id.subscription().is_some() { id.id().to_owned() } else { id.subscription_or_tenant_key() + id.id() }
    }
}

impl TryFrom<String> for DeploymentId {
    type Error = ArmError;

    fn try_from(text: String) -> Result<Self, ArmError> {
        let in_tenant = text.strip_prefix("/tenants/").and_then(|rest| rest.split_once('/'));
        let (tenant, id) = in_tenant.unwrap_or(("", text.trim_start_matches('/')));
        Ok(Self::new(tenant.parse().unwrap_or_default(), ArmPath::from_id(&format!("/{id}"))?))
    }
}

impl Deployment {
    /// Newer deployments come first.
    pub fn position(&self) -> String {
        format!("{:016x}{}", i64::MAX.saturating_sub(self.started.0), self.run.simple())
    }

    pub fn require_ended(&self) -> Result<(), ArmError> {
        let message =
            || format!("The deployment '{}' is still running. Wait for its end, or cancel it.", self.id.name());
        self.ended.map(drop).ok_or_else(|| Code::DeploymentActive.because(message()))
    }
}

impl Run {
    /// It writes to the rows of its parent and of the outermost deployment too.
    pub fn reach(&self) -> Reach {
        let others = self.ancestors.first().into_iter().chain(self.ancestors.last());
        others
            .fold(Reach::of_key(self.deployment.key()), |reach, other| reach.and(Reach::of_key(other.deployment.key())))
    }
}

impl JobState for Run {
    const KIND: &'static str = "deploy";

    fn subject(&self) -> String {
        self.deployment.key().to_owned()
    }
}

impl Part {
    fn name(self) -> String {
        match self {
            Self::Template => "template".to_owned(),
            Self::Details => "details".to_owned(),
            Self::Result => "result".to_owned(),
            Self::Operation(number) => format!("operations/{number:016X}"),
            Self::Input => "running/input".to_owned(),
            Self::NestedEnding(number) => format!("running/nested/{number:016X}"),
            Self::Outputs => "running/outputs".to_owned(),
            Self::Size => "running/size".to_owned(),
        }
    }
}

impl Operation {
    /// Ids sort as numbers do.
    pub fn id(&self) -> String {
        format!("{:016X}", self.number)
    }

    pub fn end(&mut self, state: State) {
        (self.state, self.ended, self.wait) = (state, Some(Timestamp::now()), None);
    }
}

pub fn not_found(name: &str) -> ArmError {
    Code::DeploymentNotFound.because(format!("Deployment '{name}' could not be found."))
}

impl Tx<'_> {
    pub fn deployment(&mut self, key: &str) -> Result<Option<Deployment>, StoreError> {
        self.doc("SELECT doc FROM deployments WHERE key = ?1", params![key])
    }

    /// The next deployments of exactly this scope, after a position.
    pub fn deployments(&mut self, scope: &str, after: &str, limit: usize) -> Result<Vec<Deployment>, StoreError> {
        let select = "SELECT doc FROM deployments WHERE scope = ?1 AND position > ?2 ORDER BY position LIMIT ?3";
        self.docs(select, params![scope, after, limit])
    }

    pub fn count_deployments(&mut self, scope: &str) -> Result<usize, StoreError> {
        self.count("SELECT COUNT(*) FROM deployments WHERE scope = ?1", params![scope])
    }

    pub fn newest_deployments(&mut self, limit: usize) -> Result<Vec<Deployment>, StoreError> {
        self.docs("SELECT doc FROM deployments ORDER BY position LIMIT ?1", params![limit])
    }

    pub fn put_deployment(&mut self, deployment: &Deployment) -> Result<(), StoreError> {
        let id = &deployment.id;
        self.execute(
            "INSERT INTO deployments (key, scope, position, doc) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (key) DO UPDATE SET position = ?3, doc = ?4",
            params![id.key(), id.scope_key(), deployment.position(), to_doc(deployment)?],
        )
    }

    pub fn remove_deployment(&mut self, key: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM deployment_parts WHERE key = ?1", params![key])?;
        self.execute("DELETE FROM deployments WHERE key = ?1", params![key])
    }

    pub(super) fn remove_deployments_beneath(&mut self, scope: &str) -> Result<(), StoreError> {
        self.cancel_deployments_beneath(scope)?;
        self.remove_beneath(&["deployments", "deployment_parts"], scope)
    }

    /// For a scope that is being deleted. Returns false, having done nothing, once one transaction can take the rest.
    pub fn remove_some_deployments_beneath(&mut self, scope: &str) -> Result<bool, StoreError> {
        let keys = Beneath::scope(scope);
        let select = "SELECT key FROM deployments WHERE key > ?1 AND key < ?2 LIMIT ?3";
        let rows = self.query(select, params![keys.after, keys.before, REMOVED_AT_ONCE + 1])?;
        if rows.len() <= REMOVED_AT_ONCE {
            return Ok(false);
        }
        self.cancel_deployments_beneath(scope)?;
        rows.iter().try_for_each(|row| self.remove_deployment(row.text(0)?)).map(|()| true)
    }

    pub(super) fn cancel_deployments_beneath(&mut self, scope: &str) -> Result<(), StoreError> {
        for job in self.remove_jobs_beneath::<Run>(scope)? {
            let canceled = Code::DeploymentCanceled.because("The deployment's scope was deleted.");
            self.end_operation(job.lease.id.parse().map_err(StoreError::new)?, Outcome::of(Err(canceled)))?;
        }
        Ok(())
    }

    /// As text, since a large one is better parsed on another thread than the store's.
    pub fn deployment_part(&mut self, key: &str, part: Part) -> Result<Option<String>, StoreError> {
        let rows =
            self.query("SELECT doc FROM deployment_parts WHERE key = ?1 AND part = ?2", params![key, part.name()])?;
        rows.first().map(|row| row.text(0).map(str::to_owned)).transpose()
    }

    pub fn put_deployment_part(&mut self, key: &str, part: Part, json: &str) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO deployment_parts (key, part, doc) VALUES (?1, ?2, ?3) ON CONFLICT (key, part) DO UPDATE SET doc = ?3",
            params![key, part.name(), json],
        )
    }

    /// Erases the parts that a deployment has only while it runs.
    pub fn erase_deployment_input(&mut self, key: &str) -> Result<(), StoreError> {
        let parts = Beneath::scope("running");
        let delete = "DELETE FROM deployment_parts WHERE key = ?1 AND part > ?2 AND part < ?3";
        self.execute(delete, params![key, parts.after, parts.before])
    }

    /// The next ones after an operation's id.
    pub fn deployment_operations(
        &mut self,
        key: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Operation>, StoreError> {
        let parts = Beneath::scope("operations");
        let select =
            "SELECT doc FROM deployment_parts WHERE key = ?1 AND part > ?2 AND part < ?3 ORDER BY part LIMIT ?4";
        self.docs(select, params![key, parts.after + after, parts.before, limit])
    }

    pub fn put_deployment_operation(&mut self, key: &str, operation: &Operation) -> Result<(), StoreError> {
        self.put_deployment_part(key, Part::Operation(operation.number), &to_doc(operation)?)
    }

    /// A deployment runs for as long as it has its job.
    pub fn is_running(&mut self, run: Uuid) -> Result<bool, StoreError> {
        self.exists("SELECT id FROM jobs WHERE id = ?1", params![run])
    }

    pub fn are_running(&mut self, ancestors: &[Parent]) -> Result<bool, StoreError> {
        ancestors.iter().try_fold(true, |all, parent| Ok(all && self.is_running(parent.run)?))
    }
}
