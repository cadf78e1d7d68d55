//! What is refused before anything is sent.

use super::*;

/// PUT, validate and what-if must agree. Returns the message.
async fn refusal(gate: &Gate, id: &str, body: impl ToString, code: &str) -> String {
    let mut messages = Vec::new();
    for (method, action) in [("PUT", ""), ("POST", "/validate"), ("POST", "/whatIf")] {
        let reply = gate.call(method, format!("{id}{action}")).body(body.to_string()).await;
        messages.push(reply.assert_error(400, code).error_message());
    }
    assert_eq!(gate.forwarded(), 0);
    messages.dedup();
    assert_eq!(messages.len(), 1, "{messages:?}");
    messages.remove(0)
}

#[tokio::test]
async fn a_request_with_the_wrong_shape_or_scope_is_refused() {
    let (gate, empty) = (Gate::start().await, || template(json!([])));
    let (in_group, in_subscription) = (deployment("d"), format!("{SUBSCRIPTION}{DEPLOYMENTS}/d"));
    let complete = json!({ "mode": "Complete" });
    let nested_complete = with(module("m", empty(), json!({})), request_with(empty(), complete.clone()));
    for (id, body, code, part) in [
        (&in_group, json!({ "properties": { "template": empty() } }), "InvalidRequestContent", "'mode'"),
        (&in_group, request_with(empty(), json!({ "mode": "Full" })), "InvalidRequestContent", "Incremental, Complete"),
        (&in_group, request(with(empty(), json!({ "resorces": [] }))), "InvalidRequestContent", "'resorces'"),
        (
            &in_group,
            request_with(empty(), json!({ "parameters": { "p": 1 } })),
            "InvalidRequestContent",
            "parameters.p",
        ),
        (
            &in_group,
            request_with(empty(), json!({ "parameters": { "p": { "value": 1 } } })),
            "InvalidTemplate",
            "no parameter 'p'",
        ),
        (&in_group, with(request(empty()), located("westus")), "InvalidDeployment", "cannot have a location"),
        (&in_subscription, request(empty()), "InvalidDeployment", "needs a location"),
        (
            &in_subscription,
            with(request_with(empty(), complete), located("westus")),
            "InvalidDeployment",
            "Incremental",
        ),
        (&deployment(&"n".repeat(65)), request(empty()), "InvalidDeployment", "at most 64"),
        (&in_group, request(template(json!([nested_complete]))), "InvalidNestedDeploymentMode", "'m'"),
        (
            &in_group,
            request(template(json!([declared("w", json!({ "type": "No.Such/things" }))]))),
            "InvalidTemplateDeployment",
            "no.such",
        ),
    ] {
        let message = refusal(&gate, id, body, code).await;
        assert!(message.contains(part), "{message}");
    }
    assert!(refusal(&gate, &in_group, "{\n\"properties\": ]", "InvalidRequestContent").await.contains("line 2"));
    gate.put(format!("{}{DEPLOYMENTS}/d", group("none")), request(empty()))
        .await
        .assert_error(404, "ResourceGroupNotFound");
    gate.deploy(&in_subscription, with(request(empty()), located("West US"))).await;
    gate.put(&in_subscription, with(request(empty()), located("eastus")))
        .await
        .assert_error(400, "InvalidDeploymentLocation");
}

#[tokio::test]
async fn an_error_names_the_line_the_resource_the_property_and_the_character() {
    let gate = Gate::start().await;
    let inner = template(json!([declared("w", json!({ "properties": { "size": "[add(1, variables('sise'))]" } }))]));
    let outer = template(json!([module("m", with(inner, json!({ "variables": { "size": 1 } })), json!({}))]));
    let file = format!("{outer:#}");
    let line = file.lines().position(|line| line.contains("sise")).unwrap() + 1;
    let body = format!(r#"{{"properties": {{"mode": "Incremental", template:{file}}}}}"#);
    assert_eq!(
        refusal(&gate, &deployment("d"), body, "InvalidTemplate").await,
        format!(
            "The template is not valid. There is no variable 'sise'. The variables are: 'size'. This is at \
             resources[0].properties.template.resources[0].properties.size (line {line}), in the resource 'w' of type \
             'Contoso.Widgets/widgets', at character 9 of \"[add(1, variables('sise'))]\"."
        )
    );
}

#[tokio::test]
async fn what_is_not_supported_is_refused_by_name() {
    let (gate, empty) = (Gate::start().await, || template(json!([])));
    let vault = json!({ "p": { "reference": { "keyVault": { "id": "v" }, "secretName": "s" } } });
    let unknown_vault = with(vault.clone(), json!({ "q": { "value": "[reference('w').q]" } }));
    let stack = json!({ "type": "Microsoft.Resources/deploymentStacks", "apiVersion": VERSION, "name": "s" });
    for (body, name) in [
        (request_with(empty(), json!({ "parameters": vault })), "Key Vault"),
        (request(template(json!([module("m", empty(), vault)]))), "Key Vault"),
        (request(template(json!([declared("w", json!({})), module("m", empty(), unknown_vault)]))), "Key Vault"),
        (json!({ "properties": { "mode": "Incremental", "templateLink": { "id": "/a/spec" } } }), "Template specs"),
        (request(with(empty(), json!({ "extensions": { "graph": {} } }))), "Extensions"),
        (request(template(json!([stack]))), "stacks"),
        (request(template(json!([with(module("m", empty(), json!({})), json!({ "scope": "/" }))]))), "tenant"),
    ] {
        let message = refusal(&gate, &deployment("d"), body, "DeploymentsNotSupported").await;
        assert!(message.contains(name), "{message}");
    }
    for path in [format!("{DEPLOYMENTS}/d"), format!("{GROUP}/providers/Microsoft.Resources/deploymentStacks/s")] {
        gate.put(path, request(empty())).await.assert_error(400, "DeploymentsNotSupported");
    }
}

#[tokio::test]
async fn nested_loops_and_a_template_that_deploys_itself_are_refused() {
    let gate = Gate::start().await;
    let many = |inner: Value| {
        let module = module("[concat(deployment().name, '-', copyIndex())]", inner, json!({}));
        template(json!([with(module, json!({ "copy": { "name": "all", "count": 800 } }))]))
    };
    let message = refusal(&gate, &deployment("d"), request(many(many(template(json!([]))))), "InvalidTemplate").await;
    assert!(message.contains("too much work"), "{message}");
    let itself = template(json!([module("again", json!("[deployment().properties.template]"), json!({}))]));
    assert!(refusal(&gate, &deployment("d"), request(itself), "InvalidTemplate").await.contains("nested more than 20"));
}
