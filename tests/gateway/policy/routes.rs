//! No way of writing a resource gets round a rule.

use std::io::Write;

use flate2::write::GzEncoder;

use super::*;

const TAGS: &str = "/providers/Microsoft.Resources/tags/default";

fn compressed(body: &Value) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    write!(encoder, "{body}").unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_patch_is_judged_with_the_resource_that_it_changes() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "westus", "properties": { "size": 9, "public": false } }))
        .await
        .assert_status(201);
    let is_public = json!({ "field": "Contoso.Widgets/widgets/public", "equals": true });
    gate.enforce(json!({ "allOf": [too_large(), is_public] }), deny()).await;
    gate.patch(widget("w"), properties(json!({ "PUBLIC": "True" }))).await.assert_denied();
    gate.west.once("GET", Answer::error(500, "Broken"));
    gate.patch(widget("w"), properties(json!({ "public": true }))).await.assert_error(504, "ResourceReadFailed");
    assert!(gate.west.matching("PATCH").is_empty());

    let reads = gate.west.matching("GET").len();
    gate.patch(widget("w"), json!({ "tags": { "a": "b" } })).await.assert_status(200);
    assert_eq!(gate.west.matching("GET").len(), reads);
    gate.patch(widget("w"), properties(json!({ "public": true, "size": 1 }))).await.assert_status(200);
}

#[tokio::test]
async fn a_required_tag_cannot_be_taken_off_by_any_call() {
    let gate = Gate::start().await;
    let owned = json!({ "owner": "me" });
    gate.put(widget("w"), tagged(owned.clone())).await.assert_status(201);
    let types = [
        "Contoso.Widgets/widgets",
        "Microsoft.Resources/subscriptions/resourceGroups",
        "Microsoft.Resources/subscriptions",
    ];
    gate.enforce(
        json!({ "allOf": [{ "field": "type", "in": types }, { "field": "tags['owner']", "exists": false }] }),
        deny(),
    )
    .await;
    for scope in [widget("w"), GROUP.to_owned(), SUBSCRIPTION.to_owned()] {
        let (tags, removal) = (scope.clone() + TAGS, json!({ "operation": "Delete", "properties": { "tags": owned } }));
        gate.put(&tags, properties(json!({ "tags": owned }))).await.assert_status(200);
        gate.put(&tags, properties(json!({ "tags": { "a": "b" } }))).await.assert_denied();
        gate.patch(&tags, removal).await.assert_denied();
        gate.delete(&tags).await.assert_denied();
        if scope != SUBSCRIPTION {
            gate.patch(&scope, json!({ "tags": {} })).await.assert_denied();
            gate.patch(&scope, json!({ "tags": { "owner": null } })).await.assert_denied();
            gate.patch(&scope, json!({ "managedBy": "x" })).await.assert_status(200);
        }
        assert_eq!(gate.get(&tags).await.json()["properties"]["tags"], owned);
    }
}

#[tokio::test]
async fn a_compressed_body_is_judged_and_once_changed_goes_on_uncompressed() {
    let gate = Gate::start().await;
    gate.enforce(too_large(), deny()).await;
    let put = |size| gate.call("PUT", widget("w")).body(compressed(&sized(size))).header("content-encoding", "gzip");
    put(6).await.assert_denied();
    put(5).await.assert_status(201);
    assert_eq!(gate.west.last().body, compressed(&sized(5)));
    let operations = json!([{ "operation": "addOrReplace", "field": SIZE, "value": 5 }]);
    gate.enforce(too_large(), json!({ "effect": "modify", "details": { "operations": operations } })).await;
    put(6).await.assert_status(200);
    assert_eq!((gate.west.last().json(), gate.west.last().has("content-encoding")), (sized(5), false));
}

