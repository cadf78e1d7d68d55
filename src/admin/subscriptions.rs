//! `/admin/subscriptions/{id}`: subscriptions that the file does not declare.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::arm::envelope::{Envelope, check_depth, invalid_content, without_bom};
use crate::arm::name::{fold, parse_guid};
use crate::arm::reply;
use crate::arm::subscription::{State, Subscription, Terms};
use crate::arm::{ArmError, Code};
use crate::gateway::Gateway;
use crate::jobs::empty_subscription::Emptying;
use crate::jobs::lifecycle;
use crate::store::subscriptions::{Source, SubscriptionRecord};
use crate::store::{Reach, Tx};
use crate::upstream::Reply;

/// The keys of the file, or their ARM spellings. What is left out keeps its value.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    #[serde(alias = "subscriptionId")]
    id: Option<Uuid>,
    #[serde(alias = "tenantId")]
    tenant: Option<Uuid>,
    #[serde(alias = "displayName")]
    name: Option<String>,
    state: Option<State>,
    /// Added to those that are registered already.
    #[serde(default)]
    registered: Vec<String>,
    features: Option<Vec<String>>,
    #[serde(default, alias = "locationPlacementId", deserialize_with = "clearable")]
    location_placement_id: Option<Option<String>>,
    #[serde(default, alias = "quotaId", deserialize_with = "clearable")]
    quota_id: Option<Option<String>>,
    #[serde(default, alias = "offerId", deserialize_with = "clearable")]
    offer_id: Option<Option<String>>,
    #[serde(default, alias = "maxResources", deserialize_with = "clearable")]
    max_resources: Option<Option<usize>>,
    #[serde(default, alias = "maxResourcesPerGroup", deserialize_with = "clearable")]
    max_resources_per_group: Option<Option<usize>>,
}

pub async fn get(gateway: &Gateway, id: &str) -> Result<Reply, ArmError> {
    let id = read_id(id)?;
    Ok(reply::ok(&render(gateway, &gateway.store.read(move |tx| tx.live_subscription(id)).await?)))
}

pub async fn put(gateway: &Arc<Gateway>, id: &str, body: &[u8]) -> Result<Reply, ArmError> {
    let (id, shared) = (read_id(id)?, Arc::clone(gateway));
    check_depth(body, gateway.config.limits.max_json_depth.get())?;
    Envelope::parse(body)?;
    let wanted = Wanted::read(without_bom(body))?;
    if wanted.state.is_some_and(|state| state != State::Deleted) {
        Emptying { subscription: id }.finish(&gateway.store).await?;
    }
    let put = move |tx: &mut Tx<'_>| {
        let stored = tx.subscription(id)?;
        let is_new = stored.as_ref().is_none_or(|stored| stored.source == Source::Retired);
        let record = wanted.apply(&shared, id, stored)?;
        let reply = reply::stored(is_new, &render(&shared, &record));
        lifecycle::save(tx, &shared, record).map(|()| reply)
    };
    gateway.store.write(Reach::subscription(id), put).await
}

impl Wanted {
    /// serde's own messages do not name the key.
    fn read(body: &[u8]) -> Result<Self, ArmError> {
        let members: Map<String, Value> = serde_json::from_slice(body).map_err(invalid_content)?;
        for (key, value) in members {
            Self::deserialize(json!({ &key: value }))
                .map_err(|error| invalid_content(format_args!("'{key:.64}': {error}")))?;
        }
        serde_json::from_slice(body).map_err(invalid_content)
    }

    fn apply(
        self,
        gateway: &Gateway,
        id: Uuid,
        stored: Option<SubscriptionRecord>,
    ) -> Result<SubscriptionRecord, ArmError> {
        if self.id.is_some_and(|named| named != id) {
            return Err(invalid_content("'id' is not the subscription in the path"));
        }
        let mut record = match stored {
            Some(stored) if stored.source == Source::File => {
                let message =
                    format!("The subscription '{id}' is declared in the configuration file. Change it there.");
                return Err(Code::DeclaredInConfiguration.because(message));
            }
            Some(stored) if self.tenant.is_some_and(|tenant| tenant != stored.subscription.tenant) => {
                let message =
                    format!("The subscription '{id}' belongs to the tenant '{}'.", stored.subscription.tenant);
                return Err(Code::Conflict.because(message));
            }
            Some(stored) => SubscriptionRecord { source: Source::Api, ..stored },
            None => {
                let tenant = self.tenant.ok_or_else(|| invalid_content("a new subscription needs 'tenant'"))?;
                let (name, state, terms) = (id.to_string(), State::default(), Terms::default());
                SubscriptionRecord::new(Subscription { id, tenant, name, state, terms }, Source::Api)
            }
        };
        for namespace in &self.registered {
            let unknown = || invalid_content(format_args!("no provider has the namespace '{namespace}'"));
            record.register(&gateway.providers.get(&fold(namespace)).ok_or_else(unknown)?.key);
        }
        self.features
            .iter()
            .flatten()
            .try_for_each(|feature| Terms::check_feature(feature))
            .map_err(invalid_content)?;

        if self.features.is_some() {
            record.feature_choices.clear();
        }
        let Subscription { name, state, terms, .. } = &mut record.subscription;
        set(name, self.name);
        set(state, self.state);
        set(&mut terms.features, self.features);
        set(&mut terms.location_placement_id, self.location_placement_id);
        set(&mut terms.quota_id, self.quota_id);
        set(&mut terms.offer_id, self.offer_id);
        set(&mut terms.max_resources, self.max_resources);
        set(&mut terms.max_resources_per_group, self.max_resources_per_group);
        Ok(record)
    }
}

fn set<T>(field: &mut T, value: Option<T>) {
    if let Some(value) = value {
        *field = value;
    }
}

/// Tells `null`, which clears a value, from a key that is left out.
fn clearable<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

fn read_id(text: &str) -> Result<Uuid, ArmError> {
    parse_guid(text).ok_or_else(|| {
        Code::InvalidSubscriptionId.because(format!("The subscription identifier '{text}' is not a GUID."))
    })
}

/// In the form that a PUT takes.
fn render(gateway: &Gateway, record: &SubscriptionRecord) -> Value {
    let Subscription { id, tenant, name, state, terms } = &record.subscription;
    let providers = gateway.config.registry.providers().filter(|provider| record.is_registered(&provider.key));
    let mut body = json!(terms);
    body["registered"] = providers.map(|provider| provider.namespace.as_str()).collect();
    for (key, value) in [("id", json!(id)), ("tenant", json!(tenant)), ("name", json!(name)), ("state", json!(state))] {
        body[key] = value;
    }
    body
}
