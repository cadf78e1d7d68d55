//! Reloading the configuration, and stopping.

use crate::support::*;

async fn reload(gate: &Gate) -> Reply {
    gate.setup.save_config();
    gate.admin.post("/admin/reload").await
}

#[tokio::test]
async fn sighup_changes_the_registry_roles_limits_and_subscriptions_on_open_connections() {
    let (mut gate, north) = (Gate::with(|config| config.assign(BOB, "Reader", GROUP)).await, Mock::http());
    let client = gate.connected().await;
    client.get(GROUP).token(Token::of(BOB)).await.assert_status(200);
    let config = &mut gate.setup.config;
    config.push("providers.0.endpoints", json!({ "location": "north", "url": north.url() }));
    config
        .set("role_assignments.1.principal", ALICE)
        .set("limits.max_request", "1KiB")
        .set("subscriptions.1.state", "Warned");
    gate.setup.save_config();
    gate.server.process.signal("HUP");

    eventually("the new role counts", async || client.get(GROUP).token(Token::of(ALICE)).await.status == 200).await;
    client.get(GROUP).token(Token::of(BOB)).await.assert_status(403);
    client.put(widget("w"), located("north")).await.assert_status(201);
    gate.put(widget("w"), json!({ "padding": "x".repeat(1024) })).await.assert_status(413);
    eventually("the new state is announced", async || {
        north.notices().iter().any(|seen| seen.json()["state"] == "Warned")
    })
    .await;
}

#[tokio::test]
async fn a_quota_that_returns_counts_what_was_made_without_it() {
    const QUOTA: &str = "subscriptions.0.max_resources";
    let mut gate = Gate::with(|config| config.set(QUOTA, 104)).await;
    let client = gate.connected().await;
    // Enough for the count to be kept.
    for number in 0..102 {
        client.put(widget(&format!("w{number}")), located("westus")).await.assert_status(201);
    }
    gate.setup.config.remove(QUOTA);
    reload(&gate).await.assert_status(200);
    gate.create(widget("a"), "westus").await;
    gate.create(widget("b"), "westus").await;
    gate.setup.config.set(QUOTA, 104);
    reload(&gate).await.assert_status(200);
    gate.put(widget("over"), located("westus")).await.assert_error(409, "ResourceQuotaExceeded");
}

#[tokio::test]
async fn a_request_in_flight_outlives_the_removal_of_its_provider() {
    let (mut gate, hold) = (Gate::start().await, Hold::default());
    gate.east.on("PUT", Answer::normal().held(&hold));
    let write = gate.put(widget("w"), located("eastus")).spawn();
    gate.east.received("PUT").await;
    gate.setup.config.set("providers.0.endpoints.1.location", "elsewhere");
    reload(&gate).await.assert_status(200);
    hold.release();
    write.await.unwrap().unwrap().assert_status(201);
    gate.get(widget("w")).await.assert_error(400, "NoRegisteredProviderFound");
}

#[tokio::test]
async fn a_reload_keeps_buckets_and_connections_to_providers() {
    let gate = Gate::with(|config| config.set("throttle.reads", json!({ "burst": 2, "per_second": 0.001 }))).await;
    let client = gate.connected().await;
    for _ in 0..2 {
        client.get(gadget("g")).await.assert_status(404);
        reload(&gate).await.assert_status(200);
    }
    client.get(gadget("g")).await.assert_status(429);
    let [first, second] = &gate.gadgets.requests()[..] else { panic!("not two requests") };
    assert_eq!(first.connection, second.connection);
}

