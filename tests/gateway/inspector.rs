//! What the inspector captures and serves. `tests/clients/test_inspector.py` drives its page.

use crate::support::*;

const EVENTS: &str = "/admin/inspect/events";

fn capturing(config: &mut Config) -> &mut Config {
    config.set("admin.capture", true)
}

/// The events of the request that got this reply, each merged with its detail. The request comes last.
async fn events_of(server: &Server, reply: &Reply) -> Vec<Value> {
    let mut events = server.admin.get(EVENTS).await.assert_status(200).json()["events"].as_array().unwrap().clone();
    events.retain(|event| event["correlationId"] == reply.header("x-ms-correlation-request-id"));
    for event in &mut events {
        let detail = server.admin.get(format!("{EVENTS}/{}", event["id"])).await.assert_status(200).json();
        event.as_object_mut().unwrap().extend(detail.as_object().unwrap().clone());
    }
    events.sort_by_key(|event| event["kind"] == "request");
    events
}

fn header<'a>(message: &'a Value, name: &str) -> Option<&'a str> {
    message["headers"].as_array().unwrap().iter().find(|pair| pair[0] == name).and_then(|pair| pair[1].as_str())
}

#[tokio::test]
async fn serve_captures_nothing_unless_asked_and_forgets_when_asked_to_stop() {
    let mut gate = Gate::start().await;
    for capture in [false, true, false] {
        if capture || gate.setup.config.get("admin").get("capture").is_some() {
            gate.setup.config.set("admin.capture", capture);
            gate.setup.save_config();
            gate.admin.post("/admin/reload").await.assert_status(200);
        }
        gate.get(GROUP).await.assert_status(200);
        let feed = gate.admin.get(EVENTS).await.json();
        assert_eq!((feed["isCapturing"] == true, feed["events"] != json!([])), (capture, capture));
    }
}

#[tokio::test]
async fn a_request_shows_each_decision_and_what_the_provider_got() {
    let gate = Gate::with(|config| capturing(config).assign(ALICE, "Reader", GROUP)).await;
    gate.create(widget("w"), "eastus").await;
    let reply = gate.get(widget("w")).token(Token::of(ALICE)).header("x-ms-client-app-id", "forged").await;
    let [call, request] = &events_of(&gate, &reply).await[..] else { panic!("expected a call and a request") };
    assert_eq!([&request["caller"]["objectId"], &request["action"]], [ALICE, "Contoso.Widgets/widgets/read"]);
    assert_eq!(request["access"], json!([format!("Allowed by the role Reader at {}.", GROUP.to_lowercase())]));
    assert_eq!(request["throttle"]["own"], json!([999_999, 1_000_000]));
    assert!(request["routing"].as_str().unwrap().contains("The index"));
    assert_eq!([&call["kind"], &call["location"], &call["endpoint"][0]], ["forward", "eastus", &gate.east.url()]);
    assert_eq!(header(&request["request"], "x-ms-client-app-id"), Some("forged"));
    assert_eq!(header(&call["request"], "x-ms-client-app-id"), Some(gate.east.last().header("x-ms-client-app-id")));
    assert!(call["durationMs"].as_f64() <= request["durationMs"].as_f64());
}

#[tokio::test]
async fn a_denial_says_what_is_wrong_with_each_role() {
    let gate =
        Gate::with(|config| capturing(config).assign(ALICE, "Reader", GROUP).assign(ALICE, "Owner", &group("rg2")))
            .await;
    let access = async |principal| {
        let denied = gate.delete(widget("w")).token(Token::of(principal)).await.assert_status(403);
        events_of(&gate, &denied).await[0]["access"].to_string()
    };
    let alice = access(ALICE).await;
    assert!(alice.contains("/rg does not grant the action") && alice.contains("/rg2 does not cover"), "{alice}");
    assert!(access(BOB).await.contains("no role assignment"));
}

#[tokio::test]
async fn the_calls_of_a_merged_list_and_of_a_job_belong_to_their_request() {
    let gate = Gate::with(capturing).await;
    gate.create(widget("a"), "eastus").await;
    gate.create(widget("b"), "westus").await;
    let kinds = async |reply: &Reply| {
        let events = events_of(&gate, reply).await;
        events.iter().map(|event| format!("{} {}", event["kind"], event["method"]).replace('"', "")).collect::<Vec<_>>()
    };
    assert_eq!(
        kinds(&gate.get(format!("{GROUP}{WIDGETS}/widgets")).await).await,
        ["forward GET", "forward GET", "request GET"]
    );
    let deletion = gate.delete(GROUP).await;
    eventually("both are deleted", async || kinds(&deletion).await == ["own DELETE", "own DELETE", "request DELETE"])
        .await;
}

