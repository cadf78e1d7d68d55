//! Resource groups.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::change::Change;
use super::sql::{Beneath, Findable, Parsed, StoreError, Tx, params, to_doc};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::name::{MAX_GROUP_NAME, check_group_name};
use crate::arm::path::GROUP_DEPTH;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath, Code, Location};

pub(super) const SELECT_GROUP: &str = "SELECT doc FROM resource_groups WHERE key = ?1";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub id: ArmPath,
    pub location: Location,
    pub tags: Tags,
    pub managed_by: Option<String>,
    pub busy: Option<Busy>,
    pub created: Timestamp,
    pub changed: Timestamp,
}

/// Work that has a group to itself, with the id of its operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Busy {
    Deleting(Uuid),
    Moving(Uuid),
}

impl Group {
    pub fn new(id: ArmPath, location: Location) -> Self {
        let now = Timestamp::now();
        Self { id, location, tags: Tags::new(), managed_by: None, busy: None, created: now, changed: now }
    }

    pub fn is_moving(&self) -> bool {
        matches!(self.busy, Some(Busy::Moving(_)))
    }

    /// Whether a caller may do this to the group, or in it, now. A DELETE can only help a deletion along.
    pub fn permit(&self, verb: Verb) -> Result<(), ArmError> {
        let name = self.id.name();
        match (self.busy, verb) {
            (None, _) | (_, Verb::Read) | (Some(Busy::Deleting(_)), Verb::Delete) => Ok(()),
            (Some(Busy::Deleting(_)), _) => {
                Err(Code::ResourceGroupBeingDeleted.because(format!("The resource group '{name}' is being deleted.")))
            }
            (Some(Busy::Moving(_)), _) => Err(Code::ResourcesBeingMoved
                .because(format!("The resource group '{name}' is locked until a move of resources ends."))),
        }
    }

    /// Like [`Self::permit`], but work that has set the group's state is not bound by it. Such work must still have
    /// the group: a gateway that was paused must not act in one that has since been made anew.
    pub fn permit_unless(&self, own_state: Option<Busy>, verb: Verb) -> Result<(), ArmError> {
        match own_state {
            None => self.permit(verb),
            _ if self.busy == own_state => Ok(()),
            _ => Err(Code::Conflict.because(format!("The operation on the group '{}' has ended.", self.id.name()))),
        }
    }
}

/// For the group that `path` is, or lies in.
pub fn not_found(path: &ArmPath) -> ArmError {
    let name = path.group().unwrap_or_default();
    let absent = || Code::ResourceGroupNotFound.because(format!("Resource group '{name}' could not be found."));
    check_group_name(name, MAX_GROUP_NAME).err().unwrap_or_else(absent)
}

impl Tx<'_> {
    pub fn group(&mut self, key: &str) -> Result<Option<Group>, StoreError> {
        self.doc(SELECT_GROUP, params![key])
    }

    /// The group that `path` is, or lies in.
    pub fn group_of(&mut self, path: &ArmPath) -> Result<Group, ArmError> {
        self.group(path.key_to(GROUP_DEPTH))?.ok_or_else(|| not_found(path))
    }

    /// Like [`Self::group_of`], for a write that will not change it.
    pub fn shared_group_of(&mut self, path: &ArmPath) -> Result<Arc<Group>, ArmError> {
        static PARSED: LazyLock<Parsed<Group>> = LazyLock::new(|| Parsed::new(256));
        let row = self.query(SELECT_GROUP, params![path.key_to(GROUP_DEPTH)])?.pop().ok_or_else(|| not_found(path))?;
        Ok(row.shared_doc(0, &PARSED)?)
    }

    /// The next groups of a subscription, in key order.
    pub fn groups(&mut self, scope: &str, after: &str, limit: usize) -> Result<Vec<Group>, StoreError> {
        let keys = Beneath::scope(scope).resuming(after);
        self.docs(
            "SELECT doc FROM resource_groups WHERE key > ?1 AND key < ?2 ORDER BY key LIMIT ?3",
            params![keys.after, keys.before, limit],
        )
    }

    pub fn put_group(&mut self, group: &Group) -> Result<(), StoreError> {
        self.note_group_change(&group.id, Some(group))?;
        self.execute(
            "INSERT INTO resource_groups (key, doc) VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET doc = ?2",
            params![group.id.key(), to_doc(group)?],
        )
    }

    /// Unlocks a group, if this work still holds it.
    pub fn release_group(&mut self, id: &ArmPath, work: Busy) -> Result<(), StoreError> {
        match self.group(id.key())?.filter(|group| group.busy == Some(work)) {
            Some(group) => self.put_group(&Group { busy: None, ..group }),
            None => Ok(()),
        }
    }

    pub fn remove_group(&mut self, id: &ArmPath) -> Result<(), StoreError> {
        self.note_group_change(id, None)?;
        self.detach_all(id)?;
        self.remove_deployments_beneath(id.key())?;
        self.execute("DELETE FROM resource_groups WHERE key = ?1", params![id.key()])
    }

    fn note_group_change(&mut self, id: &ArmPath, new: Option<&Group>) -> Result<(), StoreError> {
        self.changes.push(Change::Group(id.key().to_owned()));
        let old = self.group(id.key())?.as_ref().map(Findable::group);
        self.update_search(id, old.as_ref(), new.map(Findable::group).as_ref())
    }
}
