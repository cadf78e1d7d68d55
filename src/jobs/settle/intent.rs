//! A write whose outcome is not yet in the index.

use serde::{Deserialize, Serialize};

use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::operation::Progress;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::limits::Limits;
use crate::gateway::on_behalf::OnBehalf;
use crate::jobs::polling_link::PollingLink;
use crate::store::Tx;
use crate::store::activity::Event;
use crate::store::expiring::OPERATION_LIFETIME;
use crate::store::jobs::{JobState, LEASE};
use crate::store::resources::{Presence, Resource, Summary};

/// An intent whose job has failed this often in a row is no longer waited for.
const MAX_FAILURES: usize = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    pub(super) resource: ArmPath,
    pub(super) change: Change,
    /// Whether the resource's mere existence would prove that the write took effect.
    pub(super) creates: bool,
    pub(super) api_version: String,
    pub(super) on_behalf: OnBehalf,
    pub(super) started: Timestamp,
    /// Whether whoever sent the write has stopped waiting for its reply.
    pub(super) answered: bool,
    /// Until then, finding nothing changed does not prove that the write is dead.
    pub(super) doubt_until: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) operation: Option<PollingLink>,
    /// Whether the provider's reply had a `provisioningState` that was still running.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) provisioning: bool,
    /// Whether it stands for one half of a move whose outcome is unknown.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) of_move: bool,
    /// For the half that empties an id: the other id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) moves_to: Option<ArmPath>,
    /// For a DELETE: whether a PUT could reach the provider after it, and so hide that it was carried out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) races_put: bool,
    /// Whether its answer was a 404. It then changed nothing that a PUT could hide.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) got_not_found: bool,
    /// The keys of the records in the activity log that wait for its end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) activities: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Put,
    Patch,
    Delete,
}

impl Change {
    pub(super) fn verb(self) -> Verb {
        match self {
            Self::Put => Verb::Put,
            Self::Patch => Verb::Patch,
            Self::Delete => Verb::Delete,
        }
    }
}

impl JobState for Intent {
    const KIND: &'static str = "settle";

    fn subject(&self) -> String {
        self.resource.key().to_owned()
    }
}

impl Intent {
    /// One that only finds out whether the resource is there.
    pub(super) fn to_look_at(resource: &ArmPath, api_version: &str, on_behalf: &OnBehalf) -> Self {
        Self {
            resource: resource.clone(),
            change: Change::Patch,
            creates: false,
            api_version: api_version.to_owned(),
            on_behalf: on_behalf.clone(),
            started: Timestamp::now(),
            answered: true,
            doubt_until: Timestamp::now(),
            operation: None,
            provisioning: false,
            of_move: false,
            moves_to: None,
            races_put: false,
            got_not_found: false,
            activities: Vec::new(),
        }
    }

    pub(super) fn record_ending(&mut self, tx: &mut Tx<'_>, ending: &Event) -> Result<(), ArmError> {
        Ok(tx.add_event(&std::mem::take(&mut self.activities), ending)?)
    }

    /// How it has ended, to judge by its resource alone. An update leaves no mark that could be told from another's.
    pub(super) fn ending_shown_by(&self, row: &Resource) -> Event {
        let state = row.summary.provisioning_state.as_deref().map(Progress::of);
        match (self.change, row.presence == Presence::Listed) {
            (Change::Delete, is_there) => Event::ending(!is_there),
            (_, false) if self.creates => Event::ending(false),
            (_, true) if (self.creates || self.provisioning) && state != Some(Progress::Running) => {
                Event::ending(state != Some(Progress::Failed))
            }
            _ => Event::unknown(),
        }
    }

    /// Those of a row, with the ids of their jobs.
    pub(super) fn all_of(tx: &mut Tx<'_>, row: &Resource) -> Result<Vec<(String, Self)>, ArmError> {
        let jobs = if row.intents > 0 { tx.jobs_about::<Self>(row.id.key())? } else { Vec::new() };
        jobs.into_iter().map(|job| Ok((job.lease.id.clone(), job.state()?))).collect()
    }

    /// Whether by then the provider had done all that it ever will for this write.
    pub(super) fn has_ended(&self, by: Timestamp) -> bool {
        self.answered && self.operation.is_none() && self.doubt_until <= by
    }

