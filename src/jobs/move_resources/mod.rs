//! Moving resources to another group. Both groups are locked while each provider endpoint is asked
//! to move its share. Nothing is rolled back: the index records whatever did move.

mod advance;
mod batch;
mod checks;
mod verify;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::settle::{self, Recheck, watch_move};
use super::{NextStep, audit_ending, require_lease};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::limits::Limits;
use crate::gateway::Gateway;
use crate::gateway::on_behalf::OnBehalf;
use crate::store::expiring::Outcome;
use crate::store::groups::{Busy, Group};
use crate::store::jobs::{Job, JobState, Lease};
use crate::store::{Reach, Tx};
use batch::Batch;
pub use checks::{Request, check_target_subscription, invalid};

/// The longest that a move keeps its groups locked.
const MAX_DURATION: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone, Serialize, Deserialize)]
pub struct Move {
    operation: Uuid,
    source: ArmPath,
    target: ArmPath,
    on_behalf: OnBehalf,
    started: Timestamp,
    batches: Vec<Batch>,
    /// The keys of the locks that the caller could have removed.
    #[serde(default)]
    removable_locks: Option<BTreeSet<String>>,
}

impl JobState for Move {
    const KIND: &'static str = "move";

    fn subject(&self) -> String {
        self.source.key().to_owned()
    }
}

/// Returns the id of the operation.
pub fn start(
    tx: &mut Tx<'_>,
    gateway: &Gateway,
    request: &Request,
    caller: Uuid,
    on_behalf: OnBehalf,
) -> Result<Uuid, ArmError> {
    let (plan, operation) = (request.check(tx, gateway)?, Uuid::new_v4());
    plan.watched.iter().try_for_each(|id| settle::end_watch(tx, id))?;
    for group in [&plan.source, &plan.target] {
        tx.put_group(&Group { busy: Some(Busy::Moving(operation)), ..group.clone() })?;
    }
    tx.join_operation(operation, request.source.subscription().unwrap_or_default(), caller)?;
    let (source, target, started) = (plan.source.id, plan.target.id, Timestamp::now());
    let removable_locks = Some(request.removable_locks.clone());
    tx.start_job(
        &operation.to_string(),
        &Move { operation, source, target, on_behalf, started, batches: plan.batches, removable_locks },
    )?;
    Ok(operation)
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let work: Move = job.state()?;
    let advances = (0..work.batches.len()).map(|position| advance::advance(gateway, &job.lease, &work, position));
    join_all(advances).await.into_iter().collect::<Result<(), _>>()?;

    let (shared, lease) = (Arc::clone(gateway), job.lease.clone());
    let review = move |tx: &mut Tx<'_>| {
        let work = Move::load(tx, &lease)?;
        match work.batches.iter().filter_map(Batch::due).min() {
            Some(due) if work.holds_groups(tx)? => Ok(due.since(Timestamp::now())),
            _ => work.finish(tx, &shared.config.limits).map(|()| Duration::ZERO),
        }
    };
    let wait = gateway.store.write(work.reach(), review).await?;
    audit_ending(gateway, work.operation, &work.on_behalf, Verb::Post, &work.path()?).await.map(|()| wait)
}

fn is_overdue(started: Timestamp) -> bool {
    Timestamp::now().since(started) > MAX_DURATION
}

impl Move {
    fn reach(&self) -> Reach {
        Reach::of(&self.source).and(Reach::of(&self.target))
    }

    /// The same at the gateway and at providers.
    fn path(&self) -> Result<ArmPath, ArmError> {
        ArmPath::from_id(&format!("{}/moveResources", self.source))
    }

    fn load(tx: &mut Tx<'_>, lease: &Lease) -> Result<Self, ArmError> {
        require_lease(tx.holds(lease)?)?;
        Ok(tx.job(&lease.id)?.ok_or_else(|| ArmError::internal("a leased job is missing"))?.state()?)
    }

    /// False only once a subscription has been deleted from under the move.
    fn holds_groups(&self, tx: &mut Tx<'_>) -> Result<bool, ArmError> {
        Ok(self.holds(tx, &self.source)? && self.holds(tx, &self.target)?)
    }

    fn holds(&self, tx: &mut Tx<'_>, group: &ArmPath) -> Result<bool, ArmError> {
        Ok(tx.group(group.key())?.is_some_and(|group| group.busy == Some(Busy::Moving(self.operation))))
    }

    /// Leaves a watch on each id, in a group that is still there, that a provider may yet fill or empty.
    fn watch(&self, tx: &mut Tx<'_>, limits: &Limits, batch: &Batch) -> Result<(), ArmError> {
        let (has_source, has_target) = (self.holds(tx, &self.source)?, self.holds(tx, &self.target)?);
        for id in &batch.unmoved {
            let source = tx.resource(id.key())?.filter(|_| has_source);
            let target = batch.reserve(id.moved_to(&self.target)?, source.as_ref());
            if let Some(source) = source {
                watch_move(tx, limits, source, Some(target.id.clone()), &self.on_behalf, batch.doubt_until)?;
            }
            if has_target {
                watch_move(tx, limits, target, None, &self.on_behalf, batch.doubt_until)?;
            }
        }
        Ok(())
    }

    /// Has both ids of each resource that seems to have stayed looked at once more.
    fn recheck(&self, tx: &mut Tx<'_>, batch: &Batch, due: Timestamp) -> Result<(), ArmError> {
        for old_id in &batch.unmoved {
            let new_id = old_id.moved_to(&self.target)?;
            let row = tx.resource(old_id.key())?.map_or_else(|| tx.resource(new_id.key()), |row| Ok(Some(row)))?;
            for id in [old_id.clone(), new_id] {
                Recheck::of(&batch.reserve(id, row.as_ref()), &self.on_behalf, due).start(tx)?;
            }
        }
        Ok(())
    }

    fn finish(mut self, tx: &mut Tx<'_>, limits: &Limits) -> Result<(), ArmError> {
        let has_groups = self.holds_groups(tx)?;
        self.batches.iter_mut().for_each(|batch| batch.abandon(limits));
        for batch in &self.batches {
            let settled_by = batch.unclear_at.map(|unclear| unclear + limits.settle_window()).unwrap_or_default();
            let settled_by = settled_by.max(batch.doubt_until);
            // Its last look may have been long before another batch let the move end.
            let last_look = batch.due.min(Timestamp::now());
            if batch.is_in_doubt() {
                self.watch(tx, limits, batch)?;
            } else if settled_by > last_look {
                self.recheck(tx, batch, settled_by)?;
            }
        }
        let unmoved: Vec<_> = self.batches.iter().filter(|batch| !batch.unmoved.is_empty()).collect();
        let mut providers: Vec<_> = unmoved.iter().map(|batch| format!("'{}'", batch.namespace)).collect();
        providers.dedup();
        let outcome = if unmoved.is_empty() {
            Ok(StatusCode::NO_CONTENT)
        } else if has_groups {
            let message = format!(
                "The move failed for resources of {}. The details say which and why; all others have moved.",
                providers.join(" and ")
            );
            Err(Code::ResourceMoveFailed
                .because(message)
                .with_details(unmoved.iter().map(|batch| batch.report()).collect()))
        } else {
            Err(Code::ResourceMoveFailed.because("A subscription was deleted during the move."))
        };
        for group in [&self.source, &self.target] {
            tx.release_group(group, Busy::Moving(self.operation))?;
        }
        tx.end_operation(self.operation, Outcome::of(outcome))?;
        Ok(tx.remove_job(&self.operation.to_string())?)
    }
}
