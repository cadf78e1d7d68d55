//! Taking one batch a phase further.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::json;

use super::batch::{Batch, Phase, Then};
use super::verify::verify;
use super::{Move, is_overdue};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::name::fold;
use crate::arm::not_found::NotFound;
use crate::arm::operation::{Progress, is_transient, retry_after};
use crate::arm::{ArmError, ArmPath, version};
use crate::gateway::Gateway;
use crate::gateway::door::{Acting, Answered, Delivery, MoveAt, OwnCall, Work};
use crate::jobs::ask::Ask;
use crate::jobs::polling_link::PollingLink;
use crate::jobs::settle::MAX_BAD_POLLS;
use crate::jobs::{absence, backoff, doubt_after_sending, notify, unhurried};
use crate::store::Tx;
use crate::store::jobs::{LEASE, Lease};
use crate::store::resources::Resource;
use crate::upstream::Reply;

struct Step<'a> {
    gateway: &'a Arc<Gateway>,
    lease: &'a Lease,
    work: &'a Move,
    position: usize,
    batch: Batch,
    moved: Vec<ArmPath>,
}

/// Does nothing unless the batch is due.
pub async fn advance(gateway: &Arc<Gateway>, lease: &Lease, work: &Move, position: usize) -> Result<(), ArmError> {
    let is_due = |batch: &&Batch| batch.due().is_some_and(|due| due <= Timestamp::now());
    let Some(batch) = work.batches.get(position).filter(is_due) else { return Ok(()) };
    let mut step = Step { gateway, lease, work, position, batch: batch.clone(), moved: Vec::new() };
    match gateway.providers.site(&fold(&batch.namespace), &batch.location) {
        Ok(site) => {
            let ask = Ask { gateway, site, on_behalf: &work.on_behalf };
            match &batch.phase {
                Phase::Send => step.send(ask).await?,
                Phase::Poll { operation, bad_polls } => step.poll(ask, operation, *bad_polls).await,
                Phase::Verify(then) => {
                    step.moved = verify(ask, &mut step.batch, &work.target, work.started, *then).await
                }
                Phase::Done => {}
            }
        }
        Err(unregistered) => {
            step.batch.fail(&unregistered, Then::GiveUp);
            (step.batch.phase, step.batch.is_unverified) = (Phase::Done, batch.attempts > 0);
        }
    }
    step.save().await
}

