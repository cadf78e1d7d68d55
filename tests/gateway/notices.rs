//! What providers are told about subscriptions, and what each state allows.

use crate::support::*;

const NEW: &str = "/subscriptions/99999999-aaaa-1111-1111-111111111111";

fn notices_of(mock: &Mock, subscription: &str) -> Vec<Value> {
    mock.notices().iter().filter(|seen| seen.path == subscription).map(|seen| seen.json()).collect()
}

async fn until_told(mock: &Mock, subscription: &str, state: &str) {
    let is_told = async || notices_of(mock, subscription).last().is_some_and(|notice| notice["state"] == state);
    eventually(&format!("the last notice says {state}"), is_told).await;
}

async fn set_state(gate: &Gate, state: &str) {
    let body = json!({ "tenant": TENANT, "state": state, "registered": ["Contoso.Widgets"] });
    assert!(gate.admin.put(format!("/admin{NEW}"), body).await.status < 300);
}

#[tokio::test]
async fn every_endpoint_of_a_registered_provider_gets_the_contracts_notice() {
    let features = ["Contoso.Widgets/turbo", "Microsoft.Resources/beta", "Fabrikam.Gadgets/secret"];
    let gate = Gate::with(|config| {
        config.set("subscriptions.0.quota_id", "Free").set("subscriptions.0.location_placement_id", "Public");
        config.set("subscriptions.0.features", json!(features))
    })
    .await;
    for mock in [&gate.west, &gate.east, &gate.global] {
        until_told(mock, SUBSCRIPTION, "Registered").await;
        let notice = notices_of(mock, SUBSCRIPTION).remove(0);
        httpdate::parse_http_date(notice["registrationDate"].as_str().unwrap()).unwrap();
        let registered = |name| json!({ "name": name, "state": "Registered" });
        let expected = json!({
            "tenantId": TENANT,
            "quotaId": "Free",
            "locationPlacementId": "Public",
            "registeredFeatures": [registered(features[0]), registered(features[1])],
        });
        assert_eq!(notice["properties"], expected);
    }
    let to_third_party = gate.gadgets.received("NOTICE").await;
    assert!(to_third_party.has("x-ms-correlation-request-id") && !to_third_party.has("x-ms-client-tenant-id"));
}

#[tokio::test]
async fn an_edited_file_is_announced_and_an_unchanged_one_is_not() {
    let mut gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.setup.config.set("subscriptions.1.state", "Warned");
    gate.restart().await;
    until_told(&gate.east, SECOND_SUBSCRIPTION, "Warned").await;
    gate.create(widget("x"), "eastus").await;
    assert_eq!(notices_of(&gate.east, SUBSCRIPTION).len(), 1);
}

#[tokio::test]
async fn a_new_endpoint_is_told_of_existing_subscriptions() {
    let (mut gate, north) = (Gate::start().await, Mock::http());
    set_state(&gate, "Registered").await;
    gate.setup.config.push("providers.0.endpoints", json!({ "location": "north", "url": north.url() }));
    gate.restart().await;
    until_told(&north, SUBSCRIPTION, "Registered").await;
    until_told(&north, NEW, "Registered").await;
}

#[tokio::test]
async fn a_notice_is_repeated_until_it_is_accepted_and_its_location_is_not_followed() {
    let gate = Gate::start().await;
    let mut answers = vec![Answer::status(204), Answer::status(202).header("location", format!("{NEW}/progress"))];
    gate.east.script(move |seen| answers.pop_if(|_| seen.path == NEW));
    gate.west.once("NOTICE /99999999-aaaa-1111-1111-111111111111", Answer::error(500, "Down"));
    set_state(&gate, "Registered").await;
    for mock in [&gate.east, &gate.west] {
        eventually("the notice is repeated", async || notices_of(mock, NEW).len() == 2).await;
    }
    gate.create(format!("{NEW}/resourceGroups/rg"), "westus").await;
    gate.create(format!("{NEW}/resourceGroups/rg{WIDGETS}/widgets/w"), "eastus").await;
    assert_eq!(notices_of(&gate.east, NEW).len(), 2);
    assert!(gate.east.matching("GET").is_empty());
}

#[tokio::test]
async fn the_latest_state_wins_over_a_notice_that_is_still_on_its_way() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    set_state(&gate, "Registered").await;
    until_told(&gate.east, NEW, "Registered").await;
    gate.east.once("NOTICE /99999999-aaaa-1111-1111-111111111111", Answer::normal().held(&hold));
    set_state(&gate, "Warned").await;
    until_told(&gate.east, NEW, "Warned").await;
    set_state(&gate, "Suspended").await;
    set_state(&gate, "Registered").await;
    hold.release();
    until_told(&gate.east, NEW, "Registered").await;
    let states: Vec<_> = notices_of(&gate.east, NEW).iter().map(|notice| notice["state"].clone()).collect();
    assert_eq!(states, ["Registered", "Warned", "Registered"]);
}

#[tokio::test]
async fn an_owed_notice_survives_kill_9() {
    let mut gate = Gate::start().await;
    gate.east.stop().await;
    set_state(&gate, "Suspended").await;
    gate.restart().await;
    gate.east.resume();
    until_told(&gate.east, NEW, "Suspended").await;
}

