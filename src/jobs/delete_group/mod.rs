//! Deleting everything beneath a scope: a group's resources, or the children of a deleted parent.
//!
//! Resources depend on each other in ways that only their providers know. So the job makes passes
//! over them, children first, for as long as a pass gets rid of any.

mod pass;
mod state;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::Value;
use uuid::Uuid;

use super::settle;
use super::{NextStep, audit_ending, backoff, require_lease, save};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::limits::Limits;
use crate::gateway::Gateway;
use crate::gateway::door::Cause;
use crate::gateway::on_behalf::OnBehalf;
use crate::store::Tx;
use crate::store::deployments::REMOVED_AT_ONCE;
use crate::store::expiring::Outcome;
use crate::store::groups::Busy;
use crate::store::jobs::{Job, Lease};
use crate::store::resources::{Presence, Resource};
pub use state::Deletion;
use state::Phase;

/// How many passes in a row may get nowhere before a group's deletion fails, if some refusal in each
/// looked temporary. Otherwise the first such pass is the last.
const MAX_FRUITLESS_PASSES: usize = 4;

/// How long the operations that a pass has started are waited for.
const MAX_WAIT: Duration = Duration::from_secs(2 * 3600);

const MAX_REPORTED: usize = 1000;

/// Starts a group's deletion, or joins the one under way. Returns the id of the operation.
pub fn start(tx: &mut Tx<'_>, id: &ArmPath, caller: Uuid, on_behalf: OnBehalf) -> Result<Uuid, ArmError> {
    let (subscription, group) = (id.subscription().unwrap_or_default(), tx.group_of(id)?);
    tx.live_subscription(subscription)?.subscription.permit(Verb::Delete)?;
    group.permit(Verb::Delete)?;
    tx.locks_around(id)?.permit(Verb::Delete, id)?;
    let operation = if let Some(Busy::Deleting(operation)) = group.busy { operation } else { Uuid::new_v4() };
    tx.join_operation(operation, subscription, caller)?;
    if group.busy.is_none() && (tx.has_resources(id.key())? || tx.count_deployments(id.key())? > REMOVED_AT_ONCE) {
        Deletion::start_of_group(tx, group, operation, on_behalf)?;
    } else if group.busy.is_none() {
        tx.remove_group(id)?;
        tx.end_operation(operation, Outcome::of(Ok(StatusCode::OK)))?;
    }
    Ok(operation)
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let mut deletion: Deletion = job.state()?;
    match deletion.phase.clone() {
        Phase::Deleting(before) => {
            let reached = pass::delete_next(gateway, &mut deletion, before).await?;
            deletion.phase =
                reached.map_or(Phase::Waiting { since: Timestamp::now() }, |key| Phase::Deleting(Some(key)));
            save(&gateway.store, &job.lease, &deletion).await.map(|()| Duration::ZERO)
        }
        Phase::Waiting { since } => {
            let (shared, lease, reviewed) = (Arc::clone(gateway), job.lease.clone(), deletion.clone());
            let wait = gateway
                .store
                .write(job.lease.reach, move |tx| {
                    reviewed.review(tx, &shared.config.limits, &lease, Timestamp::now().since(since))
                })
                .await?;
            if let Cause::GroupDeletion(operation) = deletion.cause {
                audit_ending(gateway, operation, &deletion.on_behalf, Verb::Delete, &deletion.scope).await?;
            }
            Ok(wait)
        }
    }
}

