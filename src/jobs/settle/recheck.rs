//! One more look at an id, later. Unlike an intent it holds no name and hinders no write.

use serde::{Deserialize, Serialize};

use crate::arm::clock::Timestamp;
use crate::arm::{ArmPath, Location};
use crate::gateway::on_behalf::OnBehalf;
use crate::store::doubts::Doubt;
use crate::store::jobs::JobState;
use crate::store::resources::Resource;
use crate::store::{StoreError, Tx};

#[derive(Clone, Serialize, Deserialize)]
pub struct Recheck {
    pub(super) resource: ArmPath,
    pub(super) location: Location,
    pub(super) api_version: String,
    pub(super) on_behalf: OnBehalf,
    /// By then the provider shows whatever it is going to.
    pub(super) due: Timestamp,
    /// Whether what turns up would be the gateway's own write, which it undoes if the group has been deleted.
    pub(super) is_own_write: bool,
    pub(super) doubt: Option<Doubt>,
    /// When it was first seen without a row. One read could be older than a deletion.
    pub(super) first_seen: Option<Timestamp>,
}

impl JobState for Recheck {
    const KIND: &'static str = "recheck";

    fn subject(&self) -> String {
        self.resource.key().to_owned()
    }
}

impl Recheck {
    /// Of the id and the location of this row, whether or not it stays in the index.
    pub fn of(row: &Resource, on_behalf: &OnBehalf, due: Timestamp) -> Self {
        Self {
            resource: row.id.clone(),
            location: row.location.clone(),
            api_version: row.api_version.clone(),
            on_behalf: on_behalf.clone(),
            due,
            is_own_write: false,
            doubt: None,
            first_seen: None,
        }
    }

    pub fn start(&self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        tx.add_job(self, self.due)
    }
}
