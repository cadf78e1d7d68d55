//! Taking into the index what a provider has done after its write was settled.

use std::sync::Arc;
use std::time::Duration;

use super::intent::{Change, Intent};
use super::probe::row_of;
use super::recheck::Recheck;
use super::watch::{open, watch};
use crate::arm::clock::Timestamp;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::subscription::State;
use crate::arm::{ArmError, Location};
use crate::gateway::Gateway;
use crate::jobs::absence::{self, Look, Seen, Verdict};
use crate::jobs::ask::Ask;
use crate::jobs::delete_group::Deletion;
use crate::jobs::{NextStep, require_lease, unhurried};
use crate::store::doubts::{Doubt, Reason};
use crate::store::groups::Group;
use crate::store::jobs::{Job, Lease};
use crate::store::resources::Resource;
use crate::store::{Reach, Tx};

/// A write whose sender stalled and lost its lease. Its intent may have been settled before the provider had even seen it.
pub struct LateWrite {
    recheck: Recheck,
    intent: Intent,
}

impl LateWrite {
    pub fn new(gateway: &Gateway, location: &Location, mut intent: Intent) -> Self {
        let limits = &gateway.config.limits;
        let due =
            intent.doubt_until + if intent.operation.is_some() { limits.operation_window } else { Duration::ZERO };
        let row = Resource::reserve(intent.resource.clone(), location.clone(), intent.api_version.clone());
        let recheck = Recheck { is_own_write: true, ..Recheck::of(&row, &intent.on_behalf, due) };
        // What has the name now may be newer than what a caller asked to delete, and its children too.
        if intent.change != Change::Put {
            intent.change = Change::Patch;
        }
        Self { recheck, intent }
    }

    /// If so, watching it may bring the group back, and needs the group's reach.
    pub fn has_lost_its_group(&self, tx: &mut Tx<'_>) -> Result<bool, ArmError> {
        Ok(tx.group(self.intent.resource.key_to(GROUP_DEPTH))?.is_none())
    }

    pub fn watch(&self, tx: &mut Tx<'_>, gateway: &Gateway) -> Result<(), ArmError> {
        if !reopen(tx, gateway, &self.recheck, &self.intent)? {
            self.recheck.start(tx)?;
        }
        Ok(())
    }

    pub async fn watch_with_group(self, gateway: Arc<Gateway>) -> Result<(), ArmError> {
        gateway.store.clone().write(self.recheck.reach(), move |tx| self.watch(tx, &gateway)).await
    }
}

/// Returns false if the index has no place for the intent yet.
fn reopen(tx: &mut Tx<'_>, gateway: &Gateway, about: &Recheck, intent: &Intent) -> Result<bool, ArmError> {
    let id = &about.resource;
    let (row, group) = (tx.resource(id.key())?, tx.group(id.key_to(GROUP_DEPTH))?);
    let is_elsewhere = row.as_ref().is_some_and(|row| !about.shares_endpoint(gateway, row));
    if intent.change != Change::Put && (row.is_none() || is_elsewhere) {
        return Ok(true);
    }
    if is_elsewhere || group.as_ref().is_some_and(Group::is_moving) {
        return Ok(false);
    }
    if group.is_none() {
        let record = tx.subscription(id.subscription().unwrap_or_default())?;
        // Its providers are told to delete all that it has.
        if record.is_none_or(|record| record.subscription.state == State::Deleted) {
            return Ok(true);
        }
        // With the group back, the resource is listed if it cannot be deleted.
        tracing::warn!(%id, location = %about.location, "a provider has made a resource after its group was deleted");
        let group = Group::new(id.ancestor(GROUP_DEPTH)?, about.location.clone());
        match about.is_own_write {
            true => Deletion::start_of_group(tx, group, uuid::Uuid::new_v4(), about.on_behalf.clone())?,
            false => tx.put_group(&group)?,
        }
    }
    let reserve = || Resource::reserve(id.clone(), about.location.clone(), about.api_version.clone());
    let row = Resource { doubt: None, ..row.unwrap_or_else(reserve) };
    open(tx, &gateway.config.limits, row, intent).map(|()| true)
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let recheck: Recheck = job.state()?;
    if Timestamp::now() < recheck.due {
        return Ok(recheck.due.since(Timestamp::now()));
    }
    let generation = row_of(gateway, &recheck.resource).await?.map(|row| row.generation);
    let site = gateway.providers.site_of(&recheck.resource, &recheck.location)?;
    let ask = Ask { gateway, site, on_behalf: &recheck.on_behalf };
    let look = absence::look(ask, &recheck.resource, &recheck.api_version).await;

    let (shared, lease, error) = (Arc::clone(gateway), job.lease.clone(), look.error().cloned());
    let reach = recheck.reach();
    let apply = move |tx: &mut Tx<'_>| recheck.apply(tx, &shared, &lease, generation, &look);
    let wait = gateway.store.write(reach, apply).await?;
    error.filter(|_| !wait.is_zero()).map_or(Ok(wait), Err)
}

