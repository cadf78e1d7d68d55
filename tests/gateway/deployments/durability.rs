//! A deployment outlives its gateway.

use super::*;

/// `first` is done, `polled` is being polled, and the PUT of `inner` in a module has no answer yet.
async fn get_half_way(gate: &Gate, server: &Server) -> String {
    gate.west.once("PUT /polled", accepted("azure-asyncoperation", "polled"));
    gate.west.on("GET /results/polled", status("Working"));
    gate.west.once("PUT /inner", Answer::normal().hang());
    let properties = json!({ "properties": { "id": "[parameters('id')]", "now": "[parameters('now')]", "key": "[parameters('key')]" } });
    let parameters = json!({
        "id": { "type": "string", "defaultValue": "[newGuid()]" },
        "now": { "type": "string", "defaultValue": "[utcNow('o')]" },
        "key": { "type": "securestring" },
    });
    let resources = json!([
        declared("first", properties.clone()),
        after("polled", "first"),
        with(
            module("m", template(json!([declared("inner", json!({}))])), json!({})),
            json!({ "dependsOn": ["first"] })
        ),
        declared("last", with(properties, json!({ "dependsOn": ["polled", "m"] }))),
    ]);
    let template = with(template(resources), json!({ "parameters": parameters }));
    let put =
        server.put(deployment("d"), request_with(template, json!({ "parameters": { "key": { "value": "hunter2" } } })));
    let put = put.token(Token::of(ALICE).claim("groups", json!([BOB]))).await.assert_status(201);
    gate.west.received("PUT /inner").await;
    eventually("the link is stored", async || {
        gate.setup.sql("SELECT COUNT(*) FROM deployment_parts WHERE doc LIKE '%results/polled%'") > 0
    })
    .await;
    Server::local(put.header("azure-asyncoperation")).to_owned()
}

async fn assert_finishes(gate: &Gate, server: &Server, link: &str) {
    gate.west.insert(&widget("polled"), located("westus"));
    gate.west.on("GET /results/polled", status("Succeeded"));
    // A dead replica's leases must run out first.
    gate.drain().await;
    assert_succeeded(&server.ending_of(&deployment("d")).await);
    assert_eq!(server.get(link).token(Token::of(ALICE)).await.json()["status"], "Succeeded");
    assert_eq!(gate.west.names("PUT").len(), 5);
    let [first, last] = ["PUT /first", "PUT /last"].map(|pattern| gate.west.matching(pattern).remove(0));
    assert_eq!(
        (first.json(), first.header("x-ms-client-object-id")),
        (last.json(), last.header("x-ms-client-object-id"))
    );
    assert_eq!(last.json()["properties"]["key"], "hunter2");
    assert_eq!(server.get(format!("{GROUP}/resources")).await.names(), ["first", "inner", "last", "polled"]);
}

#[tokio::test]
async fn after_kill_9_it_goes_on_with_the_same_values_and_sends_nothing_again_that_was_answered() {
    let mut gate = Gate::with(|config| {
        quick_to_settle(config).set("limits.provider_timeout", "5s").assign(BOB, "Contributor", GROUP)
    })
    .await;
    let link = get_half_way(&gate, &gate).await;
    gate.restart().await;
    assert_finishes(&gate, &gate, &link).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn another_replica_takes_it_over() {
    let mut cluster = Cluster::with(|config| {
        quick_to_settle(config).set("limits.provider_timeout", "5s").assign(BOB, "Contributor", GROUP)
    })
    .await;
    cluster.other.process.kill();
    let link = get_half_way(&cluster, &cluster.gate).await;
    let other = cluster.gate.setup.serve().await;
    cluster.gate.server.process.kill();
    assert_finishes(&cluster, &other, &link).await;
}

#[tokio::test]
async fn a_gateway_that_is_told_to_stop_hears_out_its_calls_and_waits_for_no_operation() {
    let (mut gate, hold) = (Gate::start().await, Hold::default());
    gate.west.once("PUT /polled", accepted("location", "polled"));
    gate.west.on("GET /results/polled", Answer::status(202));
    gate.west.once("PUT /open", Answer::normal().held(&hold));
    let resources = json!([declared("polled", json!({})), declared("open", json!({})), after("next", "open")]);
    gate.put(deployment("d"), request(template(resources))).await.assert_status(201);
    gate.west.received("PUT /open").await;
    gate.west.received("GET /results/polled").await;
    gate.server.process.signal("TERM");
    eventually("it takes no more calls", async || gate.get(GROUP).try_send().await.is_err()).await;
    hold.release();
    let stopped = gate.server.process.finish().await;
    assert!(stopped.code == Some(0) && !stopped.stderr.contains("timed out"), "{stopped:?}");
    assert!(gate.west.matching("PUT /next").is_empty());

    gate.west.on("GET /results/polled", Answer::status(204));
    gate.restart().await;
    assert_succeeded(&gate.ending_of(&deployment("d")).await);
    assert_eq!(gate.west.matching("PUT").len(), 3);
}

#[tokio::test]
async fn what_a_step_stores_does_not_grow_with_the_template() {
    let gate = Gate::start().await;
    let mut largest = Vec::new();
    for (name, count) in [("a", 2), ("b", 200)] {
        let resources = json!([with(copies(name, count), json!({ "properties": { "padding": "x".repeat(count) } }))]);
        assert_succeeded(&gate.deploy(&deployment(name), request(template(resources))).await);
        let rows = format!("FROM deployment_parts WHERE key LIKE '%/{name}' AND part LIKE 'operations/%'");
        assert_eq!(gate.setup.sql(&format!("SELECT COUNT(*) {rows}")), count as i64 + 1);
        largest.push(gate.setup.sql(&format!("SELECT MAX(LENGTH(doc)) {rows}")));
    }
    assert!(largest[1] < largest[0] + 10, "{largest:?}");
}
