//! One provider or one subscription in trouble leaves the others their share.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinHandle;

use crate::support::*;

const BIG: usize = 1 << 20;

type Spawned = JoinHandle<Result<Reply, Failure>>;

fn gadget_in(subscription: &str) -> String {
    format!("{subscription}{GADGETS}/gadgets/g")
}

/// Starts calls that the mock keeps, one after the other.
async fn occupy(gate: &Gate, mock: &Mock, path: &str, count: usize) -> Vec<Spawned> {
    let mut calls = Vec::new();
    for _ in 0..count {
        let before = mock.requests().len();
        calls.push(gate.get(path).spawn());
        eventually("the call arrives", async || mock.requests().len() > before).await;
    }
    calls
}

async fn assert_overloaded(call: Call) {
    assert!(call.await.assert_error(503, "ServiceUnavailable").has("retry-after"));
}

#[tokio::test]
async fn a_subscription_gets_half_of_an_endpoints_calls_and_other_endpoints_are_untouched() {
    let (gate, hold) = (Gate::with(|config| config.set("limits.max_endpoint_calls", 8)).await, Hold::default());
    gate.gadgets.on("GET", Answer::ok(json!({})).held(&hold));
    let mut calls = occupy(&gate, &gate.gadgets, &gadget_in(SUBSCRIPTION), 4).await;
    assert_overloaded(gate.get(gadget_in(SUBSCRIPTION))).await;
    calls.extend(occupy(&gate, &gate.gadgets, &gadget_in(SECOND_SUBSCRIPTION), 2).await);
    gate.create(widget("w"), "westus").await;

    hold.release();
    assert!(join_all(calls).await.into_iter().all(|call| call.unwrap().unwrap().status == 200));
    gate.get(gadget_in(SUBSCRIPTION)).await.assert_status(200);
}

#[tokio::test]
async fn a_caller_who_leaves_gives_their_place_back() {
    let gate = Gate::with(|config| config.set("limits.max_endpoint_calls", 1)).await;
    gate.gadgets.once("GET", Answer::normal().hang());
    let mut stream = gate.stream().await.unwrap();
    let head = gate.raw_head("GET", &format!("{}?api-version={VERSION}", gadget("g"))) + "\r\n";
    stream.write_all(head.as_bytes()).await.unwrap();
    gate.gadgets.received("GET").await;
    drop(stream);
    eventually("there is room", async || gate.get(gadget("g")).await.status == 404).await;
}

