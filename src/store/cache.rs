//! Bounded caches in front of the store, so that reads need no database.
//!
//! A writer forgets what it changed after its commit and before its answer. Forgetting also cancels
//! a load that is under way, so an older value can never arrive late.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::{Cache, GuardResult};
use tokio::sync::Notify;
use uuid::Uuid;

use super::Store;
use super::change::{Change, regions_key};
use super::expiring::Link;
use super::groups::Group;
use super::hierarchy::TenantView;
use super::resources::Placement;
use super::sql::{StoreError, Tx};
use super::subscriptions::SubscriptionView;
use crate::arm::path::subscription_key;
use crate::arm::{ArmError, Location};
use crate::policy::Policies;

pub struct Caches {
    subscriptions: Cache<Uuid, Arc<SubscriptionView>>,
    tenants: Cache<Uuid, Arc<TenantView>>,
    /// By the stored key of a subscription or a management group.
    policies: Cache<String, Arc<Policies>>,
    groups: Cache<String, Arc<Group>>,
    placements: Cache<String, Placement>,
    regions: Cache<String, Arc<[Location]>>,
    /// The one cache that holds absence: nobody asks for a link before it has been handed out.
    links: Cache<String, Option<Arc<Link>>>,
    pub jobs_due: Notify,
}

impl Caches {
    pub fn new(resources: usize) -> Self {
        let smaller = (resources / 10).max(1000);
        Self {
            subscriptions: Cache::new(smaller),
            tenants: Cache::new(smaller),
            policies: Cache::new(smaller),
            groups: Cache::new(smaller),
            placements: Cache::new(resources),
            regions: Cache::new(smaller),
            links: Cache::new(smaller),
            jobs_due: Notify::new(),
        }
    }

    pub fn forget(&self, changes: &[Change]) {
        for change in changes {
            match change {
                Change::Subscription(id) => {
                    self.subscriptions.remove(id);
                    self.policies.remove(&subscription_key(*id));
                }
                Change::Tenant(id) => drop(self.tenants.remove(id)),
                Change::Roles => {
                    self.subscriptions.clear();
                    self.tenants.clear();
                    self.policies.clear();
                }
                Change::Group(key) => drop(self.groups.remove(key)),
                Change::Resource(key) => drop(self.placements.remove(key)),
                Change::Regions(key) => drop(self.regions.remove(key)),
                Change::Link(key) => drop(self.links.remove(key)),
                Change::Jobs => self.jobs_due.notify_one(),
                Change::Everything => {
                    self.subscriptions.clear();
                    self.tenants.clear();
                    self.policies.clear();
                    self.groups.clear();
                    self.placements.clear();
                    self.regions.clear();
                    self.links.clear();
                    self.jobs_due.notify_one();
                }
            }
        }
    }
}

impl Store {
    pub async fn subscription(&self, id: Uuid) -> Result<Option<Arc<SubscriptionView>>, ArmError> {
        self.cached(&self.caches.subscriptions, &id, |tx, id| Ok(tx.subscription_view(id)?.map(Arc::new))).await
    }

    /// Never asks the database.
    pub fn cached_subscription(&self, id: Uuid) -> Option<Arc<SubscriptionView>> {
        self.caches.subscriptions.get(&id)
    }

    /// Those that bind a subscription.
    pub async fn policies(&self, view: &SubscriptionView) -> Result<Vec<Arc<Policies>>, ArmError> {
        let (tenant, mut all) = (view.record.subscription.tenant, Vec::new());
        for owner in &view.policy_owners {
            let load = move |tx: &mut Tx<'_>, owner: String| Ok(Some(Arc::new(tx.policies(tenant, &owner)?)));
            all.extend(self.cached(&self.caches.policies, owner, load).await?);
        }
        Ok(all)
    }

    /// Nothing if the tenant has no subscription.
    pub async fn tenant(&self, id: Uuid) -> Result<Option<Arc<TenantView>>, ArmError> {
        self.cached(&self.caches.tenants, &id, |tx, id| Ok(tx.tenant_view(id)?.map(Arc::new))).await
    }

