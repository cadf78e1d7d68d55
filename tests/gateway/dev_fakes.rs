//! The fake providers of `armgate dev`, seen through the gateway.

use crate::support::*;

const WEST_FAKE: &str = "providers.0.endpoints.0.fake";

#[tokio::test]
async fn a_fake_keeps_what_was_put_with_its_case() {
    let dev = Dev::start().await;
    let path = in_group("Contoso.Widgets/widgets/MyW");
    let body = json!({ "location": "westus", "tags": { "a": "1" }, "properties": { "colour": "red" } });
    dev.put(&path, body).await.assert_status(201);
    dev.patch(&path, json!({ "tags": { "b": "2" } })).await.assert_status(200);
    let read = dev.get(path.to_lowercase()).await.assert_status(200).json();
    assert_eq!([&read["id"], &read["name"], &read["type"]], [path.as_str(), "MyW", "Contoso.Widgets/widgets"]);
    assert_eq!(read["tags"], json!({ "b": "2" }));
    assert_eq!([&read["properties"]["colour"], &read["properties"]["provisioningState"]], ["red", "Succeeded"]);
    dev.delete(&path).await.assert_status(200);
    dev.delete(&path).await.assert_status(204);
}

#[tokio::test]
async fn children_live_in_their_parents_region_and_go_with_it() {
    let dev = Dev::start().await;
    let (parent, gear) = (in_group("Contoso.Widgets/widgets/w"), in_group("Contoso.Widgets/widgets/w/gears/g"));
    dev.create(&parent, "West Europe").await;
    assert_eq!(dev.put(&gear, json!({})).await.assert_status(201).header("x-fake-location"), "westeurope");
    assert_eq!(dev.get(format!("{parent}/gears")).await.names().len(), 1);
    dev.delete(&parent).await.assert_status(200);
    dev.create(&parent, "West Europe").await;
    dev.get(&gear).await.assert_status(404);
}

#[tokio::test]
async fn a_fake_follows_the_etag_tables() {
    let dev = Dev::start().await;
    dev.create(in_group("Contoso.Widgets/widgets/w"), "westus").await;
    // A proxy-only child, so that the fake and not the index answers for an absent one.
    let gear = in_group("Contoso.Widgets/widgets/w/gears/g");
    let call = |method, header, value: &str| dev.call(method, &gear).header(header, value).json(json!({}));
    for (method, status) in [("PUT", 412), ("PATCH", 404), ("DELETE", 204)] {
        call(method, "if-match", "*").await.assert_status(status);
        call(method, "if-match", "\"xyz\"").await.assert_status(status);
    }
    let first = call("PUT", "if-none-match", "*").await.assert_status(201);
    call("PUT", "if-none-match", "*").await.assert_status(412);
    let change = dev.put(&gear, json!({ "properties": { "teeth": 9 } }));
    change.header("if-match", first.header("etag")).await.assert_status(200);
    for method in ["PUT", "PATCH", "DELETE"] {
        call(method, "if-match", first.header("etag")).await.assert_status(412);
    }
    call("PUT", "if-match", "*").await.assert_status(200);
    let latest = call("PATCH", "if-match", "*").await.assert_status(200);
    call("DELETE", "if-match", latest.header("etag")).await.assert_status(200);
}

#[tokio::test]
async fn a_fake_pages_its_lists_with_links_on_the_public_origin() {
    let dev = Dev::with(|config| config.set(WEST_FAKE, json!({ "page_size": 2 }))).await;
    let parent = in_group("Contoso.Widgets/widgets/w");
    dev.create(&parent, "westus").await;
    for n in 0..5 {
        dev.put(format!("{parent}/gears/g{n}"), json!({})).await.assert_status(201);
    }
    let pages = dev.pages(format!("{parent}/gears")).await;
    assert_eq!(pages.iter().map(|page| page.names().len()).collect::<Vec<_>>(), [2, 2, 1]);
}

#[tokio::test]
async fn a_fake_answers_actions_operations_skus_and_name_checks() {
    let dev = Dev::start().await;
    let path = in_group("Contoso.Widgets/widgets/taken");
    dev.create(&path, "eastus").await;
    dev.post(format!("{path}/restart")).await.assert_status(200);
    assert!(dev.get(format!("{path}/skus")).await.assert_status(200).json()["value"][0]["sku"]["name"].is_string());
    let operations = dev.get(format!("{WIDGETS}/operations")).await.assert_status(200).names();
    for action in ["widgets/read", "widgets/gears/write", "widgets/restart/action", "register/action"] {
        assert!(operations.contains(&format!("Contoso.Widgets/{action}")), "{action} in {operations:?}");
    }
    // Each region has data of its own.
    for (location, name, available) in [("eastus", "TAKEN", false), ("eastus", "free", true), ("westus", "taken", true)]
    {
        let check = dev.post(format!("{DEV_SUBSCRIPTION}{WIDGETS}/locations/{location}/checkNameAvailability"));
        let reply = check.json(json!({ "name": name, "type": "Contoso.Widgets/widgets" })).await.assert_status(200);
        assert_eq!(reply.json()["nameAvailable"], available, "{name} in {location}");
    }
}

#[tokio::test]
async fn a_slow_widget_is_created_with_a_running_state_that_ends() {
    let dev = Dev::with(|config| config.set("providers.0.types.2.fake.duration", "300ms")).await;
    let path = in_group("Contoso.Widgets/slowWidgets/s");
    let state = |reply: &Reply| reply.json()["properties"]["provisioningState"].as_str().unwrap().to_owned();
    let created = dev.create(&path, "eastus").await;
    assert!(created.has("azure-asyncoperation") && state(&created) != "Succeeded", "{created:?}");
    eventually("it is provisioned", async || state(&dev.get(&path).await.assert_status(200)) == "Succeeded").await;
}

#[tokio::test]
async fn a_slow_gadget_is_accepted_first_and_exists_later() {
    let dev = Dev::with(|config| config.set("providers.1.types.1.fake.duration", "300ms")).await;
    let path = in_group("Fabrikam.Gadgets/slowGadgets/s");
    let accepted = dev.put(&path, located("eastus")).await.assert_status(202);
    assert!(accepted.header("location").starts_with(&dev.origin()) && accepted.has("retry-after"), "{accepted:?}");
    eventually("it exists", async || dev.get(&path).await.status == 200).await;
}

#[tokio::test]
async fn knobs_give_a_delay_an_oversized_reply_a_redirect_or_an_error() {
    let storage = Mock::http();
    let knobs = [
        ("westus", json!({ "only": "broken", "delay": "10m" }), 504),
        ("eastus", json!({ "only": "broken", "reply_size": "5MiB" }), 500),
        ("westeurope", json!({ "only": "broken", "redirect": storage.url() + "/blob" }), 307),
        ("global", json!({ "only": "broken", "error": 503 }), 503),
    ];
    let dev = Dev::with(|config| {
        for (endpoint, (_, knob, _)) in knobs.iter().enumerate() {
            config.set(&format!("providers.0.endpoints.{endpoint}.fake"), knob.clone());
        }
        config.set("limits.provider_timeout", "2s")
    })
    .await;
    for (location, _, status) in knobs {
        let path = in_group(&format!("Contoso.Widgets/widgets/{location}"));
        dev.create(&path, location).await;
        dev.get(format!("{path}/gears/broken")).await.assert_status(status);
    }
}

fn in_group(resource: &str) -> String {
    format!("{DEV_GROUP}/providers/{resource}")
}
