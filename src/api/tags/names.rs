//! `tagNames`: the tags in use in a subscription, and the names and values that it predefines.

use std::collections::{BTreeMap, BTreeSet};

use http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::api::lists::{may_read, readable_scopes};
use crate::api::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::name::fold;
use crate::arm::path::{SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::reply;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::call::Call;
use crate::store::resources::Presence;
use crate::store::scopes::Scopes;
use crate::store::search::Tag;
use crate::store::tags::Predefined;
use crate::store::{Reach, StoreError, Tx};

const READ_NAMES: &str = "Microsoft.Resources/subscriptions/tagNames/read";
const MAX_NAMES: usize = 1000;
const MAX_VALUES: usize = 200;
const ROWS_PER_READ: usize = 1000;

/// A name with more values than this takes several items of the list, so that each fits a page.
const VALUES_PER_ITEM: usize = 500;

/// By folded name.
#[derive(Default)]
struct Census(BTreeMap<String, Usage>);

struct Usage {
    name: String,
    /// How many things carry each value.
    values: BTreeMap<String, usize>,
}

/// The next groups or resources beneath a scope, with their tags.
type Carriers = fn(&mut Tx<'_>, &Scopes, &str) -> Result<Vec<(ArmPath, Tags)>, StoreError>;

/// The predefined name, or value, that a path names.
#[derive(Clone)]
struct Target {
    subscription: Uuid,
    name: String,
    value: Option<String>,
}

pub async fn list(call: &Call) -> Answer {
    paging::page_of_costly(call, items(call)).await
}

async fn items(call: &Call) -> Result<Vec<(String, Value)>, ArmError> {
    let (scope, subscription) = (call.path.ancestor(SUBSCRIPTION_DEPTH)?, call.view()?.record.subscription.id);
    let mut census = Census::readable(call).await?;
    if call.rights().allow(READ_NAMES, &scope) {
        for tag in call.gateway.store.read(move |tx| Ok(tx.all_predefined(subscription)?)).await? {
            census.include(tag);
        }
    }
    let items = census.0.iter().flat_map(|(key, usage)| {
        let parts = usage.render(subscription).into_iter().enumerate();
        parts.map(move |(part, item)| (format!("{key}\t{part:06}"), item))
    });
    Ok(items.collect())
}

pub async fn put(call: &Call) -> Answer {
    let target = Target::of(call)?;
    call.gateway.config.limits.tag_rules().check_one(&target.name, target.value.as_deref().unwrap_or_default())?;
    let mut census = Census::readable(call).await?;
    let define = move |tx: &mut Tx<'_>| {
        let (is_new, tag) = target.clone().define(tx)?;
        let usage = census.include(tag);
        let body = match &target.value {
            Some(value) => usage.render_value(target.subscription, value),
            None => usage.render(target.subscription).into_iter().next().unwrap_or_default(),
        };
        Ok(reply::stored(is_new, &body))
    };
    call.commit(Reach::of(&call.path), define).await
}

pub async fn delete(call: &Call) -> Answer {
    let target = Target::of(call)?;
    // Outside the transaction, which many values would hold up. Losing the race removes no tag from anything.
    let census = Census::of(call, stored_counts(call).await?)?;
    let usage = census.0.get(&fold(&target.name));
    if usage.is_some_and(|usage| target.value.as_ref().is_none_or(|value| usage.values.contains_key(value))) {
        let value = target.value.map(|value| format!(" with the value '{value}'")).unwrap_or_default();
        return Err(Code::TagInUse.because(format!("The tag '{}'{value} is in use.", target.name)));
    }
    let answer = |existed| reply::empty(if existed { StatusCode::OK } else { StatusCode::NO_CONTENT });
    call.commit(Reach::of(&call.path), move |tx| target.remove(tx).map(answer)).await
}

async fn stored_counts(call: &Call) -> Result<Vec<(Tag, usize)>, ArmError> {
    let subscription = call.view()?.record.subscription.id;
    call.gateway.store.read(move |tx| Ok(tx.tag_counts(subscription)?)).await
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

impl Census {
    /// Of the subscription, its groups and its resources, as far as the caller may read them.
    async fn readable(call: &Call) -> Result<Self, ArmError> {
        let (rights, scope) = (call.rights(), call.path.ancestor(SUBSCRIPTION_DEPTH)?);
        if may_read(call, &scope) {
            let counts = stored_counts(call).await?;
            let types: BTreeSet<_> = counts.iter().map(|(tag, _)| &tag.resource_type).collect();
            if types.into_iter().all(|own| rights.allow(&format!("{own}/read"), &scope)) {
                return Self::of(call, counts);
            }
        }
        Self::take(call, readable_scopes(call, scope.key()), |id| may_read(call, id)).await
    }

    fn of(call: &Call, counts: Vec<(Tag, usize)>) -> Result<Self, ArmError> {
        let mut census = Self::default();
        census.count(call.view()?.tags.clone());
        for (tag, count) in counts {
            *census.usage(&tag.name).values.entry(tag.value).or_default() += count;
        }
        Ok(census)
    }

    /// Reads each group and resource in the scopes.
    async fn take(call: &Call, scopes: Scopes, counts: impl Fn(&ArmPath) -> bool) -> Result<Self, ArmError> {
        let groups: Carriers = |tx, scope, after| {
            Ok(tx.groups_in(scope, after, ROWS_PER_READ)?.into_iter().map(|group| (group.id, group.tags)).collect())
        };
        let resources: Carriers = |tx, scope, after| {
            let rows = tx.resources_in(scope, after, ROWS_PER_READ)?.into_iter();
            Ok(rows
                .map(|row| (row.id, if row.presence == Presence::Listed { row.summary.tags } else { Tags::new() }))
                .collect())
        };
        let (store, mut census) = (&call.gateway.store, Self::default());
        if counts(&call.path.ancestor(SUBSCRIPTION_DEPTH)?) {
            census.count(call.view()?.tags.clone());
        }
        for carriers in [groups, resources] {
            let mut next = Some(String::new());
            while let Some(after) = next {
                let scopes = scopes.clone();
                let rows = store.read(move |tx| Ok(carriers(tx, &scopes, &after)?)).await?;
                next = rows.get(ROWS_PER_READ - 1).map(|(id, _)| id.key().to_owned());
                rows.into_iter().filter(|(id, _)| counts(id)).for_each(|(_, tags)| census.count(tags));
            }
        }
        Ok(census)
    }

    fn count(&mut self, tags: Tags) {
        for (name, value) in tags {
            *self.usage(&name).values.entry(value).or_default() += 1;
        }
    }

    fn include(&mut self, tag: Predefined) -> &Usage {
        let usage = self.usage(&tag.name);
        usage.name = tag.name;
        for value in tag.values {
            usage.values.entry(value).or_default();
        }
        usage
    }

    fn usage(&mut self, name: &str) -> &mut Usage {
        self.0.entry(fold(name)).or_insert_with(|| Usage { name: name.to_owned(), values: BTreeMap::new() })
    }
}

impl Usage {
    /// At least one item.
    fn render(&self, subscription: Uuid) -> Vec<Value> {
        let values: Vec<_> = self.values.keys().map(|value| self.render_value(subscription, value)).collect();
        let count = total(self.values.values().sum());
        let item = |values: &[Value]| json!({ "id": self.id(subscription), "tagName": self.name, "count": count, "values": values });
        if values.is_empty() { vec![item(&[])] } else { values.chunks(VALUES_PER_ITEM).map(item).collect() }
    }

    fn render_value(&self, subscription: Uuid, value: &str) -> Value {
        let count = total(self.values.get(value).copied().unwrap_or_default());
        json!({ "id": format!("{}/tagValues/{value}", self.id(subscription)), "tagValue": value, "count": count })
    }

    fn id(&self, subscription: Uuid) -> String {
        format!("{}/tagNames/{}", subscription_key(subscription), self.name)
    }
}

fn total(count: usize) -> Value {
    json!({ "type": "Total", "value": count })
}
