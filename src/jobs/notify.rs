//! Telling providers about subscriptions: `PUT /subscriptions/{id}?api-version=2.0`.
//!
//! Each endpoint has a job of its own, so a dead one delays no other. A job holds no notice: it sends
//! what the record says at that moment, so the latest state wins.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::ask::Ask;
use super::{NextStep, backoff, require_lease};
use crate::arm::action::Verb;
use crate::arm::name::{digest, fold};
use crate::arm::operation::retry_after;
use crate::arm::path::{RESOURCES, subscription_key};
use crate::arm::subscription::State;
use crate::arm::{ArmError, Code};
use crate::gateway::Gateway;
use crate::gateway::on_behalf::OnBehalf;
use crate::gateway::providers::Site;
use crate::store::jobs::{Job, JobState};
use crate::store::subscriptions::{Registration, Source, SubscriptionRecord, Told};
use crate::store::{Reach, Tx};
use crate::upstream::Failure;

/// How often a waiting write offers the notice before it gives up.
const ATTEMPTS_FOR_A_WRITE: usize = 3;
const ATTEMPTS_AT_UNKNOWN_ENDPOINT: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub struct Notice {
    subscription: Uuid,
    namespace_key: String,
    endpoint: Uuid,
}

impl JobState for Notice {
    const KIND: &'static str = "notify";

    fn subject(&self) -> String {
        subscription_key(self.subscription)
    }
}

/// Starts a job for every endpoint that has not accepted the record as it is now.
pub fn schedule(tx: &mut Tx<'_>, gateway: &Gateway, record: &mut SubscriptionRecord) -> Result<(), ArmError> {
    Ok(mark_owed(gateway, record).iter().try_for_each(|notice| tx.start_job(&notice.job_id(), notice))?)
}

/// Whether [`schedule`] would find nothing to do.
pub fn is_known_to_all(gateway: &Gateway, record: &SubscriptionRecord) -> bool {
    let mut marked = record.clone();
    mark_owed(gateway, &mut marked).is_empty() && marked == *record
}

/// Notes in the record which endpoints are behind, and returns the notices that they are owed.
fn mark_owed(gateway: &Gateway, record: &mut SubscriptionRecord) -> Vec<Notice> {
    let (live, mut owed) = (record.clone(), Vec::new());
    for (namespace_key, registration) in record.registrations.iter_mut().filter(|_| live.source != Source::Retired) {
        let endpoints = endpoints_of(gateway, namespace_key);
        let current = Told::Current(fingerprint(&body(&live, namespace_key, registration, false)));
        // A deletion that is owed to an address follows the provider to its new one.
        let owes_deletion =
            registration.told.iter().any(|(id, told)| *told == Told::OwedDeletion && !endpoints.contains(id));
        registration.told.retain(|id, _| endpoints.contains(id));
        for endpoint in endpoints {
            match registration.told.get(&endpoint) {
                Some(told) if *told == current => continue,
                Some(Told::Current(_)) => drop(registration.told.insert(endpoint, Told::Outdated)),
                None if owes_deletion => drop(registration.told.insert(endpoint, Told::OwedDeletion)),
                _ => {}
            }
            owed.push(Notice { subscription: live.subscription.id, namespace_key: namespace_key.clone(), endpoint });
        }
    }
    owed
}

pub fn owe_deletion(gateway: &Gateway, record: &mut SubscriptionRecord) {
    for (namespace_key, registration) in record.registrations.iter_mut().filter(|(_, registration)| registration.active)
    {
        registration.told.extend(endpoints_of(gateway, namespace_key).into_iter().map(|id| (id, Told::OwedDeletion)));
    }
}

/// Whether a write must wait for a notice. A DELETE is allowed in every state that has resources, so
/// it waits only for the very first.
pub fn is_owed(record: &SubscriptionRecord, site: &Site, verb: Verb) -> bool {
    let Some(registration) = record.registrations.get(&site.provider.key) else { return false };
    site.provider.notify_subscriptions
        && match registration.told.get(&site.endpoint_id) {
            Some(Told::Current(_)) => false,
            Some(Told::Outdated) => verb != Verb::Delete,
            Some(Told::OwedDeletion) | None => true,
        }
}

/// Delivers the notice that a write is waiting for, without waiting for the job's next turn.
pub async fn ensure_told(gateway: &Arc<Gateway>, subscription: Uuid, site: &Site, verb: Verb) -> Result<(), ArmError> {
    let notice = Notice { subscription, namespace_key: site.provider.key.clone(), endpoint: site.endpoint_id };
    let offer = async {
        let mut refusals = 0;
        while is_owed(&gateway.store.read(move |tx| tx.live_subscription(subscription)).await?, site, verb) {
            let Some(refusal) = notice.deliver(gateway, site).await? else { continue };
            refusals += 1;
            if refusals == ATTEMPTS_FOR_A_WRITE {
                return Err(not_accepted(site, &refusal));
            }
            tokio::time::sleep(backoff(refusals)).await;
        }
        Ok(())
    };
    let after = gateway.config.limits.provider_timeout;
    let timed_out = |_| Failure::TimedOut { after, sent: false }.explain(&site.label());
    tokio::time::timeout(after, Box::pin(offer)).await.map_err(timed_out)?
}

