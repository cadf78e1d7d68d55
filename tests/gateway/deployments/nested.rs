//! Deployments within deployments.

use super::*;

#[tokio::test]
async fn a_subscriptions_template_makes_groups_and_deploys_modules_into_them() {
    let gate = Gate::start().await;
    let inner = with(
        template(json!([declared("[parameters('name')]", json!({ "location": "[resourceGroup().location]" }))])),
        json!({
            "parameters": { "name": { "type": "string" } },
            "outputs": { "next": { "type": "string", "value": "[concat(parameters('name'), '-', resourceGroup().tags.team)]" } },
        }),
    );
    let made = json!({
        "type": "Microsoft.Resources/resourceGroups", "apiVersion": "2022-09-01", "name": "new", "location": "East US", "tags": { "team": "a" },
    });
    let depends = json!({ "resourceGroup": "new", "dependsOn": ["[subscriptionResourceId('Microsoft.Resources/resourceGroups', 'new')]"] });
    let first = with(module("first", inner.clone(), json!({ "name": { "value": "w" } })), depends);
    let elsewhere = json!({ "subscriptionId": name_of(SECOND_SUBSCRIPTION), "resourceGroup": "far" });
    let second = with(
        module("second", inner, json!({ "name": { "value": "[reference('first').outputs.next.value]" } })),
        elsewhere,
    );
    let far = format!("{SECOND_SUBSCRIPTION}/resourceGroups/far");
    gate.put(&far, json!({ "location": "westus", "tags": { "team": "b" } })).await.assert_status(201);

    let outputs =
        json!({ "outputs": { "last": { "type": "string", "value": "[reference('second').outputs.next.value]" } } });
    let (id, body) = (
        format!("{SUBSCRIPTION}{DEPLOYMENTS}/d"),
        with(request(with(template(json!([second, first, made])), outputs)), located("westus")),
    );
    let near = format!("{}{WIDGETS}/widgets/w", group("new"));
    assert!(gate.post(format!("{id}/validate")).json(body.clone()).await.assert_status(200).text().contains(&near));
    let ended = gate.deploy(&id, body).await;
    assert_eq!(ended["outputs"]["last"]["value"], "w-a-b", "{ended:#}");
    let ids = [group("new"), near.clone(), format!("{far}{WIDGETS}/widgets/w-a")];
    assert_eq!(ended["outputResources"], json!(ids.map(|id| json!({ "id": id }))));
    assert!(gate.east.holds(&near));
    let nested = gate.get(format!("{far}{DEPLOYMENTS}/second")).await.json()["properties"].take();
    assert_eq!(
        (&nested["correlationId"], &nested["parameters"]["name"]["value"]),
        (&ended["correlationId"], &json!("w-a"))
    );
}

#[tokio::test]
async fn with_outer_scope_the_parent_evaluates_the_template_once() {
    let gate = Gate::start().await;
    gate.create(group("other"), "eastus").await;
    let properties = json!({ "group": "[resourceGroup().name]", "given": "[parameters('text')]", "written": "[[kept]", "left": "[[resourceGroup().name]" });
    let inner = template(json!([declared("w", json!({ "properties": properties }))]));
    let nested = with(with(module("m", json!({}), json!({})), request(inner)), json!({ "resourceGroup": "other" }));
    let outer = with(template(json!([nested])), json!({ "parameters": { "text": { "type": "string" } } }));
    let body = request_with(outer, json!({ "parameters": { "text": { "value": "[concat('a')]" } } }));
    assert_succeeded(&gate.deploy(&deployment("d"), body).await);
    let sent = &gate.west.matching("PUT")[0];
    assert!(sent.path.starts_with(&group("other")));
    assert_eq!(
        sent.json()["properties"],
        json!({ "group": "rg", "given": "[concat('a')]", "written": "[kept]", "left": "other" })
    );
}

