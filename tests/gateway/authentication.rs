//! Which tokens are accepted, and how the others are refused.

use aws_lc_rs::hmac;

use crate::support::*;

const INVALID: &str = "InvalidAuthenticationToken";

#[tokio::test]
async fn rs256_ps256_and_es256_are_accepted() {
    let gate = Gate::start().await;
    for token in [Token::owner(), Token::owner().header("alg", "PS256"), Token::owner().signed_by(&EC_KEY)] {
        gate.get(GROUP).token(token).await.assert_status(200);
    }
}

#[tokio::test]
async fn the_scheme_is_read_in_any_case() {
    let gate = Gate::start().await;
    gate.get(GROUP).header("authorization", format!("bEARER {}", Token::owner())).await.assert_status(200);
}

#[tokio::test]
async fn an_anonymous_caller_is_challenged_with_the_subscriptions_tenant() {
    let gate = Gate::start().await;
    for (subscription, tenant) in [(SUBSCRIPTION, TENANT), (FOREIGN_SUBSCRIPTION, FOREIGN_TENANT)] {
        let reply = gate.get(subscription).anonymous().await.assert_error(401, "AuthenticationFailed");
        let challenge = reply.header("www-authenticate");
        let uri = challenge.strip_prefix("Bearer authorization_uri=\"").and_then(|rest| rest.split('"').next());
        assert!(uri.is_some_and(|uri| uri.starts_with("https://") && uri.ends_with(tenant)), "{challenge}");
        assert!(challenge.contains("error=\"invalid_token\", error_description=\""), "{challenge}");
    }
}

#[tokio::test]
async fn anonymous_callers_can_have_only_so_many_subscriptions_looked_up() {
    let (mut setup, ids) = (Setup::new(), Vec::from_iter((0..500).map(|_| new_guid())));
    for id in &ids {
        setup.config.push("subscriptions", json!({ "id": id, "tenant": TENANT }));
    }
    let gate = setup.start().await;
    let (connection, started) = (gate.connected().await, std::time::Instant::now());
    let names_tenant = async |path: &str| {
        connection.get(path).anonymous().await.assert_status(401).header("www-authenticate").contains(TENANT)
    };
    let mut looked_up = 0;
    for id in &ids {
        looked_up += u32::from(names_tenant(&format!("/subscriptions/{id}")).await);
    }
    assert!((100.0..=101.0 + 20.0 * started.elapsed().as_secs_f64()).contains(&looked_up.into()), "{looked_up}");
    assert!(names_tenant(&format!("/subscriptions/{}", ids[0])).await, "it is cached");
    gate.get(SECOND_SUBSCRIPTION).await.assert_status(200);
}

#[tokio::test]
async fn a_header_without_a_token_is_told_apart() {
    let gate = Gate::start().await;
    gate.get(GROUP).header("authorization", "Bearer").await.assert_error(401, "AuthenticationFailedMissingToken");
    gate.get(GROUP).header("authorization", format!("Basic {}", Token::owner())).await.assert_status(401);
}

#[tokio::test]
async fn text_that_is_not_a_token_is_refused() {
    let gate = Gate::start().await;
    for text in ["junk", "a.b.c", "..", "e30.e30.e30", &Token::owner().unsigned(), &format!("{}.x", Token::owner())] {
        assert_refused(&gate, text, INVALID).await;
    }
}

#[tokio::test]
async fn unsigned_and_hmac_tokens_are_refused() {
    let gate = Gate::start().await;
    for algorithm in ["none", "None", "RS256"] {
        assert_refused(&gate, format!("{}.", Token::owner().header("alg", algorithm).unsigned()), INVALID).await;
    }
    let unsigned = Token::owner().header("alg", "HS256").unsigned();
    let public_key = hmac::Key::new(hmac::HMAC_SHA256, RSA_KEY.jwk()["n"].as_str().unwrap().as_bytes());
    let signature = base64url(hmac::sign(&public_key, unsigned.as_bytes()));
    assert_refused(&gate, format!("{unsigned}.{signature}"), INVALID).await;
}

#[tokio::test]
async fn a_key_that_the_issuer_did_not_publish_is_refused() {
    let gate = Gate::start().await;
    let spare = Token::owner().signed_by(&SPARE_KEY);
    assert_refused(&gate, &spare, INVALID).await;
    assert_refused(&gate, spare.clone().header("kid", EC_KEY.id), INVALID).await;
    assert_refused(&gate, spare.clone().header("kid", RSA_KEY.id), INVALID).await;
    assert_refused(&gate, spare.header("jwk", SPARE_KEY.jwk()), INVALID).await;
}

#[tokio::test]
async fn half_of_an_accepted_token_is_worth_nothing() {
    let gate = Gate::start().await;
    let [accepted, other] = [Token::owner(), Token::owner().claim("upn", "other")].map(|token| token.to_string());
    for _ in 0..4 {
        gate.get(GROUP).token(&accepted).await.assert_status(200);
    }
    let [accepted, other] = [&accepted, &other].map(|token| token.rsplit_once('.').unwrap());
    assert_refused(&gate, format!("{}.{}", accepted.0, other.1), INVALID).await;
    assert_refused(&gate, format!("{}.{}", other.0, accepted.1), INVALID).await;
}

