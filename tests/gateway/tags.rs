//! The tags API: `tags/default` and `tagNames`.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

fn tags_of(scope: &str) -> String {
    format!("{scope}/providers/Microsoft.Resources/tags/default")
}

fn edit(client: &Client, scope: &str, operation: &str, tags: Value) -> Call {
    client.patch(tags_of(scope), json!({ "operation": operation, "properties": { "tags": tags } }))
}

fn shown(reply: Reply) -> Value {
    reply.assert_status(200).json()["properties"]["tags"].clone()
}

async fn with_widget(gate: Gate) -> (Gate, String) {
    gate.create(widget("w"), "westus").await;
    (gate, widget("w"))
}

/// Makes the next PATCH a 202 whose operation runs until the test scripts its end.
fn accept_next_patch(mock: &Mock) {
    let link = format!("{}{SUBSCRIPTION}{WIDGETS}/locations/westus/operationStatuses/1", mock.url());
    mock.on("GET /operationStatuses/1", Answer::ok(json!({ "status": "Running" })));
    mock.once("PATCH", Answer::status(202).header("azure-asyncoperation", link));
}

async fn polled_to_the_end(client: &Client, accepted: &Reply) -> Reply {
    let poll = async || Some(client.get(accepted.header("location")).await).filter(|reply| reply.status != 202);
    eventually_some("the operation ends", poll).await
}

#[tokio::test]
async fn tags_are_replaced_merged_and_deleted_at_every_scope() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    for scope in [SUBSCRIPTION, GROUP, &widget] {
        let put = gate.put(tags_of(scope), json!({ "properties": { "tags": { "Env": "a", "x": "1" } } })).await;
        let expected = json!({
            "id": tags_of(scope), "name": "default", "type": "Microsoft.Resources/tags",
            "properties": { "tags": { "Env": "a", "x": "1" } },
        });
        assert_eq!(put.assert_status(200).json(), expected);
        let steps = [
            ("Merge", json!({ "ENV": "b", "y": "2" }), json!({ "Env": "b", "x": "1", "y": "2" })),
            ("delete", json!({ "env": "other", "X": "", "y": "2", "z": null }), json!({ "Env": "b" })),
            ("Replace", json!({ "only": "" }), json!({ "only": "" })),
        ];
        for (operation, tags, expected) in steps {
            assert_eq!(shown(edit(&gate, scope, operation, tags).await), expected);
            assert_eq!(shown(gate.get(tags_of(scope).to_uppercase()).await), expected);
            assert_eq!(gate.get(scope).await.json()["tags"], expected);
        }
        gate.delete(tags_of(scope)).await.assert_status(200);
        assert_eq!(shown(gate.get(tags_of(scope)).await), json!({}));
        assert_eq!(gate.get(scope).await.json()["tags"], json!({}));
    }
}

#[tokio::test]
async fn the_rules_apply_to_the_result_and_a_bad_request_changes_nothing() {
    let (gate, widget) = with_widget(Gate::with(|config| config.set("limits.profile", "v2.0")).await).await;
    let full: Value = (0..15).map(|n| (format!("t{n}"), "")).collect();
    for scope in [SUBSCRIPTION, GROUP, &widget] {
        edit(&gate, scope, "Merge", full.clone()).await.assert_status(200);
        edit(&gate, scope, "Merge", json!({ "T0": "" })).await.assert_status(200);
        let refused = [
            ("Merge", json!({ "more": "" }), "InvalidTagCount"),
            ("Replace", json!({ "a<b": "" }), "InvalidTagNameCharacters"),
            ("Merge", json!({ "t1": "a", "T1": "b" }), "InvalidRequestContent"),
            ("Append", json!({}), "InvalidRequestContent"),
        ];
        for (operation, tags, code) in refused {
            edit(&gate, scope, operation, tags).await.assert_error(400, code);
        }
        gate.put(tags_of(scope), json!({ "tags": { "a": "1" } })).await.assert_error(400, "InvalidRequestContent");
        assert_eq!(gate.get(scope).await.json()["tags"], full);
    }
}

