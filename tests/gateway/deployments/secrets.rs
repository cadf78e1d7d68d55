//! Secure values go to providers, and nowhere else.

use super::*;

const PASSWORD: &str = "pass\"word-4711";
const IN_OBJECT: &str = "member-0815";
const DEFAULT: &str = "default-2342";
const KEY: &str = "listed-1337";

#[track_caller]
fn assert_has_none(what: &str, text: &str) {
    // The last is the start of the password in base64.
    for secret in ["word-4711", IN_OBJECT, DEFAULT, KEY, "cGFzcyJ3b3Jk"] {
        assert!(!text.contains(secret), "{what} has {secret}: {text}");
    }
}

/// Sends its secrets to `w`, and through both kinds of nested template to `inner` and `outer`.
fn secretive() -> Value {
    let properties = json!({
        "connection": "[concat('user=a;password=', parameters('password'))]",
        "encoded": "[base64(parameters('password'))]",
        "member": "[parameters('settings').token]",
        "fallback": "[parameters('fallback')]",
        "plain": "visible",
    });
    let keyed = with(properties.clone(), json!({ "key": "[listKeys('w', '2024-01-01').primary]" }));
    let inner = with(
        template(json!([declared("inner", json!({ "properties": { "connection": "[parameters('plain')]" } }))])),
        json!({ "parameters": { "plain": { "type": "string" } }, "outputs": { "back": { "type": "securestring", "value": "[parameters('plain')]" } } }),
    );
    let outer = request(template(json!([declared("outer", json!({ "properties": keyed }))])));
    let returned = json!({ "properties": { "back": "[listOutputsWithSecureValues('m', '2025-04-01').back]" } });
    let resources = json!([
        declared("w", json!({ "properties": properties })),
        module("m", inner, json!({ "plain": { "value": properties["connection"] } })),
        with(module("o", json!({}), json!({})), outer),
        declared("returned", returned),
    ]);
    let parameters = json!({
        "password": { "type": "securestring" },
        "settings": { "type": "secureObject" },
        "fallback": { "type": "securestring", "defaultValue": DEFAULT },
    });
    let outputs = json!({ "hidden": { "type": "secureString", "value": "[parameters('password')]" } });
    let given = json!({ "password": { "value": PASSWORD }, "settings": { "value": { "token": IN_OBJECT } } });
    let debug = json!({ "detailLevel": "requestContent, responseContent" });
    let template = with(template(resources), json!({ "parameters": parameters, "outputs": outputs }));
    request_with(template, json!({ "parameters": given, "debugSetting": debug }))
}

/// All that callers and the operator can see of the deployments.
async fn everything_shown(server: &Server) -> String {
    let mut shown = server.get(format!("{GROUP}{DEPLOYMENTS}")).await.text();
    for name in server.get(format!("{GROUP}{DEPLOYMENTS}")).await.names() {
        shown += &server.get(deployment(&format!("{name}/operations"))).await.text();
        shown += &server.post(deployment(&format!("{name}/exportTemplate"))).await.text();
        shown += &server
            .admin
            .get(format!("/admin/inspect/deployment?id={}", deployment(&name)))
            .await
            .assert_status(200)
            .text();
    }
    shown + &server.process.stdout() + &server.process.stderr()
}

#[tokio::test]
async fn they_reach_the_provider_and_are_in_no_reply_and_no_file_afterwards() {
    let mut gate = Gate::start().await;
    gate.west.on("POST /listKeys", Answer::ok(json!({ "primary": KEY })));
    let (token, hold) = (Token::owner().to_string(), Hold::default());
    gate.west.once("PUT /w", Answer::normal().held(&hold));
    let put = gate.put(deployment("d"), secretive()).token(&token).await.assert_status(201);
    assert_has_none("the PUT's reply", &put.text());
    let sealed = gate.setup.store_url().starts_with("sqlite").then(|| {
        let store =
            rusqlite::Connection::open(gate.setup.folder().join(&gate.setup.store_url()["sqlite:".len()..])).unwrap();
        store
            .query_row("SELECT doc FROM deployment_parts WHERE part = 'running/input'", [], |row| {
                row.get::<_, String>(0)
            })
            .unwrap()
    });
    hold.release();
    let ended = gate.ending_of(&deployment("d")).await;
    assert_succeeded(&ended);
    assert_eq!(ended["parameters"]["password"], json!({ "type": "SecureString" }));
    assert_eq!(ended["outputs"]["hidden"], json!({ "type": "SecureString" }));

    let sent = |name: &str| gate.west.matching(&format!("PUT /{name}"))[0].json()["properties"].take();
    let connection = format!("user=a;password={PASSWORD}");
    assert_eq!([&sent("inner")["connection"], &sent("returned")["back"]], [&connection; 2]);
    assert_eq!([&sent("outer")["key"], &sent("outer")["member"], &sent("w")["fallback"]], [KEY, IN_OBJECT, DEFAULT]);
    assert_has_none("what is shown", &everything_shown(&gate).await);
    for action in ["validate", "whatIf"] {
        let reply = gate.post(deployment(&format!("d/{action}"))).json(secretive()).await.assert_status(200);
        assert_has_none(action, &reply.text());
    }
    let repeat = request_with(template(json!([])), json!({ "onErrorDeployment": { "type": "LastSuccessful" } }));
    assert!(
        gate.put(deployment("e"), repeat)
            .await
            .assert_error(400, "InvalidDeployment")
            .error_message()
            .contains("erased")
    );

    assert_eq!(gate.setup.sql("SELECT COUNT(*) FROM deployment_parts WHERE part LIKE 'running%'"), 0);
    gate.server.process.signal("TERM");
    gate.server.process.finish().await;
    let store = gate.setup.folder().join(gate.setup.store_url().strip_prefix("sqlite:").unwrap_or("none"));
    for file in store.parent().unwrap().read_dir().unwrap() {
        let content = String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned();
        assert_has_none("a file", &content);
        assert!(!content.contains(token.rsplit('.').next().unwrap()));
        assert!(sealed.iter().all(|sealed| {
            sealed.as_bytes().chunks_exact(64).all(|piece| !content.contains(str::from_utf8(piece).unwrap()))
        }));
    }
}

