//! Asynchronous operations: the links that providers hand out, and the index that follows them.

use crate::support::*;

const RESULT: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111/providers/Contoso.Widgets/results/1";

/// A 202 whose link names the provider's own endpoint. With a long `retry_after`, only the caller polls.
fn accepted(mock: &Mock, header: &str, retry_after: &str) -> Answer {
    let link = format!("{}{RESULT}?api-version={VERSION}", mock.url());
    Answer::status(202).header(header, link).header("retry-after", retry_after)
}

fn status(word: &str) -> Answer {
    Answer::ok(json!({ "status": word }))
}

/// The names and provisioning states that the group's list shows.
async fn listed(gate: &Gate) -> Vec<(String, Value)> {
    let list =
        gate.get(format!("{GROUP}/resources?api-version={VERSION}&$expand=provisioningState")).await.assert_status(200);
    let items = list.json()["value"].as_array().unwrap().clone();
    list.names().into_iter().zip(items.iter().map(|item| item["provisioningState"].clone())).collect()
}

#[tokio::test]
async fn a_creation_by_202_is_unlisted_until_the_callers_poll_sees_it_end() {
    for (header, running, done) in [
        ("location", Answer::status(202), Answer::status(200)),
        ("azure-asyncoperation", status("Working"), status("Succeeded")),
    ] {
        let gate = Gate::start().await;
        gate.east.on("PUT", accepted(&gate.east, header, "600"));
        gate.east.on("GET /results/1", running);
        gate.east.insert(&widget("w"), located("eastus"));
        let reply = gate.put(widget("w"), located("eastus")).await.assert_status(202);
        assert_eq!(reply.header(header), format!("{}{RESULT}?api-version={VERSION}", gate.origin()));
        gate.get(reply.header(header)).await;
        gate.get(widget("w")).await;
        assert_eq!(listed(&gate).await, []);

        gate.east.on("GET /results/1", done);
        gate.get(reply.header(header)).await.assert_status(200);
        assert_eq!(listed(&gate).await.len(), 1);
        assert!(gate.global.requests().is_empty());
    }
}

#[tokio::test]
async fn a_deletion_by_202_is_listed_until_the_callers_poll_sees_it_end() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("DELETE", accepted(&gate.east, "location", "600"));
    gate.east.on("GET /results/1", Answer::status(204));
    let reply = gate.delete(widget("w")).await;
    assert_eq!(listed(&gate).await.len(), 1);
    gate.follow(reply).await.assert_status(204);
    assert_eq!(listed(&gate).await, []);
    gate.get(RESULT).without_query().await.assert_status(204);
}

#[tokio::test]
async fn a_failed_creation_frees_its_name_for_the_very_next_put() {
    for (header, failed) in [("location", Answer::error(409, "NoCapacity")), ("azure-asyncoperation", status("Failed"))]
    {
        let gate = Gate::start().await;
        gate.east.on("PUT", accepted(&gate.east, header, "600"));
        gate.east.on("GET /results/1", failed);
        gate.get(gate.put(widget("w"), located("eastus")).await.header(header)).await;
        assert_eq!(listed(&gate).await, []);
        gate.create(widget("w"), "westus").await;
    }
}

#[tokio::test]
async fn a_poll_that_only_the_caller_made_fail_ends_nothing() {
    let gate = Gate::start().await;
    gate.east.on("PUT", accepted(&gate.east, "location", "600"));
    gate.east
        .script(|seen| (seen.path == RESULT).then(|| Answer::status(if seen.has("if-match") { 412 } else { 202 })));
    gate.put(widget("w"), located("eastus")).await.assert_status(202);
    gate.get(RESULT).header("if-match", "\"x\"").await.assert_status(412);
    gate.put(widget("w"), located("westus")).await.assert_error(409, "InvalidResourceLocation");
}

#[tokio::test]
async fn operations_are_followed_when_nobody_polls_even_across_kill_9() {
    let mut gate = Gate::start().await;
    gate.create(widget("old"), "westus").await;
    gate.west.on("DELETE", accepted(&gate.west, "azure-asyncoperation", "1"));
    gate.east.on("PUT", accepted(&gate.east, "location", "1"));
    gate.west.on("GET /results/1", status("Deleting"));
    gate.east.on("GET /results/1", Answer::status(202));
    gate.delete(widget("old")).await.assert_status(202);
    gate.put(widget("new"), located("eastus")).await.assert_status(202);
    gate.restart().await;

    gate.east.insert(&widget("new"), located("eastus"));
    gate.west.on("GET /results/1", status("Succeeded"));
    gate.east.on("GET /results/1", Answer::status(200));
    eventually("the index follows", async || listed(&gate).await.iter().map(|(name, _)| name).eq(["new"])).await;
    assert_eq!(gate.east.received("GET /results/1").await.header("x-ms-client-object-id"), OWNER);
}

