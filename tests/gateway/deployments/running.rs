//! The order of a deployment's calls, their bounds, and what comes of failures.

use super::*;

#[tokio::test]
async fn a_dependent_waits_for_the_real_end_however_that_is_told_and_for_nothing_else() {
    let gate = Gate::start().await;
    let in_state = |state| Answer::ok(json!({ "location": "westus", "properties": { "provisioningState": state } }));
    gate.west.on("PUT /a", accepted("azure-asyncoperation", "a"));
    gate.west.on("GET /results/a", status("Working"));
    gate.west.on("PUT /b", accepted("location", "b"));
    gate.west.on("GET /results/b", Answer::status(202));
    gate.west.on("* /widgets/c", in_state("Creating"));
    let roots = ["a", "b", "c"].map(|name| declared(name, json!({})));
    let dependents = ["a", "b", "c"].map(|name| after(&format!("after-{name}"), name));
    gate.put(deployment("d"), request(template(json!([roots, dependents].concat())))).await.assert_status(201);
    eventually("each is polled", async || {
        ["GET /results/a", "GET /results/b", "GET /c"].iter().all(|it| gate.west.matching(it).len() > 2)
    })
    .await;

    for (count, (name, pattern, end)) in [
        ("b", "GET /results/b", Answer::status(204)),
        ("c", "GET /c", in_state("Succeeded")),
        ("a", "GET /results/a", status("Succeeded")),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(gate.west.matching("PUT").len(), 3 + count);
        gate.west.insert(&widget(name), located("westus"));
        gate.west.on(pattern, end);
        gate.west.received(&format!("PUT /after-{name}")).await;
    }
    assert_succeeded(&gate.ending_of(&deployment("d")).await);
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names().len(), 6);
}

#[tokio::test]
async fn a_failure_stops_its_dependents_alone_and_keeps_the_providers_error() {
    let gate = Gate::start().await;
    gate.west.on(
        "PUT /refused",
        Answer::status(400).json(json!({ "error": { "code": "TooBig", "message": "Too big.", "target": "size" } })),
    );
    gate.west.on("PUT /late", accepted("azure-asyncoperation", "late"));
    gate.west.on(
        "GET /results/late",
        Answer::ok(json!({ "status": "Failed", "error": { "code": "NoCapacity", "message": "Full." } })),
    );
    let off = declared("off", json!({ "condition": false, "dependsOn": ["refused"] }));
    let plain = ["refused", "late", "fine"].map(|name| declared(name, json!({})));
    let resources = [&plain[..], &[off, after("x", "off"), after("y", "late"), after("z", "fine")]].concat();
    let ended = gate.deploy(&deployment("d"), request(template(json!(resources)))).await;

    assert_eq!(causes_of(&ended), ["DeploymentFailed", "TooBig"]);
    let late = &ended["error"]["details"][1];
    assert_eq!((&late["code"], &late["target"]), (&json!("ResourceDeploymentFailure"), &json!(widget("late"))));
    assert_eq!(late["details"], json!([{ "code": "NoCapacity", "message": "Full." }]));
    assert!(ended["outputs"].is_null() && ended["outputResources"].is_null());
    let mut sent = gate.west.names("PUT");
    sent.sort();
    assert_eq!(sent, ["fine", "late", "refused", "z"]);
    let operation = &gate.operations_of(&deployment("d")).await[0];
    assert_eq!(operation["statusCode"], "BadRequest");
    assert_eq!(
        operation["statusMessage"]["error"],
        json!({ "code": "TooBig", "message": "Too big.", "target": "size" })
    );
}

