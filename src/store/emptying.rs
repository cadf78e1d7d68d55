//! Forgetting all that a deleted subscription holds, in transactions that stay short however much that is.

use uuid::Uuid;

use super::change::Change;
use super::sql::{Beneath, StoreError, Tx, params};
use crate::arm::path::subscription_key;

const ROWS_AT_ONCE: usize = 2000;

impl Tx<'_> {
    /// Its roles, locks, policy and tags, of which there are only so many, and its running deployments.
    pub fn begin_emptying(&mut self, tenant: Uuid, id: Uuid) -> Result<(), StoreError> {
        let key = subscription_key(id);
        self.changes.extend([Change::Subscription(id), Change::Tenant(tenant)]);
        self.execute("DELETE FROM subscription_tags WHERE id = ?1", params![id])?;
        self.execute("DELETE FROM tag_names WHERE subscription = ?1", params![id])?;
        self.remove_from_hierarchy(tenant, &key)?;
        self.cancel_deployments_beneath(&key)?;
        self.remove_beneath(&["attachments", "policy_definitions"], &key)
    }

    /// Returns whether there is more to do.
    pub fn empty_further(&mut self, id: Uuid) -> Result<bool, StoreError> {
        let (key, of_search) = (subscription_key(id), id.simple().to_string());
        // In this order no term outlasts its row, and no late write finds a group to come back into.
        for (table, columns, scope) in [
            ("search_terms", ["term", "key"], &of_search),
            ("resource_groups", ["key"; 2], &key),
            ("resources", ["key"; 2], &key),
            ("tag_counts", ["key"; 2], &of_search),
        ] {
            let (Beneath { after, before }, [first, second]) = (Beneath::scope(scope), columns);
            let some = format!("SELECT {first}, {second} FROM {table} WHERE {first} > ?1 AND {first} < ?2 LIMIT ?3");
            let delete = format!(
                "DELETE FROM {table} WHERE {first} > ?1 AND {first} < ?2 AND ({first}, {second}) IN ({some}) RETURNING 'x'"
            );
            if self.query(&delete, params![after, before, ROWS_AT_ONCE])?.len() == ROWS_AT_ONCE {
                return Ok(true);
            }
        }
        if self.remove_some_deployments_beneath(&key)? {
            return Ok(true);
        }
        // Earlier writes of this transaction have yet to add their counts.
        let counts = Beneath::scope(&of_search);
        self.execute_last("DELETE FROM tag_counts WHERE key < ?1 AND key > ?2", params![counts.before, counts.after]);
        self.changes.push(Change::Everything);
        self.remove_deployments_beneath(&key).map(|()| false)
    }
}
