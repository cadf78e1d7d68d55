//! Discovery: subscriptions, tenants and locations.

use crate::support::*;

fn column(reply: &Reply, member: &str) -> Vec<Value> {
    reply.json()["value"].as_array().unwrap().iter().map(|item| item[member].clone()).collect()
}

#[tokio::test]
async fn a_caller_sees_the_subscriptions_of_their_tenant_in_which_they_have_a_role() {
    let gate = Gate::with(|config| config.assign(ALICE, "Reader", &widget("w"))).await;
    let seen_by = async |token: Token| column(&gate.get("/subscriptions").token(token).await.assert_status(200), "id");
    assert_eq!(seen_by(Token::owner()).await, [SUBSCRIPTION, SECOND_SUBSCRIPTION]);
    assert_eq!(seen_by(Token::owner().tenant(FOREIGN_TENANT)).await, [FOREIGN_SUBSCRIPTION]);
    assert_eq!(seen_by(Token::of(ALICE)).await, [SUBSCRIPTION]);
    assert!(seen_by(Token::of(BOB)).await.is_empty());

    for path in ["", "/locations", "/providers", WIDGETS] {
        let get = |subscription| gate.get(format!("{subscription}{path}")).token(Token::of(ALICE));
        get(SUBSCRIPTION).await.assert_status(200);
        get(SECOND_SUBSCRIPTION).await.assert_error(403, "AuthorizationFailed");
        get(FOREIGN_SUBSCRIPTION).await.assert_error(401, "InvalidAuthenticationTokenTenant");
        get(UNKNOWN_SUBSCRIPTION).await.assert_error(404, "SubscriptionNotFound");
    }
}

#[tokio::test]
async fn subscriptions_are_paged_and_one_that_left_the_file_is_hidden() {
    let third = "/subscriptions/33333333-aaaa-1111-1111-111111111111";
    let mut gate =
        Gate::with(|config| config.push("subscriptions", json!({ "id": name_of(third), "tenant": TENANT }))).await;
    let pages = async |gate: &Gate| {
        let pages = gate.pages(format!("/subscriptions?api-version={VERSION}&$top=1")).await;
        pages.iter().map(|page| column(page, "id")).collect::<Vec<_>>()
    };
    assert_eq!(pages(&gate).await, [[SUBSCRIPTION], [SECOND_SUBSCRIPTION], [third]]);
    gate.setup.config.set("subscriptions.1.id", "44444444-aaaa-1111-1111-111111111111");
    gate.setup.config.set("subscriptions.1.tenant", FOREIGN_TENANT);
    gate.restart().await;
    assert_eq!(pages(&gate).await, [[SUBSCRIPTION], [third]]);
}

#[tokio::test]
async fn a_subscription_shows_its_terms_and_the_state_that_customers_know() {
    let mut gate = Gate::with(|config| {
        config.set("subscriptions.0.name", "Main").set("subscriptions.0.quota_id", "Free_2024");
        config.set("subscriptions.0.location_placement_id", "Public")
    })
    .await;
    let expected = json!({
        "id": SUBSCRIPTION,
        "subscriptionId": name_of(SUBSCRIPTION),
        "tenantId": TENANT,
        "displayName": "Main",
        "state": "Enabled",
        "authorizationSource": "RoleBased",
        "managedByTenants": [],
        "subscriptionPolicies": { "locationPlacementId": "Public", "quotaId": "Free_2024", "spendingLimit": "Off" },
        "tags": {},
    });
    assert_eq!(gate.get(SUBSCRIPTION.to_uppercase()).await.assert_status(200).json(), expected);
    assert_eq!(gate.get("/subscriptions").await.json()["value"][0], expected);
    gate.put(SUBSCRIPTION, json!({ "state": "Deleted" })).await.assert_error(405, "MethodNotAllowed");

    let states =
        [("Warned", "Warned"), ("Suspended", "Disabled"), ("Unregistered", "Disabled"), ("Deleted", "Deleted")];
    for (state, shown) in states {
        gate.setup.config.set("subscriptions.0.state", state);
        gate.restart().await;
        assert_eq!(gate.get(SUBSCRIPTION).await.json()["state"], shown);
    }
}

#[tokio::test]
async fn the_tenant_is_the_tokens_and_the_locations_are_the_registrys() {
    let gate = Gate::with(|config| config.set("providers.1.endpoints.0.location", "westus")).await;
    assert_eq!(column(&gate.get("/tenants").token(Token::of(BOB)).await, "tenantId"), [TENANT]);
    let locations = gate.get(format!("{SUBSCRIPTION}/locations")).await.assert_status(200);
    assert_eq!(locations.names(), ["eastus", "global", "westus"]);
    assert_eq!(column(&locations, "displayName"), ["East US", "global", "West US"]);
    assert_eq!(column(&locations, "id")[0], format!("{SUBSCRIPTION}/locations/eastus"));
}

#[tokio::test]
async fn a_large_quota_is_exact_after_deletions_and_moves() {
    let gate = Gate::with(|config| config.set("subscriptions.0.max_resources_per_group", 104)).await;
    gate.create(group("other"), "westus").await;
    let (outside, client) = (widget("moved").replace(GROUP, &group("other")), gate.connected().await);
    gate.create(&outside, "westus").await;
    for number in 0..103 {
        client.put(widget(&format!("w{number}")), located("westus")).await.assert_status(201);
    }
    let body = json!({ "targetResourceGroup": GROUP, "resources": [outside] });
    gate.follow(gate.post(group("other") + "/moveResources").json(body).await).await.assert_status(204);
    gate.put(widget("over"), located("westus")).await.assert_error(409, "ResourceQuotaExceeded");
    gate.delete(widget("w0")).await.assert_status(200);
    gate.create(widget("last"), "westus").await;
    gate.put(widget("over"), located("westus")).await.assert_error(409, "ResourceQuotaExceeded");
}

#[tokio::test]
async fn subscriptions_are_counted_and_locations_described() {
    let west = json!({ "name": "West US", "geography": "United States", "latitude": 37.5, "paired_region": "East US" });
    let gate = Gate::with(|config| config.push("locations", west)).await;
    let listed = gate.get("/subscriptions").await.json();
    assert_eq!(listed["count"], json!({ "type": "Total", "value": listed["value"].as_array().unwrap().len() }));
    let locations = gate.get(format!("{SUBSCRIPTION}/locations")).await.json()["value"].take();
    let [global, west] = [1, 2].map(|position| &locations[position]["metadata"]);
    assert_eq!(*global, json!({ "regionType": "Logical", "regionCategory": "Other" }));
    assert_eq!(
        [&west["regionCategory"], &west["geography"], &west["latitude"]],
        ["Recommended", "United States", "37.5"]
    );
    assert_eq!(west["pairedRegion"], json!([{ "name": "eastus", "id": format!("{SUBSCRIPTION}/locations/eastus") }]));
}
