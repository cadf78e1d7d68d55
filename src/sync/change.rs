//! The changes that a run makes to the index. Each checks, in its transaction, that no gateway has
//! been at work on the resource since the run looked.

use crate::arm::name::check_group_name;
use crate::arm::path::{GROUP_DEPTH, subscription_key};
use crate::arm::subscription::State;
use crate::arm::{ArmError, ArmPath, Location};
use crate::gateway::Gateway;
use crate::gateway::providers::Site;
use crate::jobs::lifecycle;
use crate::store::Tx;
use crate::store::groups::Group;
use crate::store::resources::{Presence, Resource, Summary};
use crate::store::subscriptions::{SubscriptionRecord, Told};

use super::report::{Finding, Outcome};

pub const IN_FLUX: &str = "it is being changed; run sync again";

/// A resource that a provider holds, and that the index lacks or describes differently.
pub struct Difference {
    pub id: ArmPath,
    pub location: Location,
    pub summary: Summary,
    /// That of its row, if it had one.
    pub generation: Option<u64>,
}

pub fn is_settled(row: &Resource) -> bool {
    row.intents == 0 && row.presence == Presence::Listed
}

impl Difference {
    pub fn resolve(self, tx: &mut Tx<'_>, gateway: &Gateway, site: &Site, version: &str) -> Result<Outcome, ArmError> {
        let row = tx.resource(self.id.key())?;
        if !is_undisturbed(tx, &self.id, row.as_ref(), self.generation)? {
            return Ok(only(Finding::Skipped, &self.id, IN_FLUX));
        }
        let Some(mut row) = row else { return self.adopt(tx, gateway, site, version) };
        row.summary = self.summary;
        tx.put_resource(&mut row)?;
        Ok(only(Finding::Refreshed, &row.id, row.location.as_str()))
    }

    fn adopt(self, tx: &mut Tx<'_>, gateway: &Gateway, site: &Site, version: &str) -> Result<Outcome, ArmError> {
        let Self { id, location, summary, .. } = self;
        let mut record = tx.live_subscription(id.subscription().unwrap_or_default())?;
        if is_being_emptied(&record, site) {
            return Ok(only(Finding::Skipped, &id, "its provider is yet to act on the deletion of the subscription"));
        }
        if summary.provisioning_state.as_ref().is_some_and(|state| state.eq_ignore_ascii_case("Deleting")) {
            return Ok(only(Finding::Skipped, &id, IN_FLUX));
        }
        let parent_depth = id.depth() - 2;
        if parent_depth > GROUP_DEPTH + 2 && !tx.resource(id.key_to(parent_depth))?.as_ref().is_some_and(is_settled) {
            return Ok(only(Finding::Skipped, &id, "its parent is being changed; run sync again"));
        }

        let (mut outcome, subscription) = (Outcome::new(), subscription_key(record.subscription.id));
        let group_id = if let Some(group) = tx.group(id.key_to(GROUP_DEPTH))? {
            group.id
        } else {
            let name = id.group().unwrap_or_default();
            if let Err(error) = check_group_name(name, gateway.config.limits.max_group_name()) {
                return Ok(only(Finding::BadId, &id, &error.message));
            }
            let id = ArmPath::from_id(&format!("{subscription}/resourceGroups/{name}"))?;
            outcome.extend(only(Finding::GroupCreated, &id, location.as_str()));
            let group = Group::new(id, location.clone());
            tx.put_group(&group)?;
            group.id
        };
        if !record.is_registered(&site.provider.key) {
            record.register(&site.provider.key);
            lifecycle::save(tx, gateway, record)?;
            outcome.push((Finding::Registered, site.provider.namespace.clone(), subscription));
        }
        let reserved = Resource::reserve(id.moved_to(&group_id)?, location, version.to_owned());
        let mut row = Resource { presence: Presence::Listed, summary, ..reserved };
        tx.put_resource(&mut row)?;
        outcome.extend(only(Finding::Adopted, &row.id, row.location.as_str()));
        Ok(outcome)
    }
}

/// Removes a row whose resource was found missing while the row had this generation.
pub fn prune(tx: &mut Tx<'_>, id: &ArmPath, generation: u64, reason: &str) -> Result<Outcome, ArmError> {
    let row = tx.resource(id.key())?;
    if !is_undisturbed(tx, id, row.as_ref(), Some(generation))? {
        return Ok(only(Finding::Skipped, id, IN_FLUX));
    }
    if tx.has_resources(id.key())? {
        return Ok(only(Finding::Missing, id, "kept, because the index still has children of it"));
    }
    tx.remove_resource(id)?;
    Ok(only(Finding::Pruned, id, reason))
}

pub fn is_undisturbed(
    tx: &mut Tx<'_>,
    id: &ArmPath,
    row: Option<&Resource>,
    generation: Option<u64>,
) -> Result<bool, ArmError> {
    Ok(row.map(|row| row.generation) == generation
        && row.is_none_or(is_settled)
        && tx.group(id.key_to(GROUP_DEPTH))?.is_none_or(|group| group.busy.is_none()))
}

/// Whether what the endpoint holds is about to go with the subscription.
fn is_being_emptied(record: &SubscriptionRecord, site: &Site) -> bool {
    let told = record.registrations.get(&site.provider.key).and_then(|it| it.told.get(&site.endpoint_id));
    record.subscription.state == State::Deleted || told == Some(&Told::OwedDeletion)
}

fn only(finding: Finding, id: &ArmPath, detail: &str) -> Outcome {
    vec![(finding, id.to_string(), detail.to_owned())]
}