#[tokio::test]
async fn a_modules_failure_or_cancellation_fails_its_parent_with_the_cause() {
    let gate = Gate::start().await;
    let body = request(template(json!([
        module("m", template(json!([declared("w", json!({}))])), json!({})),
        after("x", "m")
    ])));
    gate.west.once("PUT", Answer::error(400, "No"));
    let ended = gate.deploy(&deployment("d"), body.clone()).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailed", "ResourceDeploymentFailure", "DeploymentFailed", "No"]);

    gate.west.once("PUT", accepted("location", "w"));
    gate.west.on("GET /results/w", Answer::status(202));
    gate.put(deployment("d"), body).await.assert_status(201);
    gate.west.received("GET /results/w").await;
    gate.post(deployment("m/cancel")).await.assert_status(204);
    let ended = gate.ending_of(&deployment("d")).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailed", "ResourceDeploymentFailure", "DeploymentCanceled"]);
    assert!(!gate.west.holds(&widget("x")));

    let itself = request(template(json!([module("d", template(json!([])), json!({}))])));
    assert_eq!(causes_of(&gate.deploy(&deployment("d"), itself).await), ["DeploymentFailed", "DeploymentActive"]);
}

#[tokio::test]
async fn roles_locks_and_tags_can_be_deployed_onto_a_resource() {
    let gate = Gate::start().await;
    let extension = |kind: &str, name: &str, properties: Value| json!({ "type": kind, "apiVersion": "2022-04-01", "name": name, "scope": "Contoso.Widgets/widgets/w", "dependsOn": ["w"], "properties": properties });
    let role = json!({ "principalId": ALICE, "roleDefinitionId": "[roleDefinitions('Reader').id]" });
    let resources = json!([
        declared("w", json!({})),
        extension("Microsoft.Authorization/roleAssignments", "[guid(resourceGroup().id)]", role),
        extension("Microsoft.Authorization/locks", "keep", json!({ "level": "CanNotDelete" })),
        extension("Microsoft.Resources/tags", "default", json!({ "tags": { "team": "a" } })),
    ]);
    for _ in 0..2 {
        assert_succeeded(&gate.deploy(&deployment("d"), request(template(resources.clone()))).await);
    }
    assert_eq!(gate.get(widget("w")).token(Token::of(ALICE)).await.json()["tags"], json!({ "team": "a" }));
    gate.delete(widget("w")).await.assert_error(409, "ScopeLocked");
}

#[tokio::test]
async fn what_ifs_that_wait_for_a_provider_hold_up_no_deployment() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.create(widget("slow"), "westus").await;
    gate.west.on("GET /slow", Answer::normal().held(&hold));
    let what_if =
        async |_| gate.post(deployment("x/whatIf")).json(request(template(json!([declared("slow", json!({}))])))).await;
    let deploy = async {
        gate.west.received("GET /slow").await;
        let nested = module("m", template(json!([declared("w", json!({}))])), json!({}));
        assert_succeeded(&gate.deploy(&deployment("d"), request(template(json!([nested])))).await);
        hold.release();
    };
    let (replies, ()) = tokio::join!(futures_util::future::join_all((0..10).map(what_if)), deploy);
    assert!(replies.iter().all(|reply| reply.text().contains("NoChange")));
}

#[tokio::test]
async fn the_work_that_is_left_until_a_resources_turn_is_bounded_too() {
    let gate = Gate::start().await;
    let heavy = "[length(map(range(0, int(reference('w').n)), lambda('i', length(range(0, 10000)))))]";
    let copies = with(copies("c", 40), json!({ "properties": { "p": heavy } }));
    let resources = json!([declared("w", json!({ "properties": { "n": 150 } })), copies]);
    let ended = gate.deploy(&deployment("d"), request(template(resources))).await;
    assert!(ended["error"].to_string().contains("too much work"), "{ended:#}");
    let sent = gate.west.matching("PUT").len();
    assert!((2..41).contains(&sent), "{sent}");
}
