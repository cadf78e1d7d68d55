//! Token buckets: whose they are, what drains them, and what a refusal says.

use std::time::Duration;

use crate::support::*;

const THROTTLED: &str = "SubscriptionRequestsThrottled";

#[tokio::test]
async fn first_calls_report_arms_default_buckets() {
    let mut setup = Setup::new();
    setup.config.remove("throttle");
    let gate = setup.start_empty().await;
    let replies = [
        (gate.create(GROUP, "westus").await, "writes", [199, 2999]),
        (gate.get(gadget("g/parts")).await, "reads", [249, 3749]),
        (gate.delete(gadget("g")).await, "deletes", [199, 2999]),
    ];
    for (reply, class, expected) in replies {
        let left =
            ["subscription", "subscription-global"].map(|bucket| remaining(&reply, &format!("{bucket}-{class}")));
        assert_eq!(left, expected, "{class}");
        assert_eq!(reply.headers.keys().filter(|name| name.as_str().starts_with("x-ms-ratelimit")).count(), 2);
    }
    assert_eq!(remaining(&gate.get(format!("{WIDGETS}/operations")).await, "tenant-reads"), 249);
    assert_eq!(remaining(&gate.post(format!("{GADGETS}/purge")).await, "tenant-writes"), 199);
}

#[tokio::test]
async fn a_drained_bucket_gives_429_and_spares_the_provider() {
    let gate = Gate::with(|config| config.set("throttle.reads", fixed(3))).await;
    for left in [2, 1, 0] {
        assert_eq!(remaining(&gate.get(gadget("g/parts")).await.assert_status(200), "subscription-reads"), left);
    }
    let refusal = gate.get(gadget("g/parts")).await.assert_error(429, THROTTLED);
    let [seconds, milliseconds] = ["retry-after", "retry-after-ms"].map(|name| number(&refusal, name));
    assert_eq!(seconds, milliseconds.div_ceil(1000));
    assert!((900..=1000).contains(&seconds), "one token takes 1000 s, not {seconds}");
    assert_eq!(gate.forwarded(), 3);
}