#[tokio::test]
async fn a_provisioning_state_is_listed_at_once_and_followed_to_its_end() {
    let gate = Gate::start().await;
    let in_state = |state| json!({ "location": "eastus", "properties": { "provisioningState": state } });
    gate.put(widget("w"), in_state("Creating")).await.assert_status(201);
    assert_eq!(listed(&gate).await, [("w".to_owned(), json!("Creating"))]);
    gate.east.insert(&widget("w"), in_state("Failed"));
    eventually("the state is final", async || listed(&gate).await[0].1 == "Failed").await;
}

#[tokio::test]
async fn a_link_serves_its_caller_without_further_rights_and_nobody_else() {
    let gate =
        Gate::with(|config| config.assign(ALICE, "Contributor", &widget("w")).assign(BOB, "Owner", &group("other")))
            .await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("POST", accepted(&gate.east, "location", "600"));
    gate.east.on("GET /results/1", Answer::status(200));
    gate.get(RESULT).token(Token::of(ALICE)).await.assert_status(403);
    gate.post(widget("w/restart")).token(Token::of(ALICE)).await.assert_status(202);
    gate.get(RESULT).token(Token::of(ALICE).claim("renewed", true)).await.assert_status(200);
    gate.get(RESULT).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
    gate.delete(RESULT).token(Token::of(ALICE)).await.assert_error(403, "AuthorizationFailed");
}

#[tokio::test]
async fn a_link_opens_no_path_of_another_provider_or_of_the_gateway() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", &gadget("g"))).await;
    gate.create(widget("w"), "eastus").await;
    for path in [
        widget("w"),
        format!("{SUBSCRIPTION}{WIDGETS}/settings/s"),
        GROUP.to_owned(),
        format!("{SECOND_SUBSCRIPTION}{GADGETS}/secrets/s"),
    ] {
        gate.gadgets.once("POST", Answer::status(202).header("location", format!("{path}?api-version={VERSION}")));
        gate.post(gadget("g/start")).token(Token::of(ALICE)).await.assert_status(202);
        gate.get(&path).token(Token::of(ALICE)).await.assert_error(403, "AuthorizationFailed");
        gate.get(&path).await;
    }
    assert_eq!(gate.gadgets.matching("GET").len(), 1);
}

#[tokio::test]
async fn only_a_first_party_may_send_callers_to_another_origin() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let elsewhere = "https://elsewhere.example.test/results/1?x=%2F";
    for mock in [&gate.east, &gate.gadgets] {
        mock.on("POST", Answer::status(202).header("location", elsewhere).json(json!({ "nextLink": elsewhere })));
    }
    assert_eq!(gate.post(widget("w/restart")).await.header("location"), elsewhere);
    let (reply, rebased) = (gate.post(gadget("g/start")).await, format!("{}/results/1?x=%2F", gate.origin()));
    assert_eq!((reply.header("location"), reply.next_link().unwrap()), (rebased.as_str(), rebased.clone()));
}

#[tokio::test]
async fn one_url_in_both_headers_is_read_as_a_status() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let link = format!("{RESULT}?api-version={VERSION}");
    gate.east.on("DELETE", accepted(&gate.east, "azure-asyncoperation", "600").header("location", &link));
    gate.east.on("GET /results/1", status("Deleting"));
    gate.delete(widget("w")).await.assert_status(202);
    gate.get(link).await.assert_status(200);
    assert_eq!(listed(&gate).await.len(), 1);
}

#[tokio::test]
async fn the_location_of_a_201_is_no_polling_link() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", &gadget("g"))).await;
    let other = format!("{}?api-version={VERSION}", gadget("other"));
    gate.gadgets
        .once("PUT", Answer::status(201).header("azure-asyncoperation", "/results/1").header("location", &other));
    gate.put(gadget("g"), json!({})).token(Token::of(ALICE)).await.assert_status(201);
    gate.get(other).token(Token::of(ALICE)).await.assert_error(403, "AuthorizationFailed");
}