#[tokio::test]
async fn a_body_that_could_be_read_in_two_ways_is_refused_and_another_case_hides_nothing() {
    let gate = Gate::start().await;
    gate.enforce(json!({ "anyOf": [too_large(), { "field": "Fabrikam.Gadgets/gadgets/size", "greater": 5 }] }), deny())
        .await;
    for id in [widget("w"), gadget("g")] {
        let put = |members: &str| gate.call("PUT", &id).body(format!(r#"{{"location":"westus",{members}}}"#));
        for members in [r#""PROPERTIES":{"Size":6}"#, r#""properties":{"\u0073ize":6}"#] {
            put(members).await.assert_denied();
        }
        for members in [
            r#""properties":{"size":6,"size":1}"#,
            r#""properties":{"size":1,"SIZE":6}"#,
            r#""properties":{"size":6},"Properties":{}"#,
            r#""properties":{"ſize":6}"#,
            r#""properties":{"size":1}}{"properties":{"size":6}"#,
            r#""properties":{/**/"size":6}"#,
        ] {
            put(members).await.assert_error(400, "InvalidRequestContent");
        }
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_move_is_judged_by_the_policy_of_its_target_children_included() {
    let gate = Gate::start().await;
    gate.create(group("strict"), "westus").await;
    for (name, body) in [("w", sized(1)), ("w/parts/p", located("eastus")), ("large", sized(6)), ("fine", sized(1))] {
        gate.put(widget(name), body).await.assert_status(201);
    }
    gate.allow_only("westus", &group("strict")).await;
    let definition = gate.define_policy(SUBSCRIPTION, rule(too_large(), deny())).await;
    gate.assign_policy(&group("strict"), &definition, json!({})).await.assert_status(201);
    let ask = |action: &str, name| {
        gate.post(format!("{GROUP}/{action}"))
            .json(json!({ "targetResourceGroup": group("strict"), "resources": [widget(name)] }))
    };
    for action in ["validateMoveResources", "moveResources"] {
        ask(action, "w").await.assert_denied();
        ask(action, "large").await.assert_denied();
    }
    gate.follow(ask("moveResources", "fine").await).await.assert_status(204);
}

#[tokio::test]
async fn validate_what_if_and_a_deployment_report_a_denial_beforehand_and_quote_no_secret() {
    let gate = Gate::start().await;
    gate.enforce(json!({ "field": "Contoso.Widgets/widgets/key", "like": "weak*" }), deny()).await;
    let resource = declared("w", properties(json!({ "key": "[concat('weak', parameters('key'))]" })));
    let content = with(template(json!([resource])), json!({ "parameters": { "key": { "type": "securestring" } } }));
    let body = request_with(content, json!({ "parameters": { "key": { "value": "hunter2" } } }));
    for (method, action) in [("POST", "/validate"), ("POST", "/whatIf"), ("PUT", "")] {
        let reply = gate
            .call(method, deployment("d") + action)
            .json(body.clone())
            .await
            .assert_error(400, "InvalidTemplateDeployment");
        let detail = &reply.json()["error"]["details"][0];
        assert_eq!(
            (&detail["code"], &detail["additionalInfo"][0]["type"]),
            (&json!("RequestDisallowedByPolicy"), &json!("PolicyViolation"))
        );
        assert!(!reply.text().contains("hunter2"));
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_deployments_call_is_judged_when_it_is_made() {
    let gate = Gate::start().await;
    gate.enforce(too_large(), deny()).await;
    let first = declared("first", properties(json!({ "next": 6 })));
    let size = "[reference(resourceId('Contoso.Widgets/widgets', 'first')).next]";
    let second = declared("second", properties(json!({ "size": size })));
    let ended = gate.deploy(&deployment("d"), request(template(json!([first, second])))).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailed", "RequestDisallowedByPolicy"]);
    assert!(gate.west.holds(&widget("first")) && gate.west.matching("PUT /second").is_empty());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_replica_enforces_a_policy_on_its_very_next_write() {
    let cluster = Cluster::start().await;
    for (round, scope) in [GROUP.to_owned(), management_group(TENANT)].iter().enumerate() {
        cluster.other.create(widget(&format!("w{round}")), "eastus").await;
        let assignment = cluster.gate.allow_only("westus", scope).await;
        cluster.other.put(widget("denied"), located("eastus")).await.assert_denied();
        cluster.gate.delete(assignment).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_patch_cannot_hide_what_stays_behind_a_null_or_another_spelling() {
    let gate = Gate::start().await;
    let held = json!({ "location": "westus", "tags": { "env": "prod" }, "properties": { "size": 9, "public": false, "tags": { "a": "b" } } });
    gate.put(widget("w"), held).await.assert_status(201);
    let is_public = json!({ "field": "Contoso.Widgets/widgets/public", "equals": true });
    let place = [json!({ "field": "location", "equals": "westus" }), json!({ "field": "tags.env", "equals": "prod" })];
    gate.enforce(json!({ "allOf": [place[0], place[1], too_large(), is_public] }), deny()).await;
    let patch = |more| gate.patch(widget("w"), with(properties(json!({ "public": true })), more));
    patch(json!({ "location": null })).await.assert_denied();
    patch(json!({ "tags": null })).await.assert_denied();
    patch(json!({ "Tags": {} })).await.assert_error(400, "InvalidRequestContent");
    patch(properties(json!({ "public": true, "Size": 1 }))).await.assert_error(400, "InvalidRequestContent");
    patch(properties(json!({ "tags": { "A": "c" } }))).await.assert_error(400, "InvalidRequestContent");
    assert!(gate.west.matching("PATCH").is_empty());
    gate.patch(widget("w"), json!({ "tags": null, "kind": "k" })).await.assert_status(200);
    assert_eq!(gate.west.last().json(), json!({ "kind": "k" }));

    let operations = json!([{ "operation": "add", "field": "tags.owner", "value": "me" }]);
    gate.enforce(too_large(), json!({ "effect": "modify", "details": { "operations": operations } })).await;
    gate.patch(widget("w"), json!({ "tags": null, "kind": "k" })).await.assert_status(200);
    assert_eq!(gate.west.last().json()["tags"], json!({ "env": "prod", "owner": "me" }));
}

#[tokio::test]
async fn a_call_that_could_not_succeed_gets_its_own_error_and_no_denial() {
    let gate = Gate::start().await;
    gate.allow_only("westus", SUBSCRIPTION).await;
    gate.patch(widget("absent"), json!({ "kind": "k" })).await.assert_error(404, "ResourceNotFound");
    gate.patch(widget("w").replace(GROUP, &group("absent")), json!({}))
        .await
        .assert_error(404, "ResourceGroupNotFound");
    gate.put(widget("w"), json!({})).await.assert_error(400, "LocationRequired");
}

#[tokio::test]
async fn a_role_assignment_is_judged_as_it_will_be_stored() {
    let gate = Gate::start().await;
    let field = |name| format!("Microsoft.Authorization/roleAssignments/{name}");
    let is_owner = json!({ "field": field("roleDefinitionId"), "like": format!("*/roleDefinitions/{OWNER_ROLE}") });
    gate.enforce(json!({ "anyOf": [is_owner, { "field": field("principalId"), "equals": BOB }] }), deny()).await;
    for (principal, role) in
        [(ALICE, &*format!("{OWNER_ROLE}/")), (ALICE, &format!("x/{OWNER_ROLE}")), (&format!(" {BOB}"), READER_ROLE)]
    {
        gate.grant(principal, role, GROUP).await.assert_denied();
    }
    gate.grant(ALICE, READER_ROLE, GROUP).await.assert_status(201);
}

#[tokio::test]
async fn a_rule_that_asks_for_the_group_or_the_subscription_sees_the_one_that_it_judges() {
    let gate = Gate::start().await;
    let has = |owner: &str, tag: &str| json!({ "value": format!("[{owner}().tags]"), "containsKey": tag });
    let is_group = json!({ "field": "type", "equals": "Microsoft.Resources/subscriptions/resourceGroups" });
    gate.enforce(json!({ "allOf": [is_group, has("resourceGroup", "bad")] }), deny()).await;
    gate.enforce(has("subscription", "bad"), deny()).await;
    let keep = json!({ "effect": "denyAction", "details": { "actionNames": ["delete"] } });
    gate.enforce(json!({ "allOf": [is_group, has("resourceGroup", "keep")] }), keep).await;
    let bad = json!({ "tags": { "bad": "" } });
    gate.put(GROUP, tagged(bad["tags"].clone())).await.assert_denied();
    gate.patch(GROUP, bad.clone()).await.assert_denied();
    for scope in [GROUP, SUBSCRIPTION] {
        gate.put(scope.to_owned() + TAGS, properties(bad.clone())).await.assert_denied();
    }
    gate.put(GROUP, tagged(json!({ "keep": "" }))).await.assert_status(200);
    gate.delete(GROUP).await.assert_denied();
}

#[tokio::test]
async fn a_move_meets_the_conflicts_of_append_and_fails_if_a_resource_changes_while_it_is_judged() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(group("strict"), "westus").await;
    for (name, size) in [("w", 1), ("slow", 1), ("other", 2)] {
        gate.put(widget(name), sized(size)).await.assert_status(201);
    }
    let append = json!({ "effect": "append", "details": [{ "field": SIZE, "value": 1 }] });
    let definition =
        gate.define_policy(SUBSCRIPTION, rule(json!({ "field": "type", "like": "*/widgets" }), append)).await;
    gate.assign_policy(&group("strict"), &definition, json!({})).await.assert_status(201);
    let start = |names: &[&str]| {
        let resources: Vec<_> = names.iter().map(|name| widget(name)).collect();
        gate.post(format!("{GROUP}/moveResources"))
            .json(json!({ "targetResourceGroup": group("strict"), "resources": resources }))
    };
    start(&["other"]).await.assert_denied();

    gate.west.once("GET /slow", Answer::normal().held(&hold));
    let moving = start(&["w", "slow"]).spawn();
    gate.west.received("GET /slow").await;
    gate.patch(widget("w"), properties(json!({ "size": 9 }))).await.assert_status(200);
    hold.release();
    moving.await.unwrap().unwrap().assert_error(409, "Conflict");
}

#[tokio::test]
async fn indexed_rules_judge_what_has_a_location_at_a_provider_that_declares_no_types() {
    let gate = Gate::start().await;
    gate.allow_only("westus", SUBSCRIPTION).await;
    gate.assign_policy(GROUP, REQUIRE_TAG, json!({ "tagName": "owner" })).await.assert_status(201);
    let keep = json!({ "effect": "denyAction", "details": { "actionNames": ["delete"] } });
    let everything = json!({ "if": { "field": "name", "like": "*" }, "then": keep });
    let definition = gate.define_policy(SUBSCRIPTION, properties(json!({ "policyRule": everything }))).await;
    gate.assign_policy(GROUP, &definition, json!({})).await.assert_status(201);

    let owned = tagged(json!({ "owner": "me" }));
    gate.put(gadget("g"), with(owned.clone(), located("eastus"))).await.assert_denied();
    gate.put(gadget("g"), located("westus")).await.assert_denied();
    assert_eq!(gate.forwarded(), 0);
    gate.put(gadget("g"), owned).await.assert_status(201);
    gate.patch(gadget("g"), json!({ "tags": {} })).await.assert_denied();
    gate.delete(gadget("g")).await.assert_denied();

    let setting = gadget("g/settings/s");
    gate.put(&setting, properties(json!({ "on": true }))).await.assert_status(201);
    gate.patch(&setting, properties(json!({ "on": false }))).await.assert_status(200);
    gate.patch(&setting, located("eastus")).await.assert_denied();
    gate.delete(&setting).await.assert_status(200);
}

#[tokio::test]
async fn a_change_of_only_tags_meets_a_rule_that_reads_one_by_an_alias() {
    let gate = Gate::with(|config| config.set("providers.0.types.0.aliases", json!({ "stage": "tags.env" }))).await;
    gate.put(widget("w"), tagged(json!({ "env": "test" }))).await.assert_status(201);
    gate.enforce(json!({ "field": "Contoso.Widgets/widgets/stage", "equals": "prod" }), deny()).await;
    let tags = |env: &str| json!({ "tags": { "env": env } });
    gate.patch(widget("w"), tags("prod")).await.assert_denied();
    gate.put(widget("w") + TAGS, properties(tags("prod"))).await.assert_denied();
    gate.patch(widget("w"), tags("dev")).await.assert_status(200);
}

#[tokio::test]
async fn a_resource_whose_version_is_retired_is_read_in_one_that_is_offered() {
    let mut gate = Gate::start().await;
    gate.create(group("strict"), "westus").await;
    gate.put(widget("w"), sized(6)).await.assert_status(201);
    gate.setup.config.set("providers.0.api_versions", json!(["2025-01-01"]));
    gate.restart().await;
    gate.west.script(|seen| seen.query.contains(VERSION).then(|| Answer::error(400, "InvalidApiVersion")));

    let keep = json!({ "effect": "denyAction", "details": { "actionNames": ["delete"] } });
    for (scope, then) in [(GROUP.to_owned(), keep), (group("strict"), deny())] {
        let body = properties(json!({ "policyRule": { "if": too_large(), "then": then } }));
        let definition = gate.define_policy(SUBSCRIPTION, body).await;
        gate.assign_policy(&scope, &definition, json!({})).await.assert_status(201);
    }
    gate.delete(GROUP).await.assert_denied();
    let moving = json!({ "targetResourceGroup": group("strict"), "resources": [widget("w")] });
    gate.post(format!("{GROUP}/moveResources")).json(moving).await.assert_denied();
}

#[tokio::test]
async fn a_move_is_judged_with_the_untracked_children_that_a_rule_is_about() {
    let teeth = json!({ "name": "widgets/gears/teeth", "kind": "proxy" });
    let gate = Gate::with(|config| config.push("providers.0.types", teeth)).await;
    gate.create(group("strict"), "westus").await;
    for name in ["w", "fine"] {
        gate.create(widget(name), "westus").await;
        gate.put(widget(&format!("{name}/gears/g")), json!({})).await.assert_status(201);
        let size = properties(json!({ "size": if name == "w" { 6 } else { 1 } }));
        gate.put(widget(&format!("{name}/gears/g/teeth/t")), size).await.assert_status(201);
    }
    let ask = |action: &str, name| {
        gate.post(format!("{GROUP}/{action}"))
            .json(json!({ "targetResourceGroup": group("strict"), "resources": [widget(name)] }))
    };
    gate.allow_only("westus", &group("strict")).await;
    ask("validateMoveResources", "w").await.assert_status(204);
    assert!(gate.west.matching("GET").is_empty());

    let teeth = "Contoso.Widgets/widgets/gears/teeth";
    let large = json!([{ "field": "type", "equals": teeth }, { "field": format!("{teeth}/size"), "greater": 5 }]);
    let definition = gate.define_policy(SUBSCRIPTION, rule(json!({ "allOf": large }), deny())).await;
    gate.assign_policy(&group("strict"), &definition, json!({})).await.assert_status(201);
    let next = format!("{}?api-version={VERSION}&page=2", widget("w/gears"));
    gate.west.once("GET /gears", Answer::ok(json!({ "value": [], "nextLink": next })));
    assert_eq!(ask("moveResources", "w").await.assert_denied().json()["error"]["target"], "t");

    gate.west.once("GET /gears", Answer::error(500, "Broken"));
    ask("moveResources", "fine").await.assert_error(504, "ResourceReadFailed");
    gate.west.once("GET /gears", Answer::error(405, "NoList"));
    ask("validateMoveResources", "w").await.assert_status(204);
    gate.follow(ask("moveResources", "fine").await).await.assert_status(204);
}

#[tokio::test]
async fn complete_mode_reports_beforehand_that_a_resource_may_not_be_deleted() {
    let gate = Gate::start().await;
    for (name, size) in [("kept", 6), ("other", 1)] {
        gate.put(widget(name), sized(size)).await.assert_status(201);
    }
    gate.enforce(too_large(), json!({ "effect": "denyAction", "details": { "actionNames": ["delete"] } })).await;
    let only = |name, mode: &str| request_with(template(json!([declared(name, json!({}))])), json!({ "mode": mode }));
    for (method, action) in [("POST", "/validate"), ("POST", "/whatIf"), ("PUT", "")] {
        let reply = gate.call(method, deployment("d") + action).json(only("new", "Complete")).await;
        let error = reply.assert_error(400, "InvalidTemplateDeployment").json()["error"].take();
        let [detail] = &error["details"].as_array().unwrap()[..] else { panic!("{error}") };
        assert_eq!(detail["code"], "RequestDisallowedByPolicy");
        assert!(error["message"].as_str().unwrap().contains("delete the resource 'kept'"), "{error}");
    }
    assert!(!gate.west.holds(&widget("new")) && gate.west.holds(&widget("other")));

    let validate = |body| gate.post(deployment("d") + "/validate").json(body);
    validate(only("new", "Incremental")).await.assert_status(200);
    gate.west.once("GET /kept", Answer::error(500, "Broken"));
    let unsure = validate(only("new", "Complete")).await.assert_status(200).json();
    assert_eq!(unsure["properties"]["diagnostics"][0]["code"], "ResourceReadFailed");
    assert_succeeded(&gate.deploy(&deployment("d"), only("kept", "Complete")).await);
    assert!(!gate.west.holds(&widget("other")));
}

#[tokio::test]
async fn complete_mode_names_no_kept_resource_to_a_caller_who_may_not_delete_it() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", &deployment("d"))).await;
    gate.create(widget("hidden"), "westus").await;
    let keep = json!({ "effect": "denyAction", "details": { "actionNames": ["delete"] } });
    gate.enforce(json!({ "field": "type", "like": "*/widgets" }), keep).await;
    let empty = request_with(template(json!([])), json!({ "mode": "Complete" }));
    let validate = || gate.post(deployment("d") + "/validate").json(empty.clone());
    assert!(validate().await.assert_status(400).text().contains("hidden"));
    assert!(!validate().token(Token::of(ALICE)).await.assert_status(200).text().contains("hidden"));
}
