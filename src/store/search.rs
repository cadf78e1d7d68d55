//! What lets a filter, or a count of tags, cost what it shows. It is all worked out from other rows, and changes in
//! their transactions.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::attachment::Attachment;
use super::groups::Group;
use super::keys::stable_hash;
use super::resources::{Presence, Resource};
use super::sql::{Beneath, Findable, Sql, StoreError, Tx, params, to_doc};
use super::tags::TagPlace;
use crate::arm::ArmPath;
use crate::arm::name::{digest, fold};

/// Something that a filter asks for. All but a tag's value are folded. The most telling comes first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Term {
    Name(String),
    Tag(String, String),
    TagName(String),
    Type(String),
    Location(String),
}

#[derive(Serialize, Deserialize)]
pub struct Tag {
    /// Folded.
    pub resource_type: String,
    pub name: String,
    /// Empty in the count of a name.
    pub value: String,
}

impl Term {
    /// Two terms may share one, since whoever searches also checks each row.
    pub(super) fn stored(&self, subscription: Uuid, is_of_group: bool) -> String {
        let (kind, text, value) = match self {
            Self::Name(name) => ("name", name, ""),
            Self::Tag(name, value) => ("tag", name, value.as_str()),
            Self::TagName(name) => ("tagName", name, ""),
            Self::Type(name) => ("type", name, ""),
            Self::Location(name) => ("location", name, ""),
        };
        let hash = stable_hash(&[if is_of_group { "group" } else { "" }, kind, text, value]);
        format!("{}/{hash:x}", subscription.simple())
    }
}

impl Findable {
    pub fn resource(row: &Resource) -> Option<Self> {
        (row.presence == Presence::Listed)
            .then(|| Self { location: row.location.clone(), tags: row.summary.tags.clone() })
    }

    pub fn group(group: &Group) -> Self {
        Self { location: group.location.clone(), tags: group.tags.clone() }
    }

    fn terms(&self, id: &ArmPath, type_key: &str) -> BTreeSet<Term> {
        let of_tag =
            |(name, value): (&String, &String)| [Term::Tag(fold(name), value.clone()), Term::TagName(fold(name))];
        let location = Term::Location(self.location.as_str().to_owned());
        let own = [Term::Name(fold(&id.qualified_name())), Term::Type(type_key.to_owned()), location];
        self.tags.iter().flat_map(of_tag).chain(own).collect()
    }
}

