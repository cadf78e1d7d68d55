//! What comes back to the caller: the provider's reply, and the little that the gateway adds.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::support::*;

#[tokio::test]
async fn a_providers_status_headers_and_body_return_unchanged() {
    let gate = Gate::start().await;
    let headers = [
        ("content-type", "text/plain"),
        ("date", "Tue, 15 Nov 1994 08:12:31 GMT"),
        ("etag", "\"7\""),
        ("retry-after", "17"),
        ("x-ms-request-id", "from-the-provider"),
    ];
    for status in [200, 201, 400, 401, 403, 404, 409, 412, 429, 500, 503] {
        let answer = headers.iter().fold(Answer::status(status), |answer, (name, value)| answer.header(name, *value));
        gate.gadgets.once("GET", answer.header("x-twice", "1").header("x-twice", "2").body("not { JSON"));
        let reply = gate.get(gadget("g")).await.assert_status(status);
        assert_eq!(headers.map(|(name, _)| (name, reply.header(name))), headers);
        assert_eq!(reply.all("x-twice"), ["1", "2"]);
        assert_eq!(reply.text(), "not { JSON");
        assert!(!reply.all("x-ms-failure-cause").contains(&"gateway"));
    }
    assert_eq!(gate.forwarded(), 11, "no status is retried");
}

#[tokio::test]
async fn a_307_is_handed_to_the_caller_and_not_followed() {
    let (gate, storage) = (Gate::start().await, Mock::http());
    for location in [storage.url() + "/blob?sig=a%2Fb", gate.gadgets.url() + "/blob"] {
        gate.gadgets.once("GET", Answer::status(307).header("location", &location));
        assert_eq!(gate.get(gadget("g")).await.assert_status(307).header("location"), location);
    }
    assert_eq!((storage.requests().len(), gate.forwarded()), (0, 2));
}

#[tokio::test]
async fn a_compressed_reply_passes_as_it_is() {
    let gate = Gate::start().await;
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(br#"{"name":"g"}"#).unwrap();
    let compressed = encoder.finish().unwrap();
    gate.gadgets.on("GET", Answer::status(200).header("content-encoding", "gzip").body(compressed.clone()));
    let reply = gate.get(gadget("g")).header("accept-encoding", "gzip").await.assert_status(200);
    assert_eq!((reply.header("content-encoding"), &reply.body[..]), ("gzip", &compressed[..]));
}

#[tokio::test]
async fn a_third_party_is_offered_only_codings_that_the_gateway_can_read() {
    let gate = Gate::start().await;
    gate.gadgets.on("GET", Answer::status(200).body("ContextLinker"));
    for (offered, passed) in [("br, gzip;q=0.5, zstd, deflate", "gzip;q=0.5, deflate"), ("*", "identity")] {
        assert_eq!(gate.get(gadget("g")).header("accept-encoding", offered).await.text(), "ContextLinker");
        assert_eq!(gate.gadgets.last().header("accept-encoding"), passed);
    }
    gate.put(widget("w"), located("westus")).header("accept-encoding", "br").await.assert_status(201);
    assert_eq!(gate.west.last().header("accept-encoding"), "br");
}

#[tokio::test]
async fn replies_without_a_body_leave_the_connection_usable() {
    let gate = Gate::start().await;
    let length = gate.create(widget("w"), "westus").await.body.len();
    gate.gadgets.on("GET", Answer::status(304));
    for client in [gate.connected().await, gate.h2().connected().await] {
        let head = client.head(widget("w")).await.assert_status(200);
        assert_eq!(head.header("content-length"), length.to_string());
        client.head(widget("absent")).await.assert_status(404);
        client.get(gadget("g")).await.assert_status(304);
        client.delete(gadget("g")).await.assert_status(204);
        client.get(widget("w")).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_providers_hop_by_hop_headers_do_not_reach_the_caller() {
    let gate = Gate::start().await;
    let answer = Answer::ok(json!({})).header("connection", "close, x-this-hop").header("x-this-hop", "1");
    gate.gadgets.on("GET", answer.header("keep-alive", "timeout=5").chunked());
    for client in [gate.connected().await, gate.h2().connected().await] {
        for _ in 0..2 {
            let reply = client.get(gadget("g")).await.assert_status(200);
            assert!(!reply.has("x-this-hop") && !reply.has("keep-alive"), "{reply:?}");
        }
    }
}

#[tokio::test]
async fn every_reply_has_its_ids_and_a_date() {
    let gate = Gate::with(|config| config.set("server.region", "North Pole")).await;
    let calls = [gate.post(gadget("g/ping")), gate.get(GROUP), gate.get(GROUP).anonymous(), gate.get("/a/%2e%2e/b")];
    for call in calls {
        let reply = call.await;
        assert!(is_guid(reply.header("x-ms-correlation-request-id")) && is_guid(reply.header("x-ms-request-id")));
        httpdate::parse_http_date(reply.header("date")).unwrap();
        let routing = reply.header("x-ms-routing-request-id");
        let [region, time, id] = routing.split(':').collect::<Vec<_>>()[..] else { panic!("{routing}") };
        let shape = time.replace(|c: char| c.is_ascii_digit(), "0");
        assert!(region == "NORTHPOLE" && shape == "00000000T000000Z" && is_guid(id), "{routing}");
    }
}

#[tokio::test]
async fn a_provider_cannot_replace_the_gateways_ids() {
    let gate = Gate::start().await;
    let answer = Answer::status(200).header("x-ms-correlation-request-id", "mine");
    gate.gadgets.on("GET", answer.header("x-ms-routing-request-id", "mine"));
    let reply = gate.get(gadget("g")).await;
    assert!(is_guid(reply.header("x-ms-correlation-request-id")));
    assert_ne!(reply.header("x-ms-routing-request-id"), "mine");
}

#[tokio::test]
async fn the_client_request_id_is_echoed_only_when_asked_for() {
    let gate = Gate::start().await;
    for path in [gadget("g"), GROUP.to_owned(), group("absent")] {
        let call = || gate.get(&path).header("x-ms-client-request-id", ALICE);
        assert!(!call().await.has("x-ms-client-request-id"));
        assert!(!call().header("x-ms-return-client-request-id", "false").await.has("x-ms-client-request-id"));
        assert_eq!(
            call().header("x-ms-return-client-request-id", "True").await.header("x-ms-client-request-id"),
            ALICE
        );
    }
}
