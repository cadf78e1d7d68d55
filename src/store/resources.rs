//! The index: which tracked resources exist, and where.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::Store;
use super::change::{Change, regions_key};
use super::doubts::Doubt;
use super::sql::{Beneath, Findable, StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::envelope::{Envelope, check_depth};
use crate::arm::name::fold;
use crate::arm::operation::Progress;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH};
use crate::arm::tags::{self, Tags};
use crate::arm::{ArmError, ArmPath, Code, Location};

pub(super) const SELECT_RESOURCE: &str = "SELECT doc FROM resources WHERE key = ?1";

/// The members, beside tags, that lists show. A provider must not bloat the index with them.
const DESCRIPTIVE: [&str; 8] =
    ["kind", "sku", "plan", "managedBy", "identity", "zones", "extendedLocation", "systemData"];
const MAX_DESCRIPTIVE_BYTES: usize = 4096;
/// Far enough below the parser's own limit that a row which holds one can be read back.
const MAX_MEMBER_DEPTH: usize = 32;
const MAX_TAGS_BYTES: usize = 256 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub id: ArmPath,
    pub location: Location,
    pub presence: Presence,
    pub summary: Summary,
    /// The version of its last PUT, which the gateway's own calls about it use.
    pub api_version: String,
    pub created: Timestamp,
    pub changed: Timestamp,
    /// When a move brought it into its group, if one did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_in: Option<Timestamp>,
    /// Rises with every change, so that a late observation can be recognised.
    pub generation: u64,
    /// Writes whose outcome is not yet settled. The row stays for as long as there is one.
    pub intents: u32,
    /// Whether those writes overlapped, so that no single reply tells the outcome.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub overlapped: bool,
    /// Whether a job is waiting to see how one of them ends.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub followed: bool,
    /// Why it survived the last attempt to delete it, as an error's detail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Value>,
    /// Why its provider's last answer about it was not the resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<Doubt>,
    /// Whether there is more than a 404 to say that it is gone, such as the answer to a DELETE.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub expected_gone: bool,
    /// Until then, a read that shows it may be older than what became of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads_lag_until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Presence {
    /// Not known to exist. The row holds the name to its region.
    Reserved,
    /// Being created after a 202, and unlisted until that operation ends.
    Accepted,
    Listed,
    /// Its parent is gone, and its own DELETE is still to be sent.
    Doomed,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub tags: Tags,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provisioning_state: Option<String>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub descriptive: Map<String, Value>,
}

/// What routing needs of a resource.
#[derive(Clone, Debug)]
pub struct Placement {
    pub location: Location,
    pub listed: bool,
    /// Whether a job is waiting for news of it.
    pub is_awaited: bool,
}

impl Resource {
    pub fn reserve(id: ArmPath, location: Location, api_version: String) -> Self {
        let now = Timestamp::now();
        Self {
            id,
            location,
            presence: Presence::Reserved,
            summary: Summary::default(),
            api_version,
            created: now,
            changed: now,
            moved_in: None,
            generation: 0,
            intents: 0,
            overlapped: false,
            followed: false,
            refusal: None,
            doubt: None,
            expected_gone: false,
            reads_lag_until: None,
        }
    }
}

impl Summary {
    /// Members that are malformed or oversized are left out.
    pub fn of(body: &Envelope<'_>) -> Self {
        fn bounded<'a>(body: &Envelope<'a>, name: &str, max: usize) -> Option<&'a RawValue> {
            body.all(name).last().filter(|raw| raw.get().len() <= max && raw.get() != "null")
        }
        let member = |name: &str| {
            let raw = bounded(body, name, MAX_DESCRIPTIVE_BYTES)?.get();
            check_depth(raw.as_bytes(), MAX_MEMBER_DEPTH).ok()?;
            Some((name.to_owned(), raw.parse().ok()?))
        };
        Self {
            tags: bounded(body, "tags", MAX_TAGS_BYTES).map(tags::readable).unwrap_or_default(),
            provisioning_state: body.provisioning_state().map(|state| format!("{state:.64}")),
            descriptive: DESCRIPTIVE.into_iter().filter_map(member).collect(),
        }
    }

    pub fn is_provisioning(&self) -> bool {
        self.provisioning_state.as_deref().map(Progress::of) == Some(Progress::Running)
    }
}

