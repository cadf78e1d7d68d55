//! The tree of management groups, and what is inherited through it.

use crate::support::*;

const INVALID: &str = "InvalidManagementGroupRequest";

/// `top`, with `left` and `right` in it. [`SUBSCRIPTION`] lies in `left`.
async fn tree() -> Gate {
    let gate = Gate::start().await;
    for (name, parent) in [("top", TENANT), ("left", "top"), ("right", "top")] {
        gate.put_management_group(name, parent).await.assert_status(200);
    }
    gate.move_subscription(SUBSCRIPTION, "left").await.assert_status(200);
    gate
}

#[tokio::test]
async fn the_tree_is_built_read_and_taken_apart() {
    let gate = tree().await;
    assert_eq!(gate.get(MANAGEMENT_GROUPS).await.names(), [TENANT, "left", "right", "top"]);
    let root = gate
        .get(format!("{}?api-version={VERSION}&$expand=children&$recurse=true", management_group(TENANT)))
        .await
        .json();
    assert_eq!(root["properties"]["displayName"], "Tenant Root Group");
    let children = &root["properties"]["children"];
    assert_eq!(
        (&children[0]["children"][0]["children"][0]["id"], &children[1]["id"]),
        (&json!(SUBSCRIPTION), &json!(SECOND_SUBSCRIPTION))
    );
    assert_eq!(
        gate.get(management_group("top") + "/descendants").await.names(),
        ["left", "right", name_of(SUBSCRIPTION)]
    );
    assert_eq!(
        gate.get(management_group("LEFT") + SUBSCRIPTION).await.json()["properties"]["parent"]["id"],
        management_group("left")
    );
    gate.get(management_group("right") + SUBSCRIPTION).await.assert_status(404);

    let changed = gate
        .patch(management_group("right"), json!({ "displayName": "Right", "parentGroupId": management_group("left") }))
        .await;
    let shown = changed.assert_status(200).json()["properties"].take();
    assert_eq!((&shown["displayName"], &shown["details"]["parent"]["name"]), (&json!("Right"), &json!("left")));
    gate.delete(management_group("right")).await.assert_status(204);
    gate.get(management_group("right")).await.assert_error(404, "ManagementGroupNotFound");
    gate.delete(management_group("left")).await.assert_error(400, INVALID);
    gate.delete(management_group("left") + SUBSCRIPTION).await.assert_status(200);
    gate.delete(management_group("left")).await.assert_status(204);
    assert_eq!(gate.get(management_group(TENANT) + "/subscriptions").await.names().len(), 2);
}

#[tokio::test]
async fn the_tree_has_one_root_no_cycle_and_six_levels() {
    let gate = tree().await;
    gate.put_management_group("top", "left").await.assert_error(400, INVALID);
    gate.put_management_group("top", "top").await.assert_error(400, INVALID);
    gate.put_management_group(TENANT, "top").await.assert_error(400, INVALID);
    gate.delete(management_group(TENANT)).await.assert_error(400, INVALID);
    gate.put_management_group("new", "none").await.assert_error(404, "ManagementGroupNotFound");
    gate.put_management_group("a%20b", "top").await.assert_error(400, INVALID);
    for pair in [TENANT, "1", "2", "3", "4", "5", "6"].windows(2) {
        gate.put_management_group(pair[1], pair[0]).await.assert_status(200);
    }
    gate.put_management_group("7", "6").await.assert_error(400, INVALID);
    gate.put_management_group("top", "5").await.assert_error(400, INVALID);
    gate.put_management_group("top", "4").await.assert_status(200);
}

#[tokio::test]
async fn roles_and_policy_follow_a_move_at_once() {
    let gate = tree().await;
    let alice = gate.with_token(Token::of(ALICE));
    let role = gate.grant(ALICE, READER_ROLE, &management_group("top")).await.assert_status(201).id();
    gate.allow_only("westus", &management_group("left")).await;
    alice.get(GROUP).await.assert_status(200);
    alice.get(management_group("left")).await.assert_status(200);
    alice.get(management_group(TENANT)).await.assert_status(403);
    alice.get(SECOND_SUBSCRIPTION).await.assert_status(403);
    assert_eq!(alice.get("/subscriptions").await.json()["value"].as_array().unwrap().len(), 1);
    assert_eq!(alice.get(MANAGEMENT_GROUPS).await.names(), ["left", "right", "top"]);
    assert!(gate.get(format!("{GROUP}{AUTHORIZATION}/roleAssignments")).await.text().contains(&role));
    assert!(!gate.get(format!("{SECOND_SUBSCRIPTION}{AUTHORIZATION}/roleAssignments")).await.text().contains(&role));
    gate.put(widget("w"), located("eastus")).await.assert_denied();

    gate.move_subscription(SUBSCRIPTION, "right").await.assert_status(200);
    gate.create(widget("w"), "eastus").await;
    gate.put_management_group("right", TENANT).await.assert_status(200);
    alice.get(GROUP).await.assert_status(403);
    assert_eq!(alice.get("/subscriptions").await.json()["value"], json!([]));
}

