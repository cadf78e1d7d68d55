//! `tagNames`: the tags in use in a subscription, and the names and values that it predefines.

use std::collections::BTreeSet;

use http::StatusCode;
use serde_json::Value;
use uuid::Uuid;

use super::census::Census;
use super::stored_counts::StoredCounts;
use crate::api::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::name::fold;
use crate::arm::path::SUBSCRIPTION_DEPTH;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::gateway::call::Call;
use crate::proxy::continuation::{self, PageWriter};
use crate::store::tags::{Predefined, TagPlace};
use crate::store::{Reach, Tx};

const READ_NAMES: &str = "Microsoft.Resources/subscriptions/tagNames/read";
const MAX_NAMES: usize = 1000;
const MAX_VALUES: usize = 200;
const MAX_ITEMS: usize = 1000;

/// The predefined name, or value, that a path names.
#[derive(Clone)]
struct Target {
    subscription: Uuid,
    name: String,
    value: Option<String>,
}

/// Both ways of counting resume after the key of a place, so each page can take either.
pub async fn list(call: &Call) -> Answer {
    let mut last: Option<String> = continuation::read(call).await?;
    let mut counts = StoredCounts::after(call, last.as_deref().map(TagPlace::parse)).await?;
    if counts.is_usable() {
        include_predefined(call, &mut counts.census).await?;
    }
    let mut page = PageWriter::new(call, call.query().top()?.unwrap_or(MAX_ITEMS).min(MAX_ITEMS));
    while let Some((key, item)) = counts.next_item().await? {
        if !page.push(item.to_string().as_bytes())? {
            return page.finish(last.as_ref()).await;
        }
        last = Some(key);
        // Spares reading an item only to find that it does not fit.
        if !page.has_room(1, 0) && counts.census.has_more() {
            return page.finish(last.as_ref()).await;
        }
    }
    if counts.is_usable() {
        return page.finish(None::<&String>).await;
    }
    paging::page_of_costly(call, readable_items(call)).await
}

async fn readable_items(call: &Call) -> Result<Vec<(String, Value)>, ArmError> {
    let mut census = Census::of_readable(call).await?;
    include_predefined(call, &mut census).await?;
    Ok(std::iter::from_fn(|| census.take_item(None)).collect())
}

async fn include_predefined(call: &Call, census: &mut Census) -> Result<(), ArmError> {
    let (scope, subscription) = (call.path.ancestor(SUBSCRIPTION_DEPTH)?, call.view()?.record.subscription.id);
    if call.rights().allow(READ_NAMES, &scope) {
        for tag in call.gateway.store.read(move |tx| Ok(tx.all_predefined(subscription)?)).await? {
            census.include(tag);
        }
    }
    Ok(())
}

pub async fn put(call: &Call) -> Answer {
    let target = Target::of(call)?;
    call.gateway.config.limits.tag_rules().check_one(&target.name, target.value.as_deref().unwrap_or_default())?;
    let place = target.place();
    let mut counts = StoredCounts::at(call, &place)?;
    counts.read_first_item().await?;
    let mut census = if counts.is_usable() { counts.census } else { Census::of_readable(call).await? };
    census.keep_only(&place);
    let define = move |tx: &mut Tx<'_>| {
        let (is_new, tag) = target.define(tx)?;
        census.include(tag);
        let body = census.show_value(&place).or_else(|| census.take_item(None).map(|(_, item)| item));
        Ok(reply::stored(is_new, &body.unwrap_or_default()))
    };
    call.commit(Reach::of(&call.path), define).await
}

pub async fn delete(call: &Call) -> Answer {
    let target = Target::of(call)?;
    // Losing a race with a write removes no tag from anything.
    if target.is_in_use(call).await? {
        let value = target.value.map(|value| format!(" with the value '{value}'")).unwrap_or_default();
        return Err(Code::TagInUse.because(format!("The tag '{}'{value} is in use.", target.name)));
    }
    let answer = |existed| reply::empty(if existed { StatusCode::OK } else { StatusCode::NO_CONTENT });
    call.commit(Reach::of(&call.path), move |tx| target.remove(tx).map(answer)).await
}

impl Target {
    fn of(call: &Call) -> Result<Self, ArmError> {
        let segment = |position| Some(call.path.segment(position).to_owned()).filter(|text| !text.is_empty());
        Ok(Self {
            subscription: call.view()?.record.subscription.id,
            name: segment(SUBSCRIPTION_DEPTH + 1).unwrap_or_default(),
            value: segment(SUBSCRIPTION_DEPTH + 3),
        })
    }

    fn place(&self) -> TagPlace {
        let name = TagPlace::of_name(&self.name);
        self.value.as_ref().map(|value| name.with_value(value)).unwrap_or(name)
    }

    /// By anything, whether or not the caller may read it.
    async fn is_in_use(&self, call: &Call) -> Result<bool, ArmError> {
        let (subscription, place) = (self.subscription, self.place());
        let is_this = |(name, value): (&String, &String)| {
            fold(name) == fold(&self.name) && self.value.as_ref().is_none_or(|own| own == value)
        };
        if call.view()?.tags.iter().any(is_this) {
            return Ok(true);
        }
        let first =
            move |tx: &mut Tx<'_>| Ok(tx.tag_counts(subscription, &place.key(), Some(&place.key_past_rows()), 1)?);
        Ok(!call.gateway.store.read(first).await?.is_empty())
    }

    /// Returns whether it is new, and the tag as it now is.
    fn define(self, tx: &mut Tx<'_>) -> Result<(bool, Predefined), ArmError> {
        let Self { subscription, name, value } = self;
        tx.live_subscription(subscription)?.subscription.permit(Verb::Put)?;
        let too_many = |what: String| Err(Code::InvalidTagCount.because(format!("At most {what} can be predefined.")));
        let (is_new, tag) = match (tx.predefined(subscription, &name)?, value) {
            (Some(tag), None) => (false, tag),
            (Some(mut tag), Some(value)) => (tag.values.insert(value), tag),
            (None, None) if tx.count_predefined(subscription)? >= MAX_NAMES => {
                return too_many(format!("{MAX_NAMES} tag names"));
            }
            (None, None) => (true, Predefined { name, values: BTreeSet::new() }),
            (None, Some(_)) => {
                let message = format!("The tag name '{name}' is not predefined. Create it before its values.");
                return Err(Code::PredefinedTagNameNotFound.because(message));
            }
        };
        if tag.values.len() > MAX_VALUES {
            return too_many(format!("{MAX_VALUES} values of one tag name"));
        }
        tx.put_predefined(subscription, &tag)?;
        Ok((is_new, tag))
    }

    /// Returns whether it existed.
    fn remove(self, tx: &mut Tx<'_>) -> Result<bool, ArmError> {
        tx.live_subscription(self.subscription)?.subscription.permit(Verb::Delete)?;
        let Some(mut tag) = tx.predefined(self.subscription, &self.name)? else { return Ok(false) };
        match self.value {
            Some(value) => {
                let existed = tag.values.remove(&value);
                Ok(tx.put_predefined(self.subscription, &tag).map(|()| existed)?)
            }
            None if tag.values.is_empty() => Ok(tx.remove_predefined(self.subscription, &tag.name).map(|()| true)?),
            None => Err(Code::TagInUse
                .because(format!("The tag name '{}' still has predefined values. Delete them first.", tag.name))),
        }
    }
}
