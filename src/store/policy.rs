//! Policy definitions and sets, and the rules that assignments make of them.

use uuid::Uuid;

use super::attachment::{Attachment, PolicyObject};
use super::change::Change;
use super::keys::stored_key;
use super::sql::{Beneath, StoreError, Tx, params, to_doc};
use crate::arm::ArmPath;
use crate::arm::name::digest;
use crate::policy::{Assignment, BUILT_IN, Definitions, Exemption, Kind, Policies, Set};
use crate::template::{Budget, Value};

/// Its `properties`, if the id is that of a built-in definition.
pub fn built_in(id: &ArmPath) -> Option<&'static Value> {
    BUILT_IN.get(id.name()).filter(|_| id.scope_depth() == 0 && Kind::of(id) == Some(Kind::Definition))
}

fn member_mark(id: &ArmPath) -> String {
    digest(&[id.key()]).to_string()
}

impl Tx<'_> {
    pub fn policy_object(&mut self, tenant: Uuid, id: &ArmPath) -> Result<Option<PolicyObject>, StoreError> {
        match Kind::of(id) {
            Some(kind) if kind.is_attached() => Ok(self.attachment(tenant, id)?.and_then(Attachment::into_policy)),
            _ => self.doc("SELECT doc FROM policy_definitions WHERE key = ?1", params![stored_key(tenant, id.key())]),
        }
    }

    pub fn put_policy_object(&mut self, tenant: Uuid, object: &PolicyObject) -> Result<(), StoreError> {
        if Kind::of(&object.id).is_some_and(Kind::is_attached) {
            return self.attach(tenant, &Attachment::Policy(object.clone()));
        }
        self.changes.push(Change::to_rights_at(&object.id));
        let members: String = object.uses.iter().map(member_mark).collect();
        self.execute(
            "INSERT INTO policy_definitions (key, tenant, members, doc) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (key) DO UPDATE SET members = ?3, doc = ?4",
            params![stored_key(tenant, object.id.key()), tenant, members, to_doc(object)?],
        )
    }

    /// A definition or a set must have no users, so no cache holds it.
    pub fn remove_policy_object(&mut self, tenant: Uuid, id: &ArmPath) -> Result<(), StoreError> {
        match Kind::of(id) {
            Some(kind) if kind.is_attached() => self.detach(tenant, id),
            _ => self.execute("DELETE FROM policy_definitions WHERE key = ?1", params![stored_key(tenant, id.key())]),
        }
    }

    /// The definitions and sets of a subscription or a management group, by its key.
    pub fn policy_definitions(&mut self, tenant: Uuid, owner: &str) -> Result<Vec<PolicyObject>, StoreError> {
        let keys = Beneath::scope(&stored_key(tenant, owner));
        self.docs("SELECT doc FROM policy_definitions WHERE key > ?1 AND key < ?2", params![keys.after, keys.before])
    }

    /// Of the other assignments in the same subscription or management group as `id`.
    pub fn policy_work_beside(&mut self, tenant: Uuid, id: &ArmPath) -> Result<usize, StoreError> {
        let objects =
            self.attachments(&stored_key(tenant, id.owner_key()))?.into_iter().filter_map(Attachment::into_policy);
        Ok(objects.filter(|other| other.id.key() != id.key()).map(|other| other.work).sum())
    }

    /// Those of the same kind at the same scope as `id`.
    pub fn count_policy_objects(&mut self, tenant: Uuid, id: &ArmPath) -> Result<usize, StoreError> {
        let keys = Beneath::scope(&stored_key(tenant, id.key_to(id.depth() - 1)));
        let select = "SELECT (SELECT COUNT(*) FROM policy_definitions WHERE key > ?1 AND key < ?2)
                           + (SELECT COUNT(*) FROM attachments WHERE key > ?1 AND key < ?2)";
        self.count(select, params![keys.after, keys.before])
    }

    /// The assignments of a definition or a set, and the sets that it is in.
    pub fn policy_users(&mut self, tenant: Uuid, id: &ArmPath) -> Result<Vec<PolicyObject>, StoreError> {
        let select = "SELECT doc FROM policy_definitions WHERE tenant = ?1 AND members <> '' AND members LIKE ?2";
        let mut users = self.docs(select, params![tenant, format!("%{}%", member_mark(id))])?;
        let assignments =
            self.docs("SELECT doc FROM attachments WHERE role = ?1", params![stored_key(tenant, id.key())])?;
        users.extend(assignments.into_iter().filter_map(Attachment::into_policy));
        Ok(users)
    }

    /// Adds the properties of a definition, or of a set and its members. What does not exist is left out.
    pub fn load_definitions(&mut self, tenant: Uuid, id: &ArmPath, known: &mut Definitions) -> Result<(), StoreError> {
        if known.contains_key(id.key()) {
            return Ok(());
        }
        let properties = match built_in(id) {
            Some(properties) => Some(properties.clone()),
            None => self.policy_object(tenant, id)?.as_ref().map(PolicyObject::properties).transpose()?,
        };
        let Some(properties) = properties else { return Ok(()) };
        if Kind::of(id) == Some(Kind::Set) {
            let members = Set::read(&properties).map_err(StoreError::new)?.members;
            members.iter().try_for_each(|member| self.load_definitions(tenant, &member.definition, known))?;
        }
        known.insert(id.key().to_owned(), properties);
        Ok(())
    }

    /// Of a subscription or a management group, by its stored key. A rule that cannot be made fails them all, and so
    /// every write that they would judge.
    pub(super) fn policies(&mut self, tenant: Uuid, owner: &str) -> Result<Policies, StoreError> {
        let (mut policies, mut definitions) = (Policies::default(), Definitions::new());
        for object in self.attachments(owner)?.into_iter().filter_map(Attachment::into_policy) {
            let (id, properties) = (&object.id, object.properties()?);
            let broken = |error| StoreError::new(format_args!("'{id}' cannot be enforced: {error}"));
            if Kind::of(id) == Some(Kind::Exemption) {
                policies.exempt(Exemption::read(id, &properties).map_err(broken)?);
                continue;
            }
            let assignment = Assignment::read(id, &properties).map_err(broken)?;
            if assignment.is_enforced {
                self.load_definitions(tenant, &assignment.definition, &mut definitions)?;
                assignment
                    .bind(&definitions, &Budget::default())
                    .map_err(broken)?
                    .into_iter()
                    .for_each(|rule| policies.add(rule));
            }
        }
        Ok(policies)
    }
}
