//! One provider endpoint's share of a move.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Move;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::name::fold;
use crate::arm::operation::{Progress, is_transient, retry_after};
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::gateway::Gateway;
use crate::gateway::door::{Answered, Delivery, MoveAt, OwnCall, Work};
use crate::gateway::providers::Site;
use crate::jobs::ask::Ask;
use crate::jobs::operation::Operation;
use crate::jobs::settle::{MAX_BAD_POLLS, UNFOLLOWABLE_DOUBT};
use crate::jobs::{backoff, notify, unhurried};
use crate::store::Tx;
use crate::store::jobs::Lease;
use crate::store::resources::Resource;
use crate::upstream::Reply;

const MAX_ATTEMPTS: usize = 3;

/// The longest that a move keeps its groups locked.
const MAX_DURATION: Duration = Duration::from_secs(4 * 3600);
const CONCURRENT_PROBES: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Batch {
    pub namespace: String,
    location: Location,
    api_version: String,
    /// The index's rows at this endpoint, children included, by their old ids.
    pub unmoved: Vec<ArmPath>,
    /// Until then, the provider may still act on a request that went unanswered.
    pub doubt_until: Timestamp,
    /// Whether the last look could not tell where some resource is.
    is_unverified: bool,
    phase: Phase,
    due: Timestamp,
    attempts: usize,
    failure: Option<Value>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Phase {
    Send,
    Poll {
        operation: Operation,
        bad_polls: usize,
    },
    /// Looks for the resources at the provider, and goes on as said if some have not moved.
    Verify(Then),
    Done,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Then {
    Retry,
    /// The provider has accepted the move, and gives no usable way to follow it.
    Wait,
    GiveUp,
}

struct Turn<'a> {
    gateway: &'a Arc<Gateway>,
    lease: &'a Lease,
    work: &'a Move,
    position: usize,
    batch: Batch,
    moved: Vec<ArmPath>,
}

impl Batch {
    pub fn new(site: &Site, api_version: &str) -> Self {
        Self {
            namespace: site.provider.namespace.clone(),
            location: site.location.clone(),
            api_version: api_version.to_owned(),
            unmoved: Vec::new(),
            doubt_until: Timestamp::default(),
            is_unverified: false,
            phase: Phase::Send,
            due: Timestamp::default(),
            attempts: 0,
            failure: None,
        }
    }

    /// When it next has something to do, if ever.
    pub fn due(&self) -> Option<Timestamp> {
        (!matches!(self.phase, Phase::Done) && !self.unmoved.is_empty()).then_some(self.due)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_unverified || Timestamp::now() < self.doubt_until
    }

    /// For a move that ends early: a provider that has been asked may go on with it.
    pub fn abandon(&mut self) {
        if self.attempts > 0 && self.due().is_some() {
            self.doubt_until = Timestamp::now() + UNFOLLOWABLE_DOUBT;
        }
    }

    /// A row for one of its resources, at the id that it would move to.
    pub fn reserve(&self, new_id: ArmPath, source: Option<&Resource>) -> Resource {
        let (location, version) =
            source.map_or((&self.location, &self.api_version), |row| (&row.location, &row.api_version));
        Resource::reserve(new_id, location.clone(), version.clone())
    }

    /// One detail of the move's error.
    pub fn report(&self) -> Value {
        let unfinished = || self.explain(&Code::ProviderError.because("The provider did not finish the move."));
        let mut report = self.failure.clone().unwrap_or_else(unfinished);
        let fate = if self.is_in_doubt() { "may yet move, which lists will show" } else { "did not move" };
        // A child whose parent is at another endpoint is named itself.
        let keys: HashSet<_> = self.unmoved.iter().map(ArmPath::key).collect();
        let roots = self.unmoved.iter().filter(|id| !keys.contains(id.key_to(id.depth() - 2)));
        let ids: Vec<_> = roots.map(ArmPath::id).collect();
        report["message"] =
            format!("{} These {fate}: {}.", report["message"].as_str().unwrap_or_default(), ids.join(", ")).into();
        report
    }

    fn top_level_ids(&self) -> Vec<&str> {
        let mut ids: Vec<_> =
            self.unmoved.iter().map(|id| (id.key_to(GROUP_DEPTH + 4), id.id_to(GROUP_DEPTH + 4))).collect();
        ids.dedup_by_key(|(key, _)| *key);
        ids.into_iter().map(|(_, id)| id).collect()
    }

    fn explain(&self, error: &ArmError) -> Value {
        error.as_detail(&self.namespace)
    }

    fn next(&mut self, phase: Phase, wait: Duration) {
        (self.phase, self.due) = (phase, Timestamp::now() + wait);
    }

    fn fail(&mut self, error: &ArmError, then: Then) {
        self.failure = Some(self.explain(error));
        self.next(Phase::Verify(then), Duration::ZERO);
    }
}

/// Takes the batch one phase further, if it is due.
pub async fn advance(gateway: &Arc<Gateway>, lease: &Lease, work: &Move, position: usize) -> Result<(), ArmError> {
    let is_due = |batch: &&Batch| batch.due().is_some_and(|due| due <= Timestamp::now());
    let Some(batch) = work.batches.get(position).filter(is_due) else { return Ok(()) };
    let mut turn = Turn { gateway, lease, work, position, batch: batch.clone(), moved: Vec::new() };
    match gateway.providers.site(&fold(&batch.namespace), &batch.location) {
        Ok(site) => {
            let ask = Ask { gateway, site, on_behalf: &work.on_behalf };
            match &batch.phase {
                Phase::Send => turn.send(&ask).await?,
                Phase::Poll { operation, bad_polls } => turn.poll(&ask, operation, *bad_polls).await,
                Phase::Verify(then) => turn.verify(&ask, *then).await,
                Phase::Done => {}
            }
        }
        Err(unregistered) => {
            turn.batch.fail(&unregistered, Then::GiveUp);
            (turn.batch.phase, turn.batch.is_unverified) = (Phase::Done, batch.attempts > 0);
        }
    }
    turn.save().await
}

impl Turn<'_> {
    async fn send(&mut self, ask: &Ask<'_>) -> Result<(), ArmError> {
        let (limits, target) = (&self.gateway.config.limits, &self.work.target);
        self.batch.attempts += 1;
        if let Err(error) =
            notify::ensure_told(self.gateway, target.subscription().unwrap_or_default(), ask.site, Verb::Post).await
        {
            self.batch.fail(&error, Then::Retry);
            return Ok(());
        }
        // Stored first, so that whoever resumes after a crash treats the request as unanswered.
        let earlier_doubt = self.batch.doubt_until;
        self.batch.doubt_until = Timestamp::now() + limits.doubt();
        self.batch.next(Phase::Verify(Then::Retry), Duration::ZERO);
        self.save().await?;
        // Counted from the sending, which a slow commit has put off.
        self.batch.doubt_until = Timestamp::now() + limits.doubt();

        let path = self.work.path()?;
        let Answered { outcome, delivery, .. } = self.gateway.call(self.call(ask.site)?).await;
        let is_lost = outcome
            .as_ref()
            .map_or(delivery == Delivery::Sent, |reply| matches!(reply.status().as_u16(), 408 | 502 | 504));
        if !is_lost {
            self.batch.doubt_until = earlier_doubt;
        }
        let reply = match outcome {
            Ok(reply) => reply,
            Err(_) if delivery == Delivery::Crowded && !self.is_overdue() => {
                self.batch.attempts -= 1;
                self.batch.next(Phase::Send, unhurried(self.work.started));
                return Ok(());
            }
            Err(error) => {
                self.batch.fail(&error, if is_transient(error.status) { Then::Retry } else { Then::GiveUp });
                return Ok(());
            }
        };
        let wait = retry_after(reply.headers()).unwrap_or(Duration::from_secs(1));
        match (reply.status().as_u16(), Operation::started_by(self.gateway, ask.site, &path, &reply)) {
            (_, Some(operation)) => self.batch.next(Phase::Poll { operation, bad_polls: 0 }, wait),
            (202, None) => self.wait_blindly(),
            (200..300, None) => self.moved = self.batch.unmoved.clone(),
            _ if is_transient(reply.status()) => self.batch.fail(&ask.refusal(&reply), Then::Retry),
            _ => self.batch.fail(&ask.refusal(&reply), Then::GiveUp),
        }
        Ok(())
    }

    fn call(&self, site: &Site) -> Result<OwnCall, ArmError> {
        let Move { operation, target, on_behalf, removable_locks, .. } = self.work.clone();
        Ok(OwnCall {
            on_behalf,
            method: Method::POST,
            path: self.work.path()?,
            api_version: site.provider.usable_version(&self.batch.api_version).to_owned(),
            body: Some(json!({ "targetResourceGroup": target, "resources": self.batch.top_level_ids() })),
            work: Some(Work::Move(MoveAt {
                namespace_key: site.provider.key.clone(),
                location: site.location.clone(),
                resources: self.batch.unmoved.clone(),
                operation,
                target,
                removable_locks,
            })),
        })
    }

    async fn poll(&mut self, ask: &Ask<'_>, operation: &Operation, bad_polls: usize) {
        let reply = ask.get(&operation.target).await;
        let read = |reply: &Reply| operation.poll.read(reply.status(), &self.gateway.readable_body(reply));
        match (reply.as_ref().ok().and_then(read), &reply) {
            (Some(Progress::Succeeded), _) => self.moved = self.batch.unmoved.clone(),
            (Some(Progress::Failed), Ok(reply)) => self.batch.fail(&ask.failure(reply), Then::GiveUp),
            (Some(Progress::Running), Ok(reply)) if !self.is_overdue() => {
                let operation =
                    operation.continued_by(self.gateway, ask.site, reply).unwrap_or_else(|| operation.clone());
                let wait = retry_after(reply.headers()).unwrap_or(unhurried(self.work.started));
                self.batch.next(Phase::Poll { operation, bad_polls: 0 }, wait);
            }
            (None, Ok(reply)) if reply.status() == StatusCode::TOO_MANY_REQUESTS && !self.is_overdue() => {
                let wait = retry_after(reply.headers()).unwrap_or(unhurried(self.work.started));
                self.batch.next(Phase::Poll { operation: operation.clone(), bad_polls }, wait);
            }
            _ if bad_polls < MAX_BAD_POLLS => {
                self.batch
                    .next(Phase::Poll { operation: operation.clone(), bad_polls: bad_polls + 1 }, backoff(bad_polls));
            }
            (_, reply) => {
                let has_failed = reply.as_ref().is_ok_and(|reply| operation.poll.may_mean_failure(reply.status()));
                let doubt = if has_failed { self.gateway.config.limits.settle_window() } else { UNFOLLOWABLE_DOUBT };
                self.batch.doubt_until = Timestamp::now() + doubt;
                self.batch.fail(&reply.as_ref().map_or_else(Clone::clone, |reply| ask.refusal(reply)), Then::GiveUp);
            }
        }
    }

    /// A provider that reports a failure may still have moved some resources, or all of them.
    async fn verify(&mut self, ask: &Ask<'_>, then: Then) {
        let looks: Vec<_> = self.batch.unmoved.iter().map(|id| self.has_moved(ask, id)).collect();
        // Stops at the first that fails: a dead provider would make each wait out its timeout.
        let looks =
            stream::iter(looks).buffered(CONCURRENT_PROBES).take_while(|look| std::future::ready(look.is_some()));
        let looks: Vec<_> = looks.collect().await;
        self.batch.is_unverified = looks.len() < self.batch.unmoved.len();
        self.moved = self
            .batch
            .unmoved
            .iter()
            .zip(looks)
            .filter(|(_, look)| *look == Some(true))
            .map(|(id, _)| id.clone())
            .collect();

        match then {
            Then::Retry if self.batch.attempts < MAX_ATTEMPTS => {
                self.batch.next(Phase::Send, backoff(self.batch.attempts))
            }
            Then::Wait if Timestamp::now() < self.batch.doubt_until => {
                self.batch.next(Phase::Verify(then), unhurried(self.work.started))
            }
            _ => self.batch.phase = Phase::Done,
        }
    }

    async fn has_moved(&self, ask: &Ask<'_>, id: &ArmPath) -> Option<bool> {
        let exists = async |id: &ArmPath| match ask.get(&self.target_of(ask, id)).await.ok()?.status().as_u16() {
            200..300 => Some(true),
            404 | 410 => Some(false),
            _ => None,
        };
        Some(exists(&id.moved_to(&self.work.target).ok()?).await? && !exists(id).await?)
    }

    fn wait_blindly(&mut self) {
        self.batch.doubt_until = Timestamp::now() + UNFOLLOWABLE_DOUBT;
        self.batch.next(Phase::Verify(Then::Wait), unhurried(self.work.started));
    }

    fn target_of(&self, ask: &Ask<'_>, path: &ArmPath) -> String {
        path.with_version(ask.site.provider.usable_version(&self.batch.api_version))
    }

    fn is_overdue(&self) -> bool {
        Timestamp::now().since(self.work.started) > MAX_DURATION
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
                    tx.put_resource(&mut Resource {
                        id: id.moved_to(&work.target)?,
                        changed: Timestamp::now(),
                        ..row
                    })?;
                }
            }
            work.batches.splice(position..=position, [batch]);
            Ok(tx.save_job(&lease, &work).map(drop)?)
        };
        self.gateway.store.write(save).await
    }
}