#[tokio::test]
async fn passing_faults_of_writes_polls_and_reads_are_waited_out() {
    let gate = Gate::start().await;
    gate.west.once("PUT /a", Answer::status(503));
    gate.west.once("PUT /a", Answer::status(429).header("retry-after", "1"));
    gate.west.once("PUT /b", Answer::status(201).disconnect());
    gate.west.once("PUT /c", accepted("azure-asyncoperation", "c"));
    gate.west.on("GET /results/c", status("Succeeded"));
    (0..3).for_each(|_| gate.west.once("GET /results/c", Answer::status(404).body("<h1>No route</h1>")));
    gate.west.once("GET /gears/g", Answer::error(404, "NotYet"));
    let gear = json!({ "type": "Contoso.Widgets/widgets/gears", "apiVersion": VERSION, "name": "a/g", "dependsOn": ["a"], "properties": { "n": 7 } });
    let resources = json!([declared("a", json!({})), declared("b", json!({})), declared("c", json!({})), gear]);
    let outputs = json!({ "outputs": { "n": { "type": "int", "value": "[reference('g').n]" } } });
    let ended = gate.deploy(&deployment("d"), request(with(template(resources), outputs))).await;
    assert_eq!(ended["outputs"]["n"]["value"], 7, "{ended:#}");
    assert_eq!(["a", "b", "c"].map(|name| gate.west.matching(&format!("PUT /{name}")).len()), [3, 2, 1]);
}

#[tokio::test]
async fn lookups_wait_for_their_resource_and_are_made_once() {
    let gate = Gate::start().await;
    gate.put(widget("old"), json!({ "location": "westus", "properties": { "n": 1 } })).await;
    gate.west.on("POST /listKeys", Answer::ok(json!({ "keys": ["k0"] })));
    let properties = json!({ "properties": {
        "sum": "[add(reference('first').n, reference('old').n)]",
        "place": "[reference('first', '2024-01-01', 'Full').location]",
        "key": "[listKeys('first', '2024-01-01', createObject('kind', 'main')).keys[0]]",
        "never": "[if(false(), reference('none'), 0)]",
    } });
    let resources = json!({
        "users": with(copies("user", 3), properties),
        "first": declared("first", json!({ "properties": { "n": 2 } })),
        "old": declared("old", json!({ "existing": true })),
    });
    let outputs = json!({ "all": { "type": "array", "value": "[map(references('users'), lambda('it', lambdaVariables('it').sum))]" } });
    let more = json!({ "languageVersion": "2.0", "outputs": outputs });
    let ended = gate.deploy(&deployment("d"), request(with(template(resources), more))).await;
    assert_eq!(ended["outputs"]["all"]["value"], json!([3, 3, 3]), "{ended:#}");
    assert_eq!(
        gate.west.matching("PUT /user2")[0].json()["properties"],
        json!({ "sum": 3, "place": "westus", "key": "k0", "never": 0 })
    );
    assert_eq!(["GET /first", "GET /old", "PUT /old", "POST"].map(|it| gate.west.matching(it).len()), [1; 4]);
    assert_eq!(gate.west.matching("POST")[0].json(), json!({ "kind": "main" }));
}

#[tokio::test]
async fn a_value_that_fails_at_its_turn_fails_the_deployment_and_leaves_the_resources() {
    let gate = Gate::start().await;
    let outputs = json!({ "outputs": { "size": { "type": "int", "value": "[reference('w').size]" } } });
    let ended =
        gate.deploy(&deployment("d"), request(with(template(json!([declared("w", json!({}))])), outputs))).await;
    assert_eq!(causes_of(&ended), ["DeploymentOutputEvaluationFailed", "InvalidTemplate"]);
    assert_eq!(ended["error"]["details"][0]["target"], "size");
    assert!(gate.west.holds(&widget("w")));
    let bad = declared("v", json!({ "properties": { "n": "[div(1, 0)]" } }));
    assert_eq!(
        causes_of(&gate.deploy(&deployment("d"), request(template(json!([bad])))).await),
        ["DeploymentFailed", "InvalidTemplate"]
    );
    assert!(!gate.west.holds(&widget("v")));
}