    /// Whether it is a PUT of which the provider has not said that it has got it.
    pub(super) fn is_put_on_its_way(&self, now: Timestamp) -> bool {
        self.change == Change::Put && !self.of_move && self.operation.is_none() && !self.has_ended(now)
    }

    /// Whether nothing is left to do but to ask for the resource.
    pub(super) fn is_idle(&self, at: Timestamp) -> bool {
        self.has_ended(at) && !self.provisioning
    }

    /// Whether a resource that was not found at this time can no longer appear because of this write.
    pub(super) fn allows_proof(&self, asked: Timestamp, row: &Resource, limits: &Limits) -> bool {
        match self.change {
            Change::Delete if row.expected_gone => self.answered,
            // However long it may take, being gone is the only thing that it can lead to.
            Change::Delete if self.answered && self.operation.is_none() && !self.of_move => {
                asked >= self.doubt_until.min(self.started + LEASE + limits.doubt())
            }
            // The provider has said that it is making the resource.
            _ if self.creates && self.provisioning && !row.expected_gone => {
                self.has_ended(asked) && asked >= self.started + limits.doubt()
            }
            _ => self.has_ended(asked),
        }
    }

    pub(super) fn is_settled_by(&self, seen: &Summary, asked: Timestamp, row: &Resource) -> bool {
        if seen.is_provisioning() {
            return self.answered && self.is_overdue(asked);
        }
        // After overlapping writes another may have made the resource, with this one still on its way.
        let has_made_it = self.creates && self.operation.is_none() && !row.overlapped;
        self.has_ended(asked) || (self.answered && (self.provisioning || has_made_it))
    }

    /// The half of a move that empties an id is not one.
    pub(super) fn is_deletion(&self) -> bool {
        self.change == Change::Delete && !self.of_move
    }

    pub(super) fn changes_existence(&self) -> bool {
        self.creates || self.change == Change::Delete
    }

    pub(super) fn is_overdue(&self, now: Timestamp) -> bool {
        now.since(self.started) > OPERATION_LIFETIME
    }
}

/// Refuses to add anything to a tracked resource while it, or one above it, may be on its way out. Whatever was added
/// would be deleted with it, or be left behind.
pub fn require_not_being_deleted(tx: &mut Tx<'_>, row: &Resource, or_moved: bool) -> Result<(), ArmError> {
    let mut next = Some(row.clone());
    while let Some(row) = next {
        let is_leaving = |intent: &Intent| match intent.change {
            Change::Delete => or_moved || intent.is_deletion(),
            // The provider may have carried it out before a DELETE that it answered first.
            Change::Put => row.overlapped && row.expected_gone && intent.operation.is_none(),
            Change::Patch => false,
        };
        if let Some((_, intent)) = Intent::all_of(tx, &row)?.iter().find(|(_, intent)| is_leaving(intent)) {
            let fate = if intent.of_move { "moved" } else { "deleted" };
            return Err(Code::Conflict.because(format!("The resource '{}' is being {fate}.", row.id)));
        }
        let parent_depth = row.id.depth().saturating_sub(2);
        next = if parent_depth > GROUP_DEPTH + 2 { tx.resource(row.id.key_to(parent_depth))? } else { None };
    }
    Ok(())
}

/// For a subscription that is deleted.
pub fn abandon_all(tx: &mut Tx<'_>, scope: &str) -> Result<(), ArmError> {
    let jobs = tx.remove_jobs_beneath::<Intent>(scope)?;
    jobs.iter().try_for_each(|job| job.state::<Intent>()?.record_ending(tx, &Event::unknown()))
}

/// Whether some write beneath a scope is getting on, so that deleting what is there had better wait.
pub fn is_worth_waiting_for(tx: &mut Tx<'_>, scope: &str) -> Result<bool, ArmError> {
    for job in tx.healthy_jobs::<Intent>(scope, MAX_FAILURES)? {
        let intent: Intent = job.state()?;
        if !intent.answered || intent.operation.is_some() || !(intent.is_deletion() || intent.is_idle(Timestamp::now()))
        {
            return Ok(true);
        }
        // Where only proof is lacking, the answer to another DELETE comes sooner.
        let lacks_proof =
            |row: Resource| !row.expected_gone && row.doubt.is_some_and(|it| it.first_not_found.is_some());
        if !tx.resource(intent.resource.key())?.is_some_and(lacks_proof) {
            return Ok(true);
        }
    }
    Ok(false)
}
