//! A group as a template.

use super::*;

async fn export(gate: &Gate, body: Value) -> Value {
    gate.post(format!("{GROUP}/exportTemplate")).json(body).await.assert_status(200).json()
}

#[tokio::test]
async fn an_export_deploys_again_as_it_is_also_in_another_group() {
    let gate = Gate::start().await;
    let awkward = json!({ "[key]": "[not('code')]", "twice": "[[x]", "copy": [{ "name": "data" }], "ratio": 0.5 });
    let held = with(awkward.clone(), json!({ "peer": widget("z"), "provisioningState": "Succeeded" }));
    gate.put(widget("it's"), json!({ "location": "westus", "etag": "e", "tags": { "a": "[b]" }, "properties": held }))
        .await;
    gate.create(widget("it's/parts/p"), "westus").await;
    gate.put(widget("z"), json!({ "location": "westus", "properties": { "peer": widget("it's") } })).await;

    for (name, options) in
        [("defaults", "IncludeParameterDefaultValue, IncludeComments"), ("plain", "SkipAllParameterization")]
    {
        let template = export(&gate, json!({ "resources": ["*"], "options": options })).await["template"].take();
        gate.create(group(name), "westus").await;
        assert_succeeded(&gate.deploy(&format!("{}{DEPLOYMENTS}/d", group(name)), request(template)).await);
        let copy = |own: &str| format!("{}{WIDGETS}/widgets/{own}", group(name));
        let sent = gate.west.matching("PUT /it's").pop().unwrap().json();
        let properties = with(awkward.clone(), json!({ "peer": copy("z") }));
        assert_eq!(sent, json!({ "location": "westus", "tags": { "a": "[b]" }, "properties": properties }));
        assert!(gate.west.holds(&copy("it's/parts/p")));
    }
    let template = export(&gate, json!({ "resources": [widget("z")] })).await["template"].take();
    assert_eq!(template["parameters"], json!({ "widgets_z_name": { "type": "String" } }));
    let bicep = export(&gate, json!({ "resources": ["*"], "outputFormat": "Bicep" })).await["output"].take();
    assert!(
        bicep
            .as_str()
            .unwrap()
            .contains("'Contoso.Widgets/widgets/parts@2024-01-01' = {\n  name: '${widgets_it_s_name}/p'"),
        "{bicep}"
    );
}

#[tokio::test]
async fn what_cannot_be_read_is_told_beside_the_rest() {
    let gate = Gate::start().await;
    for name in ["fine", "broken"] {
        gate.create(widget(name), "westus").await;
    }
    gate.west.on("GET /broken", Answer::status(500));
    let result = export(&gate, json!({ "resources": ["*"] })).await;
    assert_eq!(result["template"]["resources"].as_array().unwrap().len(), 1);
    assert_eq!(result["error"]["details"][0]["target"], widget("broken"));
    for body in
        [json!({}), json!({ "resources": [group("other")] }), json!({ "resources": ["*"], "options": "Everything" })]
    {
        gate.post(format!("{GROUP}/exportTemplate")).json(body).await.assert_error(400, "InvalidRequestContent");
    }
}