#[tokio::test]
async fn a_template_with_its_modules_and_a_subscription_each_have_a_bound_on_open_calls() {
    let limits = json!({ "max_parallel": 3, "max_parallel_per_subscription": 5 });
    let (gate, hold) = (Gate::with(|config| config.set("deployments", limits)).await, Hold::default());
    gate.west.on("PUT", Answer::normal().held(&hold));
    let open = async |count| {
        eventually("the calls are open", async || gate.west.matching("PUT").len() >= count).await;
        // Another subscription is not held up, and by the end of its deployment any further call would have come.
        let other = format!("{SECOND_SUBSCRIPTION}{DEPLOYMENTS}/other");
        let setting = json!({ "type": "Contoso.Widgets/settings", "apiVersion": VERSION, "name": "s" });
        assert_succeeded(&gate.deploy(&other, with(request(template(json!([setting]))), located("westus"))).await);
        assert_eq!(gate.west.matching("PUT").len(), count);
    };
    let modules = ["a", "b"].map(|name| module(name, template(json!([copies(name, 5)])), json!({})));
    gate.put(deployment("first"), request(template(json!(modules)))).await.assert_status(201);
    open(3).await;
    gate.put(deployment("second"), request(template(json!([copies("c", 5)])))).await.assert_status(201);
    open(5).await;
    hold.release();
    for name in ["first", "second"] {
        assert_succeeded(&gate.ending_of(&deployment(name)).await);
    }
}

#[tokio::test]
async fn a_deployment_waits_where_a_caller_would_be_throttled() {
    let gate = Gate::with(|config| config.set("throttle.writes", json!({ "burst": 2, "per_second": 2 }))).await;
    assert_succeeded(&gate.deploy(&deployment("d"), request(template(json!([copies("w", 60)])))).await);
    assert_eq!(gate.west.matching("PUT").len(), 60);
}

#[tokio::test]
async fn after_a_cancellation_nothing_new_starts_at_any_depth() {
    let (gate, hold) = (Gate::start().await, Hold::default());
    gate.west.on("PUT", Answer::normal().held(&hold));
    let inner = template(json!([declared("b", json!({})), after("after-b", "b")]));
    let resources = json!([declared("a", json!({})), after("after-a", "a"), module("m", inner, json!({}))]);
    let put = gate.put(deployment("d"), request(template(resources))).await.assert_status(201);
    eventually("both are sent", async || gate.west.matching("PUT").len() == 2).await;
    gate.post(deployment("d/cancel")).await.assert_status(204);
    assert_eq!(gate.get(put.header("azure-asyncoperation")).await.json(), json!({ "status": "Canceled" }));
    hold.release();
    for name in ["d", "m"] {
        assert_eq!(gate.ending_of(&deployment(name)).await["provisioningState"], "Canceled");
        assert!(gate.operations_of(&deployment(name)).await.iter().all(|it| it["provisioningState"] == "Canceled"));
    }
    gate.drain().await;
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.names(), ["a", "b"]);
    assert_eq!(gate.west.matching("PUT").len(), 2);
}

#[tokio::test]
async fn an_earlier_deployment_is_deployed_again_after_a_failure() {
    let gate = Gate::start().await;
    let sized = |size| {
        let resource =
            declared("w", json!({ "properties": { "size": "[parameters('size')]", "by": "[deployment().name]" } }));
        let template = with(template(json!([resource])), json!({ "parameters": { "size": { "type": "int" } } }));
        request_with(template, json!({ "parameters": { "size": { "value": size } } }))
    };
    let failing = |on_error: Value| {
        let resources = json!([declared("w", json!({ "properties": { "size": 0 } })), after("bad", "w")]);
        request_with(template(resources), json!({ "onErrorDeployment": on_error }))
    };
    gate.west.on("PUT /bad", Answer::error(400, "No"));
    let last = json!({ "type": "LastSuccessful" });
    assert_eq!(gate.deploy(&deployment("d"), failing(last.clone())).await["onErrorDeployment"], last);
    gate.deploy(&deployment("one"), sized(1)).await;
    gate.deploy(&deployment("d"), sized(2)).await;

    for (on_error, name, size) in
        [(last, "d", 2), (json!({ "type": "SpecificDeployment", "deploymentName": "one" }), "one", 1)]
    {
        let ended = gate.deploy(&deployment("d"), failing(on_error.clone())).await;
        assert_eq!(causes_of(&ended), ["DeploymentFailed", "No"]);
        assert_eq!(
            ended["onErrorDeployment"],
            with(on_error, json!({ "deploymentName": name, "provisioningState": "Succeeded" }))
        );
        assert_eq!(gate.get(widget("w")).await.json()["properties"], json!({ "size": size, "by": name }));
    }
    let missing = failing(json!({ "type": "SpecificDeployment", "deploymentName": "none" }));
    gate.put(deployment("d"), missing).await.assert_error(400, "InvalidDeployment");
}