#[tokio::test]
async fn nobody_gains_a_right_or_sheds_a_policy_by_a_move() {
    let gate = tree().await;
    let [alice, bob] = [ALICE, BOB].map(|principal| gate.with_token(Token::of(principal)));
    gate.grant(ALICE, OWNER_ROLE, &management_group("right")).await.assert_status(201);
    gate.grant(ALICE, CONTRIBUTOR_ROLE, &management_group("top")).await.assert_status(201);
    alice.move_subscription(SUBSCRIPTION, "right").await.assert_error(403, "AuthorizationFailed");
    alice.move_subscription(SECOND_SUBSCRIPTION, "right").await.assert_error(403, "AuthorizationFailed");
    alice.put_management_group("left", "right").await.assert_error(403, "AuthorizationFailed");
    alice
        .patch(management_group("left"), json!({ "parentGroupId": "right" }))
        .await
        .assert_error(403, "AuthorizationFailed");
    alice.put_management_group("own", TENANT).await.assert_error(403, "AuthorizationFailed");
    alice.put_management_group("own", "right").await.assert_status(200);

    gate.grant(BOB, OWNER_ROLE, SUBSCRIPTION).await.assert_status(201);
    bob.delete(management_group("left") + SUBSCRIPTION).await.assert_error(403, "AuthorizationFailed");
    gate.grant(BOB, CONTRIBUTOR_ROLE, &management_group("left")).await.assert_status(201);
    bob.move_subscription(SUBSCRIPTION, "right").await.assert_error(403, "AuthorizationFailed");
    bob.move_subscription(SUBSCRIPTION, TENANT).await.assert_status(200);
}

#[tokio::test]
async fn a_move_cannot_part_a_role_or_a_definition_from_its_assignment() {
    let (gate, left, guid) = (tree().await, management_group("left"), new_guid());
    let role = json!({ "roleName": "Own", "permissions": [{ "actions": ["*/read"] }], "assignableScopes": [left] });
    gate.put(format!("{left}{AUTHORIZATION}/roleDefinitions/{guid}"), properties(role)).await.assert_status(201);
    gate.get(format!("{GROUP}{AUTHORIZATION}/roleDefinitions/{guid}")).await.assert_status(200);
    gate.grant(ALICE, &guid, SECOND_SUBSCRIPTION).await.assert_status(400);
    let definition =
        gate.define_policy(&left, rule(json!({ "field": "name", "equals": "x" }), json!({ "effect": "deny" }))).await;
    for assign in [gate.grant(ALICE, &guid, GROUP), gate.assign_policy(GROUP, &definition, json!({}))] {
        let assignment = assign.await.assert_status(201).id();
        let refused = gate.move_subscription(SUBSCRIPTION, "right").await.assert_error(400, INVALID);
        assert!(refused.error_message().contains(&assignment));
        gate.delete(assignment).await.assert_status(200);
    }
    gate.move_subscription(SUBSCRIPTION, "right").await.assert_status(200);
}

#[tokio::test]
async fn a_group_that_takes_a_name_inherits_nothing_here_or_from_another_tenant() {
    let (gate, right) = (tree().await, management_group("right"));
    let foreigner = gate.with_token(Token::owner().tenant(FOREIGN_TENANT));
    gate.grant(ALICE, OWNER_ROLE, &right).await.assert_status(201);
    gate.deploy(&format!("{right}{DEPLOYMENTS}/d"), with(request(template(json!([]))), located("westus"))).await;
    foreigner.get(&right).await.assert_status(404);
    foreigner.put_management_group("right", FOREIGN_TENANT).await.assert_status(200);
    foreigner.move_subscription(SUBSCRIPTION, "right").await.assert_status(403);
    gate.get(&right).token(Token::of(ALICE).tenant(FOREIGN_TENANT)).await.assert_status(403);
    assert!(foreigner.get(right.clone() + DEPLOYMENTS).await.names().is_empty());

    gate.delete(&right).await.assert_status(204);
    gate.grant(BOB, OWNER_ROLE, &right).await.assert_error(404, "ManagementGroupNotFound");
    gate.put_management_group("right", "top").await.assert_status(200);
    gate.get(&right).token(Token::of(ALICE)).await.assert_status(403);
    assert!(gate.get(right + DEPLOYMENTS).await.names().is_empty());
}

