//! A type's own versions and locations, and what callers are shown of types.

use crate::support::*;

const OWN: &str = "2025-02-02";

async fn start() -> Gate {
    Gate::with(|config| {
        config.set("providers.0.types.0.api_versions", json!([OWN, "2025-03-03"]));
        config
            .set("providers.0.types.0.default_api_version", OWN)
            .set("providers.0.types.0.locations", json!(["eastus"]));
        config
            .push("providers.0.types", json!({ "name": "locations/things", "kind": "proxy", "locations": ["westus"] }));
        config.push("providers.1.types", json!({ "name": "gadgets", "kind": "tracked" }))
    })
    .await
}

#[tokio::test]
async fn a_type_and_all_beneath_it_take_only_its_own_versions_and_locations() {
    let gate = start().await;
    let own = |name: &str| format!("{}?api-version={OWN}", widget(name));
    gate.put(widget("w"), located("eastus")).await.assert_error(400, "NoRegisteredProviderFound");
    gate.put(own("w"), located("westus")).await.assert_error(400, "LocationNotAvailableForResourceType");
    gate.put(own("w"), located("eastus")).await.assert_status(201);
    gate.put(own("w/eggs/e"), json!({})).await.assert_status(201);
    gate.put(widget("w/gears/g"), json!({})).await.assert_error(400, "NoRegisteredProviderFound");
    gate.put(format!("{GROUP}{WIDGETS}/settings/s?api-version={OWN}"), json!({})).await.assert_status(400);
    gate.get(format!("{SUBSCRIPTION}{WIDGETS}/locations/eastus/usages?api-version={OWN}")).await;
    gate.east.received("GET /usages").await;
    let thing = |location: &str| gate.put(format!("{SUBSCRIPTION}{WIDGETS}/locations/{location}/things/t"), json!({}));
    thing("westus").await.assert_status(201);
    thing("eastus").await.assert_error(400, "LocationNotAvailableForResourceType");

    gate.delete_group(GROUP).await;
    assert_eq!(gate.east.matching("DELETE /w")[0].query, format!("api-version={OWN}"));
}

#[tokio::test]
async fn each_type_is_shown_with_its_versions_and_locations() {
    let gate = start().await;
    let types = async |provider: &str| {
        let listed = gate.get(format!("{SUBSCRIPTION}{provider}/resourceTypes?api-version=2021-04-01")).await.json();
        assert_eq!(listed["value"], gate.get(format!("{SUBSCRIPTION}{provider}")).await.json()["resourceTypes"]);
        listed["value"].clone()
    };
    let widgets = types(WIDGETS).await;
    assert_eq!(
        (&widgets[1]["apiVersions"], &widgets[1]["locations"]),
        (&json!(["2025-03-03", OWN]), &json!(["East US"]))
    );
    assert_eq!((&widgets[0]["defaultApiVersion"], widgets[3].get("defaultApiVersion")), (&json!(OWN), None));
    assert_eq!(types(GADGETS).await[0]["apiVersions"], json!(["2024-01-01"]));
    assert_eq!(gate.get(format!("{SUBSCRIPTION}{WIDGETS}/providerPermissions")).await.json(), json!({ "value": [] }));
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn operations_come_from_the_provider_the_registry_and_the_gateways_routes() {
    let gate = start().await;
    let display = json!({ "resource": "Widget", "operation": "Restart it", "description": "Restarts." });
    let restart = json!({ "name": "Contoso.Widgets/widgets/restart/action", "display": display, "origin": "user" });
    gate.global.once("GET /operations", Answer::ok(json!({ "value": [{ "name": "Other/x/read" }, 3], "nextLink": "https://x.test/?api-version=2024-01-01&page=2" })));
    gate.global.once("GET /operations", Answer::ok(json!({ "value": [restart] })));
    gate.gadgets.on("GET /operations", Answer::status(500));
    let all = format!("{AUTHORIZATION}/providerOperations");

    let widgets = gate.get(format!("{all}/contoso.widgets")).token(Token::of(ALICE)).await.assert_status(200).json();
    assert_eq!(widgets["operations"][0]["name"], "Contoso.Widgets/register/action");
    let first = &widgets["resourceTypes"][0];
    assert_eq!(
        [&first["name"], &first["displayName"], &first["operations"][0]["displayName"]],
        ["widgets", "Widget", "Restart it"]
    );
    let listed = gate.get(&all).await.assert_status(200).text();
    for action in [
        "Fabrikam.Gadgets/gadgets/write",
        "Microsoft.Resources/subscriptions/resourceGroups/moveResources/action",
        "Microsoft.Authorization/locks/delete",
        "Microsoft.Features/providers/features/register/action",
    ] {
        assert!(listed.contains(&format!(r#""name":"{action}""#)), "{action}");
    }
    gate.get(format!("{all}/No.Such")).await.assert_error(404, "ProviderNotFound");
}
