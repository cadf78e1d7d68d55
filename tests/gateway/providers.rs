//! Listing, showing, registering and unregistering providers.

use crate::support::*;

const IN_USE: &str = "CannotUnregisterProviderWithResources";

fn widgets(rest: &str) -> String {
    format!("{SUBSCRIPTION}{WIDGETS}{rest}")
}

fn state(reply: Reply) -> Value {
    reply.assert_status(200).json()["registrationState"].clone()
}

#[tokio::test]
async fn providers_are_listed_with_the_built_in_ones_at_both_levels() {
    let gate = Gate::with(|config| config.set("subscriptions.0.registered", json!(["Contoso.Widgets"]))).await;
    let listed = async |scope: &str, member: &str| {
        let pages = gate.pages(format!("{scope}/providers?api-version={VERSION}&$top=3")).await;
        let items = pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone());
        items.map(|item| item[member].clone()).collect::<Vec<_>>()
    };
    let namespaces = [
        "Contoso.Widgets",
        "Fabrikam.Gadgets",
        "Microsoft.Authorization",
        "Microsoft.Features",
        "Microsoft.Management",
        "Microsoft.Resources",
    ];
    assert_eq!(listed(SUBSCRIPTION, "namespace").await, namespaces);
    assert_eq!(listed("", "namespace").await, namespaces);
    let states = ["Registered", "NotRegistered", "Registered", "Registered", "Registered", "Registered"];
    assert_eq!(listed(SUBSCRIPTION, "registrationState").await, states);
    assert!(listed("", "registrationState").await.iter().all(Value::is_null));
}

#[tokio::test]
async fn a_provider_shows_its_types_with_the_newest_version_first() {
    let gate = Gate::start().await;
    let shown = gate.get(widgets("?api-version=2016-02-01").to_lowercase()).await.assert_status(200).json();
    assert_eq!(shown["id"], widgets(""));
    let first = &shown["resourceTypes"][0];
    assert_eq!(first["resourceType"], "widgets");
    assert_eq!(first["apiVersions"], json!(["2024-06-01-preview", VERSION]));
    assert_eq!(first["locations"], json!(["West US", "East US", "global"]));
    assert_eq!(gate.get(WIDGETS).token(Token::of(BOB)).await.json()["resourceTypes"], shown["resourceTypes"]);

    for (namespace, name) in [("microsoft.resources", "resourceGroups"), ("Microsoft.Authorization", "locks")] {
        let types = gate.get(format!("{SUBSCRIPTION}/providers/{namespace}")).await.json()["resourceTypes"].clone();
        let types = types.as_array().unwrap();
        assert!(types.iter().any(|declared| declared["resourceType"] == name));
        let mut versions = types.iter().map(|declared| declared["apiVersions"].as_array().unwrap());
        assert!(versions.all(|versions| versions.is_sorted_by(|a, b| a.as_str() > b.as_str())));
    }
    assert_eq!(
        gate.get(format!("{SUBSCRIPTION}{GADGETS}")).await.assert_status(200).json()["resourceTypes"],
        json!([])
    );
    gate.get(format!("{SUBSCRIPTION}/providers/No.Such")).await.assert_error(404, "InvalidResourceNamespace");
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn registering_allows_writes_and_tells_every_endpoint() {
    let gate = Gate::with(|config| config.set("subscriptions.0.registered", json!([]))).await;
    gate.put(widget("w"), located("westus")).await.assert_error(409, "MissingSubscriptionRegistration");
    for (action, expected) in
        [("/register", "Registered"), ("/unregister", "Unregistered"), ("/REGISTER", "Registered")]
    {
        assert_eq!(state(gate.post(widgets(action)).await), expected);
        assert_eq!(state(gate.get(widgets("")).await), expected);
        for mock in [&gate.west, &gate.east, &gate.global] {
            let latest = || mock.notices().into_iter().rfind(|notice| notice.path == SUBSCRIPTION);
            eventually("it is told", async || latest().is_some_and(|notice| notice.json()["state"] == expected)).await;
        }
    }
    gate.create(widget("w"), "westus").await;
}

#[tokio::test]
async fn unregistering_is_refused_while_the_subscription_has_or_is_getting_a_resource() {
    let mut gate = Gate::start().await;
    let hold = Hold::default();
    gate.west.once("PUT /w", Answer::normal().held(&hold));
    let creating = gate.put(widget("w"), located("westus")).spawn();
    gate.west.received("PUT /w").await;
    gate.post(widgets("/unregister")).await.assert_error(409, IN_USE);
    hold.release();
    creating.await.unwrap().unwrap().assert_status(201);
    gate.post(widgets("/unregister")).await.assert_error(409, IN_USE);
    assert_eq!(state(gate.post(format!("{SECOND_SUBSCRIPTION}{WIDGETS}/unregister")).await), "Unregistered");
    assert_eq!(state(gate.post(format!("{SUBSCRIPTION}{GADGETS}/unregister")).await), "Unregistered");

    gate.delete(widget("w")).await.assert_status(200);
    assert_eq!(state(gate.post(widgets("/unregister")).await), "Unregistered");
    gate.restart().await;
    gate.put(widget("w"), located("westus")).await.assert_error(409, "MissingSubscriptionRegistration");
}

#[tokio::test]
async fn registration_needs_rights_an_enabled_subscription_and_a_declared_provider() {
    let gate = Gate::with(|config| {
        config.assign(ALICE, "Reader", SUBSCRIPTION).assign(ALICE, "Owner", GROUP);
        config.set("subscriptions.1.state", "Warned").set("subscriptions.0.registered", json!([]))
    })
    .await;
    for action in ["register", "unregister"] {
        gate.post(widgets(&format!("/{action}")))
            .token(Token::of(ALICE))
            .await
            .assert_error(403, "AuthorizationFailed");
        let in_warned = format!("{SECOND_SUBSCRIPTION}{WIDGETS}/{action}");
        gate.post(in_warned).await.assert_error(409, "ReadOnlyDisabledSubscription");
        let unknown = format!("{SUBSCRIPTION}/providers/No.Such/{action}");
        gate.post(unknown).await.assert_error(404, "InvalidResourceNamespace");
    }
    let built_in = format!("{SUBSCRIPTION}/providers/Microsoft.Resources");
    assert_eq!(state(gate.post(format!("{built_in}/register")).await), "Registered");
    gate.post(format!("{built_in}/unregister")).await.assert_error(409, "Conflict");
    assert_eq!(state(gate.post(widgets("/unregister")).await), "Unregistered");
}

#[tokio::test]
async fn unregistering_is_refused_while_a_move_may_bring_resources() {
    let gate = Gate::start().await;
    let target = format!("{SECOND_SUBSCRIPTION}/resourceGroups/target");
    gate.create(&target, "westus").await;
    gate.create(widget("w"), "westus").await;
    gate.west.on("POST", Answer::normal().held(&Hold::default()));
    let request = json!({ "resources": [widget("w")], "targetResourceGroup": target });
    gate.post(format!("{GROUP}/moveResources")).json(request).await.assert_status(202);
    gate.post(format!("{SECOND_SUBSCRIPTION}{WIDGETS}/unregister")).await.assert_error(409, "ResourcesBeingMoved");
}
