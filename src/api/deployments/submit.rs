//! The PUT that starts a deployment.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::header::RETRY_AFTER;
use uuid::Uuid;

use super::tree::Tree;
use super::{off_thread, on_error, records, render};
use crate::api::Answer;
use crate::api::operations::POLL_AGAIN;
use crate::arm::action::Verb;
use crate::arm::envelope::Envelope;
use crate::arm::header::{ASYNC_OPERATION, text_value};
use crate::arm::tags::Written;
use crate::arm::{ArmError, Code, reply, version};
use crate::audit::records::Begun;
use crate::gateway::as_caller::AsCaller;
use crate::gateway::call::Call;
use crate::jobs::deploy::input::Kept;
use crate::store::deployments::{Deployment, Parent, Part, Run};
use crate::store::{Tx, require_storable};

/// Deployments in one scope. Once there are `PRUNE_FROM`, the oldest are removed until `PRUNE_TO` are left.
const MAX_KEPT: usize = 800;
const PRUNE_FROM: usize = 790;
const PRUNE_TO: usize = 760;
/// In one subscription. Nested ones have more room, so that those that are running can end.
const MAX_RUNNING: usize = 256;
const MAX_RUNNING_WITH_NESTED: usize = 2_048;
/// Of a deployment with all that are nested in it.
const MAX_RESOURCES: usize = 20_000;
/// So much of a nested deployment's template and parameters counts as one more.
const BYTES_PER_RESOURCE: usize = 32 << 10;

/// A deployment in the form in which it is stored.
struct Submission {
    record: Deployment,
    job: Run,
    caller: Uuid,
    template: String,
    details: String,
    sealed: String,
}