#[tokio::test]
async fn serve_holds_no_credential_no_unknown_query_value_and_no_body() {
    let mut setup = Setup::new();
    setup.write("token", "provider-hunter2");
    capturing(&mut setup.config).set("providers.1.credentials.token_file", "token");
    let (gate, token) = (setup.start().await, Token::owner().to_string());
    let link = format!("{SUBSCRIPTION}{GADGETS}/results/1?c=hunter2");
    gate.gadgets.on(
        "PUT",
        Answer::status(202).header("set-cookie", "s=hunter2").header("location", link).json(json!({ "a": "hunter2" })),
    );
    let mut put = gate.put(format!("{}?api-version={VERSION}&x=hunter2", gadget("g")), json!({ "note": "hunter2" }));
    for name in ["cookie", "x-api-key", "x-auth-token", "proxy-authorization", "x-ms-authorization-auxiliary"] {
        put = put.header(name, "hunter2");
    }
    let reply = put.token(&token).header("x-innocent", format!("see {token}")).await.assert_status(202);
    let captured = json!(events_of(&gate, &reply).await).to_string();
    assert!(captured.contains("see (hidden)") && captured.contains(&format!("api-version={VERSION}")), "{captured}");
    assert!(!captured.contains("hunter2") && !captured.contains(token.rsplit('.').next().unwrap()), "{captured}");
}

#[tokio::test]
async fn dev_holds_bodies_but_not_their_secrets_nor_a_sign_in() {
    let dev = Dev::start().await;
    let properties = json!({
        "size": "large",
        "adminPassword": "hunter2",
        "keys": [{ "value": "hunter2" }],
        "connection_string": "hunter2",
        "database": "postgres://user:hunter2@host/name",
        "links": "</a?api-version=1>, </b?sig=hunter2>",
    });
    let reply = dev
        .put(format!("{DEV_GROUP}{WIDGETS}/widgets/w"), json!({ "location": "westus", "properties": properties }))
        .await;
    let events = events_of(&dev, &reply).await;
    assert!(
        events.iter().all(|event| ["request", "reply"]
            .iter()
            .all(|side| event[side]["body"].as_str().unwrap().contains("large")))
    );
    assert!(!json!(events).to_string().contains("hunter2"));

    let sign_in = dev.post(format!("/{TENANT}/oauth2/v2.0/token")).anonymous().json(json!({ "x": "hunter2" })).await;
    let events = events_of(&dev, &sign_in).await;
    assert_eq!([&events[0]["request"]["body"], &events[0]["reply"]["body"]], [&Value::Null; 2]);
}

#[tokio::test]
async fn old_events_make_room_for_new_ones() {
    let gate = Gate::with(|config| capturing(config).set("log.access", false)).await;
    let (client, filler) = (gate.connected().await, "x".repeat(2000));
    for _ in 0..400 {
        (0..25)
            .fold(client.get(GROUP), |call, number| call.header(&format!("x-{number}"), &filler))
            .await
            .assert_status(200);
    }
    let kept = gate.admin.get(EVENTS).await.json()["events"].as_array().unwrap().len();
    assert!((300..340).contains(&kept), "16 MiB hold {kept} events of 50 KB");
    gate.admin.get(format!("{EVENTS}/1")).await.assert_error(404, "NotFound");
}

#[tokio::test]
async fn the_page_needs_no_token_but_all_data_does() {
    let gate = Gate::with(|config| capturing(config).set("admin.token", "a-long-enough-admin-token")).await;
    let page = gate.admin.get("/").await.assert_status(200);
    assert!(page.header("content-security-policy").starts_with("default-src 'none'; script-src 'self';"));
    gate.admin.get("/").header("host", "rebound.example.test").await.assert_status(403);
    for route in ["events", "events/1", "providers", "children", "jobs"] {
        gate.admin.get(format!("/admin/inspect/{route}")).await.assert_status(401);
        gate.admin.get(format!("/admin/inspect/{route}")).token("a-long-enough-admin-token").await.assert_status(200);
    }
}