#[tokio::test]
async fn a_throttled_poll_is_repeated_for_as_long_as_it_takes() {
    let gate = Gate::start().await;
    gate.east.on("PUT", accepted(&gate.east, "location", "1"));
    gate.east.on("GET /results/1", Answer::error(429, "SlowDown").header("retry-after", "1"));
    gate.put(widget("w"), located("eastus")).await.assert_status(202);
    eventually("it is polled again and again", async || gate.east.matching("GET /results/1").len() > 5).await;
}

#[tokio::test]
async fn a_creation_by_202_without_a_link_is_unlisted_while_it_provisions() {
    let gate = Gate::start().await;
    let in_state = |state| json!({ "location": "eastus", "properties": { "provisioningState": state } });
    gate.east.on("PUT", Answer::status(202));
    gate.east.insert(&widget("w"), in_state("Creating"));
    gate.put(widget("w"), located("eastus")).await.assert_status(202);
    gate.get(widget("w")).await.assert_status(200);
    assert_eq!(listed(&gate).await, []);
    gate.east.insert(&widget("w"), in_state("Succeeded"));
    eventually("it is listed", async || listed(&gate).await.len() == 1).await;
}

#[tokio::test]
async fn deleting_what_is_still_provisioning_frees_its_name() {
    let gate = Gate::start().await;
    let creating = json!({ "location": "eastus", "properties": { "provisioningState": "Creating" } });
    gate.east.on(
        "PUT",
        Answer::status(201).json(creating).header("azure-asyncoperation", RESULT).header("retry-after", "600"),
    );
    gate.east.on("GET /results/1", status("Creating"));
    gate.put(widget("w"), located("eastus")).await.assert_status(201);
    gate.delete(widget("w")).await.assert_status(204);
    eventually("the name is free", async || gate.put(widget("w"), located("westus")).await.status == 201).await;
}

#[tokio::test]
async fn a_404_for_another_api_version_removes_nothing() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    let preview = format!("{}?api-version=2024-06-01-preview", widget("w"));
    gate.east.on("PATCH", accepted(&gate.east, "location", "600"));
    gate.east.script(|seen| seen.header("referer").ends_with("-preview").then(|| Answer::error(404, "NoSuchType")));
    gate.patch(widget("w"), json!({})).await.assert_status(202);
    for method in ["GET", "DELETE"] {
        assert_eq!(gate.call(method, &preview).await.error_code(), "NoSuchType");
        assert_eq!(listed(&gate).await.len(), 1);
    }
}

#[tokio::test]
async fn what_is_made_anew_before_its_deletion_was_seen_to_end_inherits_no_role() {
    let gate = Gate::start().await;
    for (mock, path) in [(&gate.east, widget("w")), (&gate.gadgets, gadget("g"))] {
        gate.create(&path, "eastus").await;
        gate.grant(ALICE, READER_ROLE, &path).await.assert_status(201);
        mock.on("DELETE", accepted(mock, "location", "600"));
        mock.on("GET /results/1", Answer::status(202));
        mock.on("PUT", Answer::status(201).json(located("eastus")));
        gate.delete(&path).await.assert_status(202);
        gate.get(&path).token(Token::of(ALICE)).await.assert_status(200);
        gate.create(&path, "eastus").await;
        gate.get(&path).token(Token::of(ALICE)).await.assert_status(403);
    }
}

#[tokio::test]
async fn a_poll_that_is_refused_for_the_gateways_credential_ends_nothing() {
    for refusal in [401, 403] {
        let gate = Gate::start().await;
        gate.east.on("PUT", accepted(&gate.east, "location", "1"));
        gate.east.on("GET /results/1", Answer::status(202));
        gate.east.once("GET /results/1", Answer::status(refusal));
        gate.put(widget("w"), located("eastus")).await.assert_status(202);
        eventually("it polls again", async || gate.east.matching("GET /results/1").len() > 1).await;
        gate.east.insert(&widget("w"), located("eastus"));
        gate.east.on("GET /results/1", Answer::status(200));
        eventually("it is listed", async || listed(&gate).await.len() == 1).await;
    }
}

#[tokio::test]
async fn the_end_reaches_the_index_through_a_repeated_link_and_an_unreadable_poll() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("DELETE", accepted(&gate.east, "azure-asyncoperation", "600"));
    let link = gate.delete(widget("w")).await.header("azure-asyncoperation").to_owned();
    gate.east.once("GET /w", Answer::normal().header("azure-asyncoperation", &link));
    assert_eq!(gate.get(widget("w")).await.header("azure-asyncoperation"), link);

    gate.east.on("GET /results/1", status("Succeeded"));
    gate.east.once("GET /results/1", Answer::status(200).header("content-encoding", "br").body("opaque"));
    gate.get(&link).await.assert_status(200);
    assert_eq!(listed(&gate).await, []);
}

