//! Making the store agree with the subscriptions that the file declares.
//!
//! They are compared in batches. Only one that differs is locked and written.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use futures_util::future::join_all;
use uuid::Uuid;

use super::empty_subscription::Emptying;
use super::{lifecycle, notify};
use crate::arm::ArmError;
use crate::config::subscriptions::Declared;
use crate::gateway::Gateway;
use crate::store::subscriptions::{Source, SubscriptionRecord};
use crate::store::{Reach, ReadAhead, Tx};

const BATCH: usize = 200;

struct File {
    gateway: Arc<Gateway>,
    /// Where each subscription stands in the configuration.
    places: BTreeMap<Uuid, usize>,
}

#[derive(Default)]
struct Batch {
    differing: Vec<Difference>,
    /// Absent once there are no more subscriptions.
    last: Option<Uuid>,
}

struct Difference {
    id: Uuid,
    is_return: bool,
}

pub async fn apply_file(gateway: &Arc<Gateway>) -> Result<(), ArmError> {
    let places = gateway.config.subscriptions.iter().map(|declared| declared.subscription.id).zip(0..).collect();
    let (file, mut after) = (Arc::new(File { gateway: Arc::clone(gateway), places }), None);
    loop {
        let reader = Arc::clone(&file);
        let batch = gateway.store.read(move |tx| reader.compare(tx, after)).await?;
        // All are awaited, or one could still land after a later reload.
        let outcomes =
            join_all(batch.differing.into_iter().map(|difference| Arc::clone(&file).apply(difference))).await;
        outcomes.into_iter().collect::<Result<(), _>>()?;
        after = batch.last;
        if after.is_none() {
            return Ok(());
        }
    }
}

impl File {
    async fn apply(self: Arc<Self>, Difference { id, is_return }: Difference) -> Result<(), ArmError> {
        let store = self.gateway.store.clone();
        if is_return {
            Emptying { subscription: id }.finish(&store).await?;
        }
        let replace = move |tx: &mut Tx<'_>| {
            let stored = tx.subscription(id)?;
            let replacement = self.replacement(id, stored.as_ref());
            replacement.map_or(Ok(()), |record| lifecycle::replace(tx, &self.gateway, stored, record))
        };
        store.write_after(Reach::subscription(id), &[ReadAhead::Subscription(id)], replace).await
    }

    /// Absent if there is nothing to do.
    fn replacement(&self, id: Uuid, stored: Option<&SubscriptionRecord>) -> Option<SubscriptionRecord> {
        let declared = self.places.get(&id).and_then(|&place| self.gateway.config.subscriptions.get(place));
        let record = wanted(declared, stored.map(|record| self.without_withdrawn_features(record.clone())))?;
        // One that is as it was may still be owed to an endpoint that the registry has gained.
        (stored != Some(&record) || !notify::is_known_to_all(&self.gateway, &record)).then_some(record)
    }

    fn without_withdrawn_features(&self, mut record: SubscriptionRecord) -> SubscriptionRecord {
        let is_offered =
            |feature: &str| self.gateway.config.registry.features().any(|own| own.eq_ignore_ascii_case(feature));
        for (feature, _) in record.feature_choices.extract_if(.., |feature, _| !is_offered(feature)) {
            record.subscription.terms.features.retain(|own| !own.eq_ignore_ascii_case(&feature));
        }
        record
    }

    fn compare(&self, tx: &mut Tx<'_>, after: Option<Uuid>) -> Result<Batch, ArmError> {
        let page = tx.subscriptions_after(&after.map(|id| id.to_string()).unwrap_or_default(), BATCH)?;
        let mut page: BTreeMap<_, _> = page.into_iter().map(|record| (record.subscription.id, record)).collect();
        let declared = self.places.range((after.map_or(Unbounded, Excluded), Unbounded)).take(BATCH);
        let ids: BTreeSet<_> = declared.map(|(id, _)| id).chain(page.keys()).copied().collect();
        let mut batch = Batch::default();
        // Beyond these, either side may have ids that were not fetched.
        for id in ids.into_iter().take(BATCH) {
            batch.last = Some(id);
            let stored = page.remove(&id);
            let Some(record) = self.replacement(id, stored.as_ref()) else { continue };
            batch.differing.push(Difference { id, is_return: lifecycle::is_return(stored.as_ref(), &record) });
            // Clearing an index is enough for one transaction.
            if lifecycle::is_deletion(stored.as_ref(), &record) {
                break;
            }
        }
        Ok(batch)
    }
}

fn wanted(declared: Option<&Declared>, stored: Option<SubscriptionRecord>) -> Option<SubscriptionRecord> {
    let Some(declared) = declared else {
        let record = stored?;
        let source = if record.source == Source::File { Source::Retired } else { record.source };
        return Some(SubscriptionRecord { source, ..record });
    };
    let subscription = declared.subscription.clone();
    let mut record = match stored {
        Some(stored) => SubscriptionRecord { subscription, source: Source::File, ..stored },
        None => SubscriptionRecord::new(subscription, Source::File),
    };
    record.apply_feature_choices();
    // A provider that has been unregistered through the API stays so.
    for namespace in &declared.registered {
        if !record.registrations.contains_key(namespace) {
            record.register(namespace);
        }
    }
    Some(record)
}
