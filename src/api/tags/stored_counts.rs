//! A census from the counts that the store keeps, of which no more are read than the next item needs.

use std::collections::HashSet;

use serde_json::Value;

use super::census::Census;
use crate::api::lists::may_read;
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::store::search::Tag;
use crate::store::tags::TagPlace;

/// Each read takes twice as many rows as the one before, so a page never reads much more than it shows.
const FIRST_READ: usize = 64;
const LARGEST_READ: usize = 512;

pub struct StoredCounts<'a> {
    pub census: Census,
    call: &'a Call,
    scope: ArmPath,
    /// The key of the last row that was read, while there may be more.
    read_to: Option<String>,
    end: Option<String>,
    rows_per_read: usize,
    readable_types: HashSet<String>,
    is_usable: bool,
}

impl<'a> StoredCounts<'a> {
    /// Of all that follows a place.
    pub async fn after(call: &'a Call, place: Option<TagPlace>) -> Result<Self, ArmError> {
        let mut counts = Self::new(call, place.clone(), place.as_ref().map(TagPlace::key_past_rows), None)?;
        if let Some(place) = place.filter(|_| counts.is_usable) {
            // Each item of a name repeats its count.
            let name = TagPlace { value: None, ..place };
            let rows = counts.rows(name.key(), Some(name.key_past_rows()), usize::MAX).await?;
            counts.add(rows);
        }
        Ok(counts)
    }

    /// Of one value, or of a name and its values.
    pub fn at(call: &'a Call, place: &TagPlace) -> Result<Self, ArmError> {
        let end = if place.value.is_some() { place.key_past_rows() } else { place.key_past_values() };
        let mut counts = Self::new(call, None, Some(place.key()), Some(end))?;
        counts.census.keep_only(place);
        Ok(counts)
    }

    fn new(
        call: &'a Call,
        after: Option<TagPlace>,
        start: Option<String>,
        end: Option<String>,
    ) -> Result<Self, ArmError> {
        let (view, scope) = (call.view()?, call.path.ancestor(SUBSCRIPTION_DEPTH)?);
        let mut census = Census::new(view.record.subscription.id, after);
        census.count(&view.tags);
        Ok(Self {
            census,
            call,
            is_usable: may_read(call, &scope),
            scope,
            read_to: Some(start.unwrap_or_default()),
            end,
            rows_per_read: FIRST_READ,
            readable_types: HashSet::new(),
        })
    }

    /// False once it has counted anything that the caller may not read throughout the subscription. Then no more of
    /// it may be shown.
    pub fn is_usable(&self) -> bool {
        self.is_usable
    }

    /// Gives nothing at the end, or once it is not usable.
    pub async fn next_item(&mut self) -> Result<Option<(String, Value)>, ArmError> {
        loop {
            self.read_first_item().await?;
            let unread = self.unread();
            match self.census.take_item(unread.as_ref()).filter(|_| self.is_usable) {
                None if self.is_usable && unread.is_some() => {}
                item => return Ok(item),
            }
        }
    }

    pub async fn read_first_item(&mut self) -> Result<(), ArmError> {
        while self.is_usable && self.unread().is_some_and(|unread| !self.census.has_item_before(&unread)) {
            let (after, limit) = (self.read_to.take().unwrap_or_default(), self.rows_per_read);
            let rows = self.rows(after, self.end.clone(), limit).await?;
            self.read_to = rows.get(limit - 1).map(|(key, ..)| key.clone());
            self.rows_per_read = LARGEST_READ.min(2 * limit);
            self.add(rows);
        }
        Ok(())
    }

    /// The place of the last row may have more of them.
    fn unread(&self) -> Option<TagPlace> {
        self.read_to.as_deref().map(TagPlace::parse)
    }

    async fn rows(
        &self,
        after: String,
        before: Option<String>,
        limit: usize,
    ) -> Result<Vec<(String, Tag, usize)>, ArmError> {
        let subscription = self.scope.subscription().unwrap_or_default();
        self.call.gateway.store.read(move |tx| Ok(tx.tag_counts(subscription, &after, before.as_deref(), limit)?)).await
    }

    fn add(&mut self, rows: Vec<(String, Tag, usize)>) {
        for row in rows {
            let resource_type = &row.1.resource_type;
            if !self.readable_types.contains(resource_type) {
                if !self.call.rights().allow(&format!("{resource_type}/read"), &self.scope) {
                    self.is_usable = false;
                    return;
                }
                self.readable_types.insert(resource_type.clone());
            }
            self.census.add_stored(row);
        }
    }
}
