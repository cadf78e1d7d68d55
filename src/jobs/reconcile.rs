//! Making the store agree with what the configuration file declares.

use std::collections::HashSet;
use std::sync::Arc;

use crate::arm::ArmError;
use crate::gateway::Gateway;
use crate::store::subscriptions::{Source, SubscriptionRecord};

pub async fn apply_file(gateway: &Arc<Gateway>) -> Result<(), ArmError> {
    let shared = Arc::clone(gateway);
    let apply = move |tx: &mut crate::store::Tx<'_>| {
        for declared in &shared.config.subscriptions {
            let subscription = declared.subscription.clone();
            let mut record = match tx.subscription(subscription.id)? {
                Some(stored) => SubscriptionRecord { subscription, source: Source::File, ..stored },
                None => SubscriptionRecord::new(subscription, Source::File),
            };
            // A provider that has been unregistered through the API stays so.
            for namespace in &declared.registered {
                if !record.registrations.contains_key(namespace) {
                    record.register(namespace);
                }
            }
            tx.put_subscription(&record)?;
        }
        let declared: HashSet<_> =
            shared.config.subscriptions.iter().map(|declared| declared.subscription.id).collect();
        for record in tx.all_subscriptions()? {
            if record.source == Source::File && !declared.contains(&record.subscription.id) {
                tx.put_subscription(&SubscriptionRecord { source: Source::Retired, ..record })?;
            }
        }
        Ok(())
    };
    gateway.store.write(apply).await
}
