//! Committing an intent, and settling it from the provider's reply.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::follow::{UNFOLLOWABLE_DOUBT, poll_now};
use super::ledger::Ledger;
use super::watch::watch_late_write;
use super::{Change, Intent, open_deletion};
use crate::arm::clock::Timestamp;
use crate::arm::envelope::{Envelope, Tags};
use crate::arm::operation::retry_after;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH};
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::gateway::Gateway;
use crate::gateway::door::{Cause, Work};
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::jobs::operation::Operation;
use crate::jobs::{holding, notify, require_lease};
use crate::store::jobs::{LEASE, Lease};
use crate::store::resources::{self, Presence, Resource, Summary};
use crate::store::{Reach, Tx};
use crate::upstream::{Failure, Reply};

/// A name that only an unsettled write is holding is often free within moments.
const WAITS_FOR_NAME: [u64; 5] = [20, 50, 100, 300, 600];

/// A write to a tracked resource that is about to be sent.
#[derive(Clone)]
pub struct Write {
    pub resource: ArmPath,
    pub change: Change,
    /// What the body says, if anything.
    pub location: Option<Location>,
    pub tags: Option<Tags>,
    pub api_version: String,
    pub on_behalf: OnBehalf,
    /// Absent for a write that a caller has sent.
    pub work: Option<Work>,
}

/// A committed intent.
pub struct Pending {
    gateway: Arc<Gateway>,
    pub site: Arc<Site>,
    lease: Lease,
    intent: Intent,
    tags: Option<Tags>,
}

enum Start {
    Committed(Box<Pending>),
    NothingToDelete,
    NameIsHeld(ArmError),
    NoticeIsOwed(Arc<Site>),
    /// By the id of its job. If it has ended, this write makes a new resource, which must inherit nothing.
    DeletionIsOpen(String),
}

enum Answer {
    /// With the resource, if the reply could be read.
    Written {
        summary: Option<Summary>,
        shows_tags: bool,
        is_new: bool,
    },
    Deleted,
    /// To a DELETE. It may mean only that the type does not exist in the version that was asked for.
    NotFound,
    Refused,
    Accepted,
    /// The provider has finished, but has not said with what result.
    Unclear,
    /// The provider may still be working on it.
    Lost,
}

impl Write {
    /// Returns nothing for a DELETE of something that is not there.
    pub async fn begin(self, gateway: &Arc<Gateway>) -> Result<Option<Pending>, ArmError> {
        let (mut waits, mut has_looked) = (WAITS_FOR_NAME.into_iter(), false);
        loop {
            let (write, shared) = (self.clone(), Arc::clone(gateway));
            let commit = move |tx: &mut Tx<'_>| write.commit(tx, shared, has_looked);
            match gateway.store.write_in(Reach::of(&self.resource), commit).await? {
                Start::Committed(mut pending) => {
                    // Counted from the sending, which a slow commit has put off.
                    pending.intent.doubt_until = Timestamp::now() + gateway.config.limits.doubt();
                    return Ok(Some(*pending));
                }
                Start::NothingToDelete => return Ok(None),
                Start::NoticeIsOwed(site) => {
                    notify::ensure_told(gateway, self.subscription(), &site, self.change.verb()).await?;
                }
                Start::DeletionIsOpen(job) => {
                    poll_now(gateway, &job).await?;
                    has_looked = true;
                }
                Start::NameIsHeld(error) => tokio::time::sleep(Duration::from_millis(waits.next().ok_or(error)?)).await,
            }
        }
    }

