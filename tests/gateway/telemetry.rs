//! Metrics, log formats and traces.

use crate::support::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";

fn spans(collector: &Mock) -> Vec<Value> {
    let batches = collector.matching("POST /v1/traces").into_iter();
    batches
        .flat_map(|batch| batch.json()["resourceSpans"][0]["scopeSpans"][0]["spans"].as_array().unwrap().clone())
        .collect()
}

#[tokio::test]
async fn requests_refusals_pools_and_jobs_are_counted_across_a_reload() {
    let gate = Gate::with(|config| config.set("throttle.deletes", json!({ "burst": 1, "per_second": 0.001 }))).await;
    gate.create(widget("w"), "eastus").await;
    gate.get(widget("w")).await;
    gate.admin.post("/admin/reload").await.assert_status(200);
    gate.get(widget("w")).await;
    gate.get(GROUP).anonymous().await;
    gate.get(GROUP).token(Token::of(ALICE)).await;
    gate.west.on("GET", Answer::status(503));
    gate.west.on("PUT", Answer::status(500));
    gate.put(widget("unsettled"), located("westus")).await;
    for _ in 0..2 {
        gate.delete(widget("absent")).await;
    }
    let east = r#"provider="Contoso.Widgets",location="eastus""#;
    for (series, value) in [
        (format!(r#"armgate_requests_total{{{east},status="200"}}"#), 2.0),
        (format!(r#"armgate_request_duration_seconds_count{{{east},status="201"}}"#), 1.0),
        (format!(r#"armgate_request_duration_seconds_bucket{{le="+Inf",{east},status="200"}}"#), 2.0),
        (format!("armgate_pool_calls{{{east}}}"), 0.0),
        (r#"armgate_auth_failures_total{code="AuthenticationFailed"}"#.to_owned(), 1.0),
        (r#"armgate_auth_failures_total{code="AuthorizationFailed"}"#.to_owned(), 1.0),
        (r#"armgate_throttled_total{code="SubscriptionRequestsThrottled"}"#.to_owned(), 1.0),
        (r#"armgate_jobs{kind="settle"}"#.to_owned(), 1.0),
        (r#"armgate_reloads_total{result="applied"}"#.to_owned(), 1.0),
        ("armgate_log_lines_dropped_total".to_owned(), 0.0),
    ] {
        assert_eq!(gate.metric(&series).await, value, "{series}");
    }
    assert!(gate.metric(&format!("armgate_pool_connects_total{{{east}}}")).await >= 1.0);
    eventually("the job fails", async || gate.metric(r#"armgate_jobs_failing{kind="settle"}"#).await == 1.0).await;
}

#[tokio::test]
async fn nothing_that_a_caller_writes_becomes_a_label() {
    let gate = Gate::start().await;
    for path in [
        "/providers/Zebra.X/things",
        &group("zebra"),
        &gadget("zebra"),
        &format!("{SUBSCRIPTION}{WIDGETS}/locations/zebra/x"),
    ] {
        gate.get(path).await;
        gate.call("ZEBRA", path).await;
    }
    let page = gate.admin.get("/metrics").await.assert_status(200).text().to_lowercase();
    assert!(page.contains("status=\"405\"") && !page.contains("zebra") && !page.contains(name_of(SUBSCRIPTION)));
}

#[tokio::test]
async fn the_human_format_keeps_one_record_to_one_line() {
    let gate = Gate::with(|config| config.set("log.format", "Human")).await;
    gate.get(GROUP).token(Token::of("a \"b\"\nstatus=200\u{9b}")).await.assert_status(403);
    let find =
        async || gate.process.stdout().lines().find(|line| line.contains("log=access method=GET")).map(str::to_owned);
    let line = eventually_some("it is logged", find).await;
    assert!(line.contains(" status=403 ") && line.contains(r#" principal="a \"b\"\nstatus=200\u{9b}" "#), "{line}");
}

#[tokio::test]
async fn the_json_format_covers_the_processs_own_messages() {
    let mut setup = Setup::new();
    setup.config.set("log.format", "json");
    let process = Process::spawn(&mut setup.command("serve"));
    let is_listening =
        |line: &str| serde_json::from_str::<Value>(line).is_ok_and(|message| message["message"] == "listening");
    eventually("it says so in JSON", async || process.stderr().lines().any(is_listening)).await;
}

#[tokio::test]
async fn a_trace_is_carried_to_providers_to_jobs_and_into_the_log() {
    let (gate, traceparent) = (Gate::start().await, format!("00-{TRACE}-{PARENT}-01"));
    let put =
        gate.put(widget("w"), located("eastus")).header("traceparent", &traceparent).header("tracestate", "a=b").await;
    assert_eq!([gate.east.last().header("traceparent"), gate.east.last().header("tracestate")], [&traceparent, "a=b"]);
    assert_eq!(gate.logged(&put).await["trace_id"], TRACE);
    gate.delete(GROUP).header("traceparent", &traceparent).await.assert_status(202);
    assert_eq!(gate.east.received("DELETE").await.header("traceparent"), traceparent);
}

#[tokio::test]
async fn with_a_collector_the_gateway_has_a_span_between_the_callers_and_the_providers() {
    let collector = Mock::http();
    let tracing = json!({ "otlp_url": collector.url(), "sample_ratio": 0.0, "headers": { "x-api-key": "k" } });
    let mut gate = Gate::with(|config| config.set("tracing", tracing)).await;
    gate.get(gadget("g")).await;
    assert!(gate.gadgets.last().header("traceparent").ends_with("-00"));
    gate.get(format!("{}?api-version={VERSION}&sig=hunter2", gadget("g")))
        .header("traceparent", format!("00-{TRACE}-{PARENT}-01"))
        .await;
    gate.server.process.signal("TERM");
    gate.server.process.finish().await;

    let [span] = &spans(&collector)[..] else { panic!("not one span") };
    assert_eq!([&span["traceId"], &span["parentSpanId"], &span["name"]], [TRACE, PARENT, "GET Fabrikam.Gadgets"]);
    assert_eq!(
        gate.gadgets.last().header("traceparent"),
        format!("00-{TRACE}-{}-01", span["spanId"].as_str().unwrap())
    );
    assert!(!span.to_string().contains("hunter2"));
    assert_eq!(collector.last().header("x-api-key"), "k");
}

#[tokio::test]
async fn a_collector_that_is_down_costs_only_spans() {
    let collector = Mock::http();
    collector.stop().await;
    let gate = Gate::with(|config| config.set("tracing.otlp_url", collector.url())).await;
    gate.get(GROUP).await.assert_status(200);
    eventually("they are counted", async || gate.metric("armgate_spans_dropped_total").await == 2.0).await;
}

#[tokio::test]
async fn spans_name_their_replica_and_outlast_a_busy_collector() {
    let (collector, mut setup) = (Mock::http(), Setup::new());
    collector.once("POST", Answer::status(503));
    setup.config.set("tracing.otlp_url", collector.url());
    setup.environment = vec![
        ("OTEL_SERVICE_NAME", "front".to_owned()),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.name=x, pod=a%2Cb".to_owned()),
    ];
    let gate = setup.start().await;
    eventually("it is sent again", async || collector.requests().len() == 2).await;
    assert_eq!(collector.requests()[0].text(), collector.last().text());
    let attributes = collector.last().json()["resourceSpans"][0]["resource"]["attributes"].take();
    assert_eq!([0, 1].map(|place| attributes[place]["value"]["stringValue"].clone()), ["a,b", "front"]);
    assert_eq!(gate.metric("armgate_spans_dropped_total").await, 0.0);
}