#[tokio::test]
async fn each_verb_draws_on_the_bucket_of_its_class() {
    let gate = Gate::with(|config| {
        config.set("throttle", json!({ "reads": fixed(2), "writes": fixed(4), "deletes": fixed(1) }))
    })
    .await;
    // Creating the group took one write.
    for methods in [&["PUT", "PATCH", "POST"][..], &["GET", "HEAD"], &["DELETE"]] {
        for is_drained in [false, true] {
            for &method in methods {
                let call = gate.call(method, gadget(if method == "POST" { "g/ping" } else { "g" }));
                let reply = if method.starts_with('P') { call.json(json!({})) } else { call }.await;
                assert_eq!(reply.status == 429, is_drained, "{reply:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_bucket_belongs_to_one_principal_in_one_subscription() {
    let gate = Gate::with(|config| config.set("throttle.reads", fixed(1)).assign(ALICE, "Reader", "/")).await;
    gate.get(GROUP).await.assert_status(200);
    gate.get(GROUP).token(Token::owner().claim("uti", "renewed")).await.assert_error(429, THROTTLED);
    gate.get(GROUP).token(Token::of(ALICE)).await.assert_status(200);
    gate.get(format!("{SECOND_SUBSCRIPTION}/resourceGroups")).await.assert_status(200);
    gate.get(format!("{WIDGETS}/operations")).await.assert_status(200);
}

#[tokio::test]
async fn concurrent_calls_on_many_connections_get_exactly_the_burst() {
    let gate = Gate::with(|config| config.set("throttle.reads", fixed(10))).await;
    let replies = futures_util::future::join_all((0..30).map(|_| gate.get(GROUP).into_future())).await;
    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((count(200), count(429)), (10, 20));
}

#[tokio::test]
async fn all_principals_together_are_held_to_the_subscriptions_bucket() {
    let gate = Gate::with(|config| {
        config.set("throttle.reads", fixed(2)).set("throttle.subscription_factor", 2);
        config.assign(ALICE, "Reader", "/").assign(BOB, "Reader", "/")
    })
    .await;
    for (principal, left) in [(OWNER, 3), (OWNER, 2), (ALICE, 1), (ALICE, 0)] {
        let reply = gate.get(GROUP).token(Token::of(principal)).await.assert_status(200);
        assert_eq!(remaining(&reply, "subscription-global-reads"), left);
    }
    for _ in 0..3 {
        let refusal = gate.get(GROUP).token(Token::of(BOB)).await.assert_error(429, THROTTLED);
        // Bob's own bucket refills at half the rate, so a longer wait would mean that refusals drained it.
        assert!(number(&refusal, "retry-after") <= 500, "{refusal:?}");
    }
}

#[tokio::test]
async fn callers_without_rights_drain_only_their_own_buckets() {
    let gate = Gate::with(|config| config.set("throttle.reads", fixed(2)).set("throttle.subscription_factor", 1)).await;
    for status in [403, 403, 429] {
        gate.get(GROUP).token(Token::of(ALICE)).await.assert_status(status);
        gate.get(GROUP).anonymous().await.assert_status(401);
        gate.get(GROUP).token(Token::owner().tenant(FOREIGN_TENANT)).await;
    }
    let reply = gate.get(GROUP).await.assert_status(200);
    assert_eq!([remaining(&reply, "subscription-reads"), remaining(&reply, "subscription-global-reads")], [1, 1]);
}

#[tokio::test]
async fn calls_outside_a_subscription_draw_on_the_tenants_buckets() {
    let gate = Gate::with(|config| config.set("throttle.reads", fixed(1)).set("throttle.subscription_factor", 2)).await;
    let operations = |token: Token| gate.get(format!("{WIDGETS}/operations")).token(token);
    operations(Token::owner()).await.assert_status(200);
    operations(Token::owner()).await.assert_error(429, "TenantRequestsThrottled");
    operations(Token::of(ALICE)).await.assert_status(200);
    operations(Token::of(BOB)).await.assert_error(429, "TenantRequestsThrottled");
    operations(Token::owner().tenant(FOREIGN_TENANT)).await.assert_status(200);
    gate.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn retry_after_is_at_least_a_second_and_waiting_that_long_succeeds() {
    let gate = Gate::with(|config| config.set("throttle.reads", json!({ "burst": 1, "per_second": 2 }))).await;
    let client = gate.connected().await;
    for (header, unit) in [("retry-after", Duration::from_secs(1)), ("retry-after-ms", Duration::from_millis(1))] {
        let wait = number(&drain(&client).await, header);
        assert!(wait >= 1);
        tokio::time::sleep(unit * wait).await;
        client.get(GROUP).await.assert_status(200);
    }
}

#[tokio::test]
async fn refused_calls_cost_no_tokens() {
    let gate = Gate::with(|config| config.set("throttle.reads", json!({ "burst": 1, "per_second": 1 }))).await;
    let client = gate.connected().await;
    drain(&client).await;
    // These retries come faster than the refill, so charging them would starve the caller for good.
    eventually("an eager retry succeeds", async || client.get(GROUP).await.status == 200).await;
}

async fn drain(client: &Client) -> Reply {
    eventually_some("a call is throttled", async || Some(client.get(GROUP).await).filter(|reply| reply.status == 429))
        .await
}

/// A bucket that gains no token while a test runs.
fn fixed(burst: u32) -> Value {
    json!({ "burst": burst, "per_second": 0.001 })
}

#[track_caller]
fn remaining(reply: &Reply, bucket: &str) -> u32 {
    number(reply, &format!("x-ms-ratelimit-remaining-{bucket}"))
}

#[track_caller]
fn number(reply: &Reply, header: &str) -> u32 {
    reply.header(header).parse().unwrap()
}
