//! What each effect does to a call.

use super::*;

fn built_in(guid: &str) -> String {
    format!("{AUTHORIZATION}/policyDefinitions/{guid}")
}

fn keep_production(more: Value) -> (Value, Value) {
    let details = with(json!({ "actionNames": ["delete"] }), more);
    (json!({ "field": "tags.env", "equals": "prod" }), json!({ "effect": "denyAction", "details": details }))
}

#[tokio::test]
async fn a_denial_names_the_assignment_the_condition_and_the_value_and_reaches_no_provider() {
    let gate = Gate::start().await;
    let assignment = gate.allow_only("West US", SUBSCRIPTION).await;
    let reply = gate.put(widget("w"), located("East US")).await.assert_denied();
    let error = reply.json()["error"].take();
    let info = &error["additionalInfo"][0]["info"];
    assert_eq!((&error["target"], &info["policyAssignmentId"]), (&json!("w"), &json!(assignment)));
    let test = info["evaluationDetails"]["evaluatedExpressions"].as_array().unwrap().last().unwrap();
    let shown = ["expression", "expressionValue", "operator", "targetValue"].map(|name| test[name].clone());
    assert_eq!(json!(shown), json!(["location", "eastus", "NotIn", ["West US"]]));
    assert!(reply.error_message().contains(name_of(&assignment)) && reply.error_message().contains("eastus"));
    assert_eq!(gate.forwarded(), 0);
    gate.create(widget("w"), "westus").await;
    gate.create(widget("everywhere"), "global").await;
    gate.create(group("east"), "eastus").await;
    gate.put(format!("{SECOND_SUBSCRIPTION}/resourceGroups/rg"), located("eastus")).await.assert_status(201);
}

#[tokio::test]
async fn each_built_in_that_denies_does_so() {
    let widgets = json!(["contoso.widgets/WIDGETS"]);
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    let owned = || tagged(json!({ "Owner": "me" }));
    for (guid, values, (denied, body), (allowed, other_body)) in [
        (
            "e765b5de-1225-4ba3-bd56-1ac6695af988",
            json!({ "listOfAllowedLocations": ["westus"] }),
            (group("a"), located("eastus")),
            (widget("a"), located("eastus")),
        ),
        (
            "a08ec900-254a-4555-9bf5-e42af04b5c5c",
            json!({ "listOfResourceTypesAllowed": widgets }),
            (widget("w/parts/p"), owned()),
            (widget("b"), owned()),
        ),
        (
            "6c112d4e-5bc7-47ae-a041-ea2d9dccd749",
            json!({ "listOfResourceTypesNotAllowed": ["Fabrikam.Gadgets/gadgets"] }),
            (gadget("g"), owned()),
            (widget("c"), owned()),
        ),
        (
            "871b6d14-10aa-478d-b590-94f262ecfa99",
            json!({ "tagName": "owner" }),
            (widget("d"), located("westus")),
            (widget("d"), owned()),
        ),
        (
            "96670d01-0a4d-4649-9c89-2d3abc0a5025",
            json!({ "tagName": "owner" }),
            (group("b"), located("westus")),
            (group("b"), owned()),
        ),
    ] {
        let assignment = gate.assign_policy(SUBSCRIPTION, &built_in(guid), values).await.assert_status(201).id();
        gate.put(denied, body).await.assert_denied();
        gate.put(allowed, other_body).await.assert_status(201);
        gate.delete(assignment).await.assert_status(200);
    }
}