#[tokio::test]
async fn only_what_exists_and_is_tracked_has_tags() {
    let gate = Gate::start().await;
    let cases = [
        (group("absent"), 404, "ResourceGroupNotFound"),
        (widget("absent"), 404, "ResourceNotFound"),
        (widget("w/gears/g"), 400, "TagsNotSupported"),
        (gadget("g"), 400, "TagsNotSupported"),
        (String::new(), 400, "TagsNotSupported"),
        (format!("{GROUP}/providers/No.Such/things/t"), 404, "InvalidResourceNamespace"),
    ];
    for (scope, status, code) in cases {
        gate.get(tags_of(&scope)).await.assert_error(status, code);
        edit(&gate, &scope, "Merge", json!({})).await.assert_error(status, code);
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_write_needs_rights_and_a_group_and_subscription_that_take_writes() {
    let (mut gate, widget) = with_widget(Gate::with(|config| config.assign(ALICE, "Reader", GROUP)).await).await;
    let alice = gate.with_token(Token::of(ALICE));
    alice.get(tags_of(&widget)).await.assert_status(200);
    alice.get(tags_of(SUBSCRIPTION)).await.assert_error(403, "AuthorizationFailed");
    edit(&alice, &widget, "Merge", json!({})).await.assert_error(403, "AuthorizationFailed");

    gate.west.on("DELETE", Answer::normal().held(&Hold::default()));
    gate.delete(GROUP).await.assert_status(202);
    gate.delete(tags_of(GROUP)).await.assert_error(409, "ResourceGroupBeingDeleted");
    gate.setup.config.set("subscriptions.0.state", "Warned");
    gate.restart().await;
    for scope in [SUBSCRIPTION, GROUP, &widget] {
        gate.delete(tags_of(scope)).await.assert_error(409, "ReadOnlyDisabledSubscription");
    }
}

#[tokio::test]
async fn the_provider_gets_the_whole_set_with_tags_that_only_it_knew() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    gate.west.insert(&widget, json!({ "location": "westus", "tags": { "own": "1" } }));
    let expected = json!({ "new": "2", "own": "1" });
    assert_eq!(shown(edit(&gate, &widget, "Merge", json!({ "new": "2" })).await), expected);
    let patch = gate.west.received("PATCH /w").await;
    assert_eq!(patch.json(), json!({ "tags": expected }));
    assert_eq!(patch.query, format!("api-version={VERSION}"));
    assert!(patch.has("x-ms-arm-resource-system-data") && !patch.has("authorization"));
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.json()["value"][0]["tags"], expected);
}

#[tokio::test]
async fn concurrent_merges_keep_each_others_tags() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    gate.west.on("PATCH", Answer::normal().after(Duration::from_millis(20)));
    for scope in [SUBSCRIPTION, GROUP, &widget] {
        let merges = (0..8).map(|n| edit(&gate, scope, "Merge", json!({ format!("t{n}"): "" })).into_future());
        assert!(join_all(merges).await.iter().all(|reply| reply.status == 200));
        let expected: Value = (0..8).map(|n| (format!("t{n}"), "")).collect();
        assert_eq!(gate.get(scope).await.json()["tags"], expected);
        assert_eq!(shown(gate.get(tags_of(scope)).await), expected);
    }
}

#[tokio::test]
async fn a_providers_refusal_is_reported_and_leaves_the_index_alone() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    let merge = || edit(&gate, &widget, "Merge", json!({ "b": "2" }));
    edit(&gate, &widget, "Merge", json!({ "a": "1" })).await.assert_status(200);
    for (pattern, answered, status) in
        [("PATCH", 400, 400), ("PATCH", 401, 502), ("GET", 500, 502), ("PATCH", 500, 502)]
    {
        gate.west.once(pattern, Answer::error(answered, "NoThanks"));
        assert_eq!(
            merge().await.assert_error(status, "ProviderError").json()["error"]["details"][0]["code"],
            "NoThanks"
        );
    }
    gate.west.once("PATCH", Answer::ok(json!({ "tags": { "a": "1" } })));
    merge().await.assert_error(409, "TagsNotApplied");
    assert_eq!(shown(gate.get(tags_of(&widget)).await), json!({ "a": "1" }));
    gate.west.once("PATCH", Answer::ok(json!({ "tags": {} })));
    merge().await.assert_error(409, "TagsNotApplied");
}

#[tokio::test]
async fn a_change_whose_reply_is_lost_still_reaches_the_index() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    gate.west.once("PATCH", Answer::normal().disconnect());
    edit(&gate, &widget, "Merge", json!({ "a": "1" })).await.assert_status(502);
    eventually("the index agrees", async || shown(gate.get(tags_of(&widget)).await) == json!({ "a": "1" })).await;
}

