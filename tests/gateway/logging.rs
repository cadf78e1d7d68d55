//! The access log.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

#[tokio::test]
async fn a_proxied_call_is_logged_with_its_three_ids_and_who_did_what_where() {
    let gate = Gate::start().await;
    gate.east.on("PUT", Answer::normal().header("x-ms-request-id", "from-the-provider"));
    let call = gate.put(widget("w"), located("East US")).header("x-ms-client-request-id", ALICE);
    let line = gate.logged(&call.await).await;
    let expected = json!({
        "method": "PUT",
        "path": widget("w"),
        "status": 201,
        "client_ip": "127.0.0.1",
        "client_request_id": ALICE,
        "provider_request_id": "from-the-provider",
        "tenant": TENANT,
        "principal": OWNER,
        "action": "Contoso.Widgets/widgets/write",
        "provider": "Contoso.Widgets",
        "location": "eastus",
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&line[key], value, "{key} in {line}");
    }
    assert!(line["time"].is_string() && line["duration_ms"].is_number() && line.get("error").is_none(), "{line}");
}

#[tokio::test]
async fn every_request_gets_exactly_one_line() {
    let gate = Gate::start().await;
    gate.gadgets.stop().await;
    let calls = [
        (gate.get("/a/%2e%2e/b"), "InvalidRequestUri"),
        (gate.get(GROUP).anonymous(), "AuthenticationFailed"),
        (gate.h2().get(GROUP).token(Token::of(ALICE)), "AuthorizationFailed"),
        (gate.get(widget("absent")), "ResourceNotFound"),
        (gate.get(gadget("g")), "BadGateway"),
    ];
    for (call, code) in calls {
        let reply = call.await;
        let line = gate.logged(&reply).await;
        assert_eq!((&line["status"], &line["error"]), (&json!(reply.status), &json!(code)));
        assert!(reply.status != 502 || line["cause"].is_string(), "{line}");
    }
    assert_eq!(gate.process.access_log().len(), 6, "these five and the group's");
}

#[tokio::test]
async fn a_caller_can_neither_break_a_line_nor_leak_a_secret_into_it() {
    let gate = Gate::start().await;
    let (token, id) = (Token::owner().to_string(), r#"a"b\", "status": 1}"#);
    let call = gate.get(format!("{}?api-version={VERSION}&sig=hunter2", gadget("g/parts"))).token(&token);
    let line = gate.logged(&call.header("x-ms-client-request-id", id).await).await;
    assert_eq!((&line["client_request_id"], &line["status"]), (&json!(id), &json!(200)));
    gate.logged(&gate.get(GROUP).header("x-ms-client-request-id", b"\xff\t\xfe").await).await;
    gate.logged(&gate.get(GROUP).token(format!("{token}A")).await).await;

    let output = gate.process.stdout() + &gate.process.stderr();
    assert!(!output.contains("hunter2") && token.split('.').all(|part| !output.contains(part)), "{output}");
}

#[tokio::test]
async fn the_access_log_can_be_turned_off() {
    let mut gate = Gate::with(|config| config.set("log.access", false)).await;
    gate.get(GROUP).await.assert_status(200);
    gate.server.process.signal("TERM");
    let lines = gate.server.process.finish().await.stdout.lines().count();
    // All that is left is the audit record of the group's creation.
    assert_eq!((lines, gate.process.audit_log().len()), (1, 1));
}

#[tokio::test]
async fn a_log_that_nobody_reads_does_not_hold_up_requests() {
    let setup = Setup::new();
    let server = Server::attach(Process::spawn_with_stuck_stdout(&mut setup.command("serve"))).await;
    let client = server.connected().await;
    // Several times what a pipe holds.
    for _ in 0..600 {
        client.get(widget(&"w".repeat(250))).await.assert_status(404);
    }
}

#[tokio::test]
async fn messages_that_nobody_reads_hold_up_neither_probes_nor_a_stop() {
    let mut setup = Setup::new();
    let mut command = tokio::process::Command::from(setup.command("serve"));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut stderr = BufReader::new(child.stderr.take().unwrap()).lines();
    let admin = eventually_some("the gateway listens", async || {
        stderr.next_line().await.unwrap().unwrap().split_once("admin=")?.1.parse().ok().map(Client::http)
    })
    .await;

    // Each refusal quotes it.
    setup.config.set("limits.max_url", "x".repeat(200_000));
    setup.save_config();
    for _ in 0..10 {
        admin.post("/admin/reload").await.assert_status(400);
    }
    admin.get("/readyz").await.assert_status(200);
    let metrics = admin.get("/metrics").await.text();
    assert!(
        metrics
            .lines()
            .any(|line| line.strip_prefix("armgate_log_lines_dropped_total ").is_some_and(|count| count != "0"))
    );
    kill_process(Pid::from_raw(child.id().unwrap().cast_signed()).unwrap(), Signal::TERM).unwrap();
    assert!(eventually_some("the process exits", async || child.try_wait().unwrap()).await.success());
}
