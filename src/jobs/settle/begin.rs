//! Committing an intent.

use std::sync::Arc;
use std::time::Duration;

use super::admit::admit;
use super::follow::poll_now;
use super::intent::{Change, Intent};
use super::pending::Pending;
use crate::arm::clock::Timestamp;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH};
use crate::arm::subscription::Terms;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::audit::records::Records;
use crate::gateway::Gateway;
use crate::gateway::door::{Cause, Work};
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::jobs::absence::{deletion_in_doubt, wait_for_proof};
use crate::jobs::notify;
use crate::store::resources::{self, Presence, Resource};
use crate::store::{Reach, ReadAhead, Tx};

/// A name that only a write in flight is holding is often free within moments.
const WAIT_FOR_NAME: Duration = Duration::from_secs(1);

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
    pub records: Option<Arc<Records>>,
}

enum Start {
    Committed(Box<Pending>),
    NothingToDelete,
    NoticeIsOwed(Arc<Site>),
    NameIsHeld(ArmError),
    /// The resource may be gone, and this job can find out. If so, this write makes a new one, which must inherit
    /// nothing. There is a refusal if it cannot go on without knowing.
    MayBeGone {
        job: String,
        refusal: Option<ArmError>,
    },
}

impl Write {
    /// Returns nothing for a DELETE of something that is not there.
    pub async fn begin(self, gateway: &Arc<Gateway>, terms: &Terms) -> Result<Option<Pending>, ArmError> {
        let (began, mut has_looked) = (tokio::time::Instant::now(), false);
        let (reach, reads) = (self.reach(terms), self.reads());
        loop {
            let (write, shared) = (self.clone(), Arc::clone(gateway));
            let commit = move |tx: &mut Tx<'_>| write.commit(tx, shared, has_looked);
            let (refusal, patience) = match gateway.store.write_after(reach, &reads, commit).await? {
                Start::Committed(pending) => return Ok(Some(*pending)),
                Start::NothingToDelete => return Ok(None),
                Start::NoticeIsOwed(site) => {
                    Box::pin(notify::ensure_told(gateway, self.subscription(), &site, self.change.verb())).await?;
                    continue;
                }
                Start::NameIsHeld(refusal) => (refusal, WAIT_FOR_NAME),
                // The end of an operation that is still running will tell.
                Start::MayBeGone { job, refusal } => match (Box::pin(poll_now(gateway, &job)).await?, refusal) {
                    (false, Some(refusal)) => (refusal, wait_for_proof(&gateway.config.limits)),
                    _ => {
                        has_looked = true;
                        continue;
                    }
                },
            };
            if began.elapsed() > patience {
                return Err(refusal);
            }
            tokio::time::sleep(began.elapsed().clamp(Duration::from_millis(20), Duration::from_millis(400))).await;
        }
    }

    /// A PUT that may take the last room under a quota has the quota's scope to itself.
    fn reach(&self, terms: &Terms) -> Reach {
        match self.change {
            Change::Put if terms.max_resources.is_some() => Reach::subscription(self.subscription()),
            Change::Put if terms.max_resources_per_group.is_some() => Reach::of_key(self.resource.key_to(GROUP_DEPTH)),
            _ => Reach::of(&self.resource),
        }
    }

