//! What the tags API keeps beside the tags of groups and resources.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::change::Change;
use super::expiring::OPERATION_LIFETIME;
use super::sql::{StoreError, Tx, params, to_doc};
use crate::arm::ArmPath;
use crate::arm::clock::Timestamp;
use crate::arm::name::{digest, fold};
use crate::arm::tags::Tags;

/// A provider's tag can be longer than a key may be.
const MAX_SORTED_BYTES: usize = 256;

/// The marks in a key. They sort before all text, and in this order.
const END: char = '\u{1}';
const VALUE: char = '\u{2}';
const CUT: char = '\u{3}';

/// Where a name, or one of its values, stands in the list of tag names. Places sort as their keys do.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TagPlace {
    pub name: String,
    pub value: Option<String>,
}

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

impl TagPlace {
    pub fn of_name(name: &str) -> Self {
        Self { name: sortable(&fold(name)), value: None }
    }

    pub fn with_value(&self, value: &str) -> Self {
        Self { name: self.name.clone(), value: Some(sortable(value)) }
    }

    /// From its key, or from that of one of its rows.
    pub fn parse(key: &str) -> Self {
        let mut parts = key.split(END).next().unwrap_or_default().split(VALUE).map(str::to_owned);
        Self { name: parts.next().unwrap_or_default(), value: parts.next() }
    }

    /// The keys of its rows are this, and then hex digits.
    pub fn key(&self) -> String {
        match &self.value {
            Some(value) => format!("{}{VALUE}{value}{END}", self.name),
            None => format!("{}{END}", self.name),
        }
    }

    pub fn key_past_rows(&self) -> String {
        self.key() + "~"
    }

    pub fn key_past_values(&self) -> String {
        format!("{}{CUT}", self.name)
    }
}

/// The text itself, or else as much of its start as a key can hold, and a hash.
fn sortable(text: &str) -> String {
    let start = &text[..text.floor_char_boundary(MAX_SORTED_BYTES)];
    match start.split(char::is_control).next().unwrap_or_default() {
        whole if whole == text => text.to_owned(),
        start => format!("{start}{CUT}{}", digest(&[text]).simple()),
    }
}

impl Tx<'_> {
    /// The folded names on groups and resources that start with a folded text, unless there are more than `most`.
    pub fn tag_names_starting(
        &mut self,
        subscription: Uuid,
        start: &str,
        most: usize,
    ) -> Result<Option<Vec<String>>, StoreError> {
        if sortable(start) != start {
            return Ok(None);
        }
        let (mut names, mut after) = (Vec::new(), start.to_owned());
        while names.len() <= most {
            let next = self.tag_counts(subscription, &after, None, 1)?.pop();
            let Some((key, tag, _)) = next.filter(|(key, ..)| key.starts_with(start)) else { return Ok(Some(names)) };
            after = TagPlace::parse(&key).key_past_values();
            names.push(fold(&tag.name));
        }
        Ok(None)
    }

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