    fn commit(self, tx: &mut Tx<'_>, gateway: Arc<Gateway>, has_looked: bool) -> Result<Start, ArmError> {
        let record = tx.live_subscription(self.subscription())?;
        let id = self.admit(tx, &gateway, &record)?;
        let row = tx.resource(id.key())?.filter(|row| !self.is_cascade() || row.presence == Presence::Doomed);
        let mut row = match (row, self.change, &self.location) {
            (Some(row), ..) => row,
            (None, Change::Put, Some(location)) => {
                let terms = &record.subscription.terms;
                tx.require_room(&id, SUBSCRIPTION_DEPTH, 1, terms.max_resources)?;
                tx.require_room(&id, GROUP_DEPTH, 1, terms.max_resources_per_group)?;
                Resource::reserve(id.clone(), location.clone(), self.api_version.clone())
            }
            (None, Change::Put, None) => return Err(Location::missing()),
            (None, Change::Patch, _) => return Err(resources::not_found(&id)),
            (None, Change::Delete, _) => return Ok(Start::NothingToDelete),
        };
        if self.change == Change::Put
            && !has_looked
            && let Some(job) = open_deletion(tx, &row)?
        {
            return Ok(Start::DeletionIsOpen(job));
        }
        if let Some(conflict) = self.conflict_with(&row) {
            return if row.presence == Presence::Listed { Err(conflict) } else { Ok(Start::NameIsHeld(conflict)) };
        }
        let site = Arc::clone(gateway.providers.site(id.folded(GROUP_DEPTH + 1), &row.location)?);
        if notify::is_owed(&record, &site, self.change.verb()) {
            return Ok(Start::NoticeIsOwed(site));
        }

        let now = Timestamp::now();
        let intent = Intent {
            resource: id,
            change: self.change,
            creates: self.change == Change::Put && row.generation == 0,
            api_version: self.api_version,
            on_behalf: self.on_behalf,
            started: now,
            answered: false,
            doubt_until: now + gateway.config.limits.doubt(),
            operation: None,
            provisioning: false,
            of_move: false,
        };
        row.overlapped |= row.intents > 0;
        row.intents += 1;
        row.refusal = None;
        tx.put_resource(&mut row)?;
        let lease = tx.add_leased_job(&intent)?;
        Ok(Start::Committed(Box::new(Pending { gateway, site, lease, intent, tags: self.tags })))
    }

    pub(super) fn is_cascade(&self) -> bool {
        matches!(self.work, Some(Work::Deletion(Cause::Cascade)))
    }

    fn subscription(&self) -> uuid::Uuid {
        self.resource.subscription().unwrap_or_default()
    }

    fn conflict_with(&self, row: &Resource) -> Option<ArmError> {
        let (name, held) = (self.resource.qualified_name(), &row.location);
        if row.presence == Presence::Doomed && self.change != Change::Delete {
            return Some(
                Code::Conflict.because(format!("The resource '{name}' is still being deleted with its parent.")),
            );
        }
        let asked = self.location.as_ref().filter(|asked| *asked != held)?;
        let state =
            if row.presence == Presence::Listed { "already exists" } else { "has a write that is not yet settled" };
        let message = format!("The resource '{name}' {state} in the location '{held}', so it cannot be in '{asked}'.");
        Some(Code::InvalidResourceLocation.because(message))
    }
}

impl Pending {
    pub fn job_id(&self) -> &str {
        &self.lease.id
    }

    /// Keeps the intent from being taken for abandoned while its write is under way.
    pub async fn hold(&self, sending: impl Future<Output = Result<Reply, Failure>>) -> Result<Reply, Failure> {
        if self.lease.taken.elapsed() >= LEASE {
            return Err(Failure::stalled());
        }
        holding(&self.gateway.store, &self.lease, sending).await
    }