impl Placement {
    pub(super) fn of(resource: Resource) -> Option<Self> {
        (resource.presence != Presence::Doomed).then(|| Self {
            listed: resource.presence == Presence::Listed,
            is_awaited: resource.followed,
            location: resource.location,
        })
    }
}

pub fn not_found(id: &ArmPath) -> ArmError {
    Code::ResourceNotFound.because(format!(
        "The resource '{}/{}' under resource group '{}' was not found.",
        id.resource_type(),
        id.qualified_name(),
        id.group().unwrap_or_default()
    ))
}

pub fn parent_not_found(parent_id: &str) -> ArmError {
    Code::ParentResourceNotFound.because(format!("The parent resource '{parent_id}' was not found."))
}

impl Store {
    /// Those of a group that `wanted` accepts. It stops soon after it has found `most`.
    pub async fn listed_resources(
        &self,
        group: &ArmPath,
        most: usize,
        wanted: impl Fn(&Resource) -> bool,
    ) -> Result<Vec<Resource>, ArmError> {
        const ROWS_AT_ONCE: usize = 1_000;
        let (mut found, mut after) = (Vec::new(), String::new());
        while found.len() < most {
            let scope = group.key().to_owned();
            let rows = self.read(move |tx| Ok(tx.resources(&scope, &after, ROWS_AT_ONCE)?)).await?;
            let Some(last) = rows.last() else { break };
            after = last.id.key().to_owned();
            found.extend(rows.into_iter().filter(|row| row.presence == Presence::Listed && wanted(row)));
        }
        Ok(found)
    }
}

