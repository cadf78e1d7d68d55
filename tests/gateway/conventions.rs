//! The headers of Azure App Configuration and of Huawei Cloud.

use crate::support::*;

const VENDOR_TYPE: &str = "application/vnd.microsoft.appconfig.kv+json; charset=utf-8;";
const DATE: &str = "Sat, 12 May 2018 02:10:00 GMT";
const HUAWEI_REPLY: [&str; 4] = ["x-request-id", "x-ratelimit", "x-ratelimit-used", "x-ratelimit-window"];

#[tokio::test]
async fn their_headers_pass_unchanged_in_their_direction() {
    let gate = Gate::start().await;
    let both = [("content-type", VENDOR_TYPE), ("sync-token", "a1=Yjoy;sn=28,c=ZA==;sn=3")];
    let asked = [
        ("accept", VENDOR_TYPE),
        ("accept-datetime", DATE),
        ("if-match", "\"4f\""),
        ("if-none-match", "*"),
        ("x-project-id", "e9"),
    ];
    let answered = [
        ("etag", "W/\"4f\""),
        ("last-modified", DATE),
        ("link", "</kv?after=x>; rel=\"next\""),
        ("memento-datetime", DATE),
        ("retry-after-ms", "10"),
    ];
    for (mock, path) in [(&gate.east, widget("w")), (&gate.gadgets, gadget("g"))] {
        let answer = Answer::status(200).body(located("eastus").to_string());
        mock.on("PUT", answered.iter().chain(&both).fold(answer, |answer, (name, value)| answer.header(name, *value)));
        let mut head = gate.raw_head("PUT", &format!("{path}?api-version={VERSION}"));
        head.extend(asked.iter().chain(&both).map(|(name, value)| format!("{name}: {value}\r\n")));
        let body = located("eastus").to_string();
        let reply = gate.raw(format!("{head}content-length: {}\r\n\r\n{body}", body.len())).await;
        asked.iter().chain(&both).for_each(|(name, value)| assert_eq!(mock.last().header(name), *value));
        answered
            .iter()
            .chain(&both)
            .for_each(|(name, value)| assert!(reply.contains(&format!("\r\n{name}: {value}\r\n")), "{reply}"));
    }
}

#[tokio::test]
async fn x_auth_token_signs_in_only_if_allowed_and_never_reaches_a_provider() {
    for is_allowed in [false, true] {
        let gate = Gate::with(|config| config.set("auth.accept_x_auth_token", is_allowed)).await;
        let read = |token: Token| gate.get(gadget("g")).header("x-auth-token", token.to_string());
        read(Token::owner()).anonymous().await.assert_status(if is_allowed { 404 } else { 401 });
        read(Token::of(BOB)).anonymous().await.assert_status(if is_allowed { 403 } else { 401 });
        read(Token::owner()).token(Token::of(BOB)).await.assert_status(403);
        read(Token::of(BOB)).await.assert_status(404);
        assert!(gate.gadgets.requests().iter().all(|seen| !seen.has("x-auth-token")));
    }
}

#[tokio::test]
async fn huaweis_reply_headers_are_off_by_default() {
    let reply = Gate::start().await.get(GROUP).await;
    assert!(!HUAWEI_REPLY.iter().any(|name| reply.has(name)));
}

#[tokio::test]
async fn huaweis_reply_headers_give_the_request_id_and_what_remains() {
    let rate = json!({ "burst": 2, "per_second": 0.001 });
    let gate = Gate::with(|config| config.set("server.huawei_reply_headers", true).set("throttle.reads", rate)).await;
    for (status, remaining) in [(200, "1"), (200, "0"), (429, "0")] {
        let reply = gate.get(GROUP).await.assert_status(status);
        let [id, limits @ ..] = HUAWEI_REPLY.map(|name| reply.header(name));
        assert_eq!(limits, ["3", remaining, "hour"]);
        let rest = id.strip_prefix(reply.header("x-ms-correlation-request-id")).unwrap();
        let (milliseconds, host) = rest[1..].split_once('-').unwrap();
        assert!(milliseconds.len() == 13 && !host.is_empty(), "{id}");
    }
}

#[tokio::test]
async fn a_merged_list_has_the_sync_token_of_each_region() {
    let gate = Gate::start().await;
    for (mock, location) in [(&gate.east, "eastus"), (&gate.west, "westus")] {
        gate.create(widget(location), location).await;
        mock.on("GET", Answer::normal().header("sync-token", format!("{location}=1;sn=1")));
    }
    let list = gate.get(format!("{GROUP}{WIDGETS}/widgets")).await.assert_status(200);
    assert_eq!(list.headers.get_all("sync-token").iter().collect::<Vec<_>>(), ["eastus=1;sn=1", "westus=1;sn=1"]);
}
