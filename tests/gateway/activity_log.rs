//! The activity log: what it records, when that is durable, and who sees it.

use crate::support::*;

const RESULT: &str = "/subscriptions/11111111-aaaa-1111-1111-111111111111/providers/Contoso.Widgets/results/1";

/// Oldest first, for the calls to one resource.
async fn statuses(gate: &Gate, id: &str) -> String {
    let events = gate.events(SUBSCRIPTION, &format!("resourceUri eq '{id}'")).await;
    events.iter().rev().map(|event| event["status"]["value"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

async fn await_statuses(gate: &Gate, id: &str, expected: &str) {
    gate.drain().await;
    assert_eq!(statuses(gate, id).await, expected, "{id}");
}

#[tokio::test]
async fn a_write_has_a_start_and_an_end_that_say_who_did_what_and_hold_no_body() {
    let gate = Gate::start().await;
    let body = json!({ "location": "westus", "properties": { "password": "hunter2" } });
    let put = gate
        .put(format!("{}?api-version={VERSION}&sig=hunter2", widget("w")), body)
        .token(Token::owner().claim("upn", "ann@example.test"));
    let reply = put.header("x-ms-client-request-id", "mine").await.assert_status(201);
    gate.get(widget("w")).await.assert_status(200);
    let correlation_id = reply.header("x-ms-correlation-request-id");
    let [end, start] = &gate.events(SUBSCRIPTION, &format!("correlationId eq '{correlation_id}'")).await[..] else {
        panic!()
    };
    let words = |event: &Value| {
        ["eventName", "status", "subStatus"].map(|name| event[name]["value"].as_str().unwrap()).join(" ")
    };
    assert_eq!([words(start), words(end)], ["BeginRequest Started ", "EndRequest Succeeded Created"]);
    assert!(start["operationId"] == end["operationId"] && start["eventDataId"] != end["eventDataId"]);
    let shown =
        ["/caller", "/resourceId", "/resourceGroupName", "/operationName/value", "/httpRequest/clientRequestId"];
    assert_eq!(
        shown.map(|place| end.pointer(place).unwrap()),
        ["ann@example.test", &widget("w"), "rg", "Contoso.Widgets/widgets/write", "mine"]
    );

    gate.west.once("POST", Answer::ok(json!({ "key": "hunter2" })));
    gate.post(widget("w") + "/listKeys").await.assert_status(200);
    gate.west.once("PATCH", Answer::status(400).json(json!({ "error": { "code": "hunter2", "message": "hunter2" } })));
    gate.patch(widget("w"), json!({})).await.assert_status(400);
    gate.enforce(json!({ "field": "Contoso.Widgets/widgets/password", "exists": true }), json!({ "effect": "deny" }))
        .await;
    gate.patch(widget("w"), json!({ "kind": "k" })).await.assert_denied();
    assert_eq!(statuses(&gate, &widget("w")).await.replace("Started ", ""), "Succeeded Succeeded Failed Failed Failed");
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM activity WHERE doc || events LIKE '%hunter2%'"), 0);
}

#[tokio::test]
async fn no_provider_gets_a_write_before_its_record_is_durable_and_a_crash_leaves_none_open() {
    let mut gate = Gate::with(quick_to_settle).await;
    gate.west.on("PUT", Answer::normal().hang());
    gate.gadgets.on("POST", Answer::normal().hang());
    drop((gate.put(widget("w"), located("westus")).spawn(), gate.post(gadget("g") + "/restart").spawn()));
    gate.west.received("PUT").await;
    gate.gadgets.received("POST").await;
    gate.restart().await;
    await_statuses(&gate, &widget("w"), "Started Succeeded").await;
    await_statuses(&gate, &gadget("g"), "Started Failed").await;
    let unknown = gate.events(SUBSCRIPTION, "status eq 'Failed'").await;
    assert!(unknown[0]["properties"]["statusMessage"].as_str().unwrap().contains("OutcomeUnknown"));
}

#[tokio::test]
async fn an_asynchronous_operation_gets_its_real_end_though_nobody_polls() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    for (name, state) in [("good", "Succeeded"), ("bad", "Failed")] {
        gate.west.clear_scripts();
        gate.west.on("GET /results/1", Answer::ok(json!({ "status": state })));
        let ids = [widget(name), widget(&format!("w/gears/{name}"))];
        for id in &ids {
            gate.west.once("PUT", Answer::status(201).json(located("westus")).header("azure-asyncoperation", RESULT));
            gate.put(id, located("westus")).await.assert_status(201);
        }
        let ended = async |id| statuses(&gate, id).await == format!("Started Accepted {state}");
        eventually("both end", async || ended(&ids[0]).await && ended(&ids[1]).await).await;
    }
    for id in [widget("slow"), widget("w/gears/slow")] {
        let in_state = |state| json!({ "location": "westus", "properties": { "provisioningState": state } });
        gate.put(&id, in_state("Creating")).await.assert_status(201);
        gate.west.insert(&id, in_state("Failed"));
        eventually("it ends", async || statuses(&gate, &id).await == "Started Accepted Failed").await;
    }
}

#[tokio::test]
async fn the_gateways_own_acts_are_recorded_under_the_call_that_began_them() {
    let gate = Gate::start().await;
    assert_succeeded(&gate.deploy(&deployment("d"), request(template(json!([declared("w", json!({}))])))).await);
    await_statuses(&gate, &deployment("d"), "Started Accepted Succeeded").await;
    let tags = widget("w") + "/providers/Microsoft.Resources/tags/default";
    gate.put(&tags, properties(json!({ "tags": { "a": "b" } }))).await.assert_status(200);
    await_statuses(&gate, &tags, "Started Succeeded").await;

    let accepted = gate.delete(GROUP).await.assert_status(202);
    gate.drain().await;
    let filter = format!("correlationId eq '{}'", accepted.header("x-ms-correlation-request-id"));
    let line = |event: &Value| {
        format!("{} {}", name_of(event["resourceId"].as_str().unwrap()), event["status"]["value"].as_str().unwrap())
    };
    let mut lines: Vec<_> = gate.events(SUBSCRIPTION, &filter).await.iter().map(line).collect();
    lines.sort();
    assert_eq!(lines, ["rg Accepted", "rg Started", "rg Succeeded", "w Started", "w Succeeded"]);
}

#[tokio::test]
async fn a_caller_sees_only_the_scopes_that_they_may_read() {
    let gate = Gate::start().await;
    gate.create(group("other"), "westus").await;
    for name in ["mine", "theirs"] {
        gate.create(widget(name), "westus").await;
    }
    let alice = gate.with_token(Token::of(ALICE));
    alice.get(format!("{SUBSCRIPTION}{ACTIVITY_LOG}")).await.assert_error(403, "AuthorizationFailed");
    gate.grant(ALICE, READER_ROLE, &widget("mine")).await.assert_status(201);
    for filter in ["", "resourceGroupName eq 'rg'"] {
        let events = alice.events(SUBSCRIPTION, filter).await;
        assert!(
            events.len() == 4
                && events.iter().all(|event| event["resourceId"].as_str().unwrap().starts_with(&widget("mine")))
        );
    }
    assert!(alice.events(SUBSCRIPTION, "resourceGroupName eq 'other'").await.is_empty());
    assert!(gate.events(SECOND_SUBSCRIPTION, "").await.is_empty());

    for name in ["mine", "theirs"] {
        gate.put_management_group(name, TENANT).await.assert_status(200);
    }
    gate.grant(ALICE, READER_ROLE, &management_group("mine")).await.assert_status(201);
    assert_eq!((alice.events("", "").await.len(), gate.events("", "").await.len()), (4, 6));
}

#[tokio::test]
async fn pages_give_each_event_once_newest_first_and_filters_take_the_forms_that_clients_send() {
    let gate = Gate::start().await;
    let creates = (0..12).map(|number| gate.create(widget(&format!("w{number}")), "westus"));
    gate.west.once("PUT", Answer::normal().after(std::time::Duration::from_millis(1100)));
    futures_util::future::join_all(creates).await;
    let all = gate.events(SUBSCRIPTION, "").await;
    let pages = gate.pages(format!("{SUBSCRIPTION}{ACTIVITY_LOG}?api-version={VERSION}&$top=3")).await;
    assert_eq!(pages.iter().flat_map(|page| page.json()["value"].as_array().unwrap().clone()).collect::<Vec<_>>(), all);
    assert!(
        all.len() == 26
            && all.is_sorted_by(|one, other| one["eventTimestamp"].as_str() >= other["eventTimestamp"].as_str())
    );

    let (newest, made_group) =
        (all[0]["eventTimestamp"].as_str().unwrap(), all[24]["eventTimestamp"].as_str().unwrap());
    for (filter, count) in [
        (
            format!(
                "eventTimestamp ge 2020-01-05T09:30:00.123456 and eventTimestamp le {} and resourceGroupName eq 'RG'",
                newest.trim_end_matches('Z')
            ),
            26,
        ),
        (
            format!(
                "eventTimestamp le '{made_group}' and eventChannels eq 'Admin, Operation' and resourceProvider eq 'Microsoft.Resources'"
            ),
            2,
        ),
        ("resourceProvider eq Contoso.Widgets and status eq 'Started'".to_owned(), 12),
        (format!("resourceId eq '{}' and caller eq '{OWNER}'", widget("W1")), 2),
        (format!("caller eq '{ALICE}'"), 0),
        ("eventTimestamp ge '2999-01-01T00:00:00Z'".to_owned(), 0),
    ] {
        assert_eq!(gate.events(SUBSCRIPTION, &filter).await.len(), count, "{filter}");
    }
    let get = |query: &str| {
        gate.get(format!("{SUBSCRIPTION}{ACTIVITY_LOG}?api-version={VERSION}&{}", query.replace(' ', "%20")))
    };
    assert_eq!(
        get("$select=level , CALLER").await.json()["value"][0],
        json!({ "caller": OWNER, "level": "Informational" })
    );
    for filter in [
        "eventTimestamp ge yesterday",
        "colour eq 'red'",
        "caller eq 'a' or caller eq 'b'",
        "caller eq 'a",
        "caller eq 'a' and",
    ] {
        get(&format!("$filter={filter}")).await.assert_error(400, "InvalidFilterInQueryString");
    }
}

#[tokio::test]
async fn refusals_are_recorded_within_a_bound_that_costs_nobody_else_a_record() {
    let gate = Gate::start().await;
    let client = gate.connected().await;
    for _ in 0..150 {
        client.delete(GROUP).token(Token::of(ALICE)).await.assert_status(403);
    }
    client.delete(GROUP).anonymous().await.assert_status(401);
    client.delete(GROUP).token(Token::owner().tenant(FOREIGN_TENANT)).await.assert_status(401);
    client.delete(GROUP).token(Token::of(BOB)).await.assert_status(403);
    let failed =
        async |caller| gate.events(SUBSCRIPTION, &format!("caller eq '{caller}' and status eq 'Failed'")).await.len();
    assert!((100..105).contains(&failed(ALICE).await));
    assert_eq!((failed(BOB).await, failed(OWNER).await), (1, 0));
}

#[tokio::test]
async fn records_go_when_their_time_is_up() {
    let gate = Gate::with(|config| config.set("activity_log.retention", "2s")).await;
    gate.create(widget("w"), "westus").await;
    eventually("the store holds none", async || gate.setup.sql("SELECT COUNT(*) FROM activity") == 0).await;
    assert!(gate.events(SUBSCRIPTION, "").await.is_empty());
}

#[tokio::test]
async fn a_write_that_ends_badly_behind_a_200_is_recorded_as_failed() {
    let gate = Gate::start().await;
    gate.gadgets.once("PUT", Answer::ok(properties(json!({ "provisioningState": "Failed" }))));
    gate.put(gadget("g"), json!({})).await.assert_status(200);
    await_statuses(&gate, &gadget("g"), "Started Failed").await;

    gate.create(widget("w"), "westus").await;
    gate.west.once("PATCH", Answer::ok(json!({ "location": "westus", "tags": {} })));
    let tags = widget("w") + "/providers/Microsoft.Resources/tags/default";
    gate.put(&tags, properties(json!({ "tags": { "a": "b" } }))).await.assert_error(409, "TagsNotApplied");
    assert!(statuses(&gate, &tags).await.ends_with("Failed"));
}

#[tokio::test]
async fn a_move_is_also_recorded_where_it_leads() {
    let gate = Gate::start().await;
    let target = format!("{SECOND_SUBSCRIPTION}/resourceGroups/target");
    gate.create(&target, "westus").await;
    gate.create(widget("w"), "westus").await;
    let audit = rule(json!({ "field": "type", "like": "*/widgets" }), json!({ "effect": "audit" }));
    let definition = gate.define_policy(SECOND_SUBSCRIPTION, audit).await;
    gate.assign_policy(&target, &definition, json!({})).await.assert_status(201);
    let body = json!({ "targetResourceGroup": target, "resources": [widget("w")] });
    gate.follow(gate.post(format!("{GROUP}/moveResources")).json(body).await).await.assert_status(204);
    gate.put_management_group("corp", TENANT).await.assert_status(200);
    gate.move_subscription(SECOND_SUBSCRIPTION, "corp").await.assert_status(200);

    let ended = gate.events(SECOND_SUBSCRIPTION, "status eq 'Succeeded'").await;
    for action in ["moveResources/action", "policies/audit/action", "managementGroups/subscriptions/write"] {
        assert!(
            ended.iter().any(|event| event["operationName"]["value"].as_str().unwrap().ends_with(action)),
            "{action}"
        );
    }
}

#[tokio::test]
async fn a_management_group_that_takes_a_name_does_not_show_the_events_of_the_old_one() {
    let gate = Gate::start().await;
    for name in ["secret", "team"] {
        gate.put_management_group(name, TENANT).await.assert_status(200);
    }
    gate.grant(BOB, READER_ROLE, &management_group("secret")).await.assert_status(201);
    gate.delete(management_group("secret")).await.assert_status(204);
    gate.grant(ALICE, OWNER_ROLE, &management_group("team")).await.assert_status(201);
    gate.put_management_group("secret", "team").token(Token::of(ALICE)).await.assert_status(200);
    let log = async |reader| gate.get(ACTIVITY_LOG).token(Token::of(reader)).await.assert_status(200).text().to_owned();
    assert!(log(OWNER).await.contains(BOB));
    assert!(!log(ALICE).await.contains(BOB) && log(ALICE).await.contains("managementGroups/secret"));
}

#[tokio::test]
async fn an_untracked_write_that_is_accepted_without_a_link_ends_as_its_resource_shows() {
    let gate = Gate::with(|config| config.set("limits.read_lag", "100ms")).await;
    gate.gadgets.on("PUT", Answer::status(202));
    for (name, state) in [("good", "Succeeded"), ("bad", "Failed")] {
        gate.gadgets.once("GET", Answer::error(404, "NotYet"));
        gate.gadgets.insert(&gadget(name), properties(json!({ "provisioningState": state })));
        gate.put(gadget(name), json!({})).await.assert_status(202);
        await_statuses(&gate, &gadget(name), &format!("Started Accepted {state}")).await;
    }

    let id = gadget("old");
    gate.gadgets.insert(&id, json!({}));
    gate.gadgets.once("DELETE", Answer::status(202));
    gate.delete(&id).await.assert_status(202);
    gate.gadgets.received("GET /old").await;
    assert_eq!(statuses(&gate, &id).await, "Started Accepted");
    gate.gadgets.on("GET /old", Answer::error(404, "Gone"));
    await_statuses(&gate, &id, "Started Accepted Succeeded").await;
}

#[tokio::test]
async fn what_is_accepted_and_cannot_be_followed_ends_with_an_unknown_outcome() {
    let gate = Gate::with(|config| config.set("limits.read_lag", "100ms").set("limits.operation_window", "1s")).await;
    for method in ["POST", "PUT"] {
        gate.gadgets.on(method, Answer::status(202));
    }
    gate.post(gadget("g") + "/restart").await.assert_status(202);
    gate.put(gadget("never"), json!({})).await.assert_status(202);
    for name in ["g", "never"] {
        await_statuses(&gate, &gadget(name), "Started Accepted Failed").await;
    }
    let failed = gate.events(SUBSCRIPTION, "status eq 'Failed'").await;
    let is_unknown = |event: &Value| event["properties"]["statusMessage"].as_str().unwrap().contains("OutcomeUnknown");
    assert!(failed.len() == 2 && failed.iter().all(is_unknown));
}
