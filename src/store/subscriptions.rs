//! Subscriptions, and the providers registered for each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use http::HeaderValue;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::attachment::Attachment;
use super::change::Change;
use super::hierarchy::TenantView;
use super::keys::{stored_key, tenant_key};
use super::sql::{Parsed, StoreError, Tx, params, to_doc};
use crate::arm::clock::Timestamp;
use crate::arm::grants::Grants;
use crate::arm::header::text_value;
use crate::arm::hierarchy::Ancestors;
use crate::arm::lock::Locks;
use crate::arm::path::subscription_key;
use crate::arm::subscription::Subscription;
use crate::arm::tags::Tags;
use crate::arm::{ArmError, Code};

pub(super) const SELECT_SUBSCRIPTION: &str = "SELECT doc FROM subscriptions WHERE id = ?1";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubscriptionRecord {
    pub subscription: Subscription,
    pub source: Source,
    /// By folded namespace.
    pub registrations: BTreeMap<String, Registration>,
    /// The features that were registered or unregistered through the API. They outlast a reading of the file.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub feature_choices: BTreeMap<String, bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    File,
    Api,
    /// Once in the file and since removed. It is hidden, but keeps its data in case it returns.
    Retired,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub active: bool,
    pub since: Timestamp,
    /// What each endpoint, by its id, knows of the subscription. One that was never told is absent.
    pub told: BTreeMap<Uuid, Told>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Told {
    /// It has accepted the latest notice, which has this digest.
    Current(Uuid),
    Outdated,
    /// It must hear of a deletion, whatever the state has become since, or it would keep resources
    /// that the index has forgotten.
    OwedDeletion,
}

/// All that a request needs to know about its subscription.
#[derive(Debug)]
pub struct SubscriptionView {
    pub record: SubscriptionRecord,
    pub tenant_header: HeaderValue,
    /// The store's role assignments in it, and those that it inherits.
    pub grants: Grants,
    pub locks: Locks,
    pub tags: Tags,
    pub ancestors: Ancestors,
    /// The stored keys of those, among it and its ancestors, that have any policy. Usually there are none.
    pub policy_owners: BTreeSet<String>,
    /// The keys of the scopes that those policies are attached to.
    pub policy_scopes: BTreeSet<String>,
}

impl SubscriptionRecord {
    pub fn new(subscription: Subscription, source: Source) -> Self {
        Self { subscription, source, registrations: BTreeMap::new(), feature_choices: BTreeMap::new() }
    }

    pub fn has_feature(&self, feature: &str) -> bool {
        self.subscription.terms.features.iter().any(|own| own.eq_ignore_ascii_case(feature))
    }

    pub fn feature_choice(&self, feature: &str) -> Option<bool> {
        self.feature_choices.iter().find(|(own, _)| own.eq_ignore_ascii_case(feature)).map(|(_, is_wanted)| *is_wanted)
    }

    pub fn choose_feature(&mut self, feature: String, is_wanted: bool) {
        self.feature_choices.retain(|own, _| !own.eq_ignore_ascii_case(&feature));
        self.feature_choices.insert(feature, is_wanted);
        self.apply_feature_choices();
    }

    pub fn apply_feature_choices(&mut self) {
        let features = &mut self.subscription.terms.features;
        for (feature, is_wanted) in &self.feature_choices {
            features.retain(|own| !own.eq_ignore_ascii_case(feature));
            features.extend(is_wanted.then(|| feature.clone()));
        }
    }

    pub fn is_registered(&self, namespace_key: &str) -> bool {
        self.registrations.get(namespace_key).is_some_and(|registration| registration.active)
    }

    pub fn register(&mut self, namespace_key: &str) {
        if !self.is_registered(namespace_key) {
            let told = self.registrations.remove(namespace_key).map(|earlier| earlier.told).unwrap_or_default();
            let registration = Registration { active: true, since: Timestamp::now(), told };
            self.registrations.insert(namespace_key.to_owned(), registration);
        }
    }

    pub fn unregister(&mut self, namespace_key: &str) {
        if let Some(registration) = self.registrations.get_mut(namespace_key) {
            registration.active = false;
        }
    }

    /// Clients find the namespace by taking the last quoted text of this message.
    pub fn require_registration(&self, namespace_key: &str, namespace: &str) -> Result<(), ArmError> {
        if self.is_registered(namespace_key) {
            return Ok(());
        }
        let message = format!("The subscription is not registered to use namespace '{namespace}'.");
        Err(Code::MissingSubscriptionRegistration.because(message))
    }
}

pub fn missing() -> ArmError {
    Code::MissingSubscription.because("The path names neither a subscription nor a tenant-level provider.")
}

pub fn not_found(id: Uuid) -> ArmError {
    Code::SubscriptionNotFound.because(format!("The subscription '{id}' could not be found."))
}

impl Tx<'_> {
    /// A subscription's record, even a retired one.
    pub fn subscription(&mut self, id: Uuid) -> Result<Option<SubscriptionRecord>, StoreError> {
        self.doc(SELECT_SUBSCRIPTION, params![id])
    }

    pub fn live_subscription(&mut self, id: Uuid) -> Result<SubscriptionRecord, ArmError> {
        self.subscription(id)?.filter(|record| record.source != Source::Retired).ok_or_else(|| not_found(id))
    }

    /// Like [`Self::live_subscription`], for a write that will not change it.
    pub fn shared_subscription(&mut self, id: Uuid) -> Result<Arc<SubscriptionRecord>, ArmError> {
        static PARSED: LazyLock<Parsed<SubscriptionRecord>> = LazyLock::new(|| Parsed::new(256));
        let row = self.query(SELECT_SUBSCRIPTION, params![id])?.pop().ok_or_else(|| not_found(id))?;
        Some(row.shared_doc(0, &PARSED)?).filter(|record| record.source != Source::Retired).ok_or_else(|| not_found(id))
    }

    pub fn all_subscriptions(&mut self) -> Result<Vec<SubscriptionRecord>, StoreError> {
        self.docs("SELECT doc FROM subscriptions ORDER BY id", &[])
    }

    pub fn subscriptions_after(&mut self, id: &str, limit: usize) -> Result<Vec<SubscriptionRecord>, StoreError> {
        self.docs("SELECT doc FROM subscriptions WHERE id > ?1 ORDER BY id LIMIT ?2", params![id, limit])
    }

    pub fn put_subscription(&mut self, record: &SubscriptionRecord) -> Result<(), StoreError> {
        let stored = self.subscription(record.subscription.id)?;
        self.replace_subscription(stored.as_ref(), record)
    }

    /// Spares a query, where this transaction has already read what is stored.
    pub fn replace_subscription(
        &mut self,
        stored: Option<&SubscriptionRecord>,
        record: &SubscriptionRecord,
    ) -> Result<(), StoreError> {
        let Subscription { id, tenant, .. } = record.subscription;
        self.changes.extend(stored.map(|stored| Change::Tenant(stored.subscription.tenant)));
        self.changes.extend([Change::Subscription(id), Change::Tenant(tenant)]);
        if stored.is_some_and(|stored| !stored.subscription.terms.has_quota()) && record.subscription.terms.has_quota()
        {
            self.forget_counts(id)?;
        }
        self.execute(
            "INSERT INTO subscriptions (id, tenant_id, doc) VALUES (?1, ?2, ?3)
             ON CONFLICT (id) DO UPDATE SET tenant_id = ?2, doc = ?3",
            params![id, tenant, to_doc(record)?],
        )
    }

    /// Nothing if the tenant has no subscription.
    pub(super) fn tenant_view(&mut self, tenant: Uuid) -> Result<Option<TenantView>, StoreError> {
        let mut has_live_among = |count: usize| {
            let select = "SELECT doc FROM subscriptions WHERE tenant_id = ?1 LIMIT ?2";
            let records: Vec<SubscriptionRecord> = self.docs(select, params![tenant, count])?;
            Ok::<_, StoreError>(records.iter().any(|record| record.source != Source::Retired))
        };
        // Few are ever retired, and a tenant may have very many.
        if !(has_live_among(16)? || has_live_among(usize::MAX)?) {
            return Ok(None);
        }
        let attachments = self.attachments(&tenant_key(tenant, ""))?;
        Ok(Some(TenantView {
            grants: self.grants_and_locks(tenant, attachments, None)?.0,
            hierarchy: self.hierarchy(tenant)?,
        }))
    }

    pub(super) fn subscription_view(&mut self, id: Uuid) -> Result<Option<SubscriptionView>, StoreError> {
        let Some(record) = self.subscription(id)?.filter(|record| record.source != Source::Retired) else {
            return Ok(None);
        };
        let (tenant, key) = (record.subscription.tenant, subscription_key(id));
        let ancestors = self.ancestors(tenant, &key)?;
        let attachments = self.attachments_in_force(tenant, &key, &ancestors)?;
        let policies = || attachments.iter().filter(|own| matches!(own, Attachment::Policy(_))).map(Attachment::id);
        let policy_scopes = policies().map(|id| id.scope_key().to_owned()).collect();
        let policy_owners = policies().map(|id| stored_key(tenant, id.owner_key())).collect();
        let (grants, locks) = self.grants_and_locks(tenant, attachments, Some(&key))?;
        let (tenant_header, tags) = (text_value(&tenant.to_string()), self.subscription_tags(id)?);
        Ok(Some(SubscriptionView {
            record,
            tenant_header,
            grants,
            locks,
            tags,
            ancestors,
            policy_owners,
            policy_scopes,
        }))
    }
}