    pub async fn group(&self, key: &str) -> Result<Option<Arc<Group>>, ArmError> {
        self.cached(&self.caches.groups, key, |tx, key| Ok(tx.group(&key)?.map(Arc::new))).await
    }

    pub async fn placement(&self, key: &str) -> Result<Option<Placement>, ArmError> {
        self.cached(&self.caches.placements, key, |tx, key| Ok(tx.resource(&key)?.and_then(Placement::of))).await
    }

    /// For each key, whether the index knows it, and where lists show it if they do. All that the cache
    /// lacks is read at once.
    pub async fn listed_in(&self, keys: &[&str]) -> Result<Vec<Option<Option<Location>>>, ArmError> {
        let listed_in = |placement: Placement| placement.listed.then_some(placement.location);
        let (mut answers, mut misses) = (vec![None; keys.len()], Vec::new());
        for (place, &key) in keys.iter().enumerate() {
            match self.caches.placements.get_value_or_guard(key, Some(Duration::ZERO)) {
                GuardResult::Value(placement) => answers[place] = Some(listed_in(placement)),
                GuardResult::Guard(vacancy) => misses.push((place, Some(vacancy))),
                GuardResult::Timeout => misses.push((place, None)),
            }
        }
        if misses.is_empty() {
            return Ok(answers);
        }
        let wanted: Vec<_> = misses.iter().map(|&(place, _)| keys[place].to_owned()).collect();
        let rows = self.read(move |tx| Ok(tx.resources_by_key(&wanted)?)).await?;
        let placements: HashMap<_, _> = rows.into_iter().map(|(key, row)| (key, Placement::of(row))).collect();
        for (place, vacancy) in misses {
            let Some(placement) = placements.get(keys[place]) else { continue };
            if let Some((vacancy, placement)) = vacancy.zip(placement.clone()) {
                let _ = vacancy.insert(placement);
            }
            answers[place] = Some(placement.clone().and_then(listed_in));
        }
        Ok(answers)
    }

    /// The locations that hold a resource of this type beneath `scope`, in order.
    pub async fn regions(&self, type_key: &str, scope: &str) -> Result<Arc<[Location]>, ArmError> {
        let (key, type_key, scope) = (regions_key(type_key, scope), type_key.to_owned(), scope.to_owned());
        let load = move |tx: &mut Tx<'_>, _| Ok(Some(tx.regions(&type_key, &scope)?.into()));
        Ok(self.cached(&self.caches.regions, &key, load).await?.unwrap_or_default())
    }

    pub async fn link(&self, key: &str) -> Result<Option<Arc<Link>>, ArmError> {
        let link = self.cached(&self.caches.links, key, |tx, key| Ok(Some(tx.link(&key)?.map(Arc::new)))).await?;
        Ok(link.flatten().filter(|link| link.is_live()))
    }

    async fn cached<K, Q, V>(
        &self,
        cache: &Cache<K, V>,
        key: &Q,
        load: impl FnOnce(&mut Tx<'_>, K) -> Result<Option<V>, StoreError> + Send + 'static,
    ) -> Result<Option<V>, ArmError>
    where
        K: Borrow<Q> + Hash + Eq + Send + 'static,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        V: Clone + Send + 'static,
    {
        if let Some(value) = cache.get(key) {
            return Ok(Some(value));
        }
        // Boxed, to keep the future of a hit small.
        Box::pin(async move {
            let vacancy = match cache.get_value_or_guard_async(key).await {
                Ok(value) => return Ok(Some(value)),
                Err(vacancy) => vacancy,
            };
            let key = key.to_owned();
            let loaded = self.read(move |tx| Ok(load(tx, key)?)).await?;
            if let Some(value) = &loaded {
                let _ = vacancy.insert(value.clone());
            }
            Ok(loaded)
        })
        .await
    }
}
