//! What the tags API keeps beside the tags of groups and resources.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::change::Change;
use super::expiring::OPERATION_LIFETIME;
use super::sql::{StoreError, Tx, params, to_doc};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::name::fold;
use crate::arm::tags::Tags;

/// A tag name that a subscription lists whether or not anything carries it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Predefined {
    pub name: String,
    pub values: BTreeSet<String>,
}

/// A change of tags that a provider has been asked for.
#[derive(Debug, Serialize, Deserialize)]
pub struct Retagging {
    pub resource: ArmPath,
    pub before: Tags,
    /// Once its operation has succeeded, what the provider then held.
    pub wanted: Tags,
    /// Whether the caller sent a DELETE, whose answer has no body.
    pub is_deletion: bool,
}

impl Tx<'_> {
    pub fn subscription_tags(&mut self, id: Uuid) -> Result<Tags, StoreError> {
        Ok(self.doc("SELECT tags FROM subscription_tags WHERE id = ?1", params![id])?.unwrap_or_default())
    }

    pub fn put_subscription_tags(&mut self, id: Uuid, tags: &Tags) -> Result<(), StoreError> {
        self.changes.push(Change::Subscription(id));
        self.execute(
            "INSERT INTO subscription_tags (id, tags) VALUES (?1, ?2) ON CONFLICT (id) DO UPDATE SET tags = ?2",
            params![id, to_doc(tags)?],
        )
    }

    pub fn all_predefined(&mut self, subscription: Uuid) -> Result<Vec<Predefined>, StoreError> {
        self.docs("SELECT doc FROM tag_names WHERE subscription = ?1", params![subscription])
    }

    pub fn count_predefined(&mut self, subscription: Uuid) -> Result<usize, StoreError> {
        self.count("SELECT COUNT(*) FROM tag_names WHERE subscription = ?1", params![subscription])
    }

    pub fn predefined(&mut self, subscription: Uuid, name: &str) -> Result<Option<Predefined>, StoreError> {
        self.doc("SELECT doc FROM tag_names WHERE subscription = ?1 AND name = ?2", params![subscription, fold(name)])
    }

    pub fn put_predefined(&mut self, subscription: Uuid, tag: &Predefined) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO tag_names (subscription, name, doc) VALUES (?1, ?2, ?3)
             ON CONFLICT (subscription, name) DO UPDATE SET doc = ?3",
            params![subscription, fold(&tag.name), to_doc(tag)?],
        )
    }

    pub fn remove_predefined(&mut self, subscription: Uuid, name: &str) -> Result<(), StoreError> {
        self.execute("DELETE FROM tag_names WHERE subscription = ?1 AND name = ?2", params![subscription, fold(name)])
    }

    pub fn retagging(&mut self, operation: Uuid) -> Result<Option<Retagging>, StoreError> {
        self.doc("SELECT doc FROM expiring WHERE key = ?1", params![format!("retagging/{operation}")])
    }

    pub fn put_retagging(&mut self, operation: Uuid, retagging: &Retagging) -> Result<(), StoreError> {
        self.execute(
            "INSERT INTO expiring (key, expires_at, doc) VALUES (?1, ?2, ?3) ON CONFLICT (key) DO UPDATE SET doc = ?3",
            params![format!("retagging/{operation}"), Timestamp::now() + OPERATION_LIFETIME, to_doc(retagging)?],
        )
    }
}
