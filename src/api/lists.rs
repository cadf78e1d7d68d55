//! Lists of groups and of resources, served from the store.

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};
use serde_json::Value;

use super::criteria::{Criteria, Item, MAX_TERMS, Property};
use super::{Answer, groups, paging};
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::name::keyword_enum;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH, is_within};
use crate::arm::{ArmError, ArmPath};
use crate::gateway::call::Call;
use crate::store::groups::Group;
use crate::store::resources::{Presence, Resource};
use crate::store::scopes::Scopes;
use crate::store::search::Term;
use crate::store::{self, Tx};

const OF_GROUPS: &[Property] = &[Property::Name, Property::Location, Property::TagName, Property::TagValue];
const OF_RESOURCES: &[Property] =
    &[Property::Name, Property::Type, Property::Location, Property::Group, Property::TagName, Property::TagValue];

keyword_enum! {
    pub enum Expansion {
        CreatedTime = "createdTime",
        ChangedTime = "changedTime",
        ProvisioningState = "provisioningState",
    }
}

pub async fn groups(call: &Call) -> Answer {
    let (criteria, expansions) = (Criteria::read(call.query(), OF_GROUPS)?, expansions(call)?);
    let scopes = candidates(call, call.path.key_to(SUBSCRIPTION_DEPTH), &criteria).await?;
    let fetch = move |tx: &mut Tx<'_>, after: &str, limit| tx.groups_in(&scopes, after, limit);
    let show = |group @ Group { id, location, tags, .. }: &Group| {
        let item = Item { name: id.name(), resource_type: "", location, group: id.name(), tags };
        (may_read(call, id) && criteria.admit(&item)).then(|| {
            let mut body = groups::render(group);
            let state = body["properties"]["provisioningState"].as_str().unwrap_or_default().to_owned();
            for (name, value) in expanded(&expansions, [group.created, group.changed], &state) {
                body[name] = Value::from(value);
            }
            body.to_string()
        })
    };
    paging::page(call, fetch, |group| group.id.key(), show).await
}

pub async fn resources(call: &Call) -> Answer {
    let (path, criteria, expansions) = (&call.path, Criteria::read(call.query(), OF_RESOURCES)?, expansions(call)?);
    let scope = match (path.group(), criteria.sole_group()) {
        (Some(_), _) => {
            let group = call.gateway.store.group(path.key_to(GROUP_DEPTH)).await?;
            group.ok_or_else(|| store::groups::not_found(path))?.id.key().to_owned()
        }
        (None, Some(group)) => format!("{}/resourcegroups/{group}", path.key_to(SUBSCRIPTION_DEPTH)),
        (None, None) => path.key_to(SUBSCRIPTION_DEPTH).to_owned(),
    };
    let scopes = candidates(call, &scope, &criteria).await?;
    let fetch = move |tx: &mut Tx<'_>, after: &str, limit| tx.resources_in(&scopes, after, limit);
    let show = |row @ Resource { id, location, summary, .. }: &Resource| {
        let (name, resource_type, group) = (&id.qualified_name(), &id.resource_type(), id.group()?);
        let item = Item { name, resource_type, location, group, tags: &summary.tags };
        (row.presence == Presence::Listed && may_read(call, id) && criteria.admit(&item))
            .then(|| serde_json::to_string(&Shown { row, item: &item, expansions: &expansions }).unwrap_or_default())
    };
    paging::page(call, fetch, |row| row.id.key(), show).await
}

/// The rows beneath `scope` that may be both readable and admitted.
async fn candidates(call: &Call, scope: &str, criteria: &Criteria) -> Result<Scopes, ArmError> {
    let (scopes, terms) = (readable_scopes(call, scope), criteria.search_terms());
    let Some(start) = criteria.start_of_tag_name().filter(|_| terms.is_empty()).map(str::to_owned) else {
        return Ok(scopes.with_any(terms));
    };
    let subscription = call.view()?.record.subscription.id;
    let names = call.gateway.store.read(move |tx| Ok(tx.tag_names_starting(subscription, &start, MAX_TERMS)?)).await?;
    Ok(match names {
        Some(names) if names.is_empty() => Scopes::of([]),
        Some(names) => scopes.with_any(names.into_iter().map(Term::TagName).collect()),
        None => scopes,
    })
}

/// The parts of `scope`, which lies in the call's subscription, where the caller has any role.
pub fn readable_scopes(call: &Call, scope: &str) -> Scopes {
    let held = call.rights().scopes_within(&call.path, SUBSCRIPTION_DEPTH).into_iter();
    Scopes::of(held.filter_map(|held| match is_within(scope, &held) {
        true => Some(scope.to_owned()),
        false => is_within(&held, scope).then_some(held),
    }))
}

/// Whether a GET of this subscription, group or resource is granted.
pub fn may_read(call: &Call, id: &ArmPath) -> bool {
    call.rights().may(Verb::Read, id)
}

fn expansions(call: &Call) -> Result<Vec<Expansion>, ArmError> {
    let written = call.query().single("$expand")?.unwrap_or_default();
    // As in Azure, an unknown word is ignored.
    Ok(written.split(',').filter_map(|word| Expansion::try_from(word.to_owned()).ok()).collect())
}

/// A resource as a list shows it. A page has up to a thousand, so it is written without building a `Value`.
struct Shown<'a> {
    row: &'a Resource,
    item: &'a Item<'a>,
    expansions: &'a [Expansion],
}

impl Serialize for Shown<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Self { row, item, expansions }, mut body) = (self, serializer.serialize_map(None)?);
        body.serialize_entry("id", &row.id)?;
        body.serialize_entry("name", item.name)?;
        body.serialize_entry("type", item.resource_type)?;
        body.serialize_entry("location", item.location)?;
        body.serialize_entry("tags", item.tags)?;
        row.summary.descriptive.iter().try_for_each(|(name, value)| body.serialize_entry(name, value))?;
        // The contract takes a resource without a state to be complete.
        let state = row.summary.provisioning_state.as_deref().unwrap_or("Succeeded");
        expanded(expansions, [row.created, row.changed], state)
            .try_for_each(|(name, value)| body.serialize_entry(name, &value))?;
        body.end()
    }
}

/// The members that `$expand` adds, each once however often it is named.
fn expanded(
    expansions: &[Expansion],
    [created, changed]: [Timestamp; 2],
    state: &str,
) -> impl Iterator<Item = (&'static str, String)> {
    let members = [Expansion::CreatedTime, Expansion::ChangedTime, Expansion::ProvisioningState];
    members.into_iter().filter(|member| expansions.contains(member)).map(move |member| {
        let value = match member {
            Expansion::CreatedTime => created.rfc3339(),
            Expansion::ChangedTime => changed.rfc3339(),
            Expansion::ProvisioningState => state.to_owned(),
        };
        (member.as_str(), value)
    })
}
