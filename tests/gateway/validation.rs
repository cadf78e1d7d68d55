//! What is checked before a provider is called: method, api-version, names, tags and location.

use crate::support::*;

#[tokio::test]
async fn the_api_version_must_be_present_well_formed_and_offered() {
    let gate = Gate::start().await;
    let settings = format!("{GROUP}{WIDGETS}/settings");
    for path in [&settings, &gadget("g"), GROUP] {
        gate.get(path).without_query().await.assert_error(400, "MissingApiVersionParameter");
        for version in ["latest", "2024-1-1", "2024-13-01", "2024-01-01-nightly", "2024-01-01&api-version=2020-01-01"] {
            gate.get(format!("{path}?api-version={version}")).await.assert_error(400, "InvalidApiVersionParameter");
        }
    }
    let reply = gate.get(format!("{settings}?api-version=2020-01-01")).await;
    assert!(reply.assert_error(400, "NoRegisteredProviderFound").error_message().contains(VERSION));
    assert_eq!(gate.forwarded(), 0);
    gate.get(format!("{settings}?API-Version=2024-06-01-Preview")).await.assert_status(200);
}

#[tokio::test]
async fn methods_outside_the_contract_are_refused() {
    let gate = Gate::start().await;
    for method in ["TRACE", "PURGE"] {
        gate.call(method, gadget("g")).await.assert_error(405, "MethodNotAllowed");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_resource_name_is_limited_in_length_and_characters() {
    let gate = Gate::start().await;
    for name in ["a%3Cb", "a%3Eb", "a%25", "a&b", "a:b", "a%3Fb", &"n".repeat(261)] {
        gate.put(widget(name), located("westus")).await.assert_error(400, "InvalidResourceName");
    }
    assert_eq!(gate.forwarded(), 0);
    gate.create(widget(&"n".repeat(260)), "westus").await;
    gate.create(widget(&"%C3%A9".repeat(260)), "westus").await;
}

#[tokio::test]
async fn a_new_tracked_resource_needs_a_location_that_its_provider_offers() {
    let gate = Gate::start().await;
    for body in [json!({}), json!({ "location": null }), located(" "), json!({ "properties": located("westus") })] {
        gate.put(widget("w"), body).await.assert_error(400, "LocationRequired");
    }
    gate.put(widget("w"), located("west/us")).await.assert_error(400, "InvalidResourceLocation");
    let reply =
        gate.put(widget("w"), located("Atlantis")).await.assert_error(400, "LocationNotAvailableForResourceType");
    assert!(reply.error_message().to_lowercase().replace(' ', "").contains("eastus"), "{reply:?}");
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_body_that_is_malformed_or_names_two_locations_is_refused() {
    let gate = Gate::start().await;
    let bodies = [
        "{",
        "[]",
        r#"{"location": 7}"#,
        r#"{"location": "westus"} trailing"#,
        r#"{"location": "westus", "Location": "eastus"}"#,
        r#"{"location": "westus", "tags": ["a"]}"#,
        r#"{"location": "westus", "tags": {"a": "1", "A": "2"}}"#,
    ];
    for body in bodies {
        gate.call("PUT", widget("w")).body(body).await.assert_error(400, "InvalidRequestContent");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn tags_are_checked_on_groups_and_resources_by_put_and_patch() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    let faults = [
        (json!({ "a<b": "" }), "InvalidTagNameCharacters"),
        (json!({ "a\nb": "" }), "InvalidTagNameCharacters"),
        (json!({ "n".repeat(513): "" }), "InvalidTagNameLength"),
        (json!({ "a": "v".repeat(257) }), "InvalidTagValueLength"),
    ];
    for (method, path) in [("PUT", GROUP), ("PATCH", GROUP), ("PUT", &widget("w")), ("PATCH", &widget("w"))] {
        for (tags, code) in &faults {
            gate.call(method, path).json(tagged(tags.clone())).await.assert_error(400, code);
        }
        gate.call(method, path).json(tagged(json!({ "n".repeat(512): "v".repeat(256) }))).await.assert_status(200);
    }
    assert_eq!(gate.forwarded(), 3);
}

#[tokio::test]
async fn each_profile_has_its_own_tag_count_and_group_name_length() {
    for (profile, max_tags, max_name) in [("v2.0", 15, 80), ("azure", 50, 90)] {
        let gate = Gate::with(|config| config.set("limits.profile", profile)).await;
        let with_tags = |count: usize| tagged((0..count).map(|n| (format!("tag{n}"), "value")).collect());
        gate.put(widget("w"), with_tags(max_tags + 1)).await.assert_error(400, "InvalidTagCount");
        gate.put(widget("w"), with_tags(max_tags)).await.assert_status(201);
        gate.put(group(&"g".repeat(max_name + 1)), located("westus")).await.assert_error(400, "InvalidResourceGroup");
        gate.create(group(&"g".repeat(max_name)), "westus").await;
    }
}

fn tagged(tags: Value) -> Value {
    json!({ "location": "westus", "tags": tags })
}