pub async fn put(call: &Call) -> Answer {
    require_storable(&call.path)?;
    let tree = Tree::of(call).await?;
    if let Some(tags) = &tree.request.tags {
        let body = format!(r#"{{"tags":{}}}"#, tags.to_json());
        call.gateway.config.limits.tag_rules().read(&Envelope::parse(body.as_bytes())?, &Written::new())?;
    }
    let nested = call.nested.as_deref();
    let ancestors = nested.map(|nested| nested.ancestors.clone()).unwrap_or_default();
    let record = tree.record(call, ancestors.last().map_or_else(Uuid::new_v4, Parent::nested_run));
    let kept = Kept {
        input: tree.plan().input().clone(),
        caller: AsCaller::of(
            call,
            tree.plan().is_confidential() || nested.is_some_and(|nested| nested.is_confidential),
        ),
        secrets: nested.map(|nested| nested.secrets.clone()).unwrap_or_default(),
        link: tree.deployments[0].planned.link.clone().or_else(|| nested?.link.clone()),
        on_error: on_error::find(call, &tree).await?,
    };

    let (id, run, caller, gateway) = (record.id.clone(), record.run, call.caller.id, Arc::clone(&call.gateway));
    let write = move || {
        let mut details = render::details(&tree);
        if let Some((kind, _)) = tree.request.on_error {
            details["onErrorDeployment"] =
                on_error::shown(kind, kept.on_error.as_ref().map(|earlier| earlier.name.as_str())).to_serde();
        }
        if !tree.plan().can_be_repeated() {
            details[render::HAS_SECURE_VALUES] = true.into();
        }
        let (details, job) = (details.to_string(), Run { deployment: record.id.clone(), ancestors });
        let shown = render::deployment(&record, &[&details], usize::MAX)?;
        let (template, sealed) = (tree.plan().document().shown.to_json(), kept.seal(&gateway.store, run)?);
        Ok::<_, ArmError>((Submission { record, job, caller, template, details, sealed }, shown))
    };
    let (submission, shown) = off_thread(call, write).await??;
    let query = version::query(&version::required(call.query())?);
    let link = format!("{}{}/operationStatuses/{run}?{query}", call.origin(), id.escaped());
    let mut reply = reply::json_bytes(StatusCode::CREATED, shown.into());
    reply.headers_mut().extend([(ASYNC_OPERATION, text_value(&link)), (RETRY_AFTER, POLL_AGAIN)]);
    reply.extensions_mut().insert(Begun(run));
    call.commit(submission.job.reach(), move |tx| submission.commit(tx).map(|()| reply)).await
}

impl Submission {
    fn commit(self, tx: &mut Tx<'_>) -> Result<(), ArmError> {
        let (id, run) = (&self.record.id, self.record.run);
        if let Some(parent) = self.job.ancestors.last() {
            let has_ended =
                tx.deployment_part(parent.deployment.key(), Part::NestedEnding(parent.operation))?.is_some();
            if has_ended || tx.is_running(run)? {
                return Ok(());
            }
            self.count_in_outermost(tx)?;
        }
        match id.subscription() {
            Some(subscription) => tx.live_subscription(subscription)?.subscription.permit(Verb::Put)?,
            None => records::require_scope(tx, id)?,
        }
        if id.group().is_some() {
            tx.group_of(id)?.permit(Verb::Put)?;
        }
        let most = if self.record.is_nested { MAX_RUNNING_WITH_NESTED } else { MAX_RUNNING };
        if tx.count_jobs_beneath::<Run>(&id.subscription_or_tenant_key())? >= most {
            let full = Code::DeploymentQuotaExceeded
                .because(format!("The subscription has {most} deployments running. Try again shortly."));
            return Err(full.with_status(StatusCode::TOO_MANY_REQUESTS).retry_after(Duration::from_secs(5)));
        }
        match tx.deployment(id.key())? {
            Some(earlier) => self.replace(tx, &earlier)?,
            None => self.make_room(tx)?,
        }
        tx.join_operation(run, id.owner, self.caller)?;
        tx.put_deployment(&self.record)?;
        for (part, json) in
            [(Part::Template, &self.template), (Part::Details, &self.details), (Part::Input, &self.sealed)]
        {
            tx.put_deployment_part(id.key(), part, json)?;
        }
        Ok(tx.start_job(&run.to_string(), &self.job)?)
    }

    /// What could not be planned beforehand must not grow without end either.
    fn count_in_outermost(&self, tx: &mut Tx<'_>) -> Result<(), ArmError> {
        if !tx.are_running(&self.job.ancestors)? {
            return Err(Code::DeploymentCanceled.because("The deployment that this one is nested in has ended."));
        }
        let outermost = self.job.ancestors[0].deployment.key();
        let so_far = tx.deployment_part(outermost, Part::Size)?.and_then(|size| size.parse::<usize>().ok());
        let size = so_far.unwrap_or(0) + self.record.resources + self.sealed.len() / BYTES_PER_RESOURCE;
        if size > MAX_RESOURCES {
            return Err(Code::InvalidTemplate.because(format!(
                "A deployment's nested deployments can have at most {MAX_RESOURCES} resources in all. Each \
                 32 KiB of their templates and parameters counts as one."
            )));
        }
        Ok(tx.put_deployment_part(outermost, Part::Size, &size.to_string())?)
    }

    fn replace(&self, tx: &mut Tx<'_>, earlier: &Deployment) -> Result<(), ArmError> {
        earlier.require_ended()?;
        if let Some(location) = earlier.location.as_ref().filter(|_| earlier.location != self.record.location) {
            let message = format!(
                "The deployment '{}' already exists in the location '{location}'. Use that, or another name.",
                earlier.id.name()
            );
            return Err(Code::InvalidDeploymentLocation.because(message));
        }
        Ok(tx.remove_deployment(earlier.id.key())?)
    }

    fn make_room(&self, tx: &mut Tx<'_>) -> Result<(), ArmError> {
        let id = &self.record.id;
        let scope = id.scope_key();
        let mut count = tx.count_deployments(scope)?;
        if count >= PRUNE_FROM {
            let (oldest_last, locks) = (tx.deployments(scope, "", usize::MAX)?, tx.locks_around(&id.scope()?)?);
            let may_go = |old: &&Deployment| old.ended.is_some() && locks.permit(Verb::Delete, &old.id).is_ok();
            for old in oldest_last.iter().rev().filter(may_go).take(count - PRUNE_TO) {
                tx.remove_deployment(old.id.key())?;
                count -= 1;
            }
        }
        let full = || {
            format!(
                "The scope has {MAX_KEPT} deployments, which are running or under a lock. Delete some, or use one of their names again."
            )
        };
        if count < MAX_KEPT { Ok(()) } else { Err(Code::DeploymentQuotaExceeded.because(full())) }
    }
}
