//! What discovery asks: a tenant's subscriptions, and whether a provider is in use in one.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::sql::{Beneath, StoreError, Tx, params};
use super::subscriptions::{Source, SubscriptionRecord};
use crate::arm::grants::Grants;
use crate::arm::path::subscription_in;
use crate::arm::subscription::{State, Subscription};
use crate::arm::tags::Tags;

pub struct Entry {
    pub id: String,
    pub record: SubscriptionRecord,
    pub tags: Tags,
    /// Of the role assignments in the subscription itself.
    pub grants: Option<Grants>,
}

impl Tx<'_> {
    /// The next subscriptions of a tenant, in the order of their ids, retired ones included. Those from `among` come
    /// with their grants.
    pub fn directory(
        &mut self,
        tenant: Uuid,
        among: Option<&BTreeSet<Uuid>>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        let mut records: Vec<SubscriptionRecord> = Vec::new();
        if among.is_none() {
            let select = "SELECT doc FROM subscriptions WHERE tenant_id = ?1 AND id > ?2 ORDER BY id LIMIT ?3";
            records = self.docs(select, params![tenant, after, limit])?;
        }
        for &id in among.into_iter().flatten().skip_while(|id| id.to_string().as_str() <= after) {
            records.extend(self.subscription(id)?.filter(|record| record.subscription.tenant == tenant));
            if records.len() == limit {
                break;
            }
        }
        let entry = |record: SubscriptionRecord| {
            let id = record.subscription.id;
            let grants = among.map(|_| self.own_grants(tenant, id)).transpose()?;
            Ok(Entry { id: id.to_string(), tags: self.subscription_tags(id)?, record, grants })
        };
        records.into_iter().map(entry).collect()
    }

    /// A tenant's subscriptions that are neither retired nor deleted: all, or those among `ids`.
    pub fn live_subscriptions(
        &mut self,
        tenant: Uuid,
        ids: Option<&[String]>,
    ) -> Result<Vec<Subscription>, StoreError> {
        let rows = match ids {
            Some(ids) => self.rows_with_any("SELECT doc FROM subscriptions WHERE id IN", ids)?,
            None => self.query("SELECT doc FROM subscriptions WHERE tenant_id = ?1", params![tenant])?,
        };
        let records = rows.iter().map(|row| row.doc(0)).collect::<Result<Vec<SubscriptionRecord>, _>>()?;
        let live =
            records.into_iter().filter(|record| record.source != Source::Retired).map(|record| record.subscription);
        Ok(live.filter(|own| own.tenant == tenant && own.state != State::Deleted).collect())
    }

    /// Those in which the store has a role assignment for one of these folded names.
    pub fn subscriptions_naming(&mut self, principals: &[String]) -> Result<BTreeSet<Uuid>, StoreError> {
        let rows = self.rows_with_any("SELECT key FROM attachments WHERE principal IN", principals)?;
        Ok(rows.iter().filter_map(|row| subscription_in(row.text(0).ok()?)).collect())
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
