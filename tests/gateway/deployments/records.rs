//! A deployment as a resource: its body, its list, its operations and its end.

use super::*;

#[tokio::test]
async fn a_deployment_as_az_sends_it_is_accepted_polled_and_shown() {
    let gate = Gate::start().await;
    let body = r#"{"tags": {"team": "a"}, "properties": {"parameters": {"NAME": {"value": "w"}}, "mode": "incremental", template:{
        // A comment.
        "$schema": "s", "contentVersion": "1", /* and "another" [[[ */
        "parameters": { "name": { "type": "string" }, "size": { "type": "int", "defaultValue": 3 } },
        "resources": [
            { "type": "Contoso.Widgets/widgets", "apiVersion": "2024-01-01", "name": "[parameters('name')]", "comments": "c",
              "location": "[resourceGroup().location]", "tags": { "n": 1, "b": true }, "properties": { "size": "[add(
                  parameters('size'), 1)]" },
              "resources": [{ "type": "gears", "apiVersion": "2024-01-01", "name": "g", "dependsOn": ["w"] }] },
        ],
        "outputs": { "size": { "type": "int", "value": "[reference('w').size]" } }
    }}}"#;
    let id = deployment("d");
    let put = gate.call("PUT", id.replace("resourceGroups", "resourcegroups")).body(body).await.assert_status(201);
    assert_eq!(
        (put.json()["properties"]["provisioningState"].as_str(), put.header("retry-after")),
        (Some("Accepted"), "1")
    );
    assert!(!put.has("location"));
    let link = put.header("azure-asyncoperation");
    eventually("it has succeeded", async || gate.get(link).await.json() == json!({ "status": "Succeeded" })).await;

    let sent = gate.west.matching("PUT");
    assert_eq!(
        sent[0].json(),
        json!({ "location": "westus", "tags": { "n": "1", "b": "True" }, "properties": { "size": 4 } })
    );
    assert_eq!(sent[1].path, widget("w/gears/g"));
    for seen in gate.west.requests() {
        assert_eq!(seen.header("x-ms-correlation-request-id"), put.header("x-ms-correlation-request-id"));
        assert_eq!(seen.header("x-ms-client-object-id"), OWNER);
        assert_eq!(seen.has("x-ms-arm-resource-system-data"), seen.method == "PUT");
    }
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names(), ["w"]);

    let shown = gate.get(&id).await.json();
    let properties = &shown["properties"];
    assert_eq!((&shown["id"], &shown["tags"]), (&json!(id), &json!({ "team": "a" })));
    assert_eq!(
        properties["parameters"],
        json!({ "name": { "type": "String", "value": "w" }, "size": { "type": "Int", "value": 3 } })
    );
    assert_eq!(properties["outputs"], json!({ "size": { "type": "Int", "value": 4 } }));
    assert_eq!(properties["outputResources"], json!([{ "id": widget("w") }, { "id": widget("w/gears/g") }]));
    let types = json!([{ "resourceType": "widgets", "locations": ["westus"] }, { "resourceType": "widgets/gears", "locations": [null] }]);
    assert_eq!(properties["providers"], json!([{ "namespace": "Contoso.Widgets", "resourceTypes": types }]));
    assert_eq!(properties["dependencies"][0]["resourceName"], "w/g");
    assert_eq!(properties["dependencies"][0]["dependsOn"][0]["id"], widget("w"));
    gate.head(&id).await.assert_status(204);

    let exported = gate.post(format!("{id}/exportTemplate")).await.assert_status(200).json()["template"].take();
    assert_eq!(exported["resources"][0]["name"], "[parameters('name')]");
    let hashed = gate.post("/providers/Microsoft.Resources/calculateTemplateHash").json(exported).await.json();
    assert_eq!(hashed["templateHash"], properties["templateHash"]);
    assert!(properties["templateHash"].as_str().unwrap().parse::<u64>().is_ok());
}

