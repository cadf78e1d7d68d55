//! Changing a subscription, from the file or through the API, with all that follows from it.

use std::collections::HashMap;
use std::sync::Arc;

use super::notify;
use super::settle::Intent;
use crate::arm::ArmError;
use crate::arm::path::subscription_key;
use crate::arm::subscription::{State, Subscription};
use crate::gateway::Gateway;
use crate::store::Tx;
use crate::store::subscriptions::{Source, SubscriptionRecord};

/// Stores a record, and starts the notices that its providers are owed.
pub fn save(tx: &mut Tx<'_>, gateway: &Gateway, record: SubscriptionRecord) -> Result<(), ArmError> {
    let stored = tx.subscription(record.subscription.id)?;
    replace(tx, gateway, stored, record)
}

fn replace(
    tx: &mut Tx<'_>,
    gateway: &Gateway,
    stored: Option<SubscriptionRecord>,
    mut record: SubscriptionRecord,
) -> Result<(), ArmError> {
    let Subscription { id, state, .. } = record.subscription;
    if state == State::Deleted && stored.as_ref().is_some_and(|stored| stored.subscription.state != State::Deleted) {
        tx.empty_subscription(id)?;
        tx.remove_jobs_beneath::<Intent>(&subscription_key(id))?;
        notify::owe_deletion(gateway, &mut record);
    }
    notify::schedule(tx, gateway, &mut record)?;
    if stored.as_ref() != Some(&record) {
        tx.put_subscription(&record)?;
    }
    Ok(())
}

/// Makes the store agree with what the configuration file declares.
pub async fn apply_file(gateway: &Arc<Gateway>) -> Result<(), ArmError> {
    let shared = Arc::clone(gateway);
    let apply = move |tx: &mut Tx<'_>| {
        // One query, since every other write waits meanwhile.
        let mut all: HashMap<_, _> =
            tx.all_subscriptions()?.into_iter().map(|record| (record.subscription.id, record)).collect();
        for declared in &shared.config.subscriptions {
            let subscription = declared.subscription.clone();
            let stored = all.remove(&subscription.id);
            let mut record = match stored.clone() {
                Some(stored) => SubscriptionRecord { subscription, source: Source::File, ..stored },
                None => SubscriptionRecord::new(subscription, Source::File),
            };
            // A provider that has been unregistered through the API stays so.
            for namespace in &declared.registered {
                if !record.registrations.contains_key(namespace) {
                    record.register(namespace);
                }
            }
            replace(tx, &shared, stored, record)?;
        }
        // The others are saved too, since the registry may have gained endpoints.
        for record in all.into_values() {
            let source = if record.source == Source::File { Source::Retired } else { record.source };
            replace(tx, &shared, Some(record.clone()), SubscriptionRecord { source, ..record })?;
        }
        Ok(())
    };
    gateway.store.write(apply).await
}
