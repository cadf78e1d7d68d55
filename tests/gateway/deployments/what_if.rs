//! What a deployment would change.

use super::*;

async fn changes(gate: &Gate, resources: &Value, properties: Value) -> Vec<Value> {
    let reply = gate.post(deployment("d/whatIf")).json(request_with(template(resources.clone()), properties)).await;
    let result = reply.assert_status(200).json();
    assert_eq!(result["status"], "Succeeded");
    result["properties"]["changes"].as_array().unwrap().clone()
}

fn kinds(changes: &[Value]) -> Vec<String> {
    let kind = |change: &Value| {
        format!("{} {}", change["changeType"].as_str().unwrap(), name_of(change["resourceId"].as_str().unwrap()))
    };
    changes.iter().map(kind).collect()
}

#[tokio::test]
async fn each_resource_gets_its_kind_of_change_and_nothing_is_written() {
    let gate = Gate::start().await;
    let held =
        json!({ "size": 1, "gone": true, "list": [{ "a": 1, "etag": "x" }, 2], "provisioningState": "Succeeded" });
    gate.put(widget("changed"), json!({ "location": "West US", "etag": "e", "tags": {}, "properties": held })).await;
    gate.put(
        widget("same"),
        json!({ "location": "West US", "systemData": { "a": 1 }, "properties": { "provisioningState": "Succeeded" } }),
    )
    .await;
    gate.create(widget("other"), "westus").await;
    let wanted = json!({ "size": 2, "list": [{ "a": 2 }, 2, 3], "late": "[reference('same').x]" });
    let resources = json!([
        declared("changed", json!({ "tags": { "Owner": "me" }, "properties": wanted })),
        declared("same", json!({})),
        module("m", template(json!([declared("new", json!({}))])), json!({})),
    ]);
    let full = changes(&gate, &resources, json!({})).await;
    assert_eq!(kinds(&full), ["Modify changed", "Create new", "Ignore other", "NoChange same"]);
    let list = json!([
        { "path": "0", "propertyChangeType": "Modify", "children": [{ "path": "a", "propertyChangeType": "Modify", "before": 1, "after": 2 }] },
        { "path": "2", "propertyChangeType": "Create", "after": 3 },
    ]);
    let delta = json!([
        { "path": "tags.Owner", "propertyChangeType": "Create", "after": "me" },
        { "path": "properties.size", "propertyChangeType": "Modify", "before": 1, "after": 2 },
        { "path": "properties.list", "propertyChangeType": "Array", "children": list },
        { "path": "properties.late", "propertyChangeType": "Create", "after": "[reference('same').x]" },
        { "path": "properties.gone", "propertyChangeType": "Delete", "before": true },
    ]);
    assert_eq!(full[0]["delta"], delta);
    assert_eq!(full[1]["after"], declared("new", json!({ "id": widget("new") })));

    let brief = changes(
        &gate,
        &resources,
        json!({ "mode": "Complete", "whatIfSettings": { "resultFormat": "ResourceIdOnly" } }),
    )
    .await;
    assert_eq!(kinds(&brief), ["Deploy changed", "Create new", "Delete other", "Deploy same"]);
    assert!(brief.iter().all(|change| change.as_object().unwrap().len() == 2));
    assert_eq!((gate.west.matching("PUT").len(), gate.setup.sql("SELECT COUNT(*) FROM deployments")), (3, 0));
}

#[tokio::test]
async fn what_cannot_be_predicted_is_said_to_be_so() {
    let gate = Gate::start().await;
    for name in ["broken", "perhaps"] {
        gate.create(widget(name), "westus").await;
    }
    gate.west.on("GET /broken", Answer::status(500));
    let inner = with(
        template(json!([declared("[parameters('p')]", json!({}))])),
        json!({ "parameters": { "p": { "type": "string" } } }),
    );
    let resources = json!([
        declared("broken", json!({})),
        module("m", inner, json!({ "p": { "value": "[reference('broken').p]" } }))
    ]);
    let changes = changes(&gate, &resources, json!({ "mode": "Complete" })).await;
    assert_eq!(kinds(&changes), ["Unsupported broken", "Unsupported perhaps"]);
    assert!(changes[0]["unsupportedReason"].as_str().unwrap().contains("500"));
}
