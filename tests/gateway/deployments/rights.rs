//! A deployment can do nothing that its caller could not, at the moment of each call.

use super::*;

/// Alice may deploy and read deployments anywhere in the subscription, and do nothing else.
async fn let_alice_deploy(gate: &Gate) {
    let (id, permissions) = (new_guid(), json!([{ "actions": ["Microsoft.Resources/deployments/*"] }]));
    let role = json!({ "properties": { "roleName": "Deployer", "permissions": permissions, "assignableScopes": [SUBSCRIPTION] } });
    gate.put(format!("{SUBSCRIPTION}{AUTHORIZATION}/roleDefinitions/{id}"), role).await.assert_status(201);
    gate.grant(ALICE, &id, SUBSCRIPTION).await.assert_status(201);
}

#[tokio::test]
async fn a_template_with_a_resource_that_the_caller_may_not_write_is_refused() {
    let gate = Gate::with(|config| config.assign(ALICE, "Contributor", GROUP)).await;
    gate.put(group("hidden"), json!({ "location": "westus", "tags": { "secret": "plans" } })).await;
    let alice = gate.with_token(Token::of(ALICE));
    let grant =
        json!({ "type": "Microsoft.Authorization/roleAssignments", "apiVersion": "2022-04-01", "name": new_guid() });
    let prying = with(template(json!([])), json!({ "variables": { "v": "[fail(resourceGroup().tags.secret)]" } }));
    let into = |place: Value| with(module("m", prying.clone(), json!({})), place);
    let hidden = into(json!({ "resourceGroup": "hidden" }));
    for (resource, action) in [
        (module("m", template(json!([grant])), json!({})), "roleAssignments/write"),
        (hidden.clone(), "deployments/write"),
        (into(json!({ "resourceGroup": "rg", "subscriptionId": name_of(FOREIGN_SUBSCRIPTION) })), "deployments/write"),
        (declared("w", json!({ "scope": group("hidden") })), "widgets/write"),
    ] {
        let reply = alice.put(deployment("d"), request(template(json!([resource])))).await;
        let message = reply.assert_error(400, "InvalidTemplateDeployment").error_message();
        assert!(message.contains("Authorization failed") && message.contains(action), "{message}");
    }
    // Leaving out the check beforehand leaves out no check of a call.
    let unchecked = request_with(template(json!([hidden])), json!({ "validationLevel": "Template" }));
    assert_eq!(
        causes_of(&alice.deploy(&deployment("d"), unchecked).await),
        ["DeploymentFailed", "AuthorizationFailed"]
    );
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_role_that_is_taken_away_or_a_new_lock_stops_the_rest() {
    let mut gate = Gate::start().await;
    let_alice_deploy(&gate).await;
    let without_role = gate.setup.config.clone();
    for way in ["revoke", "reload", "lock"] {
        let (alice, hold) = (gate.with_token(Token::of(ALICE)), Hold::default());
        let role = gate.grant(ALICE, CONTRIBUTOR_ROLE, GROUP).await.id();
        if way == "reload" {
            gate.delete(&role).await.assert_status(200);
            gate.setup.config.assign(ALICE, "Contributor", GROUP);
        }
        let reload = async |gate: &Gate| {
            gate.setup.save_config();
            gate.admin.post("/admin/reload").await.assert_status(200);
        };
        reload(&gate).await;
        gate.west.once("PUT", Answer::normal().held(&hold));
        alice
            .put(deployment("d"), request(template(json!([declared(way, json!({})), after("rest", way)]))))
            .await
            .assert_status(201);
        gate.west.received(&format!("PUT /{way}")).await;
        match way {
            "revoke" => drop(gate.delete(&role).await.assert_status(200)),
            "reload" => {
                gate.setup.config = without_role.clone();
                reload(&gate).await;
            }
            _ => drop(gate.lock(GROUP, "ReadOnly").await),
        }
        hold.release();
        let code = if way == "lock" { "ScopeLocked" } else { "AuthorizationFailed" };
        assert_eq!(causes_of(&gate.ending_of(&deployment("d")).await), ["DeploymentFailed", code]);
    }
    assert!(gate.west.matching("PUT /rest").is_empty());
}

#[tokio::test]
async fn lookups_what_if_and_export_read_only_what_the_caller_may() {
    let gate = Gate::start().await;
    let_alice_deploy(&gate).await;
    gate.put(widget("w"), json!({ "location": "westus", "properties": { "plans": "hidden" } })).await;
    let (alice, sent) = (gate.with_token(Token::of(ALICE)), gate.forwarded());
    for function in ["reference", "listKeys"] {
        let value = format!("[{function}(resourceId('Contoso.Widgets/widgets', 'w'), '{VERSION}')]");
        let template = with(template(json!([])), json!({ "outputs": { "o": { "type": "object", "value": value } } }));
        let ended = alice.deploy(&deployment("d"), request(template)).await;
        assert_eq!(causes_of(&ended), ["DeploymentOutputEvaluationFailed", "AuthorizationFailed"]);
    }
    let unchecked = |resources| request_with(template(resources), json!({ "validationLevel": "ProviderNoRbac" }));
    let changes = async |resources| {
        alice.post(deployment("d/whatIf")).json(unchecked(resources)).await.json()["properties"]["changes"].take()
    };
    assert_eq!(changes(json!([declared("w", json!({}))])).await[0]["changeType"], "Unsupported");
    assert_eq!(changes(json!([])).await, json!([]));
    assert_eq!(gate.forwarded(), sent);
    alice.get(format!("{GROUP}/deployments/d/operations")).await.assert_status(200);
}

#[tokio::test]
async fn a_name_or_a_version_can_add_no_path_and_no_query() {
    let gate = Gate::start().await;
    for more in [
        json!({ "name": "a/../b" }),
        json!({ "name": ".." }),
        json!({ "name": "a%2Fb" }),
        json!({ "apiVersion": "2024-01-01&x=1" }),
    ] {
        gate.put(deployment("d"), request(template(json!([declared("w", more)]))))
            .await
            .assert_error(400, "InvalidTemplate");
    }
    let ended = gate.deploy(&deployment("d"), request(template(json!([declared("w?x=1", json!({}))])))).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailed", "InvalidResourceName"]);
    assert_eq!(gate.forwarded(), 0);
    assert_succeeded(&gate.deploy(&deployment("d"), request(template(json!([declared("a #1", json!({}))])))).await);
    assert_eq!(gate.west.names("PUT"), ["a%20%231"]);
}

#[tokio::test]
async fn each_write_of_a_deployment_and_its_end_are_audited_as_the_callers() {
    let gate = Gate::start().await;
    let ended = gate.deploy(&deployment("d"), request(template(json!([declared("w", json!({}))])))).await;
    let records = async || {
        let all =
            gate.process.audit_log().into_iter().filter(|record| record["correlation_id"] == ended["correlationId"]);
        Some(all.collect::<Vec<_>>()).filter(|records| records.len() == 3)
    };
    let records = eventually_some("all three are written", records).await;
    assert!(records.iter().all(|record| record["principal"] == OWNER));
    assert_eq!(records.iter().filter(|record| record["action"] == "Contoso.Widgets/widgets/write").count(), 1);
}

#[tokio::test]
async fn complete_mode_names_only_what_the_caller_may_read_or_delete() {
    let gate = Gate::start().await;
    let_alice_deploy(&gate).await;
    for name in ["unknown", "deletable"] {
        gate.create(widget(name), "westus").await;
    }
    let (id, permissions) = (new_guid(), json!([{ "actions": ["*/delete"] }]));
    let role = json!({ "properties": { "roleName": "Deleter", "permissions": permissions, "assignableScopes": [SUBSCRIPTION] } });
    gate.put(format!("{SUBSCRIPTION}{AUTHORIZATION}/roleDefinitions/{id}"), role).await.assert_status(201);
    gate.grant(ALICE, &id, &widget("deletable")).await.assert_status(201);

    let (alice, body) =
        (gate.with_token(Token::of(ALICE)), request_with(template(json!([])), json!({ "mode": "Complete" })));
    let predicted = alice.post(deployment("d/whatIf")).json(body.clone()).await.json();
    assert_eq!(
        predicted["properties"]["changes"],
        json!([{ "resourceId": widget("deletable"), "changeType": "Delete" }])
    );
    assert_eq!(
        causes_of(&alice.deploy(&deployment("d"), body).await),
        ["DeploymentFailedCleanUp", "AuthorizationFailed"]
    );
    for path in ["d", "d/operations"] {
        assert!(!alice.get(deployment(path)).await.assert_status(200).text().contains("unknown"));
    }
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names(), ["unknown"]);
}
