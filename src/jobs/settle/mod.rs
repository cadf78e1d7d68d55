//! Keeping the index true to what providers hold.
//!
//! An [`Intent`] is committed before a write to a tracked resource is sent. Usually the reply
//! settles it. When the reply is lost, unclear or only a promise, the intent lives on as a job that
//! asks the provider until the outcome is known.

mod admit;
mod begin;
mod follow;
mod ledger;
mod watch;

use serde::{Deserialize, Serialize};

use super::operation::Operation;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::on_behalf::OnBehalf;
use crate::store::Tx;
use crate::store::jobs::{Job, JobState};
use crate::store::resources::{Resource, Summary};
pub use begin::Write;
pub(super) use follow::{MAX_BAD_POLLS, UNFOLLOWABLE_DOUBT, step};
pub use follow::{notice_read, notice_success, poll_now};
pub(super) use watch::watch_move;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    resource: ArmPath,
    change: Change,
    /// Whether the resource's mere existence would prove that the write took effect.
    creates: bool,
    api_version: String,
    on_behalf: OnBehalf,
    started: Timestamp,
    /// Whether whoever sent the write has stopped waiting for its reply.
    answered: bool,
    /// Until then, finding nothing changed does not prove that the write is dead.
    doubt_until: Timestamp,
    operation: Option<Operation>,
    /// Whether the provider's reply had a `provisioningState` that was still running.
    provisioning: bool,
    /// Whether it stands for one half of a move whose outcome is unknown.
    of_move: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    Put,
    Patch,
    Delete,
}

/// What a provider says about a resource when asked.
#[derive(Clone, Debug)]
enum Sighting {
    Present(Summary),
    Absent,
}

impl Change {
    fn verb(self) -> Verb {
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
    fn is_settled_by(&self, sighting: &Sighting, now: Timestamp) -> bool {
        let is_beyond_doubt = self.operation.is_none() && now >= self.doubt_until;
        self.answered
            && match sighting {
                Sighting::Absent => self.change == Change::Delete || is_beyond_doubt,
                Sighting::Present(summary) if summary.is_provisioning() => self.is_overdue(now),
                Sighting::Present(_) => {
                    self.provisioning || is_beyond_doubt || (self.creates && self.operation.is_none())
                }
            }
    }

    /// The half of a move that empties an id is not one.
    fn is_deletion(&self) -> bool {
        self.change == Change::Delete && !self.of_move
    }

    fn changes_existence(&self) -> bool {
        self.creates || self.change == Change::Delete
    }

    fn is_overdue(&self, now: Timestamp) -> bool {
        now.since(self.started) > crate::store::expiring::OPERATION_LIFETIME
    }
}

/// The job of a DELETE of this resource whose outcome is not yet known.
pub fn open_deletion(tx: &mut Tx<'_>, row: &Resource) -> Result<Option<String>, ArmError> {
    let jobs = if row.intents > 0 { tx.jobs_about::<Intent>(row.id.key())? } else { Vec::new() };
    let deletes = |job: &Job| job.state().is_ok_and(|intent: Intent| intent.is_deletion());
    Ok(jobs.into_iter().find(deletes).map(|job| job.lease.id))
}
