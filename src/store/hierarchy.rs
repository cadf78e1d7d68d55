//! Management groups, and where each subscription lies.

use uuid::Uuid;

use super::change::Change;
use super::keys::tenant_key;
use super::sql::{Beneath, StoreError, Tx, params, to_doc};
use crate::arm::grants::Grants;
use crate::arm::hierarchy::{Ancestors, Hierarchy, MAX_LEVELS, ManagementGroup};
use crate::arm::path::subscription_in;
use crate::arm::{ArmError, ArmPath, Code};

/// All that a request outside any subscription needs to know about its tenant.
#[derive(Debug)]
pub struct TenantView {
    /// The store's role assignments at the root and at management groups.
    pub grants: Grants,
    pub hierarchy: Hierarchy,
}

pub fn not_found(name: &str) -> ArmError {
    Code::ManagementGroupNotFound.because(format!("The management group '{name}' could not be found."))
}

impl Tx<'_> {
    pub fn hierarchy(&mut self, tenant: Uuid) -> Result<Hierarchy, StoreError> {
        let (prefix, mut hierarchy) = (tenant_key(tenant, ""), Hierarchy::new(tenant));
        let keys = Beneath::scope(&prefix);
        let select = "SELECT key, parent, doc FROM hierarchy WHERE key > ?1 AND key < ?2";
        for row in self.query(select, params![keys.after, keys.before])? {
            let key = row.text(0)?.trim_start_matches(&prefix).to_owned();
            hierarchy.groups.extend(row.doc::<Option<_>>(2)?.map(|group| (key.clone(), group)));
            if key != hierarchy.root {
                hierarchy.parents.insert(key, row.text(1)?.to_owned());
            }
        }
        Ok(hierarchy)
    }

    /// Of a subscription or a management group, by its key. The root `/` has none.
    pub fn ancestors(&mut self, tenant: Uuid, key: &str) -> Result<Ancestors, StoreError> {
        let (root, mut ancestors) = (ManagementGroup::root(tenant).key(), Vec::new());
        let mut next = key.to_owned();
        while next != root && !next.is_empty() && ancestors.len() <= MAX_LEVELS {
            let row =
                self.query("SELECT parent FROM hierarchy WHERE key = ?1", params![tenant_key(tenant, &next)])?.pop();
            next = row.as_ref().map_or(Ok(root.as_str()), |row| row.text(0))?.to_owned();
            ancestors.push(next.clone());
        }
        Ok(Ancestors(ancestors))
    }

    /// Whether `path` is at or beneath one of the scopes, which may be management groups.
    pub fn lies_in_any(&mut self, tenant: Uuid, path: &ArmPath, scopes: &[ArmPath]) -> Result<bool, StoreError> {
        let has_groups = scopes.iter().any(ArmPath::is_management_group);
        let ancestors = if has_groups { self.ancestors(tenant, path.owner_key())? } else { Ancestors::default() };
        Ok(scopes.iter().any(|scope| ancestors.is_within(path.key(), scope.key())))
    }

    /// The one that `path` is, or lies in.
    pub fn management_group_of(&mut self, tenant: Uuid, path: &ArmPath) -> Result<ManagementGroup, ArmError> {
        let stored =
            self.doc("SELECT doc FROM hierarchy WHERE key = ?1", params![tenant_key(tenant, path.owner_key())])?;
        let root = || Some(ManagementGroup::root(tenant)).filter(|root| root.key() == path.owner_key());
        stored.or_else(root).ok_or_else(|| not_found(path.segment(3)))
    }

    /// `group` is absent for a subscription.
    pub fn put_in_hierarchy(
        &mut self,
        tenant: Uuid,
        key: &str,
        parent: &str,
        group: Option<&ManagementGroup>,
    ) -> Result<(), StoreError> {
        self.changes.extend([Change::Tenant(tenant), subscription_in(key).map_or(Change::Roles, Change::Subscription)]);
        self.execute(
            "INSERT INTO hierarchy (key, parent, doc) VALUES (?1, ?2, ?3) ON CONFLICT (key) DO UPDATE SET parent = ?2, doc = ?3",
            params![tenant_key(tenant, key), parent, to_doc(&group)?],
        )
    }

    /// With all that is attached to it or defined in it, so that one that takes its name inherits nothing.
    pub fn remove_management_group(&mut self, tenant: Uuid, key: &str) -> Result<(), StoreError> {
        let key = tenant_key(tenant, key);
        self.changes.push(Change::Roles);
        self.remove_deployments_beneath(&key)?;
        self.remove_beneath(&["attachments", "policy_definitions"], &key)?;
        self.execute("DELETE FROM hierarchy WHERE key = ?1", params![key])
    }

    /// It then lies in the root.
    pub(super) fn remove_from_hierarchy(&mut self, tenant: Uuid, subscription_key: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM hierarchy WHERE key = ?1", params![tenant_key(tenant, subscription_key)])
    }
}
