//! One reading of the path: case, escapes and slashes, and what is refused.

use crate::support::*;

#[tokio::test]
async fn a_path_in_capitals_has_the_same_provider_access_and_bucket() {
    let gate = Gate::with(|config| {
        config.assign(ALICE, "Reader", &widget("w")).set("throttle.reads", json!({ "burst": 2, "per_second": 0.001 }))
    })
    .await;
    gate.create(widget("w"), "eastus").await;
    let (alice, capitals) = (gate.with_token(Token::of(ALICE)), widget("w").to_uppercase());
    alice.get(&capitals).await.assert_status(200);
    assert_eq!(gate.east.last().path, capitals);
    alice.delete(&capitals).await.assert_status(403);
    gate.get(&capitals).token(Token::of(BOB)).await.assert_status(403);
    alice.get(widget("w")).await.assert_status(200);
    alice.get(&capitals).await.assert_status(429);
}

#[tokio::test]
async fn the_provider_gets_the_spelling_that_was_typed() {
    let gate = Gate::start().await;
    let typed = format!("{}{WIDGETS}/widgets/MyW", group("MyRg"));
    gate.create(group("MyRg"), "westus").await;
    gate.create(&typed, "eastus").await;
    assert_eq!(gate.east.last().path, typed);
    assert_eq!(gate.get(typed.to_lowercase()).await.assert_status(200).json()["name"], "MyW");
    assert_eq!(gate.east.last().path, typed.to_lowercase());
}

#[tokio::test]
async fn escapes_and_unicode_case_name_the_same_resource_and_are_kept() {
    let gate = Gate::start().await;
    gate.create(widget("%C3%84pfel%20(1)"), "eastus").await;
    for name in ["%c3%a4PFEL%20%281%29", "%C3%A4%70fel%20(1)"] {
        gate.get(widget(name)).await.assert_status(200);
        assert_eq!(gate.east.last().path, widget(name));
    }
}

#[tokio::test]
async fn repeated_and_trailing_slashes_are_dropped() {
    let gate = Gate::start().await;
    gate.create(format!("/{}", widget("w")), "eastus").await;
    assert_eq!(gate.east.last().path, widget("w"));
    for client in [gate.client.clone(), gate.h2()] {
        client.get(widget("w/").replace('/', "//")).await.assert_status(200);
        assert_eq!(gate.east.last().path, widget("w"));
    }
}

#[tokio::test]
async fn a_doubled_slash_or_an_encoded_scope_reads_as_the_plain_path() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", GROUP)).await;
    let assignment = format!("/providers/Microsoft.Authorization/roleAssignments/{BOB}");
    let refusal = async |scope: String| {
        let reply = gate.put(scope + &assignment, json!({})).token(Token::of(ALICE)).await;
        reply.assert_error(403, "AuthorizationFailed").error_message()
    };
    let plain = refusal(GROUP.to_owned()).await;
    assert_eq!(refusal(format!("/{GROUP}")).await, plain);
    assert_eq!(refusal(format!("/{}", GROUP.replace('/', "%2F"))).await, plain);
}

#[tokio::test]
async fn a_path_that_could_be_read_two_ways_is_refused() {
    let gate = Gate::start().await;
    let dots = ["g/../h", "./g", "g/%2e%2E/h", "g/.%2e/h", "g/..;x/h", "g/%252e%252e/h"];
    let others = ["a%2Fb", "a%2fb", "a%252Fb", "a%5Cb", "a\\b", "a%00b", "a%0D%0Ab", "a%7Fb", "a%zz", "a%", "a%C0%AF"];
    for client in [gate.connected().await, gate.h2().connected().await] {
        for name in dots.into_iter().chain(others) {
            client.get(gadget(name)).await.assert_error(400, "InvalidRequestUri");
        }
        let encoded_scope = format!("/{}/g", format!("{GROUP}{GADGETS}/gadgets").replace('/', "%2F"));
        client.get(encoded_scope).await.assert_error(400, "InvalidRequestUri");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_wildcard_in_the_path_is_a_complaint_about_the_path() {
    let gate = Gate::start().await;
    let reply = gate.get(format!("{SUBSCRIPTION}/*/providers/Microsoft.Authorization/roleDefinitions")).await;
    assert!((400..500).contains(&reply.status), "{reply:?}");
    assert!(!reply.text().to_lowercase().contains("version"), "{reply:?}");
}

#[tokio::test]
async fn a_subscription_id_must_be_a_guid() {
    let gate = Gate::start().await;
    for id in ["mine".to_owned(), name_of(SUBSCRIPTION).replace('-', "")] {
        gate.get(format!("/subscriptions/{id}/resourceGroups/rg")).await.assert_error(400, "InvalidSubscriptionId");
    }
}

#[tokio::test]
async fn the_query_reaches_the_provider_byte_for_byte() {
    let gate = Gate::start().await;
    let query = format!("$filter=a%20eq%20'b'&x=%2f+%2F&&flag&%24top=1&api-version={VERSION}&x=../%zz");
    for client in [gate.client.clone(), gate.h2()] {
        client.get(format!("{}?{query}", gadget("g"))).await;
        assert_eq!(gate.gadgets.last().query, query);
    }
    assert_eq!(gate.forwarded(), 2);
}

#[tokio::test]
async fn an_absolute_target_does_not_choose_where_the_call_goes() {
    let (gate, bystander) = (Gate::start().await, Mock::http());
    let target = format!("{}{}?api-version={VERSION}", bystander.url(), gadget("g"));
    let reply = gate.raw(gate.raw_head("GET", &target) + "\r\n").await;
    assert!(reply.starts_with("HTTP/1.1 4") && bystander.requests().is_empty(), "{reply}");
    assert!(gate.gadgets.requests().iter().all(|seen| seen.header("referer").starts_with(&gate.origin())));
}

#[tokio::test]
async fn a_semicolon_reaches_the_provider_as_part_of_the_name() {
    let gate = Gate::start().await;
    gate.get(gadget("g;x")).await.assert_status(404);
    assert_eq!(gate.gadgets.last().path, gadget("g%3Bx"));
}

#[tokio::test]
async fn an_encoded_scope_is_authorised_and_sent_on_decoded() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", &widget("mine"))).await;
    for (name, status) in [("mine", 201), ("other", 403)] {
        gate.create(widget(name), "westus").await;
        let label = format!("/{}{WIDGETS}/labels/l", widget(name).replace('/', "%2F"));
        gate.put(label, json!({})).token(Token::of(ALICE)).await.assert_status(status);
    }
    assert_eq!(gate.west.matching("PUT /labels/l")[0].path, format!("{}{WIDGETS}/labels/l", widget("mine")));
}

#[tokio::test]
async fn a_name_that_no_group_can_have_is_refused_on_any_path() {
    let gate = Gate::start().await;
    for rest in ["", "/resources", "/providers/Contoso.Widgets/widgets/w", "/providers/Microsoft.Authorization/locks"] {
        gate.get(group("~123") + rest).await.assert_error(400, "InvalidResourceGroup");
    }
}