#[tokio::test]
async fn a_deployment_in_a_group_makes_groups_and_policy_and_reaches_into_a_subscription() {
    let (gate, top) = (tree().await, management_group("top"));
    let in_group = with(
        module("widgets", template(json!([declared("w", json!({}))])), json!({})),
        json!({ "subscriptionId": name_of(SUBSCRIPTION), "resourceGroup": "rg" }),
    );
    let definition = "[extensionResourceId(managementGroup().id, 'Microsoft.Authorization/policyDefinitions', 'no-x')]";
    let deny = rule(json!({ "field": "name", "equals": "x" }), json!({ "effect": "deny" }));
    let child = properties(json!({ "details": { "parent": { "id": "[managementGroup().id]" } } }));
    let resource =
        |kind: &str, name: &str, more| with(json!({ "type": kind, "apiVersion": "2023-04-01", "name": name }), more);
    let in_child =
        json!({ "scope": "Microsoft.Management/managementGroups/made", "location": "westus", "dependsOn": ["made"] });
    let resources = json!([
        resource("Microsoft.Management/managementGroups", "made", with(child, json!({ "scope": "/" }))),
        resource("Microsoft.Authorization/policyDefinitions", "no-x", deny),
        resource(
            "Microsoft.Authorization/policyAssignments",
            "a",
            with(assignment_body(definition, json!({})), json!({ "dependsOn": [definition] }))
        ),
        with(module("inner", template(json!([])), json!({})), in_child),
        in_group,
    ]);
    let (id, body) = (format!("{top}{DEPLOYMENTS}/d"), with(request(template(resources)), located("westus")));
    gate.post(id.clone() + "/whatIf").json(body.clone()).await.assert_status(200);
    let started = gate.put(&id, body).await.assert_status(201);
    assert_succeeded(&gate.ending_of(&id).await);
    assert_eq!(started.id(), id);
    assert_eq!(gate.get(started.header("azure-asyncoperation")).await.json()["status"], "Succeeded");
    assert_eq!(gate.operations_of(&id).await.len(), 6);
    gate.get(format!("{}{DEPLOYMENTS}/inner", management_group("made"))).await.assert_status(200);
    assert!(gate.west.holds(&widget("w")));
    gate.put(widget("x"), located("westus")).await.assert_denied();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_replica_follows_a_move() {
    let Cluster { gate, other, postgres: _postgres } = Cluster::start().await;
    gate.put_management_group("g", TENANT).await.assert_status(200);
    gate.grant(ALICE, OWNER_ROLE, &management_group("g")).await.assert_status(201);
    for (group, status) in [("g", 200), (TENANT, 403)] {
        gate.move_subscription(SUBSCRIPTION, group).await.assert_status(200);
        other.patch(GROUP, json!({})).token(Token::of(ALICE)).await.assert_status(status);
    }
}

#[tokio::test]
async fn a_group_stays_while_a_subscription_that_may_come_back_uses_its_definition() {
    let mut gate = Gate::start().await;
    gate.put_management_group("corp", TENANT).await.assert_status(200);
    gate.move_subscription(SECOND_SUBSCRIPTION, "corp").await.assert_status(200);
    let never = rule(json!({ "field": "name", "equals": "never" }), json!({ "effect": "deny" }));
    let definition = gate.define_policy(&management_group("corp"), never).await;
    gate.assign_policy(SECOND_SUBSCRIPTION, &definition, json!({})).await.assert_status(201);
    gate.setup.config.set("subscriptions.1.id", name_of(UNKNOWN_SUBSCRIPTION));
    gate.restart().await;
    let refusal = gate.delete(management_group("corp")).await.assert_error(400, "InvalidManagementGroupRequest");
    assert!(refusal.text().contains(&definition));
}

#[tokio::test]
async fn the_root_shows_the_fixed_settings() {
    let gate = Gate::start().await;
    let settings = gate.get(management_group(TENANT) + "/settings/default").await.assert_status(200).json();
    assert_eq!(settings["properties"]["defaultManagementGroup"], management_group(TENANT));
}
