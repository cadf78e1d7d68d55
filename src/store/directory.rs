//! What discovery asks: a tenant's subscriptions, and whether a provider is in use in one.

use uuid::Uuid;

use super::sql::{Beneath, StoreError, Tx, params};
use super::subscriptions::SubscriptionView;

pub struct Entry {
    pub id: String,
    /// Nothing for a retired subscription.
    pub view: Option<SubscriptionView>,
}

impl Tx<'_> {
    /// The next subscriptions of a tenant, in the order of their ids.
    pub fn directory(&mut self, tenant: Uuid, after: &str, limit: usize) -> Result<Vec<Entry>, StoreError> {
        let select = "SELECT id FROM subscriptions WHERE tenant = ?1 AND id > ?2 ORDER BY id LIMIT ?3";
        let mut entries = Vec::new();
        for row in self.query(select, params![tenant, after, limit])? {
            let id: Uuid = row.text(0)?.parse().map_err(StoreError::new)?;
            entries.push(Entry { id: id.to_string(), view: self.subscription_view(id)? });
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
