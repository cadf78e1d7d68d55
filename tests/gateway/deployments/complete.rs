//! Complete mode deletes what the template leaves out, and nothing else.

use super::*;

fn complete(template: Value) -> Value {
    request_with(template, json!({ "mode": "Complete" }))
}

#[tokio::test]
async fn only_the_groups_own_unnamed_resources_are_deleted() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    let elsewhere = format!("{}{WIDGETS}/widgets/w", group("other"));
    let moving = format!("{}{WIDGETS}/widgets/moved", group("other"));
    gate.create(group("other"), "westus").await;
    let names = ["named", "named/parts/p", "nested", "existing", "parent", "off", "left", "left/parts/p"];
    for id in names.map(widget).iter().chain([&elsewhere, &moving]) {
        gate.create(id, "westus").await;
    }
    let resources = json!({
        "named": declared("NAMED", json!({})),
        "existing": declared("existing", json!({ "existing": true })),
        "child": declared("parent/p", json!({ "type": "Contoso.Widgets/widgets/parts" })),
        "off": declared("off", json!({ "condition": false })),
        "module": module("m", template(json!([declared("nested", json!({}))])), json!({})),
    });
    gate.west.on("PUT /named", Answer::normal().held(&hold));
    gate.put(deployment("d"), complete(with(template(resources), json!({ "languageVersion": "2.0" }))))
        .await
        .assert_status(201);
    // A move would refuse those that have yet to be sent.
    let sent = || ["PUT /named", "PUT /nested", "PUT /parent/parts/p"].map(|call| gate.west.matching(call).len());
    eventually("it is under way", async || sent() == [2, 2, 1]).await;
    gate.create(widget("newer"), "westus").await;
    let moved = json!({ "targetResourceGroup": GROUP, "resources": [moving] });
    gate.follow(gate.post(format!("{}/moveResources", group("other"))).json(moved).await).await;
    hold.release();
    assert_succeeded(&gate.ending_of(&deployment("d")).await);
    gate.drain().await;

    let left = gate.get(format!("{GROUP}/resources")).await.names();
    assert_eq!(left, ["existing", "moved", "NAMED", "named/p", "nested", "newer", "parent", "parent/p"]);
    assert!(gate.west.holds(&elsewhere) && !gate.west.holds(&widget("left")));
    let operations = gate.operations_of(&deployment("d")).await;
    assert_eq!(operations.iter().filter(|it| it["provisioningOperation"] == "Delete").count(), 2);
}

#[tokio::test]
async fn nothing_is_deleted_unless_every_resource_and_output_succeeded() {
    let gate = Gate::start().await;
    gate.create(widget("left"), "westus").await;
    gate.west.on("PUT /bad", Answer::error(400, "No"));
    let bad_output = json!({ "outputs": { "o": { "type": "int", "value": "[div(1, 0)]" } } });
    for template in [template(json!([declared("bad", json!({}))])), with(template(json!([])), bad_output)] {
        assert_eq!(gate.deploy(&deployment("d"), complete(template)).await["provisioningState"], "Failed");
    }
    assert!(gate.west.matching("DELETE").is_empty());
}

#[tokio::test]
async fn locks_hold_and_a_refused_deletion_is_tried_again_once_others_have_gone() {
    let gate = Gate::start().await;
    for name in ["locked", "used", "user"] {
        gate.create(widget(name), "westus").await;
    }
    gate.lock(&widget("locked"), "CanNotDelete").await;
    gate.west.once("DELETE /used", Answer::error(400, "InUse"));
    gate.west.once("DELETE /user", accepted("location", "user"));
    gate.west.on("GET /results/user", Answer::status(204));
    let ended = gate.deploy(&deployment("d"), complete(template(json!([])))).await;
    assert_eq!(causes_of(&ended), ["DeploymentFailedCleanUp", "ScopeLocked"]);
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names(), ["locked"]);
    assert!(gate.west.matching("DELETE /locked").is_empty());
}

#[tokio::test]
async fn an_output_from_a_resource_that_is_deleted_survives_a_restart() {
    let mut gate = Gate::start().await;
    gate.put(widget("old"), json!({ "location": "westus", "properties": { "size": 3 } })).await;
    gate.create(widget("slow"), "westus").await;
    gate.west.once("DELETE /slow", accepted("location", "slow"));
    gate.west.on("GET /results/slow", Answer::status(202));
    let size = format!("[reference('{}', '{VERSION}').size]", widget("old"));
    let outputs = json!({ "outputs": { "size": { "type": "int", "value": size } } });
    gate.put(deployment("d"), complete(with(template(json!([])), outputs))).await.assert_status(201);
    gate.west.received("GET /results/slow").await;
    eventually("it is deleted", async || gate.get(format!("{GROUP}/resources")).await.names() == ["slow"]).await;
    gate.west.on("GET /results/slow", Answer::status(204));
    gate.restart().await;
    gate.drain().await;
    assert_eq!(gate.ending_of(&deployment("d")).await["outputs"]["size"]["value"], 3);
    assert!(gate.operations_of(&deployment("d")).await.iter().all(|it| it["provisioningState"] == "Succeeded"));
}