impl Tx<'_> {
    pub(super) fn update_search(
        &mut self,
        id: &ArmPath,
        old: Option<&Findable>,
        new: Option<&Findable>,
    ) -> Result<(), StoreError> {
        if old == new {
            return Ok(());
        }
        let (subscription, type_key) = (id.subscription().unwrap_or_default(), fold(&id.resource_type()));
        let [old_terms, new_terms] = [old, new].map(|own| own.map(|own| own.terms(id, &type_key)).unwrap_or_default());
        for (terms, statement) in [
            (old_terms.difference(&new_terms), "DELETE FROM search_terms WHERE term = ?1 AND key = ?2"),
            (new_terms.difference(&old_terms), "INSERT INTO search_terms VALUES (?1, ?2) ON CONFLICT DO NOTHING"),
        ] {
            for term in terms {
                self.execute(statement, params![term.stored(subscription, id.section().is_none()), id.key()])?;
            }
        }
        for (own, other, step) in [(old, new, -1), (new, old, 1)] {
            let is_changed =
                |(name, value): &(&String, &String)| other.and_then(|it| it.tags.get(*name)) != Some(value);
            for (name, value) in own.iter().flat_map(|own| &own.tags).filter(is_changed) {
                let tag = Tag { resource_type: type_key.clone(), name: name.clone(), value: value.clone() };
                self.count_tag(subscription, &tag, step)?;
            }
        }
        Ok(())
    }

    /// Its name has a count of its own, so that a page need not add up values that it does not show.
    fn count_tag(&mut self, subscription: Uuid, tag: &Tag, step: i64) -> Result<(), StoreError> {
        let of_name = Tag { resource_type: tag.resource_type.clone(), name: tag.name.clone(), value: String::new() };
        let (name, variant) = (TagPlace::of_name(&tag.name), digest(&[&tag.resource_type, &tag.name]).simple());
        for (place, tag) in [(name.with_value(&tag.value), tag), (name, &of_name)] {
            let key = format!("{}/{}{variant}", subscription.simple(), place.key());
            self.execute_last(
                "INSERT INTO tag_counts VALUES (?1, ?2, ?3) ON CONFLICT (key) DO UPDATE SET total = tag_counts.total + ?2",
                params![key.as_str(), step, to_doc(tag)?],
            );
            if step < 0 {
                self.execute_last("DELETE FROM tag_counts WHERE key = ?1 AND total = 0", params![key]);
            }
        }
        Ok(())
    }

    /// Of a subscription's groups and resources, in order, each with its key. A place has a row for each type and
    /// each spelling of the name.
    pub fn tag_counts(
        &mut self,
        subscription: Uuid,
        after: &str,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<(String, Tag, usize)>, StoreError> {
        let Beneath { after: prefix, before: end } = Beneath::scope(&subscription.simple().to_string());
        let (after, before) = (format!("{prefix}{after}"), before.map_or(end, |key| format!("{prefix}{key}")));
        let select =
            "SELECT key, doc, total FROM tag_counts WHERE key > ?1 AND key < ?2 AND total > 0 ORDER BY key LIMIT ?3";
        let rows = self.query(select, params![after, before, limit])?;
        let counts = rows.iter().map(|row| {
            let key = row.text(0)?.strip_prefix(&prefix).unwrap_or_default().to_owned();
            Ok((key, row.doc(1)?, row.int(2)?.try_into().unwrap_or(0)))
        });
        counts.collect()
    }
}

pub(super) fn is_filled(sql: &mut dyn Sql) -> Result<bool, StoreError> {
    Ok(!sql.query("SELECT value FROM settings WHERE name = 'search'", &[])?.is_empty())
}

/// For a store from before these tables. SQL cannot fold text as the gateway does.
pub(super) fn fill_if_missing(sql: &mut dyn Sql) -> Result<(), StoreError> {
    if is_filled(sql)? {
        return Ok(());
    }
    ["DELETE FROM search_terms", "DELETE FROM tag_counts"].into_iter().try_for_each(|all| sql.execute(all, &[]))?;
    for_each_row(sql, "resource_groups", |tx, _, group: Group| {
        tx.update_search(&group.id, None, Some(&Findable::group(&group)))
    })?;
    for_each_row(sql, "resources", |tx, _, row: Resource| {
        tx.update_search(&row.id, None, Findable::resource(&row).as_ref())
    })?;
    for_each_row(sql, "attachments", |tx, key, attachment: Attachment| {
        tx.execute("UPDATE attachments SET principal = ?2 WHERE key = ?1", params![key, attachment.principal_key()])
    })?;
    sql.execute("INSERT INTO settings (name, value) VALUES ('search', 'filled')", &[])
}

fn for_each_row<T: serde::de::DeserializeOwned>(
    sql: &mut dyn Sql,
    table: &str,
    apply: impl Fn(&mut Tx<'_>, &str, T) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let (select, mut after) =
        (format!("SELECT key, doc FROM {table} WHERE key > ?1 ORDER BY key LIMIT 1000"), String::new());
    loop {
        let rows = sql.query(&select, params![after.as_str()])?;
        let Some(last) = rows.last() else { return Ok(()) };
        last.text(0)?.clone_into(&mut after);
        let mut tx = Tx::new(sql);
        rows.iter().try_for_each(|row| apply(&mut tx, row.text(0)?, row.doc(1)?))?;
        tx.finish(true)?.complete(sql)?;
    }
}
