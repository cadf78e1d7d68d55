//! Reading and writing custom roles and attachments.
//!
//! An attachment's key lies beneath that of its scope, so one range of keys goes when the scope does.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::attachment::{Assignment, Attachment, Stamp};
use super::change::Change;
use super::keys::{stored_key, tenant_key};
use super::sql::{Beneath, Statement, StoreError, Tx, params, to_doc};
use crate::arm::ArmPath;
use crate::arm::grants::{Grant, Grants};
use crate::arm::hierarchy::Ancestors;
use crate::arm::lock::{Lock, Locks};
use crate::arm::path::{AUTHORIZATION, GROUP_DEPTH, SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::role::Role;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CustomRole {
    pub role: Role,
    pub assignable_scopes: Vec<ArmPath>,
    pub created: Stamp,
    pub updated: Stamp,
}

fn key_of(tenant: Uuid, id: &ArmPath) -> String {
    stored_key(tenant, id.key())
}

pub(super) fn select_locks_around(id: &ArmPath) -> Statement {
    let inherited = Beneath::scope(&format!("{}/providers/{AUTHORIZATION}/locks", id.key_to(SUBSCRIPTION_DEPTH)));
    let own = Beneath::scope(id.key_to(GROUP_DEPTH));
    let select = "SELECT doc FROM attachments WHERE role = '' AND key > ?1 AND key < ?2
                  UNION ALL SELECT doc FROM attachments WHERE role = '' AND key > ?3 AND key < ?4";
    Statement::new(select, params![inherited.after, inherited.before, own.after, own.before])
}

impl Tx<'_> {
    pub fn attachment(&mut self, tenant: Uuid, id: &ArmPath) -> Result<Option<Attachment>, StoreError> {
        self.doc("SELECT doc FROM attachments WHERE key = ?1", params![key_of(tenant, id)])
    }

    pub fn attach(&mut self, tenant: Uuid, attachment: &Attachment) -> Result<(), StoreError> {
        let role = match attachment {
            Attachment::Assignment(assignment) => format!("{tenant}/{}", assignment.role),
            Attachment::Lock(_) => String::new(),
            Attachment::Policy(object) => key_of(tenant, object.uses.first().unwrap_or(&object.id)),
        };
        self.changes.push(Change::to_rights_at(attachment.id()));
        self.execute(
            "INSERT INTO attachments (key, role, principal, doc) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (key) DO UPDATE SET role = ?2, doc = ?4",
            params![key_of(tenant, attachment.id()), role, attachment.principal_key(), to_doc(attachment)?],
        )
    }

    pub fn detach(&mut self, tenant: Uuid, id: &ArmPath) -> Result<(), StoreError> {
        self.changes.push(Change::to_rights_at(id));
        self.execute("DELETE FROM attachments WHERE key = ?1", params![key_of(tenant, id)])
    }

    /// For a scope that is gone, so that whatever takes its name inherits nothing.
    pub fn detach_all(&mut self, scope: &ArmPath) -> Result<(), StoreError> {
        let keys = Beneath::scope(scope.key());
        if self.exists(
            "DELETE FROM attachments WHERE key > ?1 AND key < ?2 RETURNING key",
            params![keys.after, keys.before],
        )? {
            self.changes.push(Change::to_rights_at(scope));
        }
        Ok(())
    }

    /// Like [`Self::detach_all`], for a tracked resource. What is attached to children that the index still has stays,
    /// and so do the locks above them.
    pub fn detach_from_resource(&mut self, id: &ArmPath) -> Result<(), StoreError> {
        'attachments: for attachment in self.attachments(id.key())? {
            let (attached, scope_depth) = (attachment.id(), attachment.id().scope_depth());
            for depth in (id.depth() + 2..=scope_depth).step_by(2) {
                if self.resource(attached.key_to(depth))?.is_some() {
                    continue 'attachments;
                }
            }
            // Within a subscription, a key does not depend on the tenant.
            match &attachment {
                Attachment::Lock(lock) if self.has_resources(lock.scope_key())? => {
                    self.attach(Uuid::nil(), &Attachment::Lock(Lock { is_left_behind: true, ..lock.clone() }))?;
                }
                _ => self.detach(Uuid::nil(), attached)?,
            }
        }
        Ok(())
    }

    /// A lock that a parent has left behind goes with the last child.
    pub(super) fn detach_from_parents(&mut self, child: &ArmPath) -> Result<(), StoreError> {
        for depth in (GROUP_DEPTH + 4..child.depth()).step_by(2).rev() {
            let parent = child.key_to(depth);
            if self.resource(parent)?.is_none() {
                self.detach_from_resource(&child.ancestor(depth).map_err(StoreError::new)?)?;
                continue;
            }
            for attachment in self.attachments(&format!("{parent}/providers/{AUTHORIZATION}/locks"))? {
                if matches!(&attachment, Attachment::Lock(lock) if lock.is_left_behind)
                    && !self.has_resources(parent)?
                {
                    self.detach(Uuid::nil(), attachment.id())?;
                }
            }
            break;
        }
        Ok(())
    }

    pub fn has_attachments(&mut self, scope: &ArmPath) -> Result<bool, StoreError> {
        let keys = Beneath::scope(scope.key());
        self.exists("SELECT key FROM attachments WHERE key > ?1 AND key < ?2 LIMIT 1", params![keys.after, keys.before])
    }

    pub(super) fn attachments(&mut self, scope: &str) -> Result<Vec<Attachment>, StoreError> {
        let keys = Beneath::scope(scope);
        self.docs("SELECT doc FROM attachments WHERE key > ?1 AND key < ?2", params![keys.after, keys.before])
    }

    pub fn count_attachments(&mut self, tenant: Uuid, subscription: Option<Uuid>) -> Result<usize, StoreError> {
        let keys = Beneath::scope(&subscription.map_or_else(|| tenant_key(tenant, ""), subscription_key));
        self.count("SELECT COUNT(*) FROM attachments WHERE key > ?1 AND key < ?2", params![keys.after, keys.before])
    }

    /// All those of a subscription or a management group, by its key, and those that it inherits.
    pub fn attachments_in_force(
        &mut self,
        tenant: Uuid,
        owner: &str,
        ancestors: &Ancestors,
    ) -> Result<Vec<Attachment>, StoreError> {
        let mut attachments = self.attachments(&tenant_key(tenant, &format!("/providers/{AUTHORIZATION}")))?;
        for key in ancestors.0.iter().rev().map(String::as_str).chain([owner]).filter(|key| !key.is_empty()) {
            attachments.extend(self.attachments(&stored_key(tenant, key))?);
        }
        Ok(attachments)
    }

    /// The assignments at the same scope as the one with this id.
    pub fn assignments_beside(&mut self, tenant: Uuid, id: &ArmPath) -> Result<Vec<Assignment>, StoreError> {
        let key = key_of(tenant, id);
        let attachments = self.attachments(key.rsplit_once('/').map_or("", |(collection, _)| collection))?;
        Ok(attachments.into_iter().filter_map(Attachment::into_assignment).collect())
    }

    pub fn assignments_of(&mut self, tenant: Uuid, role: Uuid) -> Result<Vec<Assignment>, StoreError> {
        let attachments =
            self.docs("SELECT doc FROM attachments WHERE role = ?1", params![format!("{tenant}/{role}")])?;
        Ok(attachments.into_iter().filter_map(Attachment::into_assignment).collect())
    }

    /// Without those that it inherits.
    pub(super) fn own_grants(&mut self, tenant: Uuid, subscription: Uuid) -> Result<Grants, StoreError> {
        let attachments = self.attachments(&subscription_key(subscription))?;
        Ok(self.grants_and_locks(tenant, attachments, None)?.0)
    }

    /// In the form that requests are checked against. `heir` is the key of a subscription beneath their management groups.
    pub(super) fn grants_and_locks(
        &mut self,
        tenant: Uuid,
        attachments: Vec<Attachment>,
        heir: Option<&str>,
    ) -> Result<(Grants, Locks), StoreError> {
        let mut roles = HashMap::<Uuid, Arc<Role>>::default();
        let (mut grants, mut locks) = (Grants::default(), Locks::default());
        for attachment in attachments {
            match attachment {
                Attachment::Lock(lock) => locks.add(lock),
                Attachment::Policy(_) => {}
                Attachment::Assignment(assignment) => {
                    if !roles.contains_key(&assignment.role) {
                        // A custom role keeps its meaning if a later release builds in a role with its GUID.
                        let custom = self.custom_role(tenant, assignment.role)?.map(|custom| Arc::new(custom.role));
                        let role = custom.or_else(|| Role::built_in(&assignment.role.to_string()));
                        roles.extend(role.map(|role| (assignment.role, role)));
                    }
                    if let Some(role) = roles.get(&assignment.role) {
                        let is_group =
                            assignment.principal_type.as_ref().is_some_and(|kind| kind.eq_ignore_ascii_case("Group"));
                        let (scope, heir) = (assignment.scope_key(), assignment.id.management_group().and(heir));
                        let grant = Grant {
                            subject: (!is_group).then(|| assignment.principal.as_str().into()),
                            role: Arc::clone(role),
                            inherited_from: heir.map(|_| scope.into()),
                        };
                        grants.insert(&assignment.principal, heir.unwrap_or(scope), grant);
                    }
                }
            }
        }
        Ok((grants, locks))
    }

    /// The locks that can bind anything in the group of `id`, as they are now, whatever the cache says.
    pub fn locks_around(&mut self, id: &ArmPath) -> Result<Locks, StoreError> {
        let (select, mut locks) = (select_locks_around(id), Locks::default());
        for attachment in self.docs(&select.sql, &select.params)? {
            if let Attachment::Lock(lock) = attachment {
                locks.add(lock);
            }
        }
        Ok(locks)
    }

    pub fn custom_role(&mut self, tenant: Uuid, id: Uuid) -> Result<Option<CustomRole>, StoreError> {
        self.doc("SELECT doc FROM custom_roles WHERE tenant = ?1 AND id = ?2", params![tenant, id])
    }

    pub fn custom_roles(&mut self, tenant: Uuid) -> Result<Vec<CustomRole>, StoreError> {
        self.docs("SELECT doc FROM custom_roles WHERE tenant = ?1", params![tenant])
    }

    pub fn put_custom_role(&mut self, tenant: Uuid, custom: &CustomRole) -> Result<(), StoreError> {
        self.changes.push(Change::Roles);
        self.execute(
            "INSERT INTO custom_roles (tenant, id, doc) VALUES (?1, ?2, ?3) ON CONFLICT (tenant, id) DO UPDATE SET doc = ?3",
            params![tenant, custom.role.id, to_doc(custom)?],
        )
    }

    /// For a role that nobody is assigned, which no cache can therefore hold.
    pub fn remove_custom_role(&mut self, tenant: Uuid, id: Uuid) -> Result<(), StoreError> {
        self.execute("DELETE FROM custom_roles WHERE tenant = ?1 AND id = ?2", params![tenant, id])
    }
}