#[tokio::test]
async fn each_request_on_a_connection_is_authenticated_by_itself() {
    let gate = Gate::start().await;
    for client in [gate.connected().await, gate.h2().connected().await] {
        client.get(GROUP).await.assert_status(200);
        client.get(GROUP).anonymous().await.assert_status(401);
        client.get(GROUP).token(Token::of(ALICE)).await.assert_status(403);
        client.get(GROUP).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_token_needs_an_expiry_and_must_be_within_its_lifetime() {
    let gate = Gate::start().await;
    assert_refused(&gate, Token::owner().without("exp"), INVALID).await;
    assert_refused(&gate, Token::owner().claim("exp", "never"), INVALID).await;
    assert_refused(&gate, Token::owner().claim("nbf", in_seconds(600)), INVALID).await;
    assert_refused(&gate, Token::owner().claim("exp", in_seconds(-90)), "ExpiredAuthenticationToken").await;
}

#[tokio::test]
async fn clock_skew_lets_a_token_start_early_but_never_end_late() {
    let gate = Gate::start().await;
    gate.get(GROUP).token(Token::owner().claim("nbf", in_seconds(40))).await.assert_status(200);
    let expired = Token::owner().without("nbf").claim("exp", in_seconds(-20));
    gate.get(GROUP).token(expired).await.assert_error(401, "ExpiredAuthenticationToken");
}

#[tokio::test]
async fn an_accepted_token_still_expires() {
    let gate = Gate::with(|config| config.set("auth.clock_skew", "1ms")).await;
    let token = Token::owner().claim("exp", in_seconds(4));
    let client = gate.with_token(token).connected().await;
    client.get(GROUP).await.assert_status(200);
    eventually("the token is refused", async || client.get(GROUP).await.status != 200).await;
    client.get(GROUP).await.assert_error(401, "ExpiredAuthenticationToken");
}

#[tokio::test]
async fn the_audience_must_be_on_the_list() {
    let gate = Gate::with(|config| config.push("auth.audiences", "api://second")).await;
    for audience in [json!("api://second"), json!(["api://other", AUDIENCE]), json!(AUDIENCE.trim_end_matches('/'))] {
        gate.get(GROUP).token(Token::owner().claim("aud", audience)).await.assert_status(200);
    }
    for audience in [json!("api://other"), json!(format!("{AUDIENCE}more")), json!(["api://other"])] {
        assert_refused(&gate, Token::owner().claim("aud", audience), "InvalidAuthenticationTokenAudience").await;
    }
    gate.get(GROUP).token(Token::owner().without("aud")).await.assert_status(401);
}

#[tokio::test]
async fn the_issuer_must_be_known_and_agree_with_the_tenant() {
    let gate = Gate::start().await;
    let issuers = [
        format!("https://other.example.test/{TENANT}/"),
        format!("https://sts.example.test/{TENANT}/more"),
        format!("https://sts.example.test/{FOREIGN_TENANT}/"),
        ISSUER.to_owned(),
    ];
    let tokens = issuers.map(|issuer| Token::owner().claim("iss", issuer));
    for token in tokens.into_iter().chain([Token::owner().without("iss"), Token::owner().tenant("common")]) {
        gate.get(GROUP).token(token).await.assert_status(401);
    }
}

#[tokio::test]
async fn a_token_of_another_tenant_is_refused_whatever_its_roles() {
    let gate = Gate::start().await;
    let foreign = Token::owner().tenant(FOREIGN_TENANT);
    assert_refused(&gate, &foreign, "InvalidAuthenticationTokenTenant").await;
    gate.get(format!("{FOREIGN_SUBSCRIPTION}/resourceGroups")).token(foreign).await.assert_status(200);
}

#[tokio::test]
async fn each_issuer_is_believed_only_with_its_own_keys() {
    let second = format!("https://login.example.test/{TENANT}/v2.0");
    let gate = with_second_issuer("https://login.example.test/{tenantid}/v2.0").await;
    gate.get(GROUP).token(Token::owner().claim("iss", second.as_str()).signed_by(&SPARE_KEY)).await.assert_status(200);
    assert_refused(&gate, Token::owner().claim("iss", second), INVALID).await;
    assert_refused(&gate, Token::owner().signed_by(&SPARE_KEY), INVALID).await;
}

#[tokio::test]
async fn an_issuer_that_names_a_tenant_speaks_for_no_other() {
    let issuer = format!("https://login.example.test/{FOREIGN_TENANT}/v2.0");
    let gate = with_second_issuer(&issuer).await;
    let token = |tenant| Token::owner().tenant(tenant).claim("iss", issuer.as_str()).signed_by(&SPARE_KEY);
    gate.get(format!("{FOREIGN_SUBSCRIPTION}/resourceGroups")).token(token(FOREIGN_TENANT)).await.assert_status(200);
    gate.get(GROUP).token(token(TENANT)).await.assert_status(401);
}

#[tokio::test]
async fn a_key_limited_to_one_issuer_signs_for_no_other() {
    let setup = Setup::new();
    let mut limited = SPARE_KEY.jwk();
    limited["issuer"] = ISSUER.replace("{tenantid}", FOREIGN_TENANT).into();
    setup.write("jwks.json", json!({ "keys": [RSA_KEY.jwk(), limited] }).to_string());
    let gate = setup.start().await;
    let foreign = Token::owner().tenant(FOREIGN_TENANT).signed_by(&SPARE_KEY);
    gate.get(format!("{FOREIGN_SUBSCRIPTION}/resourceGroups")).token(foreign).await.assert_status(200);
    assert_refused(&gate, Token::owner().signed_by(&SPARE_KEY), INVALID).await;
}

async fn with_second_issuer(issuer: &str) -> Gate {
    let mut setup = Setup::new();
    setup.write("second.json", jwks(&[&SPARE_KEY]).to_string());
    setup.config.push("auth.issuers", json!({ "issuer": issuer, "jwks_file": "second.json" }));
    setup.start().await
}

async fn assert_refused(gate: &Gate, token: impl std::fmt::Display, code: &str) {
    let reply = gate.get(gadget("g")).token(token).await.assert_error(401, code);
    assert!(reply.header("www-authenticate").starts_with("Bearer "), "{reply:?}");
    assert_eq!(gate.forwarded(), 0);
}
