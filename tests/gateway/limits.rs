//! The timeout, the size caps, and providers that fail.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::support::*;

const CAP: usize = 4_194_304;

#[tokio::test]
async fn a_provider_that_does_not_finish_in_time_gives_504() {
    let gate = Gate::with(|config| config.set("limits.provider_timeout", "500ms")).await;
    gate.gadgets.on("GET /silent", Answer::status(200).hang());
    gate.gadgets.on("GET /stalled", Answer::ok(json!({ "name": "stalled" })).stall_body());
    for name in ["silent", "stalled"] {
        let reply = gate.get(gadget(name)).await.assert_error(504, "GatewayTimeout");
        assert!(reply.error_message().contains("Fabrikam.Gadgets"), "{reply:?}");
    }
    assert_eq!(gate.forwarded(), 2);
}

#[tokio::test]
async fn a_late_reply_never_reaches_the_next_caller() {
    let gate = Gate::with(|config| config.set("limits.provider_timeout", "1s")).await;
    let (client, hold) = (gate.connected().await, Hold::default());
    gate.gadgets.on("GET /late", Answer::ok(json!("late")).held(&hold));
    gate.gadgets.on("GET /next", Answer::ok(json!("next")));
    client.get(gadget("late")).await.assert_status(504);
    hold.release();
    assert_eq!(client.get(gadget("next")).await.json(), "next");
}

#[tokio::test]
async fn the_reply_cap_is_exact_to_the_byte_chunked_or_not() {
    assert_reply_cap(&Gate::start().await, CAP).await;
}

#[tokio::test]
async fn the_azure_profile_doubles_the_reply_cap() {
    assert_reply_cap(&Gate::with(|config| config.set("limits.profile", "azure")).await, 2 * CAP).await;
}

#[tokio::test]
async fn a_configured_reply_cap_overrides_the_profile() {
    let gate = Gate::with(|config| config.set("limits", json!({ "profile": "azure", "max_response": "2KiB" }))).await;
    assert_reply_cap(&gate, 2048).await;
}

#[tokio::test]
async fn an_oversized_reply_is_refused_without_waiting_for_its_end() {
    let gate = Gate::with(|config| config.set("limits.max_response", "2KiB")).await;
    gate.gadgets.on("GET", Answer::status(200).body(vec![b'x'; 10_000]).chunked().stall_body());
    gate.get(gadget("g")).await.assert_error(500, "ResponseSizeTooLarge");
}

#[tokio::test]
async fn the_request_cap_is_exact_to_the_byte_chunked_or_not() {
    let gate = Gate::start().await;
    for client in [gate.client.clone(), gate.h2()] {
        for frame in [std::convert::identity, Call::chunked] {
            frame(client.post(gadget("g/upload")).body(json_of_size(CAP))).await.assert_status(200);
            assert!(gate.gadgets.last().body == json_of_size(CAP));
            let too_large = frame(client.post(gadget("g/upload")).body(json_of_size(CAP + 1)));
            too_large.await.assert_error(413, "RequestContentTooLarge");
        }
    }
    assert_eq!(gate.forwarded(), 4);
}

#[tokio::test]
async fn a_request_that_declares_too_much_is_refused_before_its_body() {
    let gate = Gate::start().await;
    let head = gate.raw_head("PUT", &format!("{}?api-version={VERSION}", widget("w")));
    let reply = gate.raw(format!("{head}Content-Length: {}\r\nExpect: 100-continue\r\n\r\n", CAP + 1)).await;
    assert!(reply.starts_with("HTTP/1.1 413") && reply.contains("RequestContentTooLarge"), "{reply}");
}

#[tokio::test]
async fn a_body_that_the_gateway_reads_may_decompress_only_so_far() {
    let gate = Gate::with(|config| config.set("limits.max_decompressed", 10_000)).await;
    let put = |path: String, size: usize| {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        write!(encoder, "{:size$}", located("westus").to_string()).unwrap();
        gate.call("PUT", path).body(encoder.finish().unwrap()).header("content-encoding", "gzip")
    };
    for path in [group("g"), widget("w")] {
        let refusal = put(path.clone(), 10_001).await.assert_error(413, "RequestContentTooLarge");
        assert!(refusal.error_message().contains("10000 bytes once decompressed"), "{refusal:?}");
    }
    assert_eq!(gate.forwarded(), 0);
    put(group("g"), 10_000).await.assert_status(201);
    gate.gadgets.on("PUT", Answer::status(200));
    put(gadget("only-forwarded"), 10_001).await.assert_status(200);
}