impl Recheck {
    /// It may bring back the group.
    fn reach(&self) -> Reach {
        Reach::of_key(self.resource.key_to(GROUP_DEPTH))
    }

    /// Several locations may have one endpoint.
    fn shares_endpoint(&self, gateway: &Gateway, row: &Resource) -> bool {
        let endpoint = |location| gateway.providers.site_of(&row.id, location).map(|it| it.endpoint_id);
        endpoint(&self.location).ok() == endpoint(&row.location).ok()
    }

    /// `generation` is that of the id's row before the look.
    fn apply(
        mut self,
        tx: &mut Tx<'_>,
        gateway: &Gateway,
        lease: &Lease,
        generation: Option<u64>,
        look: &Look,
    ) -> NextStep {
        require_lease(tx.holds(lease)?)?;
        let (limits, row) = (&gateway.config.limits, tx.resource(self.resource.key())?);
        let is_moving = tx.group(self.resource.key_to(GROUP_DEPTH))?.is_some_and(|group| group.is_moving());
        let is_overtaken = row.as_ref().map(|row| row.generation) != generation;
        let (is_named, row) = (row.is_some(), row.filter(|row| self.shares_endpoint(gateway, row)));
        if is_overtaken || is_moving || row.as_ref().is_some_and(|row| row.intents > 0) {
            return Ok(unhurried(self.due));
        }
        let first_seen = self.first_seen;
        self.first_seen = matches!(look.seen, Seen::Present(_)).then(|| first_seen.unwrap_or(Timestamp::now()));
        let is_done = match (row, absence::judge(self.doubt, look, Some(limits.read_lag()))) {
            (Some(_), Verdict::Present) | (None, Verdict::Gone) => true,
            (Some(row), _) if !matches!(look.seen, Seen::Missing(Reason::NoAnswer, _)) => {
                watch(tx, limits, row, &self.on_behalf).map(|()| true)?
            }
            (None, Verdict::Present) if look.asked < first_seen.unwrap_or(Timestamp::now()) + limits.read_lag() => {
                false
            }
            (None, Verdict::Present) => {
                self.doubt = is_named.then(|| Doubt::continued(self.doubt, Reason::OtherRegion, Timestamp::now()));
                let looking = Intent::to_look_at(&self.resource, &self.api_version, &self.on_behalf);
                reopen(tx, gateway, &self, &Intent { change: Change::Put, creates: true, ..looking })?
            }
            (_, verdict) => {
                self.doubt = verdict.doubt();
                false
            }
        };
        if is_done {
            return Ok(tx.remove_job(&lease.id).map(|()| Duration::ZERO)?);
        }
        Ok(tx.save_job(lease, &self).map(|_| unhurried(self.due))?)
    }
}
