//! A deletion as it is stored.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::arm::clock::Timestamp;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::door::Cause;
use crate::gateway::on_behalf::OnBehalf;
use crate::store::Tx;
use crate::store::groups::{Busy, Group};
use crate::store::jobs::JobState;
use crate::store::resources::{Presence, Resource};

#[derive(Clone, Serialize, Deserialize)]
pub struct Deletion {
    pub(super) scope: ArmPath,
    #[serde(rename = "author")]
    pub(super) cause: Cause,
    pub(super) on_behalf: OnBehalf,
    pub(super) phase: Phase,
    /// How many resources the current pass has met.
    pub(super) met: usize,
    /// Whether one of them was refused for a reason that may pass.
    pub(super) may_pass: bool,
    /// Whether one of them was not tried. Such a pass is not held against the provider.
    pub(super) was_crowded: bool,
    /// The latest time that a `Retry-After` has named.
    pub(super) not_before: Timestamp,
    pub(super) fruitless_passes: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Phase {
    /// Has got down to this key.
    Deleting(Option<String>),
    Waiting {
        since: Timestamp,
    },
}

impl JobState for Deletion {
    const KIND: &'static str = "purge";

    fn subject(&self) -> String {
        self.scope.key().to_owned()
    }
}

impl Deletion {
    pub fn start_of_group(tx: &mut Tx<'_>, group: Group, operation: Uuid, on_behalf: OnBehalf) -> Result<(), ArmError> {
        let deletion = Self::new(group.id.clone(), Cause::GroupDeletion(operation), on_behalf);
        tx.put_group(&Group { busy: Some(Busy::Deleting(operation)), ..group })?;
        Ok(tx.start_job(&operation.to_string(), &deletion)?)
    }

    /// Starts deleting the children that are marked to go with their parent.
    pub fn start_of_children(tx: &mut Tx<'_>, parent: &ArmPath, on_behalf: OnBehalf) -> Result<(), ArmError> {
        Ok(tx.start_job(&format!("cascade{}", parent.key()), &Self::new(parent.clone(), Cause::Cascade, on_behalf))?)
    }

    pub(super) fn wants(&self, row: &Resource) -> bool {
        self.cause != Cause::Cascade || row.presence == Presence::Doomed
    }

    fn new(scope: ArmPath, cause: Cause, on_behalf: OnBehalf) -> Self {
        Self {
            scope,
            cause,
            on_behalf,
            phase: Phase::Deleting(None),
            met: 0,
            may_pass: false,
            was_crowded: false,
            not_before: Timestamp::default(),
            fruitless_passes: 0,
        }
    }
}
