//! Quotas of resources. Counting a large scope is slow, so its count is kept for a while, and rises with each new row.
//! It never falls, so only a fresh count refuses.

use std::time::Duration;

use uuid::Uuid;

use super::sql::{StoreError, Tx, params};
use crate::arm::clock::Timestamp;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::{ArmError, ArmPath, Code};

/// Bounds the error from a replica of an older version, which adds rows without counting them.
const COUNT_LIFETIME: Duration = Duration::from_secs(60);
const MIN_KEPT_COUNT: usize = 100;

impl Tx<'_> {
    /// Refuses to add `more` resources to the first `depth` segments of `group`, if that would pass `quota`.
    pub fn require_room(
        &mut self,
        group: &ArmPath,
        depth: usize,
        more: usize,
        quota: Option<usize>,
    ) -> Result<(), ArmError> {
        let Some(quota) = quota else { return Ok(()) };
        require_within(self.count_resources(group.key_to(depth))? + more, quota, group.id_to(depth))
    }

    /// Like [`Self::require_room`], for a write.
    pub fn require_room_for_one(&mut self, id: &ArmPath, depth: usize, quota: Option<usize>) -> Result<(), ArmError> {
        let Some(quota) = quota else { return Ok(()) };
        if self.unexpired(&count_key(id.key_to(depth)))?.is_some_and(|at_most: usize| at_most < quota) {
            return Ok(());
        }
        let count = self.count_resources(id.key_to(depth))?;
        if count >= MIN_KEPT_COUNT {
            self.put_expiring(&count_key(id.key_to(depth)), Timestamp::now() + COUNT_LIFETIME, &count)?;
        }
        require_within(count + 1, quota, id.id_to(depth))
    }

    /// They miss whatever was added while the subscription had no quota.
    pub(super) fn forget_counts(&mut self, subscription: Uuid) -> Result<(), StoreError> {
        let key = count_key(&subscription_key(subscription));
        self.remove_beneath(&["expiring"], &key)?;
        self.execute("DELETE FROM expiring WHERE key = ?1", params![key])
    }

    pub(super) fn count_new_resource(&mut self, id: &ArmPath) -> Result<(), StoreError> {
        let update = "UPDATE expiring SET doc = CAST(CAST(doc AS BIGINT) + 1 AS TEXT) WHERE key = ?1";
        // One by one, since SQLite makes a table for `IN`.
        [SUBSCRIPTION_DEPTH, GROUP_DEPTH]
            .into_iter()
            .try_for_each(|depth| self.execute(update, params![count_key(id.key_to(depth))]))
    }
}

fn count_key(scope: &str) -> String {
    ["count", scope].concat()
}

fn require_within(count: usize, quota: usize, scope: &str) -> Result<(), ArmError> {
    let refusal =
        || Code::ResourceQuotaExceeded.because(format!("'{scope}' would exceed its quota of {quota} resources."));
    (count <= quota).then_some(()).ok_or_else(refusal)
}
