//! `Microsoft.Features`.

use crate::support::*;

fn feature(name: &str) -> String {
    format!("{SUBSCRIPTION}/providers/Microsoft.Features{WIDGETS}/features/{name}")
}

async fn start() -> Gate {
    Gate::with(|config| {
        config.set("providers.0.types.0.skus", json!([{ "name": "fast", "features": ["Contoso.Widgets/turbo"] }]));
        config
            .set("providers.0.features", json!(["beta"]))
            .set("subscriptions.0.features", json!(["Contoso.Widgets/given"]));
        config.assign(ALICE, "Reader", GROUP)
    })
    .await
}

#[tokio::test]
async fn a_registered_feature_opens_its_skus_reaches_the_provider_and_outlasts_a_restart() {
    let mut gate = start().await;
    let state = |reply: Reply| reply.assert_status(200).json()["properties"]["state"].take();
    let skus = format!("{SUBSCRIPTION}{WIDGETS}/skus");
    let listed = gate.get(feature("")).token(Token::of(ALICE)).await.names();
    assert_eq!(listed, ["beta", "given", "turbo"].map(|name| format!("Contoso.Widgets/{name}")));
    assert_eq!(state(gate.get(feature("turbo")).await), "NotRegistered");
    gate.post(feature("turbo/register")).token(Token::of(ALICE)).await.assert_status(403);
    assert_eq!(state(gate.post(feature("TURBO/register")).await), "Registered");
    eventually("the provider is told", async || {
        gate.west.matching("NOTICE").iter().any(|notice| notice.text().contains("turbo"))
    })
    .await;

    gate.restart().await;
    assert_eq!(gate.get(&skus).await.names(), ["fast"]);
    assert_eq!(state(gate.post(feature("turbo/unregister")).await), "Unregistered");
    assert!(gate.get(&skus).await.names().is_empty());
    gate.post(feature("unheard/register")).await.assert_error(404, "FeatureNotFound");
    gate.post(feature("given/unregister")).await.assert_error(409, "DeclaredInConfiguration");
    assert_eq!(gate.forwarded(), 0);

    gate.post(feature("beta/register")).await.assert_status(200);
    gate.setup.config.remove("providers.0.features");
    gate.restart().await;
    gate.get(feature("beta")).await.assert_error(404, "FeatureNotFound");
}

#[tokio::test]
async fn a_registration_is_also_a_resource() {
    let gate = start().await;
    let all = format!(
        "{SUBSCRIPTION}/providers/Microsoft.Features/featureProviders/Contoso.Widgets/subscriptionFeatureRegistrations"
    );
    let beta = format!("{all}/beta");
    gate.get(&beta).await.assert_error(404, "FeatureNotFound");
    assert_eq!(gate.put(&beta, json!({})).await.assert_status(200).id(), beta);
    assert_eq!(gate.get(&all).await.names(), ["Contoso.Widgets/beta", "Contoso.Widgets/given"]);
    gate.delete(&beta).await.assert_status(200);
    assert_eq!(gate.get(feature("beta")).await.json()["properties"]["state"], "Unregistered");
}

#[tokio::test]
async fn a_file_that_has_a_provider_of_that_name_keeps_it() {
    let gate = Gate::with(|config| {
        let endpoints = config.get("providers.1.endpoints").clone();
        config.push("providers", json!({ "namespace": "Microsoft.Features", "endpoints": endpoints }))
    })
    .await;
    gate.get(feature("turbo")).await;
    gate.gadgets.received("GET /features/turbo").await;
}
