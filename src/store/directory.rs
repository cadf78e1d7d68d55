//! What discovery asks: a tenant's subscriptions, and whether a provider is in use in one.

use uuid::Uuid;

use super::sql::{Beneath, StoreError, Tx, params};
use super::subscriptions::SubscriptionRecord;
use crate::arm::grants::Grants;
use crate::arm::tags::Tags;

pub struct Entry {
    pub id: String,
    pub record: SubscriptionRecord,
    pub tags: Tags,
    /// Without those at the root.
    pub grants: Option<Grants>,
}

impl Tx<'_> {
    /// The next subscriptions of a tenant, in the order of their ids, retired ones included.
    pub fn directory(
        &mut self,
        tenant: Uuid,
        after: &str,
        limit: usize,
        with_grants: bool,
    ) -> Result<Vec<Entry>, StoreError> {
        let select = "SELECT doc FROM subscriptions WHERE tenant = ?1 AND id > ?2 ORDER BY id LIMIT ?3";
        let mut entries = Vec::new();
        for record in self.docs::<SubscriptionRecord>(select, params![tenant, after, limit])? {
            let id = record.subscription.id;
            let grants = with_grants.then(|| self.own_grants(tenant, id)).transpose()?;
            entries.push(Entry { id: id.to_string(), tags: self.subscription_tags(id)?, record, grants });
        }
        Ok(entries)
    }

    /// Whether the index has a row of this provider beneath a scope, listed or not.
    pub fn has_resources_of(&mut self, namespace_key: &str, scope: &str) -> Result<bool, StoreError> {
        let (keys, types) = (Beneath::scope(scope), Beneath::scope(namespace_key));
        self.exists(
            "SELECT key FROM resources WHERE key > ?1 AND key < ?2 AND type > ?3 AND type < ?4 LIMIT 1",
            params![keys.after, keys.before, types.after, types.before],
        )
    }
}
