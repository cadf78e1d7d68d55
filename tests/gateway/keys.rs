//! Where signing keys come from, and how they roll over.

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
async fn keys_are_fetched_once_for_many_tokens() {
    let (gate, issuer) = with_key_server(|config| config).await;
    let fetches = issuer.requests().len();
    for n in 0..5 {
        gate.get(GROUP).token(Token::owner().claim("uti", n)).await.assert_status(200);
    }
    assert_eq!(issuer.requests().len(), fetches);
}

#[tokio::test]
async fn keys_are_found_by_discovery_over_https() {
    let issuer = Mock::https(&PKI);
    let document = json!({ "issuer": ISSUER, "jwks_uri": issuer.url() + "/keys" });
    issuer.on("GET /.well-known/openid-configuration", Answer::ok(document));
    publish(&issuer, &[&RSA_KEY]);
    let url = issuer.url() + "/common/.well-known/openid-configuration";
    let entry = json!({ "issuer": ISSUER, "discovery_url": url, "ca_file": "ca.pem" });
    let gate = Gate::with(|config| config.set("auth.issuers.0", entry)).await;
    gate.get(GROUP).await.assert_status(200);
    gate.get(GROUP).token(Token::owner().signed_by(&EC_KEY)).await.assert_status(401);
}

#[tokio::test]
async fn a_new_key_works_at_once_and_a_hundred_unknown_ones_cost_at_most_one_fetch() {
    let (gate, issuer) = with_key_server(|config| config).await;
    publish(&issuer, &[&RSA_KEY, &SPARE_KEY]);
    gate.get(GROUP).token(Token::owner().signed_by(&SPARE_KEY)).await.assert_status(200);

    let (fetches, client) = (issuer.requests().len(), gate.connected().await);
    for n in 0..100 {
        let token = Token::owner().signed_by(&SPARE_KEY).header("kid", format!("unknown-{n}"));
        client.get(GROUP).token(token).await.assert_error(401, "InvalidAuthenticationToken");
    }
    assert!(issuer.requests().len() <= fetches + 1, "{} fetches", issuer.requests().len() - fetches);
}

#[tokio::test]
async fn callers_who_bring_a_new_key_together_share_one_fetch() {
    let (gate, issuer) = with_key_server(|config| config).await;
    let (fetches, hold) = (issuer.requests().len(), Hold::default());
    issuer.on("GET /keys", Answer::ok(jwks(&[&RSA_KEY, &SPARE_KEY])).held(&hold));
    let calls: Vec<_> = (0..10).map(|_| gate.get(GROUP).token(Token::owner().signed_by(&SPARE_KEY)).spawn()).collect();
    eventually("the keys are fetched again", async || issuer.requests().len() > fetches).await;
    gate.get(GROUP).token(Token::owner().claim("uti", "known key")).await.assert_status(200);
    hold.release();
    for reply in join_all(calls).await {
        reply.unwrap().unwrap().assert_status(200);
    }
    assert_eq!(issuer.requests().len(), fetches + 1);
}

#[tokio::test]
async fn a_withdrawn_key_takes_its_accepted_tokens_with_it() {
    let (gate, issuer) = with_key_server(|config| config.set("auth.key_refresh", "200ms")).await;
    let client = gate.connected().await;
    client.get(GROUP).await.assert_status(200);
    publish(&issuer, &[&SPARE_KEY]);
    eventually("the old token is refused", async || client.get(GROUP).await.status == 401).await;
    client.get(GROUP).token(Token::owner().signed_by(&SPARE_KEY)).await.assert_status(200);
}

#[tokio::test]
async fn the_last_good_keys_outlive_a_failing_issuer() {
    let (gate, issuer) =
        with_key_server(|config| config.set("auth.key_refresh", "50ms").set("auth.key_refetch_gap", "50ms")).await;
    let faults = [
        Answer::status(500).json(jwks(&[&SPARE_KEY])),
        Answer::status(200).body("<html>"),
        Answer::ok(json!({ "keys": [] })),
        Answer::ok(jwks(&[&SPARE_KEY])).cut_body(),
    ];
    for (n, fault) in faults.into_iter().enumerate() {
        issuer.on("GET /keys", fault);
        let fetches = issuer.requests().len();
        eventually("a fetch has failed", async || issuer.requests().len() >= fetches + 2).await;
        gate.get(GROUP).token(Token::owner().claim("uti", n)).await.assert_status(200);
    }
}

#[tokio::test]
async fn an_issuer_that_is_down_at_the_start_is_picked_up_later() {
    let (issuer, mut setup) = (Mock::http(), Setup::new());
    issuer.stop().await;
    setup.config.set("auth.issuers.0", entry_for(&issuer)).set("auth.key_refetch_gap", "100ms");
    let gate = setup.start_empty().await;
    let groups = format!("{SUBSCRIPTION}/resourceGroups");
    assert!([401, 503].contains(&gate.get(&groups).await.status));
    publish(&issuer, &[&RSA_KEY]);
    issuer.resume();
    eventually("tokens are accepted", async || gate.get(&groups).await.status == 200).await;
}

#[tokio::test]
async fn a_key_file_rolls_over_without_a_restart() {
    let gate = Gate::with(|config| config.set("auth.key_refresh", "200ms")).await;
    gate.setup.write("jwks.json", jwks(&[&SPARE_KEY]).to_string());
    eventually("the old key is refused", async || gate.get(GROUP).await.status == 401).await;
    gate.get(GROUP).token(Token::owner().signed_by(&SPARE_KEY)).await.assert_status(200);
}

async fn with_key_server(edit: impl FnOnce(&mut Config) -> &mut Config) -> (Gate, Mock) {
    let issuer = Mock::http();
    publish(&issuer, &[&RSA_KEY]);
    (Gate::with(|config| edit(config.set("auth.issuers.0", entry_for(&issuer)))).await, issuer)
}

fn entry_for(issuer: &Mock) -> Value {
    json!({ "issuer": ISSUER, "jwks_url": issuer.url() + "/keys" })
}

fn publish(issuer: &Mock, keys: &[&Key]) {
    issuer.on("GET /keys", Answer::ok(jwks(keys)));
}