    /// Records what came of the write. Only after this may the caller be told. Returns whether the resource is
    /// still provisioning.
    pub async fn settle(
        self,
        outcome: &Result<Reply, Failure>,
        operation: Option<Operation>,
    ) -> Result<bool, ArmError> {
        let answer = match outcome {
            Ok(reply) => self.read(reply, operation.is_some()),
            Err(failure) if failure.was_sent() => Answer::Lost,
            Err(_) => Answer::Refused,
        };
        let is_provisioning = matches!(&answer, Answer::Written { summary: Some(it), .. } if it.is_provisioning());
        let asked_wait = outcome.as_ref().ok().and_then(|reply| retry_after(reply.headers()));
        let (store, reach) = (self.gateway.store.clone(), self.lease.reach);
        let record = move |tx: &mut Tx<'_>| match (tx.holds(&self.lease)?, answer) {
            (true, answer) => self.record(tx, answer, operation, asked_wait).map(|()| true),
            (false, Answer::Refused) => Ok(true),
            (false, _) => {
                watch_late_write(tx, &self.gateway, &self.site.location, self.intent, operation).map(|()| false)
            }
        };
        require_lease(store.write_in(reach, record).await?).map(|()| is_provisioning)
    }

    fn read(&self, reply: &Reply, has_operation: bool) -> Answer {
        match (reply.status().as_u16(), self.intent.change) {
            (202, _) => Answer::Accepted,
            (200..300, Change::Delete) if has_operation => Answer::Accepted,
            (200..300, Change::Delete) => Answer::Deleted,
            (404, Change::Delete) => Answer::NotFound,
            (200..300, _) => {
                let body = self.gateway.readable_body(reply);
                let resource = Envelope::parse(&body).ok();
                let shows_tags = resource.iter().flat_map(|it| it.all("tags")).any(|tags| tags.get() != "null");
                Answer::Written {
                    summary: resource.as_ref().map(Summary::of),
                    shows_tags,
                    is_new: reply.status() == StatusCode::CREATED,
                }
            }
            // These usually come from a proxy that has given up on the provider behind it.
            (408 | 502 | 504, _) => Answer::Lost,
            (404, Change::Patch) | (500.., _) => Answer::Unclear,
            _ => Answer::Refused,
        }
    }

    fn record(
        self,
        tx: &mut Tx<'_>,
        answer: Answer,
        operation: Option<Operation>,
        asked_wait: Option<Duration>,
    ) -> Result<(), ArmError> {
        let Self { gateway, lease, mut intent, tags, .. } = self;
        let Some(mut ledger) = Ledger::open(tx, &gateway, intent.resource.key())? else {
            return Ok(tx.remove_job(&lease.id)?);
        };
        let (now, may_still_act) = (Timestamp::now(), matches!(answer, Answer::Accepted | Answer::Lost));
        let is_final = match answer {
            Answer::Written { summary, shows_tags, is_new } => {
                intent.provisioning = summary.as_ref().is_some_and(Summary::is_provisioning);
                let is_final = summary.is_some() && !intent.provisioning && operation.is_none();
                if is_new {
                    ledger.made_anew()?;
                }
                let tags = tags.or_else(|| (intent.change == Change::Patch).then(|| ledger.row.summary.tags.clone()));
                ledger.written(&intent, summary);
                if let Some(tags) = tags.filter(|_| !shows_tags) {
                    ledger.row.summary.tags = tags;
                }
                is_final
            }
            Answer::NotFound if intent.api_version != ledger.row.api_version => false,
            Answer::Deleted | Answer::NotFound => ledger.deleted().map(|()| true)?,
            Answer::Refused => true,
            Answer::Accepted => {
                if intent.change == Change::Put && ledger.row.presence == Presence::Reserved {
                    ledger.row.presence = Presence::Accepted;
                    ledger.row.api_version.clone_from(&intent.api_version);
                }
                if operation.is_none() && (ledger.row.presence == Presence::Accepted || intent.change == Change::Delete)
                {
                    intent.doubt_until = now + UNFOLLOWABLE_DOUBT;
                }
                false
            }
            Answer::Unclear | Answer::Lost => false,
        };
        if !(is_final && ledger.close_by_reply(&lease.id)?) {
            let is_running = operation.is_some() || intent.provisioning;
            let wait = if is_running { asked_wait.unwrap_or(Duration::from_secs(1)) } else { Duration::ZERO };
            intent.doubt_until = if may_still_act { intent.doubt_until } else { now };
            (intent.answered, intent.operation, ledger.row.followed) = (true, operation, true);
            ledger.tx.save_job(&lease, &intent)?;
            ledger.tx.release(&lease, wait, 0)?;
        }
        ledger.save()
    }
}
