//! Changing a subscription, from the file or through the API, with all that follows from it.

use super::empty_subscription::Emptying;
use super::notify;
use crate::arm::ArmError;
use crate::arm::subscription::State;
use crate::gateway::Gateway;
use crate::store::Tx;
use crate::store::subscriptions::SubscriptionRecord;

/// Stores a record, and starts the notices that its providers are owed.
pub fn save(tx: &mut Tx<'_>, gateway: &Gateway, record: SubscriptionRecord) -> Result<(), ArmError> {
    let stored = tx.subscription(record.subscription.id)?;
    replace(tx, gateway, stored, record)
}

pub(super) fn replace(
    tx: &mut Tx<'_>,
    gateway: &Gateway,
    stored: Option<SubscriptionRecord>,
    mut record: SubscriptionRecord,
) -> Result<(), ArmError> {
    let emptying = Emptying { subscription: record.subscription.id };
    if is_deletion(stored.as_ref(), &record) {
        emptying.start(tx, record.subscription.tenant)?;
        notify::owe_deletion(gateway, &mut record);
    } else if is_return(stored.as_ref(), &record) {
        emptying.require_finished(tx)?;
    }
    notify::schedule(tx, gateway, &mut record)?;
    if stored.as_ref() != Some(&record) {
        tx.replace_subscription(stored.as_ref(), &record)?;
    }
    Ok(())
}

pub(super) fn is_deletion(stored: Option<&SubscriptionRecord>, record: &SubscriptionRecord) -> bool {
    let is_deleted = |record: &SubscriptionRecord| record.subscription.state == State::Deleted;
    is_deleted(record) && stored.is_some_and(|stored| !is_deleted(stored))
}

pub(super) fn is_return(stored: Option<&SubscriptionRecord>, record: &SubscriptionRecord) -> bool {
    stored.is_some_and(|stored| is_deletion(Some(record), stored))
}