#[tokio::test]
async fn a_creation_by_202_is_listed_once_the_caller_has_read_it_as_done() {
    let gate = Gate::start().await;
    gate.east.on("PUT", accepted(&gate.east, "location", "600"));
    gate.put(widget("w"), located("eastus")).await.assert_status(202);
    gate.east.insert(&widget("w"), json!({ "location": "eastus", "properties": { "provisioningState": "Succeeded" } }));
    gate.east.on("GET /results/1", Answer::status(200));
    gate.get(widget("w")).await.assert_status(200);
    assert_eq!(listed(&gate).await.len(), 1);
}

#[tokio::test]
async fn a_link_in_raw_utf8_is_remembered() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("DELETE", Answer::status(202).header("location", format!("{}{RESULT}/größe", gate.east.url())));
    gate.east.on("GET /gr%C3%B6%C3%9Fe", Answer::status(204));
    gate.follow(gate.delete(widget("w")).await).await.assert_status(204);
    assert_eq!(listed(&gate).await, []);
}

#[tokio::test]
async fn what_is_made_anew_after_an_unseen_deletion_inherits_no_role_whatever_its_status() {
    let gate = Gate::start().await;
    for (mock, path) in [(&gate.east, widget("w")), (&gate.gadgets, gadget("g"))] {
        gate.create(&path, "eastus").await;
        gate.grant(ALICE, READER_ROLE, &path).await.assert_status(201);
        mock.on("DELETE", accepted(mock, "location", "600"));
        gate.delete(&path).await.assert_status(202);
        mock.on("GET /results/1", Answer::status(204));
        mock.on("GET", Answer::error(404, "ResourceNotFound"));
        mock.on("PUT", Answer::ok(located("eastus")));
        gate.put(&path, located("eastus")).await.assert_status(200);
        gate.get(&path).token(Token::of(ALICE)).await.assert_status(403);
    }
}

#[tokio::test]
async fn a_deletion_that_a_write_has_overlapped_takes_the_roles_and_admits_no_new_ones() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "eastus").await;
    gate.grant(ALICE, READER_ROLE, &widget("w")).await.assert_status(201);
    gate.east.on("DELETE", accepted(&gate.east, "location", "600"));
    gate.east.on("GET /results/1", Answer::status(202));
    let deleting = gate.delete(widget("w")).await;
    gate.grant(BOB, READER_ROLE, &widget("w")).await.assert_error(409, "Conflict");
    gate.put(widget("w"), located("eastus")).await.assert_status(200);
    gate.east.on("GET /results/1", Answer::status(204));
    gate.follow(deleting).await.assert_status(204);
    gate.get(widget("w")).token(Token::of(ALICE)).await.assert_status(403);
}

#[tokio::test]
async fn a_create_that_is_answered_after_the_deletion_that_undid_it_admits_no_roles() {
    let (gate, hold) = (
        Gate::with(|config| config.set("limits.read_lag", "1m").set("limits.settle_window", "1m")).await,
        Hold::default(),
    );
    gate.east.once("PUT /widgets/w", Answer::status(201).json(located("eastus")).held(&hold));
    gate.east.once("DELETE", Answer::status(200));
    let creating = gate.put(widget("w"), located("eastus")).spawn();
    gate.east.received("PUT /widgets/w").await;
    gate.delete(widget("w")).await.assert_status(200);
    hold.release();
    creating.await.unwrap().unwrap().assert_status(201);
    gate.grant(ALICE, READER_ROLE, &widget("w")).await.assert_error(409, "Conflict");
}

#[tokio::test]
async fn a_resources_own_url_is_no_ticket_to_it() {
    let gate = Gate::start().await;
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    let grant = gate.grant(ALICE, OWNER_ROLE, GROUP).await.assert_status(201).json();
    gate.gadgets.on("PUT", Answer::status(202).header("location", format!("{}?api-version={VERSION}", gadget("g"))));
    let alice = gate.with_token(Token::of(ALICE));
    alice.put(gadget("g"), json!({})).await.assert_status(202);
    alice.get(gadget("g")).await.assert_status(200);
    gate.delete(grant["id"].as_str().unwrap()).await.assert_status(200);
    alice.get(gadget("g")).await.assert_status(403);
}
