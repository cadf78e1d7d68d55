//! What the front door checks before any provider hears of a move.

use std::collections::{BTreeMap, BTreeSet};

use http::StatusCode;

use super::batch::Batch;
use crate::arm::action::Verb;
use crate::arm::clock::Timestamp;
use crate::arm::path::{GROUP_DEPTH, SUBSCRIPTION_DEPTH, is_within};
use crate::arm::subscription::{State, Subscription};
use crate::arm::{ArmError, ArmPath, Code};
use crate::gateway::Gateway;
use crate::jobs::settle;
use crate::store::Tx;
use crate::store::groups::Group;
use crate::store::resources::{self, Presence, Resource};
use crate::store::subscriptions::SubscriptionRecord;

pub struct Request {
    pub source: ArmPath,
    pub target: ArmPath,
    /// Each is named once.
    pub resources: Vec<ArmPath>,
    /// The keys of the locks on, in and above the source group that the caller has the right to remove.
    pub removable_locks: BTreeSet<String>,
}

pub struct Plan {
    pub source: Group,
    pub target: Group,
    pub batches: Vec<Batch>,
    /// The ids that an earlier try at the same move has left watched. This one takes its doubt over.
    pub watched: Vec<ArmPath>,
}

impl Request {
    /// Checks all but the caller's rights.
    pub fn check(&self, tx: &mut Tx<'_>, gateway: &Gateway) -> Result<Plan, ArmError> {
        let from = tx.live_subscription(self.source.subscription().unwrap_or_default())?;
        from.subscription.permit(Verb::Post)?;
        let source = tx.group_of(&self.source)?;
        let to = tx.live_subscription(self.target.subscription().unwrap_or_default());
        let to =
            to.map_err(|error| if error.code == Code::SubscriptionNotFound { invalid(&error.message) } else { error })?;
        check_target_subscription(&from.subscription, Some(&to.subscription))?;
        check_terms(&from.subscription, &to.subscription)?;
        let unknown_target = || invalid(&format!("The target resource group '{}' does not exist.", self.target));
        let target = tx.group(self.target.key())?.ok_or_else(unknown_target)?;
        self.resources.iter().try_for_each(|id| self.check_id(id, gateway, &to))?;
        source.permit(Verb::Post)?;
        target.permit(Verb::Post)?;
        tx.locks_around(&self.target)?.permit(Verb::Put, &self.target)?;
        let is_removable = |key: &str| self.removable_locks.contains(key);
        tx.locks_around(&self.source)?.permit_move(&self.resources, &self.target, is_removable)?;

        let (mut batches, mut watched, mut count) = (BTreeMap::new(), Vec::new(), 0);
        for id in &self.resources {
            for row in family(tx, id, &target.id)? {
                let site = gateway.providers.site_of(&row.id, &row.location)?;
                let batch = batches.entry((&site.provider.key, site.endpoint_id));
                let batch = batch.or_insert_with(|| Batch::new(site, &row.api_version));
                let new_id = row.id.moved_to(&target.id)?;
                if let Some(doubt_until) = settle::watched_move(tx, &row, &new_id)? {
                    batch.doubt_until = batch.doubt_until.max(doubt_until);
                    batch.unclear_at = Some(Timestamp::now());
                    watched.extend([row.id.clone(), new_id]);
                } else {
                    require_settled(&row).and_then(|()| require_vacant(tx, &new_id))?;
                    count += 1;
                }
                batch.unmoved.push(row.id);
            }
        }
        if from.subscription.id != to.subscription.id {
            tx.require_room(&target.id, SUBSCRIPTION_DEPTH, count, to.subscription.terms.max_resources)?;
        }
        tx.require_room(&target.id, GROUP_DEPTH, count, to.subscription.terms.max_resources_per_group)?;
        Ok(Plan { source, target, batches: batches.into_values().collect(), watched })
    }

    pub fn is_in_source(&self, id: &ArmPath) -> bool {
        is_within(id.key(), self.source.key()) && id.depth() > GROUP_DEPTH && id.is_scope()
    }

    fn check_id(&self, id: &ArmPath, gateway: &Gateway, to: &SubscriptionRecord) -> Result<(), ArmError> {
        if !self.is_in_source(id) {
            return Err(invalid(&format!("'{id}' is not a resource in the resource group '{}'.", self.source.name())));
        }
        if id.depth() > GROUP_DEPTH + 4 {
            let message = format!("'{id}' is not a top-level resource. Children move with their parent.");
            return Err(Code::ResourceNotTopLevel.because(message));
        }
        let provider = gateway.providers.get(id.folded(GROUP_DEPTH + 1));
        let Some(provider) = provider.filter(|provider| provider.type_of(id).is_some_and(|declared| declared.movable))
        else {
            let message = format!("Resources of the type '{}' cannot be moved.", id.resource_type());
            return Err(Code::ResourceMoveNotSupported.because(message));
        };
        if !to.is_registered(&provider.key) {
            // Not MissingSubscriptionRegistration, on which clients would register the source.
            return Err(invalid(&format!("The target subscription is not registered for '{}'.", provider.namespace)));
        }
        Ok(())
    }
}

/// The checks that come before the caller's rights on the target, which have no meaning without them.
pub fn check_target_subscription(from: &Subscription, to: Option<&Subscription>) -> Result<(), ArmError> {
    match to {
        None => Err(invalid("The target subscription does not exist.")),
        Some(to) if to.tenant != from.tenant => {
            Err(Code::CrossTenantMoveNotSupported.because("The target subscription belongs to another tenant."))
        }
        Some(_) => Ok(()),
    }
}

fn check_terms(from: &Subscription, to: &Subscription) -> Result<(), ArmError> {
    if to.state != State::Registered {
        let message = format!("The target subscription is in the state '{}'.", to.state);
        return Err(Code::ReadOnlyDisabledSubscription.because(message).with_status(StatusCode::BAD_REQUEST));
    }
    if to.terms.location_placement_id != from.terms.location_placement_id {
        return Err(invalid("The target subscription has other location placement requirements than the source."));
    }
    Ok(())
}

/// A resource and its tracked children. If the resource is in the target already, an earlier move has left them behind.
fn family(tx: &mut Tx<'_>, id: &ArmPath, target: &ArmPath) -> Result<Vec<Resource>, ArmError> {
    let (root, children) = (tx.resource(id.key())?, tx.resources(id.key(), "", usize::MAX)?);
    if root.is_none() {
        let moved = tx.resource(id.moved_to(target)?.key())?.filter(|_| !children.is_empty());
        require_settled(&moved.ok_or_else(|| resources::not_found(id))?)?;
    }
    Ok(root.into_iter().chain(children).collect())
}

/// A write that is under way could not follow a move.
fn require_settled(row: &Resource) -> Result<(), ArmError> {
    let busy = || Code::ResourceMoveConflict.because(format!("An operation on '{}' is still under way.", row.id));
    (row.intents == 0 && row.presence == Presence::Listed).then_some(()).ok_or_else(busy)
}

fn require_vacant(tx: &mut Tx<'_>, id: &ArmPath) -> Result<(), ArmError> {
    match tx.resource(id.key())? {
        Some(_) => Err(Code::ResourceMoveConflict.because(format!("The resource '{id}' already exists."))),
        None => Ok(()),
    }
}

pub fn invalid(message: &str) -> ArmError {
    Code::InvalidResourceMoveRequest.because(message)
}