pub async fn step(gateway: &Arc<Gateway>, job: &Job) -> NextStep {
    let notice: Notice = job.state()?;
    let provider = gateway.providers.get(&notice.namespace_key).filter(|provider| provider.notify_subscriptions);
    match provider.and_then(|provider| provider.endpoint(notice.endpoint)) {
        Some(site) => notice.deliver(gateway, site).await?.map_or(Ok(Duration::ZERO), Err),
        // The configuration that has this endpoint may be just about to come into force.
        None if job.failures < ATTEMPTS_AT_UNKNOWN_ENDPOINT => {
            Err(Code::NotFound.because("The endpoint is not in the registry."))
        }
        None => gateway
            .store
            .write(job.lease.reach, move |tx| Ok(tx.remove_job(&notice.job_id())?))
            .await
            .map(|()| Duration::ZERO),
    }
}

impl Notice {
    fn job_id(&self) -> String {
        format!("notify/{}/{}/{}", self.subscription, self.namespace_key, self.endpoint)
    }

    /// Sends what the endpoint is owed, if anything. Returns the provider's refusal, if any.
    async fn deliver(&self, gateway: &Arc<Gateway>, site: &Site) -> Result<Option<ArmError>, ArmError> {
        // One at a time, or an older notice could overtake a newer.
        let turn = gateway.store.turn(&self.job_id()).await?;
        let notice = self.clone();
        let owed = gateway
            .store
            .read(move |tx| Ok(tx.subscription(notice.subscription)?.and_then(|record| notice.owed(&record))));
        let mut sent = None;
        if let Some((tenant, body)) = owed.await? {
            require_lease(!turn.has_lapsed())?;
            let ask = Ask { gateway, site, on_behalf: &OnBehalf::of_gateway(tenant) };
            let reply = ask.notify(self.subscription, &body).await?;
            if !matches!(reply.status().as_u16(), 200 | 201 | 204) {
                return Ok(Some(ask.refusal(&reply).retry_after(retry_after(reply.headers()).unwrap_or_default())));
            }
            sent = Some(body);
        }
        let notice = self.clone();
        gateway.store.write(Reach::subscription(self.subscription), move |tx| notice.record(tx, sent.as_ref())).await?;
        turn.end().await;
        Ok(None)
    }

    /// The tenant, and the body to send next.
    fn owed(&self, record: &SubscriptionRecord) -> Option<(Uuid, Value)> {
        let registration =
            record.registrations.get(&self.namespace_key).filter(|_| record.source != Source::Retired)?;
        let told = registration.told.get(&self.endpoint);
        let body = body(record, &self.namespace_key, registration, told == Some(&Told::OwedDeletion));
        (!matches!(told, Some(Told::Current(_)))).then_some((record.subscription.tenant, body))
    }

    /// Notes an accepted notice. The record may have changed while that was on its way.
    fn record(&self, tx: &mut Tx<'_>, sent: Option<&Value>) -> Result<(), ArmError> {
        let Some(mut record) = tx.subscription(self.subscription)? else { return Ok(tx.remove_job(&self.job_id())?) };
        if let Some((sent, registration)) = sent.zip(record.registrations.get(&self.namespace_key)) {
            let told =
                if registration.told.get(&self.endpoint) == Some(&Told::OwedDeletion) && sent["state"] != "Deleted" {
                    Told::OwedDeletion
                } else if *sent == body(&record, &self.namespace_key, registration, false) {
                    Told::Current(fingerprint(sent))
                } else {
                    Told::Outdated
                };
            record.registrations.entry(self.namespace_key.clone()).and_modify(|registration| {
                registration.told.insert(self.endpoint, told);
            });
            tx.put_subscription(&record)?;
        }
        match self.owed(&record) {
            Some(_) => Ok(tx.start_job(&self.job_id(), self)?),
            None => Ok(tx.remove_job(&self.job_id())?),
        }
    }
}

fn endpoints_of(gateway: &Gateway, namespace_key: &str) -> BTreeSet<Uuid> {
    let provider = gateway.providers.get(namespace_key).filter(|provider| provider.notify_subscriptions);
    provider.iter().flat_map(|provider| &provider.sites).map(|site| site.endpoint_id).collect()
}

fn body(record: &SubscriptionRecord, namespace_key: &str, registration: &Registration, is_deletion: bool) -> Value {
    let (subscription, terms) = (&record.subscription, &record.subscription.terms);
    let state = match (is_deletion, registration.active) {
        (true, _) => State::Deleted,
        (false, true) => subscription.state,
        (false, false) => State::Unregistered,
    };
    let concerns_provider = |feature: &&String| {
        feature
            .split_once('/')
            .is_some_and(|(namespace, _)| [namespace_key, RESOURCES].contains(&fold(namespace).as_str()))
    };
    let features = terms.features.iter().filter(concerns_provider);
    let features: Vec<_> = features.map(|name| json!({ "name": name, "state": "Registered" })).collect();
    let mut properties = json!({ "tenantId": subscription.tenant, "registeredFeatures": features });
    for (name, value) in [("locationPlacementId", &terms.location_placement_id), ("quotaId", &terms.quota_id)] {
        if let Some(value) = value {
            properties[name] = value.as_str().into();
        }
    }
    json!({ "state": state, "registrationDate": registration.since.http_date(), "properties": properties })
}

fn fingerprint(body: &Value) -> Uuid {
    digest(&[&body.to_string()])
}

fn not_accepted(site: &Site, refusal: &ArmError) -> ArmError {
    let message = format!(
        "The provider {} has not accepted the notice of this subscription (PUT /subscriptions/{{id}}), which must \
         come before a write. {} A provider that takes no notices needs notify_subscriptions = false.",
        site.label(),
        refusal.message
    );
    Code::ServiceUnavailable.because(message).with_details(refusal.details.clone()).retry_after(Duration::from_secs(2))
}