#[tokio::test]
async fn a_providers_202_is_polled_across_a_restart_and_holds_off_other_edits() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", &widget("w"))).await;
    let (mut gate, widget) = with_widget(gate).await;
    accept_next_patch(&gate.west);
    let accepted = edit(&gate, &widget, "Merge", json!({ "a": "1" })).token(Token::of(ALICE)).await.assert_status(202);
    let link = accepted.header("location").strip_prefix(&gate.origin()).unwrap();
    assert_eq!(shown(gate.get(tags_of(&widget)).await), json!({}));

    gate.setup.config.set("limits.provider_timeout", "2s");
    gate.restart().await;
    let poll = || gate.get(link).token(Token::of(ALICE));
    assert!(poll().await.assert_status(202).has("retry-after"));
    gate.get(link).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
    edit(&gate, &widget, "Merge", json!({ "b": "2" })).await.assert_error(409, "AnotherOperationInProgress");

    gate.west.insert(&widget, json!({ "location": "westus", "tags": { "a": "1" } }));
    gate.west.on("GET /operationStatuses/1", Answer::ok(json!({ "status": "Succeeded" })));
    eventually("the operation ends", async || poll().await.status != 202).await;
    assert_eq!(shown(gate.get(tags_of(&widget)).await), json!({ "a": "1" }));
    gate.delete(tags_of(&widget)).await.assert_status(200);
    assert_eq!(shown(poll().await), json!({ "a": "1" }));
}

#[tokio::test]
async fn an_operation_that_fails_at_the_provider_fails_its_poll() {
    let (gate, widget) = with_widget(Gate::start().await).await;
    accept_next_patch(&gate.west);
    let accepted = edit(&gate, &widget, "Merge", json!({ "a": "1" })).await.assert_status(202);
    gate.west.on("GET /operationStatuses/1", Answer::ok(json!({ "status": "Failed" })));
    polled_to_the_end(&gate, &accepted).await.assert_error(409, "TagsNotApplied");
    assert_eq!(shown(edit(&gate, &widget, "Merge", json!({ "b": "2" })).await), json!({ "b": "2" }));
}

/// Each name with its count, and then each of its values likewise.
async fn census(client: &Client) -> Vec<String> {
    let pages = client.pages(format!("{SUBSCRIPTION}/tagNames?api-version={VERSION}&$top=1")).await;
    let counted = |item: &Value, member: &str| format!("{}:{}", item[member].as_str().unwrap(), item["count"]["value"]);
    let describe = |item: Value| {
        let values = item["values"].as_array().unwrap().iter().map(|value| counted(value, "tagValue"));
        std::iter::once(counted(&item, "tagName")).chain(values).collect::<Vec<_>>().join(" ")
    };
    pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone()).map(describe).collect()
}

#[tokio::test]
async fn tag_names_are_counted_over_what_the_caller_may_read() {
    let (gate, widget) = with_widget(Gate::with(|config| config.assign(ALICE, "Reader", &widget("w"))).await).await;
    edit(&gate, SUBSCRIPTION, "Merge", json!({ "env": "a" })).await.assert_status(200);
    edit(&gate, GROUP, "Merge", json!({ "ENV": "b", "team": "x" })).await.assert_status(200);
    edit(&gate, &widget, "Merge", json!({ "Env": "a" })).await.assert_status(200);
    gate.call("PUT", format!("{SUBSCRIPTION}/tagNames/unused")).await.assert_status(201);
    assert_eq!(census(&gate).await, ["env:3 a:2 b:1", "team:1 x:1", "unused:0"]);
    assert_eq!(census(&gate.with_token(Token::of(ALICE))).await, ["Env:1 a:1"]);
    gate.get(format!("{SUBSCRIPTION}/tagNames")).token(Token::of(BOB)).await.assert_error(403, "AuthorizationFailed");
}

#[tokio::test]
async fn a_name_with_many_values_is_paged_alike_from_stored_counts_and_from_a_count_of_each_resource() {
    let mut setup = Setup::new();
    // With a type of tracked children, sync would ask for those of each widget.
    setup
        .config
        .assign(ALICE, "Reader", GROUP)
        .set("providers.0.types", json!([{ "name": "widgets", "kind": "tracked" }]));
    let long = "n".repeat(3000);
    for number in 0..1000 {
        let mut tags = json!({ "serial": format!("{number:04}") });
        if number < 40 {
            tags[format!("serial {number}")] = "".into();
        }
        if number < 2 {
            tags[format!("{long}{number}")] = long.as_str().into();
            tags["serial\u{1}\0"] = format!("\u{2}{number}").into();
        }
        setup.mocks.west.insert(&widget(&format!("w{number}")), json!({ "location": "westus", "tags": tags }));
    }
    assert_eq!(run(&mut setup.command("sync")).await.code, Some(0));
    let gate = setup.start_empty().await;
    edit(&gate, GROUP, "Merge", json!({ "serial": "0499" })).await.assert_status(200);

    let (stored, counted) = (census(&gate).await, census(&gate.with_token(Token::of(ALICE))).await);
    assert_eq!(stored, counted);
    let values = |from: usize| (from..from + 500).map(|n| format!(" {n:04}:{}", 1 + usize::from(n == 499)));
    assert_eq!(stored[2..4], [0, 500].map(|from| format!("serial:1001{}", String::from_iter(values(from)))));
    assert_eq!(stored.len(), 45);
    let whole = gate.get(format!("{SUBSCRIPTION}/tagNames")).await.json();
    assert_eq!((whole["value"].as_array().unwrap().len(), &whole["nextLink"]), (45, &Value::Null));

    let define =
        async |end: &str| gate.call("PUT", format!("{SUBSCRIPTION}/tagNames/{end}")).await.assert_status(201).json();
    assert_eq!(define("serial").await, whole["value"][2]);
    assert_eq!(define("serial/tagValues/0499").await["count"]["value"], 2);
    for (start, count) in [("serial", 1000), ("serial%201", 11), (&long[..200], 2), (&long[..300], 2)] {
        let list = format!("{SUBSCRIPTION}/resources?api-version={VERSION}&$filter=startswith(tagName,'{start}')");
        assert_eq!(gate.pages(list).await.iter().flat_map(Reply::names).count(), count, "{start}");
    }
}

