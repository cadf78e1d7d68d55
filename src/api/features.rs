//! `Microsoft.Features`: the features that a subscription has, or may register. None needs approval.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{Answer, paging};
use crate::arm::action::Verb;
use crate::arm::name::fold;
use crate::arm::path::subscription_key;
use crate::arm::{ArmError, Code, reply};
use crate::gateway::call::Call;
use crate::jobs::lifecycle;
use crate::store::subscriptions::SubscriptionRecord;
use crate::store::{Reach, Tx};

/// Where the path has them.
const NAMESPACE: usize = 5;
const NAME: usize = 7;

pub async fn list(call: &Call) -> Answer {
    let (record, namespace) = (&call.view()?.record, call.path.folded(NAMESPACE));
    let is_shown = |(key, feature): &(String, String)| {
        (namespace.is_empty() || key.split('/').next() == Some(namespace))
            && (!is_registration(call) || record.has_feature(feature))
    };
    let shown = known(call, record).into_iter().filter(is_shown);
    paging::page_of(call, shown.map(|(key, feature)| (key, render(call, record, &feature))).collect()).await
}

pub async fn get(call: &Call) -> Answer {
    let record = &call.view()?.record;
    let feature = named(call)?;
    if is_registration(call) && !record.has_feature(&feature) {
        return Err(Code::FeatureNotFound.because(format!("The feature '{feature}' is not registered.")));
    }
    Ok(reply::ok(&render(call, record, &feature)))
}

pub async fn register(call: &Call) -> Answer {
    choose(call, true).await
}

pub async fn unregister(call: &Call) -> Answer {
    choose(call, false).await
}

async fn choose(call: &Call, is_wanted: bool) -> Answer {
    let (feature, record) = (named(call)?, &call.view()?.record);
    // Otherwise the subscription could keep it after the operator has taken it away.
    if !call.gateway.config.registry.features().any(|offered| fold(&offered) == fold(&feature))
        && record.feature_choice(&feature).is_none()
    {
        let refusal =
            format!("The operator has given the subscription the feature '{feature}', and alone can take it away.");
        return if is_wanted {
            Ok(reply::ok(&render(call, record, &feature)))
        } else {
            Err(Code::DeclaredInConfiguration.because(refusal))
        };
    }
    let mut chosen = record.clone();
    chosen.choose_feature(feature.clone(), is_wanted);
    let (id, gateway, reply) =
        (record.subscription.id, Arc::clone(&call.gateway), reply::ok(&render(call, &chosen, &feature)));
    let choose = move |tx: &mut Tx<'_>| {
        let mut record = tx.live_subscription(id)?;
        record.subscription.permit(Verb::Post)?;
        record.choose_feature(feature, is_wanted);
        lifecycle::save(tx, &gateway, record).map(|()| reply)
    };
    call.commit(Reach::subscription(id), choose).await
}

/// Each written `{namespace}/{name}`, by that folded.
fn known(call: &Call, record: &SubscriptionRecord) -> BTreeMap<String, String> {
    let all = record.subscription.terms.features.iter().cloned().chain(call.gateway.config.registry.features());
    all.map(|feature| (fold(&feature), feature)).collect()
}

fn named(call: &Call) -> Result<String, ArmError> {
    let feature = format!("{}/{}", call.path.segment(NAMESPACE), call.path.segment(NAME));
    let unknown = || Code::FeatureNotFound.because(format!("No provider offers the feature '{feature}'."));
    known(call, &call.view()?.record).remove(&fold(&feature)).ok_or_else(unknown)
}

/// The API has a second form, in which a registration is a resource.
fn is_registration(call: &Call) -> bool {
    matches!(call.path.folded(NAMESPACE - 1), "featureproviders" | "subscriptionfeatureregistrations")
}

fn render(call: &Call, record: &SubscriptionRecord, feature: &str) -> Value {
    let ((namespace, name), subscription) = (feature.split_once('/').unwrap_or_default(), &record.subscription);
    let state = match (record.has_feature(feature), record.feature_choice(feature)) {
        (true, _) => "Registered",
        (false, Some(_)) => "Unregistered",
        (false, None) => "NotRegistered",
    };
    let (outer, inner, properties) = match is_registration(call) {
        false => ("providers", "features", json!({ "state": state })),
        true => {
            let properties = json!({
                "state": state,
                "featureName": name,
                "providerNamespace": namespace,
                "approvalType": "AutoApproval",
                "subscriptionId": subscription.id,
                "tenantId": subscription.tenant,
            });
            ("featureProviders", "subscriptionFeatureRegistrations", properties)
        }
    };
    json!({
        "id": format!("{}/providers/Microsoft.Features/{outer}/{namespace}/{inner}/{name}", subscription_key(subscription.id)),
        "name": feature,
        "type": format!("Microsoft.Features/{outer}/{inner}"),
        "properties": properties,
    })
}