#[tokio::test]
async fn a_write_waits_for_its_endpoints_notice_and_for_no_other() {
    let (setup, hold) = (Setup::new(), Hold::default());
    setup.mocks.east.on("NOTICE", Answer::normal().held(&hold));
    setup.mocks.global.on("NOTICE", Answer::normal().held(&hold));
    let gate = setup.start().await;
    let tracked = gate.put(widget("east"), located("eastus")).spawn();
    let untracked = gate.put(format!("{GROUP}{WIDGETS}/settings/s"), json!({})).spawn();
    gate.create(widget("west"), "westus").await;
    assert_eq!(gate.forwarded(), 1);
    hold.release();
    for call in [tracked, untracked] {
        call.await.unwrap().unwrap().assert_status(201);
    }
    assert_eq!(notices_of(&gate.east, SUBSCRIPTION).len(), 1);
}

#[tokio::test]
async fn a_provider_that_refuses_notices_gets_no_write_unless_it_opts_out() {
    let setup = Setup::new();
    setup.mocks.gadgets.on("NOTICE", Answer::error(404, "NoSuchRoute"));
    let mut gate = setup.start().await;
    let refusal = gate.put(gadget("g"), json!({})).await.assert_error(503, "ServiceUnavailable");
    assert!(refusal.error_message().contains("notify_subscriptions = false"));
    assert_eq!(gate.forwarded(), 0);

    gate.setup.config.set("providers.1.notify_subscriptions", false);
    gate.restart().await;
    let notices = gate.gadgets.notices().len();
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    assert_eq!(gate.gadgets.notices().len(), notices);
}

#[tokio::test]
async fn each_state_allows_the_verbs_that_the_contract_gives_it() {
    let gate = Gate::start().await;
    let group = format!("{NEW}/resourceGroups/rg");
    let resource = format!("{group}{WIDGETS}/widgets/w");
    for (state, delete) in [("Unregistered", 409), ("Warned", 200), ("Suspended", 200)] {
        set_state(&gate, "Registered").await;
        gate.put(&group, located("westus")).await;
        gate.put(&resource, located("westus")).await;
        set_state(&gate, state).await;
        gate.get(&resource).await.assert_status(200);
        let action = gate.post(format!("{resource}/restart"));
        for write in [
            gate.put(&resource, located("westus")),
            gate.patch(&resource, json!({})),
            action,
            gate.patch(&group, json!({})),
        ] {
            write.await.assert_error(409, "ReadOnlyDisabledSubscription");
        }
        gate.delete(&resource).await.assert_status(delete);
    }
    gate.delete_group(&group).await.assert_status(200);
    set_state(&gate, "Deleted").await;
    gate.put(&group, located("westus")).await.assert_error(409, "ReadOnlyDisabledSubscription");
}

#[tokio::test]
async fn deleting_a_subscription_clears_its_index_and_is_announced_even_if_it_is_restored_at_once() {
    let gate = Gate::start().await;
    let group = format!("{NEW}/resourceGroups/rg");
    let resource = format!("{group}{WIDGETS}/widgets/w");
    set_state(&gate, "Registered").await;
    gate.create(&group, "westus").await;
    gate.create(&resource, "eastus").await;
    gate.create(widget("bystander"), "eastus").await;

    gate.east.stop().await;
    set_state(&gate, "Deleted").await;
    gate.get(&resource).await.assert_status(404);
    set_state(&gate, "Registered").await;
    gate.east.resume();
    gate.create(&group, "westus").await;
    gate.get(&resource).await.assert_error(404, "ResourceNotFound");
    gate.put(&resource, located("eastus")).await.assert_status(200);

    let states: Vec<_> = notices_of(&gate.east, NEW).iter().map(|notice| notice["state"].clone()).collect();
    assert_eq!(states, ["Registered", "Deleted", "Registered"]);
    assert!(gate.east.matching("DELETE").is_empty());
    gate.get(widget("bystander")).await.assert_status(200);
}

#[tokio::test]
async fn a_subscription_too_large_for_one_transaction_is_emptied_whole_even_if_it_is_restored_at_once() {
    let gate = Gate::start().await;
    let (group, client) = (format!("{NEW}/resourceGroups/rg"), gate.connected().await);
    gate.create(widget("bystander"), "eastus").await;
    let rows = || {
        ["resources", "search_terms", "tag_counts"]
            .map(|table| gate.setup.sql(&format!("SELECT COUNT(*) FROM {table}")))
    };
    let of_others = rows();
    set_state(&gate, "Registered").await;
    for is_restored in [true, false] {
        gate.create(&group, "westus").await;
        for number in 0..70 {
            let tags: serde_json::Map<_, _> =
                (0..15).map(|tag| (format!("t{tag}"), json!(number.to_string()))).collect();
            let body = json!({ "location": "eastus", "tags": tags });
            client.put(format!("{group}{WIDGETS}/widgets/{is_restored}{number}"), body).await.assert_status(201);
        }
        set_state(&gate, "Deleted").await;
        if is_restored {
            set_state(&gate, "Registered").await;
            assert_eq!(rows(), of_others);
        }
    }
    gate.drain().await;
    assert_eq!(rows(), of_others);
    gate.get(widget("bystander")).await.assert_status(200);
}

#[tokio::test]
async fn auto_register_lets_a_first_write_register_its_provider() {
    let gate =
        Gate::with(|config| config.set("subscriptions.0.registered", json!([])).set("providers.0.auto_register", true))
            .await;
    gate.put(gadget("g"), json!({})).await.assert_error(409, "MissingSubscriptionRegistration");
    assert!(notices_of(&gate.east, SUBSCRIPTION).is_empty());
    gate.create(widget("w"), "eastus").await;
    assert_eq!(notices_of(&gate.east, SUBSCRIPTION).len(), 1);
    assert!(notices_of(&gate.gadgets, SUBSCRIPTION).is_empty());
}