impl Deletion {
    /// After a pass: waits for what it started, then ends the job or begins another pass.
    fn review(mut self, tx: &mut Tx<'_>, limits: &Limits, lease: &Lease, waited: Duration) -> NextStep {
        require_lease(tx.holds(lease)?)?;
        let (left, survivors) = self.survivors(tx)?;
        if left > 0 && waited < MAX_WAIT && settle::is_worth_waiting_for(tx, self.scope.key())? {
            return Ok((waited / 4).clamp(Duration::from_millis(100), Duration::from_secs(10)));
        }
        let has_progressed = left < self.met;
        self.fruitless_passes = if has_progressed { 0 } else { self.fruitless_passes + usize::from(!self.was_crowded) };
        // Nobody waits for a cascade, so it outlasts any outage.
        let has_patience = self.cause == Cause::Cascade || self.fruitless_passes < MAX_FRUITLESS_PASSES;
        let is_stuck = self.fruitless_passes > 0 && !(self.was_crowded || (self.may_pass && has_patience));
        if left == 0 && self.remove_some_deployments(tx)? {
            return Ok(Duration::ZERO);
        }
        if left == 0 || is_stuck {
            self.finish(tx, limits, &survivors)?;
            return Ok(tx.remove_job(&lease.id).map(|()| Duration::ZERO)?);
        }
        let pause = if has_progressed { Duration::ZERO } else { backoff(self.fruitless_passes).saturating_sub(waited) };
        (self.phase, self.met, self.may_pass, self.was_crowded) = (Phase::Deleting(None), 0, false, false);
        tx.save_job(lease, &self)?;
        Ok(pause.max(self.not_before.since(Timestamp::now())))
    }

    /// How many resources are left, and those that an ending needs.
    fn survivors(&self, tx: &mut Tx<'_>) -> Result<(usize, Vec<Resource>), ArmError> {
        let scope = self.scope.key();
        let Cause::GroupDeletion(operation) = self.cause else {
            let doomed: Vec<_> =
                tx.resources(scope, "", usize::MAX)?.into_iter().filter(|row| self.wants(row)).collect();
            return Ok((doomed.len(), doomed));
        };
        if tx.group(scope)?.is_none_or(|group| group.busy != Some(Busy::Deleting(operation))) {
            // It went with its subscription.
            return Ok((0, Vec::new()));
        }
        Ok((tx.count_resources(scope)?, tx.resources(scope, "", MAX_REPORTED)?))
    }

    /// Once nothing stands in the way of a group's removal. Returns whether there were many.
    fn remove_some_deployments(&self, tx: &mut Tx<'_>) -> Result<bool, ArmError> {
        let Cause::GroupDeletion(operation) = self.cause else { return Ok(false) };
        Ok(tx.group(self.scope.key())?.is_some_and(|group| group.busy == Some(Busy::Deleting(operation)))
            && tx.locks_around(&self.scope)?.permit(Verb::Delete, &self.scope).is_ok()
            && tx.remove_some_deployments_beneath(self.scope.key())?)
    }

    fn finish(&self, tx: &mut Tx<'_>, limits: &Limits, survivors: &[Resource]) -> Result<(), ArmError> {
        let Cause::GroupDeletion(operation) = self.cause else {
            // A child that cannot be deleted must be seen again, unless it turns out to have gone with its parent.
            for row in survivors {
                tracing::warn!(id = row.id.id(), "the child of a deleted resource could not be deleted");
                settle::watch(tx, limits, Resource { presence: Presence::Listed, ..row.clone() }, &self.on_behalf)?;
            }
            return Ok(());
        };
        let work = Busy::Deleting(operation);
        if !survivors.is_empty() {
            let message = format!(
                "The resource group '{}' was not deleted, because {} of its resources remain. The details say why.",
                self.scope.name(),
                tx.count_resources(self.scope.key())?
            );
            let error = Code::ResourceGroupDeletionBlocked.because(message);
            tx.release_group(&self.scope, work)?;
            let details = survivors.iter().map(reason).collect();
            return Ok(tx.end_operation(operation, Outcome::of(Err(error.with_details(details))))?);
        }
        // A lock may have come since the deletion began.
        let permitted = tx.locks_around(&self.scope)?.permit(Verb::Delete, &self.scope);
        if permitted.is_err() {
            tx.release_group(&self.scope, work)?;
        } else if tx.group(self.scope.key())?.is_some_and(|group| group.busy == Some(work)) {
            tx.remove_group(&self.scope)?;
        }
        Ok(tx.end_operation(operation, Outcome::of(permitted.map(|()| StatusCode::OK)))?)
    }
}

fn reason(row: &Resource) -> Value {
    let message = match row.intents {
        0 => "Its provider accepted the DELETE, but still holds it.",
        _ => "The outcome of a write to it is not yet known.",
    };
    row.refusal.clone().unwrap_or_else(|| Code::Conflict.because(message).as_detail(row.id.id()))
}