impl Tx<'_> {
    pub fn resource(&mut self, key: &str) -> Result<Option<Resource>, StoreError> {
        let row = self.doc(SELECT_RESOURCE, params![key])?;
        self.last_resource = Some((key.to_owned(), row.as_ref().and_then(Findable::resource)));
        Ok(row)
    }

    /// The rows that exist, by key.
    pub fn resources_by_key(&mut self, keys: &[String]) -> Result<HashMap<String, Resource>, StoreError> {
        let rows = self.rows_with_any("SELECT key, doc FROM resources WHERE key IN", keys)?;
        rows.iter().map(|row| Ok((row.text(0)?.to_owned(), row.doc(1)?))).collect()
    }

    /// The next rows strictly beneath a scope, in key order, listed or not.
    pub fn resources(&mut self, scope: &str, after: &str, limit: usize) -> Result<Vec<Resource>, StoreError> {
        let keys = Beneath::scope(scope).resuming(after);
        self.docs(
            "SELECT doc FROM resources WHERE key > ?1 AND key < ?2 ORDER BY key LIMIT ?3",
            params![keys.after, keys.before, limit],
        )
    }

    /// Like [`Self::resources`], backwards, so that children come before their parents.
    pub fn resources_before(
        &mut self,
        scope: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<Resource>, StoreError> {
        let keys = Beneath::scope(scope);
        self.docs(
            "SELECT doc FROM resources WHERE key > ?1 AND key < ?2 ORDER BY key DESC LIMIT ?3",
            params![keys.after, before.unwrap_or(&keys.before), limit],
        )
    }

    pub fn count_resources(&mut self, scope: &str) -> Result<usize, StoreError> {
        let keys = Beneath::scope(scope);
        self.count("SELECT COUNT(*) FROM resources WHERE key > ?1 AND key < ?2", params![keys.after, keys.before])
    }

    pub fn has_resources(&mut self, scope: &str) -> Result<bool, StoreError> {
        let keys = Beneath::scope(scope);
        self.exists("SELECT key FROM resources WHERE key > ?1 AND key < ?2 LIMIT 1", params![keys.after, keys.before])
    }

    pub fn put_resource(&mut self, resource: &mut Resource) -> Result<(), StoreError> {
        if resource.generation == 0 {
            self.count_new_resource(&resource.id)?;
        }
        self.put_uncounted_resource(resource)
    }

    /// For a subscription that has no quota.
    pub fn put_uncounted_resource(&mut self, resource: &mut Resource) -> Result<(), StoreError> {
        let type_key = fold(&resource.id.resource_type());
        self.make_findable(&resource.id, Findable::resource(resource))?;
        self.note_resource_change(&resource.id, &type_key);
        // From the clock, so that a name that is used again does not repeat its generations.
        resource.generation = (resource.generation + 1).max(Timestamp::now().0.unsigned_abs() * 1000);
        self.execute(
            "INSERT INTO resources (key, type, location, doc) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (key) DO UPDATE SET doc = ?4",
            params![resource.id.key(), type_key, resource.location.as_str(), to_doc(resource)?],
        )
    }

    /// A row whose last intent has ended is kept only if its resource is known to exist.
    pub fn put_or_release_resource(&mut self, mut row: Resource) -> Result<(), StoreError> {
        if row.intents == 0 {
            (row.overlapped, row.followed, row.expected_gone) = (false, false, false);
            (row.doubt, row.reads_lag_until) = (None, None);
            if matches!(row.presence, Presence::Reserved | Presence::Accepted) {
                return self.remove_resource(&row.id);
            }
        }
        self.put_resource(&mut row)
    }

    pub fn remove_resource(&mut self, id: &ArmPath) -> Result<(), StoreError> {
        self.make_findable(id, None)?;
        self.note_resource_change(id, &fold(&id.resource_type()));
        self.detach_from_resource(id)?;
        self.execute("DELETE FROM resources WHERE key = ?1", params![id.key()])?;
        self.detach_from_parents(id)
    }

    /// Steps from one location to the next, so the cost does not grow with the number of rows.
    pub fn regions(&mut self, type_key: &str, scope: &str) -> Result<Vec<Location>, StoreError> {
        let next = "SELECT location FROM resources WHERE type = ?1 AND location > ?2 ORDER BY location LIMIT 1";
        let holds = "SELECT key FROM resources WHERE type = ?1 AND location = ?2 AND key > ?3 AND key < ?4 LIMIT 1";
        let (keys, mut location, mut regions) = (Beneath::scope(scope), String::new(), Vec::new());
        while let Some(row) = self.query(next, params![type_key, location.as_str()])?.pop() {
            row.text(0)?.clone_into(&mut location);
            if self.exists(holds, params![type_key, location.as_str(), keys.after.as_str(), keys.before.as_str()])? {
                regions.push(Location::parse(&location).map_err(StoreError::new)?);
            }
        }
        Ok(regions)
    }

    fn make_findable(&mut self, id: &ArmPath, new: Option<Findable>) -> Result<(), StoreError> {
        let old = match self.last_resource.take() {
            Some((key, old)) if key == id.key() => old,
            _ => self.resource(id.key())?.as_ref().and_then(Findable::resource),
        };
        self.update_search(id, old.as_ref(), new.as_ref())?;
        self.last_resource = Some((id.key().to_owned(), new));
        Ok(())
    }

    fn note_resource_change(&mut self, id: &ArmPath, type_key: &str) {
        self.changes.push(Change::Resource(id.key().to_owned()));
        let parent_depth = id.depth().saturating_sub(2);
        for depth in [SUBSCRIPTION_DEPTH, GROUP_DEPTH, parent_depth] {
            self.changes.push(Change::Regions(regions_key(type_key, id.key_to(depth))));
        }
    }
}