#[tokio::test]
async fn tag_names_leave_out_a_type_that_the_caller_may_not_read_on_whichever_page_it_comes() {
    let (gate, role) = (Gate::with(|config| config.set("limits.profile", "azure")).await, new_guid());
    let permissions = json!([{ "actions": ["*/read"], "notActions": ["Contoso.Widgets/*"] }]);
    let properties = json!({ "roleName": "r", "permissions": permissions, "assignableScopes": [SUBSCRIPTION] });
    let definition = format!("{SUBSCRIPTION}{AUTHORIZATION}/roleDefinitions/{role}");
    gate.put(definition, json!({ "properties": properties })).await.assert_status(201);
    gate.grant(ALICE, &role, SUBSCRIPTION).await.assert_status(201);
    let tags: Value = (10..60).map(|n| (format!("t{n}"), "a")).collect();
    edit(&gate, GROUP, "Merge", tags).await.assert_status(200);
    let hidden = json!({ "location": "westus", "tags": { "t58": "b", "t59": "a", "u": "c" } });
    gate.put(widget("w"), hidden).await.assert_status(201);
    let expected: Vec<_> = (10..60).map(|n| format!("t{n}:1 a:1")).collect();
    assert_eq!(census(&gate.with_token(Token::of(ALICE))).await, expected);
    assert_eq!(census(&gate).await[48..], ["t58:2 a:1 b:1", "t59:2 a:2", "u:1 c:1"]);
}

#[tokio::test]
async fn names_and_values_are_predefined_and_deleted_once_unused() {
    let mut gate = Gate::start().await;
    let [name, value] =
        ["Cost%20Centre", "COST%20centre/tagValues/a"].map(|end| format!("{SUBSCRIPTION}/tagNames/{end}"));
    gate.call("PUT", &value).await.assert_error(404, "PredefinedTagNameNotFound");
    gate.call("PUT", format!("{SUBSCRIPTION}/tagNames/a%3Cb")).await.assert_error(400, "InvalidTagNameCharacters");
    for status in [201, 200] {
        assert_eq!(gate.call("PUT", &name).await.assert_status(status).json()["tagName"], "Cost Centre");
        assert_eq!(gate.call("PUT", &value).await.assert_status(status).json()["tagValue"], "a");
    }
    gate.restart().await;
    assert_eq!(census(&gate).await, ["Cost Centre:0 a:0"]);
    assert_eq!(gate.get(format!("{SECOND_SUBSCRIPTION}/tagNames")).await.json()["value"], json!([]));
    gate.delete(&name).await.assert_error(409, "TagInUse");

    edit(&gate, GROUP, "Merge", json!({ "cost centre": "a" })).await.assert_status(200);
    gate.delete(&value).await.assert_error(409, "TagInUse");
    edit(&gate, GROUP, "Merge", json!({ "cost centre": "b" })).await.assert_status(200);
    gate.delete(&value).await.assert_status(200);
    gate.delete(&name).await.assert_error(409, "TagInUse");
    gate.delete(tags_of(GROUP)).await.assert_status(200);
    gate.delete(&name).await.assert_status(200);
    gate.delete(&name).await.assert_status(204);
    assert!(census(&gate).await.is_empty());
}

#[tokio::test]
async fn a_patch_that_names_no_tags_and_returns_none_keeps_them() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "eastus", "tags": { "a": "1" } })).await.assert_status(201);
    gate.east.once("PATCH", Answer::ok(json!({ "properties": {} })));
    gate.patch(widget("w"), json!({ "properties": {} })).await.assert_status(200);
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.json()["value"][0]["tags"], json!({ "a": "1" }));
}