#[tokio::test]
async fn operations_are_served_with_and_without_the_provider_in_the_path() {
    let gate = Gate::start().await;
    gate.deploy(&deployment("d"), request(template(json!([copies("w", 3)])))).await;
    let short = format!("{GROUP}/deployments/d");
    let operations = gate.operations_of(&short).await;
    assert_eq!(operations, gate.operations_of(&deployment("d")).await);
    let kinds: Vec<_> =
        operations.iter().map(|it| format!("{} {}", it["provisioningOperation"], it["statusCode"])).collect();
    assert_eq!(kinds, [[r#""Create" "Created""#; 3].as_slice(), &[r#""EvaluateDeploymentOutput" "OK""#]].concat());
    let target = json!({ "id": widget("w1"), "resourceType": "Contoso.Widgets/widgets", "resourceName": "w1" });
    assert_eq!(operations[1]["targetResource"], target);

    let pages = gate.pages(format!("{short}/operations?api-version={VERSION}&$top=3")).await;
    assert_eq!(pages.len(), 2);
    let first = &pages[0].json()["value"][0];
    assert_eq!(gate.get(first["id"].as_str().unwrap()).await.json(), *first);
    gate.get(format!("{short}/operations/ABC")).await.assert_error(404, "DeploymentOperationNotFound");
    gate.get(format!("{GROUP}/deployments/none/operations")).await.assert_error(404, "DeploymentNotFound");
}

#[tokio::test]
async fn a_list_has_its_own_scopes_deployments_newest_first() {
    let gate = Gate::start().await;
    gate.west.on("PUT /bad", Answer::error(400, "No"));
    for (name, resources) in [("a", json!([])), ("b", json!([declared("bad", json!({}))])), ("c", json!([]))] {
        gate.deploy(&deployment(name), request(template(resources))).await;
    }
    gate.deploy(&format!("{SUBSCRIPTION}{DEPLOYMENTS}/s"), with(request(template(json!([]))), located("westus"))).await;
    let list = format!("{GROUP}{DEPLOYMENTS}/?api-version={VERSION}");
    let pages = gate.pages(format!("{list}&$top=2")).await;
    assert_eq!(pages.iter().map(Reply::names).collect::<Vec<_>>(), [vec!["c", "b"], vec!["a"]]);
    assert_eq!(gate.get(format!("{list}&$filter=provisioningState%20eq%20'Failed'")).await.names(), ["b"]);
    gate.get(format!("{list}&$filter=name%20eq%20'a'")).await.assert_error(400, "InvalidDeploymentFilter");
    assert_eq!(gate.get(format!("{SUBSCRIPTION}{DEPLOYMENTS}/")).await.names(), ["s"]);
    gate.get(format!("{}{DEPLOYMENTS}", group("none"))).await.assert_error(404, "ResourceGroupNotFound");
}

#[tokio::test]
async fn a_name_is_reused_or_deleted_only_after_the_end_and_an_old_link_keeps_its_answer() {
    let (gate, hold, id) = (Gate::start().await, Hold::default(), deployment("d"));
    gate.west.once("PUT", Answer::error(400, "No").held(&hold));
    let first = gate.put(&id, request(template(json!([declared("old", json!({}))])))).await.assert_status(201);
    gate.put(deployment("D"), request(template(json!([])))).await.assert_error(409, "DeploymentActive");
    gate.delete(&id).await.assert_error(409, "DeploymentActive");
    hold.release();
    gate.ending_of(&id).await;
    gate.post(format!("{id}/cancel")).await.assert_error(409, "DeploymentCannotBeCancelled");

    assert_succeeded(&gate.deploy(&id, request(template(json!([declared("new", json!({}))])))).await);
    assert!(!gate.get(format!("{id}/operations")).await.text().contains("old"));
    let old = gate.get(first.header("azure-asyncoperation")).await.json();
    assert_eq!((&old["status"], &old["error"]["details"][0]["code"]), (&json!("Failed"), &json!("No")));

    gate.delete(&id).await.assert_status(204);
    gate.get(&id).await.assert_error(404, "DeploymentNotFound");
    gate.head(&id).await.assert_status(404);
    assert!(gate.west.holds(&widget("new")));
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM deployment_parts"), 0);
}

#[tokio::test]
async fn deployments_go_with_their_group_even_while_they_run() {
    let gate = Gate::start().await;
    gate.deploy(&deployment("ended"), request(template(json!([])))).await;
    gate.gadgets.on("PUT", accepted("location", "never"));
    let gadget = json!({ "type": "Fabrikam.Gadgets/gadgets", "apiVersion": VERSION, "name": "g" });
    let put = gate.put(deployment("running"), request(template(json!([gadget])))).await;
    gate.gadgets.received("PUT").await;
    gate.delete_group(GROUP).await.assert_status(200);
    assert_eq!(gate.get(put.header("azure-asyncoperation")).await.json()["status"], "Canceled");
    gate.create(GROUP, "westus").await;
    assert_eq!(gate.get(format!("{GROUP}{DEPLOYMENTS}")).await.names(), [""; 0]);
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM deployment_parts"), 0);
    // The activity log still waits for the end of the gadget's PUT.
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM jobs WHERE kind <> 'follow_write'"), 0);
}

#[tokio::test]
async fn the_oldest_deployments_of_a_full_scope_are_removed_unless_they_are_locked() {
    let gate = Gate::start().await;
    let (client, empty) = (gate.connected().await, request(template(json!([]))));
    let lock = gate.lock(GROUP, "CanNotDelete").await;
    client.deploy(&deployment("oldest"), empty.clone()).await;
    // Copies of one row, since making 800 takes long.
    let copy = "INSERT INTO deployments (key, scope, position, doc)
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 799)
        SELECT key || i, scope, '0' || i, REPLACE(doc, '/oldest', '/oldest' || i) FROM deployments, n RETURNING 1";
    gate.setup.sql(copy);
    client.put(deployment("new"), empty.clone()).await.assert_error(409, "DeploymentQuotaExceeded");
    gate.delete(lock).await.assert_status(200);
    assert_succeeded(&client.deploy(&deployment("new"), empty).await);
    client.get(deployment("oldest")).await.assert_status(404);
    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM deployments"), 761);
}

#[tokio::test]
async fn validate_lists_the_resources_of_every_module_and_writes_nothing() {
    let gate = Gate::start().await;
    let later =
        with(template(json!([declared("later", json!({}))])), json!({ "parameters": { "p": { "type": "int" } } }));
    let resources = json!([
        declared("w", json!({ "properties": { "n": "[div(1, 0)]" } })),
        declared("off", json!({ "condition": false })),
        module("known", template(json!([declared("inner", json!({}))])), json!({})),
        module("unknown", later, json!({ "p": { "value": "[reference('w').n]" } })),
    ]);
    let reply = gate.post(deployment("d/validate")).json(request(template(resources))).await.assert_status(200);
    let properties = &reply.json()["properties"];
    assert_succeeded(properties);
    let ids = [widget("w"), deployment("known"), deployment("unknown"), widget("inner")];
    assert_eq!(properties["validatedResources"], json!(ids.map(|id| json!({ "id": id }))));
    assert_eq!(properties["diagnostics"][0]["code"], "NestedDeploymentShortCircuited");
    assert_eq!((gate.forwarded(), gate.setup.sql("SELECT COUNT(*) FROM deployments")), (0, 0));
}
