//! However a request is framed, a provider gets it as one request or not at all.

use futures_util::future::join_all;

use crate::support::frame::*;
use crate::support::*;

/// A request that would be forwarded if anybody took it for one.
fn hidden(gate: &Gate) -> String {
    gate.raw_head("POST", &format!("{}?api-version={VERSION}", gadget("g/hidden"))) + "Content-Length: 0\r\n\r\n"
}

/// Sends a request that asks to keep the connection, and gives the status of every reply.
async fn statuses(gate: &Gate, method: &str, rest: &str) -> Vec<u16> {
    let head = gate.raw_head(method, &format!("{}?api-version={VERSION}", gadget("g/outer")));
    let replies = gate.raw(head.replace("Connection: close\r\n", "") + rest).await;
    replies.split("HTTP/1.1 ").skip(1).filter_map(|reply| reply.get(..3)?.parse().ok()).collect()
}

#[tokio::test]
async fn requests_that_are_plainly_pipelined_both_arrive() {
    let gate = Gate::start().await;
    assert_eq!(statuses(&gate, "POST", &format!("Content-Length: 0\r\n\r\n{}", hidden(&gate))).await, [200, 200]);
    assert_eq!(gate.gadgets.matching("POST /hidden").len(), 1);
}

#[tokio::test]
async fn malformed_http1_framing_gets_400_and_ends_the_connection() {
    let gate = Gate::start().await;
    let (hidden, chunked) = (hidden(&gate), "Transfer-Encoding: chunked\r\n\r\n");
    let length = hidden.len();
    let cases = [
        format!("Content-Length: 0\r\nContent-Length: {length}\r\n\r\n"),
        format!("Content-Length: 0, {length}\r\n\r\n"),
        "Content-Length: +0\r\n\r\n".to_owned(),
        "Content-Length: -1\r\n\r\n".to_owned(),
        "Content-Length: 18446744073709551616\r\n\r\n".to_owned(),
        format!("Content-Length : {length}\r\n\r\n"),
        format!("X-Folded: a\r\n Content-Length: {length}\r\n\r\n"),
        format!("X-Bare: a\rContent-Length: {length}\r\n\r\n"),
        "Transfer-Encoding:\r\n chunked\r\n\r\n0\r\n\r\n".to_owned(),
        "Transfer-Encoding: xchunked\r\n\r\n0\r\n\r\n".to_owned(),
        "Transfer-Encoding: chunked, identity\r\n\r\n0\r\n\r\n".to_owned(),
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: identity\r\n\r\n0\r\n\r\n".to_owned(),
        "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n".to_owned(),
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".to_owned(),
        format!("{chunked}0x0\r\n\r\n"),
        format!("{chunked}-0\r\n\r\n"),
        format!("{chunked}\r\n\r\n"),
        format!("{chunked}10000000000000000\r\n\r\n"),
        format!("{chunked}1\r\nab\r\n0\r\n\r\n"),
        format!("{chunked}1\na\r\n0\r\n\r\n"),
        format!("{chunked}1\r\na\n0\r\n\r\n"),
        format!("{chunked}1;x\na\r\n0\r\n\r\n"),
    ];
    let check =
        async |case: &String| assert_eq!(statuses(&gate, "POST", &format!("{case}{hidden}")).await, [400], "{case:?}");
    join_all(cases.iter().map(check)).await;
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_length_beside_chunks_is_ignored_and_ends_the_connection() {
    let gate = Gate::start().await;
    let (length, chunked) = ("Content-Length: 3\r\n", "Transfer-Encoding: chunked\r\n");
    for headers in [[length, chunked], [chunked, length]] {
        let rest = format!("{}\r\n2\r\n{{}}\r\n0\r\n\r\n{}", headers.concat(), hidden(&gate));
        assert_eq!(statuses(&gate, "POST", &rest).await, [200]);
        let seen = gate.gadgets.last();
        assert!(
            seen.body == "{}" && seen.header("content-length") == "2" && !seen.has("transfer-encoding"),
            "{seen:?}"
        );
    }
    assert_eq!(gate.forwarded(), 2);
}

#[tokio::test]
async fn a_request_inside_a_body_stays_a_body() {
    let gate = Gate::start().await;
    let (hidden, close) = (hidden(&gate), "Connection: close, content-length, transfer-encoding\r\n");
    let length = hidden.len();
    let cases = [
        format!("{close}X-Bare: a\nContent-Length: {length}\n\n{hidden}"),
        format!("{close}Content-Length: {length}\r\nContent_Length: 0\r\nTransfer_Encoding: chunked\r\n\r\n{hidden}"),
        format!("{close}Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n{hidden}\r\n0\r\nContent-Length: 0\r\n\r\n"),
    ];
    for case in &cases {
        for (method, body) in [("POST", hidden.as_str()), ("GET", "")] {
            assert_eq!(statuses(&gate, method, case).await.len(), 1, "{case:?}");
            let seen = gate.gadgets.last();
            assert!(seen.method == method && seen.body == body, "{seen:?}");
            assert!(!seen.has("content_length") && !seen.has("transfer_encoding"), "{seen:?}");
        }
    }
    assert_eq!(gate.forwarded(), 2 * cases.len());
}

#[tokio::test]
async fn malformed_h2_requests_reach_no_provider() {
    let gate = Gate::start().await;
    let (hidden, outer) = (hidden(&gate), gadget("g/outer"));
    let (split_value, split_path) = (format!("a\r\n\r\n{hidden}"), format!("{outer} HTTP/1.1\r\n\r\n{hidden}"));
    let length = hidden.len().to_string();
    let cases: [(&str, &[(&str, &str)]); 10] = [
        (&outer, &[("content-length", "0")]),
        (&outer, &[("content-length", "5")]),
        (&outer, &[("content-length", "50000")]),
        (&outer, &[("content-length", &length), ("content-length", "0")]),
        (&outer, &[("transfer-encoding", "chunked")]),
        (&outer, &[("x-note", &split_value)]),
        (&outer, &[("x-note", "a\ncontent-length: 0")]),
        (&outer, &[("x-note: a\r\ncontent-length", "0")]),
        (&outer, &[(":path", "/second")]),
        (&split_path, &[]),
    ];
    for (path, headers) in cases {
        let mut h2 = Frames::open(&gate).await;
        h2.begin_post(1, path, headers).await;
        h2.send(DATA, END_STREAM, 1, hidden.as_bytes()).await;
        while h2.next().await.is_some_and(|frame| ![RESET, GOAWAY, DATA].contains(&frame.kind)) {}
        eventually("it has ended", async || gate.metric("armgate_requests_in_flight").await == 0.0).await;
        assert_eq!(gate.forwarded(), 0, "{headers:?}");
    }

    let mut h2 = Frames::open(&gate).await;
    h2.begin_post(1, &outer, &[("content-length", &length)]).await;
    h2.send(DATA, END_STREAM, 1, hidden.as_bytes()).await;
    h2.next_of(HEADERS).await;
    assert_eq!((gate.forwarded(), gate.gadgets.last().text()), (1, hidden));
}

#[tokio::test]
async fn an_h2_upload_that_is_reset_is_not_taken_for_a_whole_one() {
    let gate = Gate::start().await;
    let mut h2 = Frames::open(&gate).await;
    let in_flight = async |count| gate.metric("armgate_requests_in_flight").await == count;
    for (stream, no_error_or_cancel) in [(1, 0_u32), (3, 8)] {
        h2.begin_post(stream, &gadget("g/outer"), &[]).await;
        h2.send(DATA, 0, stream, b"half").await;
        eventually("it has begun", async || in_flight(1.0).await).await;
        h2.send(RESET, 0, stream, &no_error_or_cancel.to_be_bytes()).await;
        eventually("it has ended", async || in_flight(0.0).await).await;
    }
    assert_eq!(gate.forwarded(), 0);
}
