//! How often each tag name and value is used, in the form that `tagNames` shows.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use uuid::Uuid;

use crate::api::lists::{may_read, readable_scopes};
use crate::arm::path::{SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::store::resources::Presence;
use crate::store::scopes::Scopes;
use crate::store::search::Tag;
use crate::store::tags::{Predefined, TagPlace};
use crate::store::{StoreError, Tx};

const ROWS_PER_READ: usize = 1000;

/// A name with more values than this takes several items of the list, so that each fits a page.
const VALUES_PER_ITEM: usize = 500;

/// The values after one place, and the names that they need, by the two parts of their places.
pub struct Census {
    subscription: Uuid,
    after: Option<TagPlace>,
    names: BTreeMap<String, Usage>,
}

#[derive(Default)]
struct Usage {
    name: String,
    total: usize,
    /// Each with how many things carry it.
    values: BTreeMap<String, (String, usize)>,
}

/// The next groups or resources beneath a scope, with their tags.
type Carriers = fn(&mut Tx<'_>, &Scopes, &str) -> Result<Vec<(ArmPath, Tags)>, StoreError>;

impl Census {
    pub fn new(subscription: Uuid, after: Option<TagPlace>) -> Self {
        Self { subscription, after, names: BTreeMap::new() }
    }

    /// Goes through the subscription, its groups and its resources, as far as the caller may read them.
    pub async fn of_readable(call: &Call) -> Result<Self, ArmError> {
        let groups: Carriers = |tx, scope, after| {
            Ok(tx.groups_in(scope, after, ROWS_PER_READ)?.into_iter().map(|group| (group.id, group.tags)).collect())
        };
        let resources: Carriers = |tx, scope, after| {
            let rows = tx.resources_in(scope, after, ROWS_PER_READ)?.into_iter();
            Ok(rows
                .map(|row| (row.id, if row.presence == Presence::Listed { row.summary.tags } else { Tags::new() }))
                .collect())
        };
        let (view, scope) = (call.view()?, call.path.ancestor(SUBSCRIPTION_DEPTH)?);
        let (scopes, mut census) = (readable_scopes(call, scope.key()), Self::new(view.record.subscription.id, None));
        if may_read(call, &scope) {
            census.count(&view.tags);
        }
        for carriers in [groups, resources] {
            let mut next = Some(String::new());
            while let Some(after) = next {
                let scopes = scopes.clone();
                let rows = call.gateway.store.read(move |tx| Ok(carriers(tx, &scopes, &after)?)).await?;
                next = rows.get(ROWS_PER_READ - 1).map(|(id, _)| id.key().to_owned());
                rows.iter().filter(|(id, _)| may_read(call, id)).for_each(|(_, tags)| census.count(tags));
            }
        }
        Ok(census)
    }

    pub fn count(&mut self, tags: &Tags) {
        for (name, value) in tags {
            let place = TagPlace::of_name(name);
            self.add(place.with_value(value), name, value.clone(), 1);
            self.add(place, name, String::new(), 1);
        }
    }

    pub fn add_stored(&mut self, (key, tag, count): (String, Tag, usize)) {
        self.add(TagPlace::parse(&key), &tag.name, tag.value, count);
    }

    pub fn include(&mut self, tag: Predefined) {
        let place = TagPlace::of_name(&tag.name);
        self.add(place.clone(), &tag.name, String::new(), 0);
        for value in tag.values {
            self.add(place.with_value(&value), &tag.name, value, 0);
        }
        if let Some(usage) = self.names.get_mut(&place.name) {
            usage.name = tag.name;
        }
    }

    fn add(&mut self, place: TagPlace, name: &str, value: String, count: usize) {
        let is_passed =
            |after: &TagPlace| if place.value.is_some() { place <= *after } else { place.name < after.name };
        if self.after.as_ref().is_some_and(is_passed) {
            return;
        }
        let usage = self.names.entry(place.name).or_insert_with(|| Usage { name: name.to_owned(), ..Usage::default() });
        match place.value {
            Some(key) => usage.values.entry(key).or_insert((value, 0)).1 += count,
            None => usage.total += count,
        }
    }

    /// Forgets all other names.
    pub fn keep_only(&mut self, place: &TagPlace) {
        self.names.retain(|name, _| *name == place.name);
    }

    /// Whether there is a first item, to which nothing at or after `unread` can add.
    pub fn has_item_before(&self, unread: &TagPlace) -> bool {
        self.names.first_key_value().is_some_and(|(name, usage)| {
            let is_full =
                || usage.values.keys().nth(VALUES_PER_ITEM - 1).is_some_and(|last| Some(last) < unread.value.as_ref());
            *name < unread.name || (*name == unread.name && is_full())
        })
    }

    /// Whether anything that has been counted is still to be taken.
    pub fn has_more(&self) -> bool {
        let is_begun = |name: &String| self.after.as_ref().is_some_and(|after| after.name == *name);
        self.names.iter().any(|(name, usage)| !usage.values.is_empty() || !is_begun(name))
    }

    /// Takes out the first item, and gives it with the key of its last place. With `unread`, only one that is whole.
    pub fn take_item(&mut self, unread: Option<&TagPlace>) -> Option<(String, Value)> {
        while unread.is_none_or(|unread| self.has_item_before(unread)) {
            let mut first = self.names.first_entry()?;
            let (name, usage) = (first.key().clone(), first.get_mut());
            let mut values: Vec<_> = std::iter::from_fn(|| usage.values.pop_first()).take(VALUES_PER_ITEM).collect();
            if values.is_empty() && self.after.as_ref().is_some_and(|after| after.name == name) {
                first.remove();
                continue;
            }
            let id = id_of(self.subscription, &usage.name);
            let mut item = json!({ "id": id, "tagName": usage.name, "count": total(usage.total) });
            item["values"] = values.iter().map(|(_, (value, count))| render_value(&id, value, *count)).collect();
            let last = self.after.insert(TagPlace { name, value: values.pop().map(|(key, _)| key) });
            return Some((last.key(), item));
        }
        None
    }

    pub fn show_value(&self, place: &TagPlace) -> Option<Value> {
        let usage = self.names.get(&place.name)?;
        let (value, count) = usage.values.get(place.value.as_ref()?)?;
        Some(render_value(&id_of(self.subscription, &usage.name), value, *count))
    }
}

fn id_of(subscription: Uuid, name: &str) -> String {
    format!("{}/tagNames/{name}", subscription_key(subscription))
}

fn render_value(name_id: &str, value: &str, count: usize) -> Value {
    json!({ "id": format!("{name_id}/tagValues/{value}"), "tagValue": value, "count": total(count) })
}

fn total(count: usize) -> Value {
    json!({ "type": "Total", "value": count })
}