#[tokio::test]
async fn past_the_limit_on_requests_in_flight_callers_are_refused_but_probes_are_not() {
    let (gate, hold) = (Gate::with(|config| config.set("limits.max_in_flight", 2)).await, Hold::default());
    gate.gadgets.on("GET", Answer::normal().held(&hold));
    let calls = occupy(&gate, &gate.gadgets, &gadget("g"), 2).await;
    assert_overloaded(gate.get(GROUP)).await;
    gate.admin.get("/readyz").await.assert_status(200);
    hold.release();
    join_all(calls).await;
    gate.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn a_url_of_8_kb_fits_and_one_past_the_limit_gets_414() {
    let gate = Gate::start().await;
    let url = |length| format!("{}?api-version={VERSION}&x={}", gadget("g"), "x".repeat(length));
    for client in [gate.client.clone(), gate.h2()] {
        assert_eq!(client.get(url(8192)).await.error_code(), "NotAtProvider");
        client.get(url(16 * 1024)).await.assert_error(414, "RequestUriTooLong");
    }
}

#[tokio::test]
async fn a_provider_that_floods_and_stalls_gets_half_of_the_memory_and_small_calls_always_fit() {
    let gate = Gate::with(|config| config.set("limits.body_budget", 4 * BIG)).await;
    let big = Answer::status(200).body(vec![b' '; BIG]);
    gate.gadgets.on("GET", big.clone().stall_body());
    gate.global.on("GET /big", big);
    let _stalled = occupy(&gate, &gate.gadgets, &gadget_in(SUBSCRIPTION), 2).await;
    eventually("both are held", async || gate.metric("armgate_held_body_bytes").await == 2.0 * BIG as f64).await;

    let setting = |subscription, name| format!("{subscription}{WIDGETS}/settings/{name}");
    assert_overloaded(gate.get(gadget_in(SECOND_SUBSCRIPTION))).await;
    assert_overloaded(gate.get(setting(SUBSCRIPTION, "big"))).await;
    assert_eq!(gate.get(setting(SECOND_SUBSCRIPTION, "big")).await.assert_status(200).body.len(), BIG);
    assert_eq!(gate.get(setting(SUBSCRIPTION, "small")).await.error_code(), "NotAtProvider");
}

#[tokio::test]
async fn an_open_circuit_spares_the_endpoint_and_closes_after_a_good_trial() {
    let mut gate = Gate::with(|config| {
        config
            .set("limits.provider_timeout", "1s")
            .set("limits.breaker_failures", 2)
            .set("limits.breaker_cooldown", "10m")
    })
    .await;
    gate.create(widget("w"), "eastus").await;
    gate.east.on("GET", Answer::error(500, "Broken"));
    for _ in 0..3 {
        gate.get(widget("w")).await.assert_status(500);
    }
    gate.east.on("GET", Answer::normal().hang());
    assert!(
        join_all([0, 1].map(|_| gate.get(widget("w")).into_future())).await.iter().all(|reply| reply.status == 504)
    );
    let forwarded = gate.forwarded();
    assert_overloaded(gate.get(widget("w"))).await;
    assert_overloaded(gate.put(widget("x"), located("eastus"))).await;
    assert_eq!(gate.forwarded(), forwarded);
    gate.create(widget("x"), "westus").await;

    gate.setup.config.set("limits.breaker_cooldown", "50ms");
    gate.restart().await;
    gate.east.clear_scripts();
    gate.east.stop().await;
    eventually("the circuit opens", async || gate.get(widget("w")).await.assert_status(502).has("retry-after")).await;
    gate.east.resume();
    eventually("a trial succeeds", async || gate.get(widget("w")).await.status == 200).await;
    gate.get(widget("w")).await.assert_status(200);
}

#[tokio::test]
async fn the_next_url_is_used_when_one_cannot_be_connected_to_but_never_for_a_write_that_was_sent() {
    let (mut setup, spare) = (Setup::new(), Mock::http());
    let urls = [setup.mocks.gadgets.url(), spare.url()];
    setup.config.set("providers.1.endpoints.0", json!({ "location": "global", "urls": urls }));
    let gate = setup.start().await;
    gate.gadgets.once("PUT", Answer::normal().disconnect());
    gate.put(gadget("g"), json!({})).await.assert_status(502);
    assert!(spare.requests().is_empty());
    gate.gadgets.stop().await;
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    assert_eq!(spare.last().header("host"), spare.host());
}

#[tokio::test]
async fn calls_that_hang_open_the_circuit_for_their_subscription_only_and_an_outage_for_all() {
    let gate = Gate::with(|config| {
        config
            .set("limits.provider_timeout", "1s")
            .set("limits.breaker_failures", 2)
            .set("limits.breaker_cooldown", "10m")
    })
    .await;
    let [hanging, healthy] = [SUBSCRIPTION, SECOND_SUBSCRIPTION].map(gadget_in);
    gate.gadgets
        .script(|seen| (seen.method == "GET" && seen.path.starts_with(SUBSCRIPTION)).then(|| Answer::normal().hang()));
    assert!(join_all([0, 1].map(|_| gate.get(&hanging).into_future())).await.iter().all(|reply| reply.status == 504));
    assert_eq!(gate.metric(r#"armgate_circuit_open{provider="Fabrikam.Gadgets",location="global"}"#).await, 1.0);
    assert_eq!(gate.get(&healthy).await.error_code(), "NotAtProvider");
    assert_overloaded(gate.get(&hanging)).await;

    gate.gadgets.stop().await;
    eventually("the circuit opens", async || gate.get(&healthy).await.assert_status(502).has("retry-after")).await;
    assert!(gate.get(format!("{GADGETS}/operations")).await.assert_status(502).has("retry-after"));
}

#[tokio::test]
async fn callers_who_leave_early_still_find_a_silent_url_out() {
    let (mut setup, silent) = (Setup::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let urls = [format!("https://{}", silent.local_addr().unwrap()), setup.mocks.gadgets.url()];
    setup.config.set("providers.1.endpoints.0", json!({ "location": "global", "urls": urls }));
    setup.config.set("providers.1.notify_subscriptions", false).set("limits.connect_timeout", "2s");
    let gate = setup.start().await;
    let head = gate.raw_head("GET", &format!("{}?api-version={VERSION}", gadget("g"))) + "\r\n";
    eventually("a call gets to the second URL", async || {
        let mut stream = gate.stream().await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        gate.forwarded() > 0
    })
    .await;
}

#[tokio::test]
async fn connections_retire_so_that_a_name_is_looked_up_again() {
    let mut setup = Setup::new();
    let by_name = setup.mocks.gadgets.url().replace("127.0.0.1", "localhost");
    setup.config.set("providers.1.endpoints.0.url", by_name).set("limits.endpoint_connection_age", "100ms");
    let gate = setup.start().await;
    let client = gate.connected().await;
    let connection = async || {
        client.get(gadget("g")).await.assert_status(404);
        gate.gadgets.last().connection
    };
    let first = connection().await;
    eventually("another connection is used", async || connection().await != first).await;
}

#[tokio::test]
async fn an_idle_connection_that_its_provider_has_closed_is_given_up() {
    let gate = Gate::start().await;
    let client = gate.connected().await;
    client.get(gadget("g")).await.assert_status(404);
    let open = async || gate.metric(r#"armgate_pool_connections{provider="Fabrikam.Gadgets",location="global"}"#).await;
    assert!(open().await >= 1.0);
    gate.gadgets.stop().await;
    eventually("it is closed without another call", async || open().await == 0.0).await;
    gate.gadgets.resume();
    client.put(gadget("g"), located("global")).await.assert_status(201);
}

#[tokio::test]
async fn large_and_many_headers_return_from_a_provider_and_endless_ones_do_not() {
    let gate = Gate::start().await;
    let many = (0..300).fold(Answer::status(200), |answer, number| answer.header(&format!("x-{number}"), "1"));
    gate.gadgets.once("GET", many.header("x-large", "x".repeat(32 * 1024)));
    let reply = gate.h2().get(gadget("g")).await.assert_status(200);
    assert!(reply.has("x-299") && reply.header("x-large").len() == 32 * 1024);
    gate.gadgets.once("GET", Answer::status(200).header("x-large", "x".repeat(300 * 1024)));
    gate.get(gadget("g")).await.assert_error(502, "BadGateway");
}
