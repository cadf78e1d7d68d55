//! The timeout, the size caps, and providers that fail.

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