    fn reads(&self) -> Vec<ReadAhead<'_>> {
        let id = &self.resource;
        let mut reads = vec![ReadAhead::Subscription(self.subscription()), ReadAhead::Group(id.key_to(GROUP_DEPTH))];
        reads.extend((GROUP_DEPTH + 4..=id.depth()).step_by(2).map(|depth| ReadAhead::Resource(id.key_to(depth))));
        reads.extend((self.change == Change::Delete).then_some(ReadAhead::LocksAround(id)));
        reads
    }

    fn commit(self, tx: &mut Tx<'_>, gateway: Arc<Gateway>, has_looked: bool) -> Result<Start, ArmError> {
        let record = tx.shared_subscription(self.subscription())?;
        let id = admit(tx, &gateway, &record, &self.resource, self.change, self.work.as_ref())?;
        let is_cascade = matches!(self.work, Some(Work::Deletion(Cause::Cascade)));
        let row = tx.resource(id.key())?.filter(|row| !is_cascade || row.presence == Presence::Doomed);
        let mut row = match (row, self.change, &self.location) {
            (Some(row), ..) => row,
            (None, Change::Put, Some(location)) => {
                let terms = &record.subscription.terms;
                tx.require_room_for_one(&id, SUBSCRIPTION_DEPTH, terms.max_resources)?;
                tx.require_room_for_one(&id, GROUP_DEPTH, terms.max_resources_per_group)?;
                Resource::reserve(id.clone(), location.clone(), self.api_version.clone())
            }
            (None, Change::Put, None) => return Err(Location::missing()),
            (None, Change::Patch, _) => return Err(resources::not_found(&id)),
            (None, Change::Delete, _) => return Ok(Start::NothingToDelete),
        };
        let (others, now) = (Intent::all_of(tx, &row)?, Timestamp::now());
        let conflict = self.conflict_with(&row);
        if self.change == Change::Put
            && !has_looked
            && let Some(start) = may_be_gone(tx, &mut row, &others, conflict.clone())?
        {
            return Ok(start);
        }
        if let Some(conflict) = conflict {
            return if row.presence == Presence::Listed { Err(conflict) } else { Ok(Start::NameIsHeld(conflict)) };
        }
        let site = Arc::clone(gateway.providers.site_of(&id, &row.location)?);
        if notify::is_owed(&record, &site, self.change.verb()) {
            return Ok(Start::NoticeIsOwed(site));
        }

        let races_put = self.change == Change::Delete && others.iter().any(|(_, other)| other.is_put_on_its_way(now));
        // If that DELETE went unanswered too, nobody could tell whether the roles are still this resource's. A group's
        // deletion can wait instead.
        if races_put && matches!(self.work, Some(Work::Deletion(Cause::GroupDeletion(_)))) && tx.has_attachments(&id)? {
            return Err(Code::Conflict.because("The outcome of a write to it is not yet known."));
        }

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
            moves_to: None,
            races_put,
            got_not_found: false,
            activities: self.records.as_deref().map(Records::keys).unwrap_or_default(),
        };
        self.records.iter().try_for_each(|records| records.put_start(tx))?;
        row.overlapped = others.iter().any(|(_, other)| !other.is_idle(now));
        row.intents += 1;
        row.refusal = None;
        match record.subscription.terms.has_quota() {
            true => tx.put_resource(&mut row)?,
            false => tx.put_uncounted_resource(&mut row)?,
        }
        let lease = tx.add_leased_job(&intent)?;
        Ok(Start::Committed(Box::new(Pending { gateway, site, lease, intent, tags: self.tags, records: self.records })))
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

/// For a PUT, which may meet a deletion or a move whose outcome is unknown, or a creation elsewhere that has failed.
fn may_be_gone(
    tx: &mut Tx<'_>,
    row: &mut Resource,
    intents: &[(String, Intent)],
    conflict: Option<ArmError>,
) -> Result<Option<Start>, ArmError> {
    let emptying = intents.iter().filter(|(_, intent)| intent.change == Change::Delete);
    let emptying = emptying.min_by_key(|(_, intent)| intent.operation.is_some());
    let has_failed = conflict.is_some()
        && row.presence == Presence::Reserved
        && intents.iter().all(|(_, intent)| intent.has_ended(Timestamp::now()));
    let witness = emptying.or(intents.first().filter(|_| has_failed));
    let Some((job, _)) = witness.filter(|_| row.presence != Presence::Doomed) else { return Ok(None) };

    let could_inherit =
        row.presence == Presence::Listed && (tx.has_attachments(&row.id)? || tx.has_resources(row.id.key())?);
    let refusal = conflict.or_else(|| could_inherit.then(|| deletion_in_doubt(&row.id)));
    if refusal.is_some() && !row.expected_gone {
        row.expected_gone = true;
        tx.put_resource(row)?;
    }
    Ok(Some(Start::MayBeGone { job: job.clone(), refusal }))
}