#[tokio::test]
async fn modify_comes_before_deny_and_the_provider_and_the_index_get_its_result() {
    let gate = Gate::with(|config| config.set("admin.capture", true)).await;
    gate.patch(GROUP, json!({ "tags": { "team": "red" } })).await.assert_status(200);
    for (definition, values) in [
        (REQUIRE_TAG.to_owned(), json!({ "tagName": "owner" })),
        (built_in("4f9dc7db-30c1-420c-b61a-e1d640128d26"), json!({ "tagName": "owner", "tagValue": "nobody" })),
        (built_in("ea3f2387-9b95-492a-a190-fcdc54f7b070"), json!({ "tagName": "team" })),
    ] {
        gate.assign_policy(GROUP, &definition, values).await.assert_status(201);
    }
    let exact = r#""properties":{"id":123456789012345678901234567890, "ratio":1.10}"#;
    let body = format!(r#"{{"location":"westus",{exact}}}"#);
    gate.call("PUT", widget("w")).body(body).await.assert_status(201);
    assert!(gate.west.last().text().contains(exact));
    let tags = json!({ "owner": "nobody", "team": "red" });
    assert_eq!(gate.west.last().json()["tags"], tags);

    let events = gate.admin.get("/admin/inspect/events").await.json();
    let request = events["events"].as_array().unwrap().iter().rfind(|event| event["kind"] == "request").unwrap();
    let lines = gate.admin.get(format!("/admin/inspect/events/{}", request["id"])).await.json()["policy"].to_string();
    assert!(
        ["changed tags[owner]", "changed tags[team]", "passed"]
            .iter()
            .all(|part| lines.replace('\'', "").contains(part)),
        "{lines}"
    );

    assert_eq!(gate.get(format!("{GROUP}/resources")).await.json()["value"][0]["tags"], tags);
    gate.patch(widget("w"), json!({ "tags": { "OWNER": "me", "x": "y" } })).await.assert_status(200);
    assert_eq!(gate.west.last().json(), json!({ "tags": { "OWNER": "me", "x": "y", "team": "red" } }));
}

#[tokio::test]
async fn append_adds_what_is_absent_and_denies_another_value() {
    let gate = Gate::start().await;
    let details =
        json!([{ "field": SIZE, "value": 3 }, { "field": "Contoso.Widgets/widgets/net.ports[*]", "value": 443 }]);
    gate.enforce(
        json!({ "field": "type", "equals": "Contoso.Widgets/widgets" }),
        json!({ "effect": "append", "details": details }),
    )
    .await;
    let body = json!({ "location": "westus", "Properties": { "net": { "ports": [80] } } });
    gate.put(widget("w"), body).await.assert_status(201);
    assert_eq!(gate.west.last().json()["Properties"], json!({ "net": { "ports": [80, 443] }, "size": 3 }));
    assert!(gate.put(widget("w"), sized(4)).await.assert_denied().error_message().contains(SIZE));
}

#[tokio::test]
async fn audit_lets_a_call_pass_and_leaves_an_event_but_an_unenforced_assignment_does_neither() {
    let gate = Gate::start().await;
    let audited = gate.enforce(too_large(), json!({ "effect": "audit" })).await;
    gate.enforce(too_large(), json!({ "effect": "disabled" })).await;
    let definition = gate.define_policy(SUBSCRIPTION, rule(too_large(), deny())).await;
    for more in [json!({ "enforcementMode": "DoNotEnforce" }), json!({ "notScopes": [GROUP] })] {
        let body = properties(with(json!({ "policyDefinitionId": definition }), more));
        gate.put(format!("{SUBSCRIPTION}{AUTHORIZATION}/policyAssignments/{}", new_guid()), body)
            .await
            .assert_status(201);
    }
    gate.put(widget("w"), sized(6)).await.assert_status(201);
    let mut events = gate.events(SUBSCRIPTION, &format!("resourceUri eq '{}'", widget("w"))).await;
    events.retain(|event| event["category"]["value"] == "Policy");
    assert_eq!(
        (events.len(), &events[0]["operationName"]["value"]),
        (1, &json!("Microsoft.Authorization/policies/audit/action"))
    );
    assert!(events[0]["properties"]["policies"].as_str().unwrap().contains(&audited));
}

#[tokio::test]
async fn a_rule_that_cannot_be_evaluated_denies_whatever_its_effect() {
    let gate = Gate::start().await;
    gate.enforce(too_large(), json!({ "effect": "audit" })).await;
    let body = json!({ "location": "westus", "properties": { "size": "large" } });
    assert!(gate.put(widget("w"), body).await.assert_denied().error_message().contains("could not be evaluated"));
}

#[tokio::test]
async fn a_declared_alias_is_listed_and_read_at_its_own_place() {
    let gate = Gate::with(|config| config.set("providers.0.types.0.aliases", json!({ "size": "sku.capacity" }))).await;
    let provider = gate.get(format!("{WIDGETS}?api-version={VERSION}&$expand=resourceTypes/aliases")).await.json();
    let alias = &provider["resourceTypes"][0]["aliases"][0];
    assert_eq!((&alias["name"], &alias["defaultPath"]), (&json!(SIZE), &json!("sku.capacity")));
    gate.enforce(too_large(), deny()).await;
    gate.put(widget("w"), sized(6)).await.assert_status(201);
    gate.put(widget("w"), json!({ "location": "westus", "sku": { "capacity": 6 } })).await.assert_denied();
}

#[tokio::test]
async fn deny_action_keeps_a_resource_and_its_whole_group_but_not_a_parent() {
    let gate = Gate::start().await;
    let (condition, then) = keep_production(json!({}));
    let mut indexed = rule(condition, then);
    indexed["properties"]["mode"] = "Indexed".into();
    let definition = gate.define_policy(SUBSCRIPTION, indexed).await;
    let assignment = gate.assign_policy(SUBSCRIPTION, &definition, json!({})).await.assert_status(201).id();
    for (name, env) in [("kept", "prod"), ("other", "test"), ("parent", "test"), ("parent/parts/p", "prod")] {
        gate.put(widget(name), tagged(json!({ "env": env }))).await.assert_status(201);
    }
    gate.delete(widget("kept")).await.assert_denied();
    gate.delete(GROUP).await.assert_denied();
    assert!(gate.west.matching("DELETE").is_empty());
    gate.delete(widget("absent")).await.assert_status(204);
    gate.delete(widget("parent")).await.assert_status(200);
    gate.west.received("DELETE /p").await;
    gate.delete(assignment).await.assert_status(200);
    gate.delete_group(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn deny_action_that_comes_during_a_groups_deletion_stops_it() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    for name in ["w", "w/parts/p"] {
        gate.put(widget(name), tagged(json!({ "env": "prod" }))).await.assert_status(201);
    }
    gate.west.once("DELETE /p", Answer::normal().held(&hold));
    let accepted = gate.delete(GROUP).await.assert_status(202);
    gate.west.received("DELETE /p").await;
    let (condition, then) = keep_production(json!({}));
    let definition =
        gate.define_policy(SUBSCRIPTION, properties(json!({ "policyRule": { "if": condition, "then": then } }))).await;
    gate.assign_policy(SUBSCRIPTION, &definition, json!({})).await.assert_status(201);
    hold.release();
    assert!(gate.follow(accepted).await.assert_status(409).text().contains("RequestDisallowedByPolicy"));
    assert!(gate.west.holds(&widget("w")));
}

#[tokio::test]
async fn deny_action_reads_the_resource_if_it_must_and_never_keeps_itself_in_place() {
    let gate = Gate::start().await;
    gate.put(gadget("g"), tagged(json!({ "env": "prod" }))).await.assert_status(201);
    let (condition, then) = keep_production(json!({}));
    gate.enforce(condition, then.clone()).await;
    gate.delete(gadget("g")).await.assert_denied();
    gate.gadgets.once("GET", Answer::status(404));
    gate.delete(gadget("g")).await.assert_error(504, "ResourceReadFailed");

    let (lock, role) = (gate.lock(GROUP, "CanNotDelete").await, gate.grant(ALICE, READER_ROLE, GROUP).await.id());
    let everything = gate.enforce(json!({ "field": "name", "like": "*" }), then).await;
    gate.delete(lock).await.assert_status(200);
    gate.delete(role).await.assert_denied();
    gate.delete(everything).await.assert_status(200);
}

#[tokio::test]
async fn a_tag_that_the_group_or_the_subscription_lacks_reads_as_empty() {
    let gate = Gate::start().await;
    let inherit = built_in("ea3f2387-9b95-492a-a190-fcdc54f7b070");
    gate.assign_policy(GROUP, &inherit, json!({ "tagName": "team" })).await.assert_status(201);
    let cost = "[subscription().tags.cost]";
    let operations = json!([{ "operation": "add", "field": "tags.cost", "value": cost }]);
    let modify = json!({ "effect": "modify", "details": { "operations": operations } });
    gate.enforce(json!({ "value": cost, "notEquals": "" }), modify).await;
    gate.create(widget("w"), "westus").await;
    assert_eq!(gate.west.last().json(), located("westus"));

    let tags = json!({ "cost": "42" });
    let of_subscription = format!("{SUBSCRIPTION}/providers/Microsoft.Resources/tags/default");
    gate.put(of_subscription, properties(json!({ "tags": tags }))).await.assert_status(200);
    gate.create(widget("later"), "westus").await;
    assert_eq!(gate.west.last().json()["tags"], tags);

    gate.enforce(json!({ "value": "[resourceGroup().tag.team]", "equals": "red" }), deny()).await;
    let misspelt = gate.put(widget("w"), located("westus")).await.assert_denied();
    assert!(misspelt.error_message().contains("could not be evaluated"));
}
