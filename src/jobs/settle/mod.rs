//! Keeping the index true to what providers hold.
//!
//! An [`Intent`] is committed before a write to a tracked resource is sent. Usually the reply
//! settles it. When the reply is lost, unclear or only a promise, the intent lives on as a job that
//! asks the provider until the outcome is known.

mod begin;
mod follow;
mod ledger;

use serde::{Deserialize, Serialize};

use super::ask::OnBehalf;
use super::operation::Operation;
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::store::jobs::JobState;
use crate::store::resources::Summary;
pub use begin::Write;
pub(super) use follow::step;
pub use follow::{notice_operation_end, notice_read};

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

    fn is_overdue(&self, now: Timestamp) -> bool {
        now.since(self.started) > crate::store::expiring::OPERATION_LIFETIME
    }
}
