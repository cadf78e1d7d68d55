//! The listeners, and the connections to providers.

use futures_util::future::join_all;
use http::Version;

use crate::support::*;

#[tokio::test]
async fn a_widget_is_created_and_read_over_http1_and_h2() {
    let gate = Gate::start().await;
    for (client, name, version) in [(gate.client.clone(), "one", Version::HTTP_11), (gate.h2(), "two", Version::HTTP_2)]
    {
        client.put(widget(name), located("East US")).await.assert_status(201);
        let read = client.get(widget(name)).await.assert_status(200);
        assert_eq!((read.version, &read.json()["name"]), (version, &json!(name)));
        assert!(gate.east.holds(&widget(name)));
    }
}

#[tokio::test]
async fn an_h2_call_reaches_an_http1_provider_with_a_host_and_the_right_referer() {
    let gate = Gate::start().await;
    gate.create(widget("w"), "westus").await;
    gate.h2().get(widget("w")).await.assert_status(200);
    let seen = gate.west.last();
    assert_eq!(seen.version, Version::HTTP_11);
    assert_eq!(seen.header("host"), gate.west.host());
    assert_eq!(seen.header("referer"), format!("{}{}?api-version={VERSION}", gate.origin(), widget("w")));
}

#[tokio::test]
async fn concurrent_h2_streams_each_get_their_own_reply() {
    let gate = Gate::start().await;
    let client = gate.h2().connected().await;
    let calls = (0..40).map(|n| client.put(gadget(&format!("g{n}")), json!({ "n": n })).into_future());
    for (n, reply) in join_all(calls).await.into_iter().enumerate() {
        assert_eq!(reply.assert_status(201).json()["n"], n);
    }
}

#[tokio::test]
async fn a_held_call_does_not_block_others_on_its_h2_connection() {
    let gate = Gate::start().await;
    let (client, hold) = (gate.h2().connected().await, Hold::default());
    gate.gadgets.on("GET /slow", Answer::ok(json!({})).held(&hold));
    let slow = client.get(gadget("slow")).spawn();
    gate.gadgets.received("GET /slow").await;
    client.put(gadget("quick"), json!({})).await.assert_status(201);
    hold.release();
    slow.await.unwrap().unwrap().assert_status(200);
}

#[tokio::test]
async fn connections_are_kept_on_both_sides() {
    let gate = Gate::start().await;
    let client = gate.connected().await;
    for _ in 0..20 {
        client.post(gadget("g/ping")).await.assert_status(200);
    }
    let connections = gate.gadgets.requests().iter().map(|seen| seen.connection).max().unwrap() + 1;
    assert!(connections <= 5, "20 calls in a row took {connections} connections");
}

#[tokio::test]
async fn plain_http_is_not_served_on_the_tls_port() {
    let gate = Gate::start().await;
    let plain = Client::http(gate.address).with_token(Token::owner());
    let outcome = plain.post(gadget("g/ping")).try_send().await;
    assert!(outcome.as_ref().map_or(true, |reply| reply.status == 400), "{outcome:?}");
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn plain_http_is_served_when_asked_for() {
    let mut setup = Setup::new();
    setup.config.remove("server.tls").set("server.plain_http", true);
    let gate = setup.start_empty().await;
    let plain = Client::http(gate.address).with_token(Token::owner());
    plain.put(GROUP, located("westus")).await.assert_status(201);
    plain.post(gadget("g/ping")).await.assert_status(200);
    assert!(gate.gadgets.last().header("referer").starts_with(&format!("{}/", plain.origin())));
}

#[tokio::test]
async fn an_https_provider_is_reached_through_its_private_ca() {
    let secure = Mock::https(&PKI);
    let gate = Gate::with(|config| {
        config.set("providers.1.endpoints.0.url", secure.url()).set("providers.1.ca_file", "ca.pem")
    })
    .await;
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    assert!(secure.holds(&gadget("g")));
}

#[tokio::test]
async fn a_provider_whose_certificate_is_not_trusted_gets_no_request() {
    let stranger = Mock::https(&Pki::generate("Another CA"));
    let without_ca_file = Mock::https(&PKI);
    let gate = Gate::with(|config| {
        config.set("providers.1.endpoints.0.url", stranger.url()).set("providers.1.ca_file", "ca.pem");
        config.set("providers.0.endpoints.2.url", without_ca_file.url())
    })
    .await;
    gate.get(gadget("g")).await.assert_error(502, "BadGateway");
    gate.get(format!("{WIDGETS}/operations")).await.assert_error(502, "BadGateway");
    assert!(stranger.requests().is_empty() && without_ca_file.requests().is_empty());
}

#[tokio::test]
async fn the_path_of_an_endpoint_url_goes_before_the_callers() {
    let mut setup = Setup::new();
    setup.config.set("providers.1.endpoints.0.url", setup.mocks.gadgets.url() + "/rp/v1/");
    let gate = setup.start().await;
    gate.post(gadget("g/ping")).await.assert_status(200);
    assert_eq!(gate.gadgets.last().path, format!("/rp/v1{}", gadget("g/ping")));
}

#[tokio::test]
async fn a_connection_that_never_finishes_a_request_is_closed() {
    let mut setup = Setup::new();
    setup.config.set("limits.header_timeout", "500ms");
    let gate = setup.start_empty().await;
    let (before_tls, h2) = (Client::http(gate.address), gate.h2());
    // `raw` fails if the connection stays open, and the idle timeout is longer than its patience.
    tokio::join!(
        before_tls.raw(""),
        gate.raw(""),
        gate.raw("GET /subscriptions HTTP/1.1\r\nHost: local"),
        gate.raw("PRI * HTTP/2"),
        h2.raw(""),
        h2.raw("PRI * HTTP/2"),
    );
}

#[tokio::test]
async fn bytes_that_are_not_http_get_a_400_and_harm_nobody() {
    let gate = Gate::start().await;
    let reply = gate.raw("this is not a request\r\n\r\n").await;
    assert!(reply.starts_with("HTTP/1.1 400"), "{reply}");
    gate.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn health_and_readiness_are_on_the_admin_listener_only() {
    let gate = Gate::start().await;
    for path in ["/healthz", "/readyz"] {
        gate.admin.get(path).without_query().await.assert_status(200);
        assert_ne!(gate.get(path).anonymous().await.status, 200);
    }
    gate.admin.get(GROUP).token(Token::owner()).await.assert_status(404);
}

#[tokio::test]
async fn a_port_that_is_taken_stops_the_start_and_is_named() {
    let mut setup = Setup::new();
    let taken = setup.mocks.west.host();
    setup.config.set("server.listen", taken.as_str());
    let outcome = run(&mut setup.command("serve")).await;
    assert_eq!(outcome.code, Some(1), "{outcome:?}");
    assert!(outcome.stderr.contains(&taken), "{outcome:?}");
}