#[tokio::test]
async fn an_error_that_quotes_them_is_scrubbed() {
    let gate = Gate::start().await;
    gate.west.on("POST /listKeys", Answer::ok(json!({ "primary": KEY })));
    gate.west.script(|seen| {
        let message = format!("{} is no good in {}", if seen.path.ends_with("inner") { PASSWORD } else { "This" }, seen.text());
        let error = json!({ "error": { "code": "Bad", "message": message, "details": [{ "code": "Also", "message": seen.text() }] } });
        (seen.path.ends_with("inner") || seen.path.ends_with("outer")).then(|| Answer::status(400).json(error))
    });
    let ended = gate.deploy(&deployment("d"), secretive()).await;
    assert!(ended["error"].to_string().contains("visible"), "{ended:#}");
    assert_has_none("what is shown", &everything_shown(&gate).await);

    let mut refused = secretive();
    refused["properties"]["template"]["parameters"]["password"]["allowedValues"] = json!([DEFAULT]);
    assert_has_none("a refusal", &gate.put(deployment("d"), refused).await.assert_error(400, "InvalidTemplate").text());
    let mut named = secretive();
    named["properties"]["template"]["resources"][3]["name"] = "[concat('w-', parameters('fallback'))]".into();
    assert_has_none("a name", &gate.put(deployment("d"), named).await.assert_error(400, "InvalidTemplate").text());
}

#[tokio::test]
async fn what_if_hides_the_old_value_of_a_secure_property_too() {
    let gate = Gate::start().await;
    gate.put(widget("w"), json!({ "location": "westus", "properties": { "connection": KEY, "plain": "old" } })).await;
    let reply = gate.post(deployment("d/whatIf")).json(secretive()).await.assert_status(200);
    assert_has_none("what-if", &reply.text());
    assert!(reply.text().contains(
        r#"{"path":"properties.connection","propertyChangeType":"Modify","before":"*****","after":"*****"}"#
    ));
}

#[tokio::test]
async fn the_inspector_captures_no_body_of_a_deployment_that_has_them() {
    let dev = Dev::start().await;
    let deploy = async |name: &str, kind: &str, value: &str| {
        let resource = declared(name, json!({ "properties": { "innocent": "[parameters('p')]" } }));
        let template = with(template(json!([resource])), json!({ "parameters": { "p": { "type": kind } } }));
        assert_succeeded(
            &dev.deploy(
                &format!("{DEV_GROUP}{DEPLOYMENTS}/{name}"),
                request_with(template, json!({ "parameters": { "p": { "value": value } } })),
            )
            .await,
        );
    };
    deploy("plain", "string", "visible").await;
    deploy("secure", "securestring", KEY).await;
    let mut captured = String::new();
    for event in dev.admin.get("/admin/inspect/events").await.json()["events"].as_array().unwrap() {
        captured += &dev.admin.get(format!("/admin/inspect/events/{}", event["id"])).await.text();
    }
    assert!(captured.contains("innocent"));
    assert_has_none("the capture", &captured);
}

#[tokio::test]
async fn a_module_hides_one_that_a_provider_gave_back_and_may_name_things_by_its_hash() {
    let gate = Gate::start().await;
    let plain = json!({ "type": "string" });
    let inner = with(
        template(json!([declared("[parameters('name')]", json!({}))])),
        json!({ "parameters": { "name": plain, "echo": plain } }),
    );
    let mut body = secretive();
    let deploy = async |body: &mut Value, name: &str| {
        let passed = json!({ "name": { "value": name }, "echo": { "value": "[reference('w').connection]" } });
        let resources = &mut body["properties"]["template"]["resources"];
        *resources = json!([resources[0], module("m", inner.clone(), passed)]);
        gate.deploy(&deployment("d"), body.clone()).await
    };
    assert_succeeded(&deploy(&mut body, "[uniqueString(parameters('password'))]").await);
    assert_has_none("what is shown", &everything_shown(&gate).await);
    let refused = deploy(&mut body, "[toUpper(parameters('fallback'))]").await;
    assert!(refused["error"].to_string().contains("cannot be part of a resource's id"), "{refused:#}");
}