impl Step<'_> {
    async fn send(&mut self, ask: Ask<'_>) -> Result<(), ArmError> {
        self.batch.attempts += 1;
        let call = match self.prepare(ask).await {
            Ok(call) => call,
            Err(error) => {
                self.batch.fail(&error, Then::Retry);
                return Ok(());
            }
        };
        self.batch.is_sending = true;
        self.batch.next(Phase::Verify(Then::Retry), Duration::ZERO);
        self.save().await?;
        self.batch.is_sending = false;

        let (path, sent) = (call.path.clone(), Timestamp::now());
        let Answered { outcome, delivery, .. } = self.call_outlasting_lease(call).await?;
        let status = outcome.as_ref().ok().map(|reply| reply.status().as_u16());
        if delivery == Delivery::Sent && matches!(status, None | Some(408 | 500..)) {
            self.batch.unclear_at = Some(Timestamp::now());
            if matches!(status, None | Some(408 | 502 | 504)) {
                self.batch.doubt_until = doubt_after_sending(&self.gateway.config.limits, sent);
            }
        }
        match outcome {
            Ok(reply) => self.read(ask, &path, &reply),
            Err(_) if delivery == Delivery::Crowded && !is_overdue(self.work.started) => {
                self.batch.attempts -= 1;
                self.batch.next(Phase::Send, unhurried(self.work.started));
            }
            Err(error) => self.batch.fail(&error, if is_transient(error.status) { Then::Retry } else { Then::GiveUp }),
        }
        Ok(())
    }

    async fn prepare(&self, ask: Ask<'_>) -> Result<OwnCall, ArmError> {
        let (Move { operation, target, on_behalf, removable_locks, .. }, path) = (self.work, self.work.path()?);
        notify::ensure_told(self.gateway, target.subscription().unwrap_or_default(), ask.site, Verb::Post).await?;
        let sample = self.batch.unmoved.first().unwrap_or(&path);
        Ok(OwnCall {
            on_behalf: on_behalf.clone(),
            method: Method::POST,
            query: version::query(&absence::version_for_write(ask, sample, &self.batch.api_version).await?),
            body: json!({ "targetResourceGroup": target, "resources": self.batch.top_level_ids() }).to_string().into(),
            acting: Acting::ToFinish(Work::Move(Box::new(MoveAt {
                operation: *operation,
                namespace_key: ask.site.provider.key.clone(),
                location: ask.site.location.clone(),
                resources: self.batch.unmoved.clone(),
                target: target.clone(),
                removable_locks: removable_locks.clone(),
            }))),
            path,
        })
    }

    /// If this replica is paused meanwhile, another may end the move before the provider carries the call out.
    async fn call_outlasting_lease(&self, call: OwnCall) -> Result<Answered, ArmError> {
        let (gateway, lease, work) = (Arc::clone(self.gateway), self.lease.clone(), self.work.clone());
        let (batch, reach) = (self.batch.clone(), self.work.reach());
        let calling = async move {
            let answered = gateway.call(call).await;
            if answered.delivery == Delivery::Sent && lease.taken.elapsed() >= LEASE {
                let due = Timestamp::now() + gateway.config.limits.doubt();
                let recheck =
                    move |tx: &mut Tx<'_>| if tx.holds(&lease)? { Ok(()) } else { work.recheck(tx, &batch, due) };
                gateway.store.write(reach, recheck).await?;
            }
            Ok(answered)
        };
        self.gateway.tasks.spawn(calling).await.map_err(ArmError::internal)?
    }

    fn read(&mut self, ask: Ask<'_>, path: &ArmPath, reply: &Reply) {
        let wait = retry_after(reply.headers()).unwrap_or(Duration::from_secs(1));
        let is_from_ingress =
            || NotFound::read(reply.status(), &self.gateway.readable_body(reply), path) == Some(NotFound::Bare);
        match (reply.status().as_u16(), PollingLink::started_by(self.gateway, ask.site, path, reply)) {
            (_, Some(operation)) => self.batch.next(Phase::Poll { operation, bad_polls: 0 }, wait),
            (202, None) => {
                self.batch.doubt_until = Timestamp::now() + self.gateway.config.limits.operation_window;
                self.batch.next(Phase::Verify(Then::Wait), unhurried(self.work.started));
            }
            (200..300, None) => self.moved = self.batch.unmoved.clone(),
            _ if is_transient(reply.status()) || is_from_ingress() => self.batch.fail(&ask.refusal(reply), Then::Retry),
            _ => self.batch.fail(&ask.refusal(reply), Then::GiveUp),
        }
    }

    async fn poll(&mut self, ask: Ask<'_>, operation: &PollingLink, bad_polls: usize) {
        let (reply, is_overdue) = (ask.get(&operation.target).await, is_overdue(self.work.started));
        let body = reply.as_ref().map(|reply| self.gateway.readable_body(reply)).unwrap_or_default();
        let wait = reply.as_ref().ok().and_then(|reply| retry_after(reply.headers()));
        let wait = wait.unwrap_or(unhurried(self.work.started));
        let again = |bad_polls| Phase::Poll { operation: operation.clone(), bad_polls };
        match (reply.as_ref().ok().and_then(|reply| operation.poll.read(reply.status(), &body)), &reply) {
            (Some(Progress::Succeeded), _) => self.moved = self.batch.unmoved.clone(),
            (Some(Progress::Failed), Ok(reply)) => {
                self.batch.unclear_at = Some(Timestamp::now());
                self.batch.fail(&ask.failure(reply), Then::GiveUp);
            }
            (Some(Progress::Running), Ok(reply)) if !is_overdue => {
                let next = operation.continued_by(self.gateway, ask.site, reply);
                self.batch.next(next.map_or(again(0), |operation| Phase::Poll { operation, bad_polls: 0 }), wait);
            }
            (None, Ok(reply)) if reply.status() == StatusCode::TOO_MANY_REQUESTS && !is_overdue => {
                self.batch.next(again(bad_polls), wait);
            }
            _ if bad_polls < MAX_BAD_POLLS => self.batch.next(again(bad_polls + 1), backoff(bad_polls)),
            (_, reply) => {
                let limits = &self.gateway.config.limits;
                let has_failed =
                    reply.as_ref().is_ok_and(|reply| operation.poll.may_mean_failure(reply.status(), &body));
                let doubt = if has_failed { limits.settle_window() } else { limits.operation_window };
                self.batch.doubt_until = Timestamp::now() + doubt;
                self.batch.fail(&reply.as_ref().map_or_else(Clone::clone, |reply| ask.refusal(reply)), Then::GiveUp);
            }
        }
    }

    /// Stores the batch, and moves the rows of what has moved, in one transaction.
    async fn save(&mut self) -> Result<(), ArmError> {
        let moved = std::mem::take(&mut self.moved);
        let moved_keys: HashSet<_> = moved.iter().map(ArmPath::key).collect();
        self.batch.unmoved.retain(|id| !moved_keys.contains(id.key()));
        let (lease, position, batch) = (self.lease.clone(), self.position, self.batch.clone());
        let save = move |tx: &mut Tx<'_>| {
            let mut work = Move::load(tx, &lease)?;
            let has_target = work.holds(tx, &work.target)?;
            for id in &moved {
                let Some(row) = tx.resource(id.key())? else { continue };
                tx.remove_resource(id)?;
                if has_target {
                    let (id, changed) = (id.moved_to(&work.target)?, Timestamp::now());
                    tx.put_resource(&mut Resource { id, changed, moved_in: Some(changed), generation: 0, ..row })?;
                }
            }
            work.batches.splice(position..=position, [batch]);
            Ok(tx.save_job(&lease, &work).map(drop)?)
        };
        self.gateway.store.write(self.work.reach(), save).await
    }
}
