//! The limits and deadlines on a caller's connection.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::support::frame::*;
use crate::support::*;

/// More than the kernel's buffers take.
const HUGE: usize = 16 << 20;
const HELD: &str = "armgate_held_body_bytes";

async fn start_empty(limits: Value) -> Gate {
    let mut setup = Setup::new();
    setup.config.set("limits", limits);
    setup.start_empty().await
}

/// Needs no group.
fn tool(name: &str) -> String {
    format!("{SUBSCRIPTION}{GADGETS}/tools/{name}")
}

fn head(gate: &Gate, method: &str, name: &str) -> String {
    gate.raw_head(method, &format!("{}?api-version={VERSION}", tool(name))).replace("Connection: close\r\n", "")
}

async fn sent(gate: &Gate, bytes: &str) -> Box<dyn Stream> {
    let mut stream = gate.stream().await.unwrap();
    stream.write_all(bytes.as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    stream
}

async fn rest_of(mut stream: impl Stream) -> Vec<u8> {
    let mut received = Vec::new();
    let _ = timeout(PATIENCE, stream.read_to_end(&mut received)).await.expect("the connection stayed open");
    received
}

async fn reaches(gate: &Gate, series: &str, value: usize) {
    eventually(&format!("{series} is {value}"), async || gate.metric(series).await == value as f64).await;
}

async fn closes(gate: &Gate, reason: &str, count: usize) {
    reaches(gate, &format!("armgate_connections_closed_total{{reason=\"{reason}\"}}"), count).await;
}

#[tokio::test]
async fn the_handshake_and_protocol_detection_have_a_deadline_of_their_own() {
    let gate = start_empty(json!({ "handshake_timeout": "1s", "header_timeout": "10m" })).await;
    let (bare, start_of_a_hello) = (Client::http(gate.address), [0x16, 3, 1, 2, 0, 1]);
    tokio::join!(bare.raw(""), bare.raw(start_of_a_hello), gate.admin.raw(""), bare.raw("GET / HTTP/1.1\r\n\r\n"));
    closes(&gate, "handshake_timeout", 2).await;
    closes(&gate, "handshake_failed", 1).await;
}

#[tokio::test]
async fn a_head_that_trickles_in_gets_408_on_a_kept_connection_too() {
    let gate = start_empty(json!({ "header_timeout": "1s", "handshake_timeout": "1m" })).await;
    let (mut reader, mut writer) = tokio::io::split(sent(&gate, &(head(&gate, "GET", "t") + "\r\n")).await);
    reader.read_u8().await.unwrap();
    tokio::spawn(async move {
        while writer.write_all(b"G").await.is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    });
    let replies = String::from_utf8(rest_of(tokio::io::join(reader, tokio::io::sink())).await).unwrap();
    assert!(replies.contains("HTTP/1.1 408") && replies.contains("RequestTimeout"), "{replies}");
    closes(&gate, "header_timeout", 1).await;
}

#[tokio::test]
async fn a_body_that_stops_gets_408_and_reaches_no_provider() {
    let gate = start_empty(json!({ "body_timeout": "300ms" })).await;
    let reply = gate.raw(head(&gate, "POST", "t/run") + "Content-Length: 10\r\n\r\nhalf").await;
    assert!(reply.starts_with("HTTP/1.1 408") && reply.contains("RequestTimeout"), "{reply}");

    let mut h2 = Frames::open(&gate).await;
    h2.begin_post(1, &tool("t/run"), &[]).await;
    h2.send(DATA, 0, 1, b"half").await;
    assert!(String::from_utf8(h2.next_of(DATA).await.payload).unwrap().contains("RequestTimeout"));
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn an_idle_connection_is_closed_but_not_one_that_waits_for_a_provider() {
    let gate = start_empty(json!({ "idle_timeout": "300ms" })).await;
    gate.gadgets.on("GET", Answer::ok(json!("late")).after(Duration::from_secs(2)));
    let mut h2 = Frames::open(&gate).await;
    h2.get(1, &tool("t")).await;
    let reply = gate.raw(head(&gate, "GET", "t") + "\r\n").await;
    assert!(reply.ends_with("\"late\""), "{reply}");
    assert_eq!(h2.next_of(DATA).await.payload, b"\"late\"");
    assert!(h2.until_closed().await.iter().any(|frame| frame.kind == GOAWAY));
    closes(&gate, "idle_timeout", 2).await;
}

#[tokio::test]
async fn a_reply_stays_charged_until_it_is_sent_or_dropped() {
    let gate = start_empty(json!({ "max_response": HUGE })).await;
    gate.gadgets.on("GET", Answer::status(200).body(vec![b' '; HUGE]));
    let mut h1 = sent(&gate, &(head(&gate, "GET", "t") + "Connection: close\r\n\r\n")).await;
    let mut h2 = Frames::open(&gate).await;
    h2.get(1, &tool("t")).await;
    h2.get(3, &tool("t")).await;
    h1.read_u8().await.unwrap();
    h2.next_of(HEADERS).await;
    h2.next_of(HEADERS).await;
    assert_eq!(gate.metric(HELD).await, 3.0 * HUGE as f64);

    assert!(rest_of(h1).await.len() > HUGE);
    reaches(&gate, HELD, 2 * HUGE).await;
    h2.cancel(1).await;
    reaches(&gate, HELD, HUGE).await;
    drop(h2);
    reaches(&gate, HELD, 0).await;
}

#[tokio::test]
async fn a_caller_who_does_not_read_or_withholds_window_loses_the_reply() {
    let gate = start_empty(json!({ "max_response": HUGE, "send_timeout": "1s" })).await;
    gate.gadgets.on("GET", Answer::status(200).body(vec![b' '; HUGE]));
    let h1 = sent(&gate, &(head(&gate, "GET", "t") + "\r\n")).await;
    let mut h2 = Frames::open(&gate).await;
    h2.get(1, &tool("t")).await;
    h2.next_of(HEADERS).await;
    // Signs of life and a trickle of window do not put the deadline off.
    eventually("the replies are dropped", async || {
        h2.send(PING, 0, 0, &[0; 8]).await;
        for stream in [0, 1] {
            h2.send(WINDOW_UPDATE, 0, stream, &1024_u32.to_be_bytes()).await;
        }
        gate.metric(HELD).await == 0.0
    })
    .await;
    closes(&gate, "send_timeout", 2).await;
    assert!(rest_of(h1).await.len() < HUGE);
}

#[tokio::test]
async fn small_replies_that_pile_up_unread_are_under_the_send_deadline_too() {
    let gate = start_empty(json!({ "send_timeout": "500ms", "header_timeout": "10m" })).await;
    gate.gadgets.on("GET", Answer::status(200).body(vec![b' '; 30_000]));
    let (mut stream, requests) =
        (gate.stream().await.unwrap(), (head(&gate, "GET", "t") + "\r\n").repeat(HUGE / 30_000));
    let _ = timeout(PATIENCE, stream.write_all(requests.as_bytes())).await;
    closes(&gate, "send_timeout", 1).await;
}

#[tokio::test]
async fn an_h2_caller_who_answers_no_ping_is_closed_and_one_who_does_is_kept() {
    let gate = start_empty(json!({ "h2_ping_interval": "200ms", "h2_ping_timeout": "2s" })).await;
    let alive = gate.h2().connected().await;
    alive.post(tool("t/run")).await.assert_status(200);
    let mut dead = Frames::open(&gate).await;
    dead.get(1, &tool("t")).await;
    dead.next_of(PING).await;
    closes(&gate, "ping_timeout", 1).await;
    alive.post(tool("t/run")).await.assert_status(200);
}

#[tokio::test]
async fn an_h2_stream_past_the_limit_is_refused_and_the_others_go_on() {
    const REFUSED_STREAM: [u8; 4] = [0, 0, 0, 7];
    let (gate, hold) = (start_empty(json!({ "max_h2_streams": 2 })).await, Hold::default());
    gate.gadgets.on("GET", Answer::ok(json!({})).held(&hold));
    let mut h2 = Frames::open(&gate).await;
    for stream in [1, 3, 5] {
        h2.get(stream, &tool("t")).await;
    }
    let reset = h2.next_of(RESET).await;
    assert_eq!((reset.stream, &reset.payload[..]), (5, &REFUSED_STREAM[..]));
    hold.release();
    assert_eq!(h2.next_of(DATA).await.stream + h2.next_of(DATA).await.stream, 1 + 3);
    assert_eq!(gate.forwarded(), 2);
}

#[tokio::test]
async fn an_h2_caller_may_cancel_now_and_then_but_not_without_end() {
    let gate = start_empty(json!({ "max_h2_resets": 3 })).await;
    gate.gadgets.on("GET /slow", Answer::status(200).hang());
    let (mut h2, mut streams) = (Frames::open(&gate).await, (1..).step_by(2));
    for is_followed_by_an_answer in [[true; 5].as_slice(), &[false; 4]].concat() {
        let (stream, earlier) = (streams.next().unwrap(), gate.forwarded());
        h2.get(stream, &tool("slow")).await;
        eventually("it is forwarded", async || gate.forwarded() > earlier).await;
        h2.cancel(stream).await;
        reaches(&gate, "armgate_requests_in_flight", 0).await;
        if is_followed_by_an_answer {
            h2.get(streams.next().unwrap(), &tool("quick")).await;
            h2.next_of(DATA).await;
        }
    }
    h2.until_closed().await;
    closes(&gate, "h2_flood", 1).await;
}

#[tokio::test]
async fn an_h2_caller_who_keeps_provoking_resets_is_closed() {
    let gate = start_empty(json!({ "max_h2_resets": 3 })).await;
    let mut h2 = Frames::open(&gate).await;
    for stream in (1..20).step_by(2) {
        h2.begin_post(stream, &tool("t/run"), &[("connection", "close")]).await;
    }
    assert!(h2.until_closed().await.iter().any(|frame| frame.kind == GOAWAY));
    closes(&gate, "h2_flood", 1).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_gets_503_and_the_admin_listener_still_answers() {
    let gate = start_empty(json!({ "max_connections": 2 })).await;
    let (first, second) = (gate.connected().await, gate.h2().connected().await);
    for client in [gate.client.clone(), gate.h2()] {
        let reply = client.post(tool("t/run")).await.assert_error(503, "ServiceUnavailable");
        assert_eq!(reply.header("retry-after"), "1");
    }
    assert_eq!((gate.forwarded(), gate.metric("armgate_connections").await), (0, 2.0));
    closes(&gate, "refused", 2).await;
    second.post(tool("t/run")).await.assert_status(200);

    drop(first);
    reaches(&gate, "armgate_connections", 1).await;
    gate.post(tool("t/run")).await.assert_status(200);
}

#[tokio::test]
async fn only_so_many_connections_are_kept_to_be_refused() {
    let gate = start_empty(json!({ "max_connections": 1, "handshake_timeout": "10m" })).await;
    let _only = gate.connected().await;
    let silent = futures_util::future::join_all((0..80).map(|_| tokio::net::TcpStream::connect(gate.address))).await;
    for socket in silent {
        assert!(rest_of(socket.unwrap()).await.is_empty());
    }
    assert!(gate.metric(r#"armgate_connections_closed_total{reason="dropped"}"#).await > 0.0);
    gate.get(tool("t")).await.assert_error(503, "ServiceUnavailable");
}

#[tokio::test]
async fn headers_of_32_kib_fit_and_those_past_a_limit_get_431() {
    let gate = start_empty(json!({ "max_headers": 150 })).await;
    for client in [gate.client.clone(), gate.h2()] {
        let call = || client.post(tool("t/run"));
        call().header("x-large", "x".repeat(32 * 1024)).await.assert_status(200);
        assert_eq!(gate.gadgets.last().header("x-large").len(), 32 * 1024);
        call().header("x-large", "x".repeat(64 * 1024)).await.assert_status(431);

        let with_headers =
            |count| (0..count).fold(client.get(SUBSCRIPTION), |call, n| call.header(&format!("x-{n}"), "1"));
        with_headers(148).await.assert_status(200);
        with_headers(150).await.assert_status(431);
    }
    assert_eq!(gate.forwarded(), 2);
}