#[tokio::test]
async fn a_bucket_keeps_its_tokens_when_its_rate_changes() {
    let rate = |per_second: f64| json!({ "burst": 2, "per_second": per_second });
    let mut gate = Gate::with(|config| config.set("throttle.reads", rate(0.01))).await;
    for status in [200, 200, 429] {
        gate.get(GROUP).await.assert_status(status);
    }
    gate.setup.config.set("throttle.reads", rate(0.0001));
    reload(&gate).await.assert_status(200);
    gate.get(GROUP).await.assert_status(429);
    gate.setup.config.set("throttle.reads", rate(10_000.0));
    reload(&gate).await.assert_status(200);
    gate.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_reload_keeps_connections_after_a_token_file_has_changed() {
    let mut setup = Setup::new();
    setup.write("token", "first-token");
    setup.config.set("providers.1.credentials.token_file", "token");
    let gate = setup.start().await;
    let client = gate.connected().await;
    client.get(gadget("g")).await.assert_status(404);
    let connection = gate.gadgets.last().connection;
    gate.setup.write("token", "second-token");
    reload(&gate).await.assert_status(200);
    client.get(gadget("g")).await.assert_status(404);
    assert_eq!(gate.gadgets.last().connection, connection);
}

#[tokio::test]
async fn subscriptions_are_added_changed_and_retired_across_batches() {
    let declare = |numbers: Vec<u32>, name: &str| -> Value {
        let entry = |number| json!({ "id": format!("{number:08x}-0000-0000-0000-000000000000"), "tenant": TENANT, "name": name });
        numbers.into_iter().map(entry).collect()
    };
    let mut setup = Setup::new();
    setup.config.set("subscriptions", declare((0..900).step_by(2).collect(), "old"));
    let mut gate = setup.start_empty().await;
    gate.setup.config.set("subscriptions", declare((300..1200).rev().step_by(3).collect(), "new"));
    reload(&gate).await.assert_status(200);
    let count = |name: &str, source: &str| {
        gate.setup.sql(&format!(r#"SELECT COUNT(*) FROM subscriptions WHERE doc LIKE '%"{name}"%"{source}"%'"#))
    };
    assert_eq!([count("new", "File"), count("old", "Retired"), count("old", "File")], [300, 350, 0]);
}

#[tokio::test]
async fn sighup_does_not_end_a_process_that_is_still_opening_its_store() {
    let mut setup = Setup::new();
    setup.config.set("store.url", "sqlite:busy.db");
    let obstacle = rusqlite::Connection::open(setup.folder().join("busy.db")).unwrap();
    obstacle.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let mut process = Process::spawn(&mut setup.command("serve"));
    eventually("it is opening the store", async || setup.folder().join("busy.db.lock").exists()).await;
    process.signal("HUP");
    drop(obstacle);
    let server = Server::attach(process).await;
    eventually("it reloads", async || server.process.stderr().contains("configuration reloaded")).await;
}

#[tokio::test]
async fn certificates_and_issuers_are_replaced() {
    let (mut gate, successor) = (Gate::start().await, Pki::generate("Successor"));
    let (old_connection, old_token) = (gate.connected().await, Token::owner().to_string());
    gate.get(GROUP).token(&old_token).await.assert_status(200);
    gate.setup.write("server.pem", &successor.cert);
    gate.setup.write("server.key", &successor.key);
    gate.setup.write("other.json", jwks(&[&SPARE_KEY]).to_string());
    gate.setup.config.set("auth.issuers.0.jwks_file", "other.json");
    reload(&gate).await.assert_status(200);

    old_connection.get(GROUP).token(&old_token).await.assert_error(401, "InvalidAuthenticationToken");
    let client = Client::https(gate.address, &successor.ca).with_token(Token::owner().signed_by(&SPARE_KEY));
    client.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_bad_file_is_reported_and_nothing_of_it_applies() {
    let mut gate = Gate::start().await;
    gate.setup.config.assign(ALICE, "Owner", "/").set("providers.0.endpoints.0.url", "nowhere");
    let refusal = reload(&gate).await.assert_error(400, "InvalidConfiguration").error_message();
    assert!(refusal.contains("armgate.toml:") && refusal.contains("nowhere"), "{refusal}");
    gate.setup.write("armgate.toml", "");
    gate.server.process.signal("HUP");
    eventually("both are logged", async || gate.process.stderr().matches("the reload failed").count() == 2).await;
    gate.get(GROUP).token(Token::of(ALICE)).await.assert_status(403);
    gate.create(widget("w"), "westus").await;
}

#[tokio::test]
async fn what_needs_a_restart_is_named_and_left_as_it_is() {
    let mut gate = Gate::start().await;
    assert_eq!(reload(&gate).await.json()["warnings"], json!([]));
    gate.setup.config.set("server.listen", "127.0.0.1:1").set("store.url", "sqlite:other.db");
    let warnings = reload(&gate).await.assert_status(200).text();
    assert!(warnings.contains("server.listen") && warnings.contains("store.url"), "{warnings}");
    assert!(gate.delete(GROUP).await.header("location").starts_with(&gate.origin()));
}

#[tokio::test]
async fn sigterm_fails_readiness_stops_accepting_finishes_what_is_in_flight_and_exits_0() {
    let (mut gate, hold) = (Gate::start().await, Hold::default());
    gate.gadgets.on("*", Answer::ok(json!({})).held(&hold));
    let calls = [gate.get(gadget("a")).spawn(), gate.h2().put(gadget("b"), json!({})).spawn()];
    eventually("both are in flight", async || gate.forwarded() == 2).await;
    gate.server.process.signal("TERM");
    eventually("nothing is accepted", async || gate.stream().await.is_err()).await;
    gate.admin.get("/readyz").await.assert_status(503);
    gate.admin.get("/healthz").await.assert_status(200);
    hold.release();
    for call in calls {
        call.await.unwrap().unwrap().assert_status(200);
    }
    assert_eq!(gate.server.process.finish().await.code, Some(0));
}

#[tokio::test]
async fn a_drain_ends_at_its_deadline_and_the_write_that_it_cut_off_is_settled_later() {
    let mut gate = Gate::with(|config| config.set("limits.drain_timeout", "200ms")).await;
    gate.east.once("PUT", Answer::normal().hang());
    let _write = gate.put(widget("w"), located("eastus")).spawn();
    gate.east.received("PUT").await;
    gate.server.process.signal("TERM");
    assert_eq!(gate.server.process.finish().await.code, Some(0));
    gate.server = gate.setup.serve().await;
    eventually("it is listed", async || gate.get(format!("{GROUP}/resources")).await.names() == ["w"]).await;
}

#[tokio::test]
async fn a_drain_lets_the_step_of_a_job_end_so_that_a_move_is_sent_once() {
    let (mut gate, hold) = (Gate::start().await, Hold::default());
    gate.create(group("target"), "westus").await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("POST", Answer::normal().held(&hold));
    let body = json!({ "targetResourceGroup": group("target"), "resources": [widget("w")] });
    let accepted = gate.post(format!("{GROUP}/moveResources")).json(body).await.assert_status(202);
    gate.east.received("POST").await;
    gate.server.process.signal("TERM");
    eventually("nothing is accepted", async || gate.stream().await.is_err()).await;
    // Time enough to exit, were it not waiting.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    gate.admin.get("/healthz").await.assert_status(200);
    hold.release();
    assert_eq!(gate.server.process.finish().await.code, Some(0));

    gate.server = gate.setup.serve().await;
    gate.get(Server::local(accepted.header("location"))).await.assert_status(204);
    assert_eq!(gate.east.matching("POST").len(), 1);
}

#[tokio::test]
async fn during_the_drain_delay_it_is_unready_but_still_serves_until_told_again() {
    let mut gate = Gate::with(|config| config.set("server.drain_delay", "10m")).await;
    gate.server.process.signal("TERM");
    eventually("it is unready", async || gate.admin.get("/readyz").await.status == 503).await;
    gate.get(GROUP).await.assert_status(200);
    gate.server.process.signal("TERM");
    assert_eq!(gate.server.process.finish().await.code, Some(0));
}