#[tokio::test]
async fn json_that_the_gateway_reads_may_nest_only_so_deep() {
    let gate = Gate::with(|config| config.set("limits.max_json_depth", 10)).await;
    let lock = format!("{GROUP}/providers/Microsoft.Authorization/locks/l");
    for depth in [11, 100_000] {
        let calls = [
            gate.call("PUT", group("g")),
            gate.call("PUT", widget("w")),
            gate.call("PUT", &lock),
            gate.call("PUT", format!("{GROUP}/providers/Microsoft.Resources/tags/default")),
            gate.call("POST", format!("{GROUP}/moveResources")),
            gate.admin.call("PUT", format!("/admin{UNKNOWN_SUBSCRIPTION}")),
        ];
        for call in calls {
            let refusal = call.body(nested(depth)).await.assert_error(400, "InvalidRequestContent");
            assert!(refusal.error_message().contains("more than 10 levels"), "{refusal:?}");
        }
    }
    assert_eq!(gate.forwarded(), 0);
    gate.call("PUT", widget("w")).body(nested(10)).await.assert_status(201);
    gate.gadgets.on("PUT", Answer::status(200));
    gate.call("PUT", gadget("only-forwarded")).body(nested(100_000)).await.assert_status(200);
    assert!(gate.gadgets.last().body == nested(100_000));
}

#[tokio::test]
async fn a_providers_json_passes_at_any_depth_and_the_index_stays_readable() {
    let gate = Gate::start().await;
    let depths = [125, 126, 127, 128, 129, 100_000];
    for depth in depths {
        gate.west.once("PUT", Answer::status(201).body(nested(depth)));
        assert!(gate.create(widget(&format!("w{depth}")), "westus").await.body == nested(depth));
    }
    assert_eq!(gate.get(format!("{GROUP}/resources")).await.assert_status(200).names().len(), depths.len());

    let page =
        format!(r#"{{"value":[{}]}}"#, nested(100_000).replacen('{', &format!(r#"{{"id":"{}","#, widget("w125")), 1));
    gate.west.on("GET /widgets", Answer::status(200).body(page));
    assert!(gate.get(format!("{GROUP}{WIDGETS}/widgets")).await.assert_status(200).body.len() > 200_000);
}

#[tokio::test]
async fn an_unreachable_provider_gives_502_until_it_is_back() {
    let gate = Gate::start().await;
    gate.create(widget("east"), "eastus").await;
    gate.create(widget("west"), "westus").await;
    gate.east.stop().await;
    let reply = gate.get(widget("east")).await.assert_error(502, "BadGateway");
    assert!(!reply.text().contains(&gate.east.host()), "the internal address leaked: {reply:?}");
    gate.get(widget("west")).await.assert_status(200);
    gate.east.resume();
    eventually("the provider is used again", async || gate.get(widget("east")).await.status == 200).await;
}

#[tokio::test]
async fn a_reply_that_is_cut_off_gives_502_never_a_short_200() {
    let gate = Gate::start().await;
    for frame in [std::convert::identity, Answer::chunked] {
        gate.gadgets.once("GET", frame(Answer::status(200).body(json_of_size(1000)).cut_body()));
        gate.get(gadget("g")).await.assert_error(502, "BadGateway");
    }
    assert_eq!(gate.forwarded(), 2, "a request that was answered in part is not sent again");
}

#[tokio::test]
async fn a_read_is_sent_again_when_a_kept_connection_dies_unanswered() {
    let gate = Gate::start().await;
    let client = gate.connected().await;
    client.put(gadget("g"), json!({})).await.assert_status(201);
    for method in ["GET", "HEAD"] {
        gate.gadgets.once("*", Answer::status(200).disconnect());
        client.call(method, gadget("g")).await.assert_status(200);
        assert_eq!(gate.gadgets.matching(method).len(), 2);
    }
}

#[tokio::test]
async fn a_read_is_not_sent_again_and_again() {
    let gate = Gate::start().await;
    gate.gadgets.on("GET", Answer::status(200).disconnect());
    gate.get(gadget("g")).await.assert_error(502, "BadGateway");
    assert!(gate.forwarded() <= 3, "{} attempts", gate.forwarded());
}

#[tokio::test]
async fn a_write_is_never_sent_twice() {
    let gate = Gate::start().await;
    let client = gate.connected().await;
    for (method, name) in [("PUT", "g"), ("PATCH", "g"), ("DELETE", "g"), ("POST", "g/restart")] {
        client.get(gadget("g/parts")).await.assert_status(200);
        gate.gadgets.once(method, Answer::normal().disconnect());
        client.call(method, gadget(name)).json(json!({})).await.assert_error(502, "BadGateway");
        assert_eq!(gate.gadgets.matching(method).len(), 1, "{method}");
    }
}

async fn assert_reply_cap(gate: &Gate, cap: usize) {
    for frame in [std::convert::identity, Answer::chunked] {
        gate.gadgets.once("GET", frame(Answer::status(200).body(json_of_size(cap + 1))));
        gate.get(gadget("g")).await.assert_error(500, "ResponseSizeTooLarge");
        gate.gadgets.once("GET", frame(Answer::status(200).body(json_of_size(cap))));
        assert!(gate.get(gadget("g")).await.assert_status(200).body == json_of_size(cap));
    }
}

fn json_of_size(bytes: usize) -> String {
    format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8))
}

fn nested(depth: usize) -> String {
    format!(r#"{{"location":"westus","sku":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
}
