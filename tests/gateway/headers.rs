//! The headers that a provider gets.

use crate::support::*;

const FOR_EVERY_PARTY: [&str; 3] = ["referer", "x-ms-correlation-request-id", "x-ms-client-ip-address"];

const IDENTITY: [&str; 12] = [
    "x-ms-client-principal-name",
    "x-ms-client-principal-id",
    "x-ms-client-tenant-id",
    "x-ms-client-audience",
    "x-ms-client-issuer",
    "x-ms-client-object-id",
    "x-ms-client-app-id",
    "x-ms-client-app-id-acr",
    "x-ms-client-authorization-source",
    "x-ms-client-identity-provider",
    "x-ms-client-wids",
    "x-ms-client-authentication-methods",
];

const ALSO_TRUSTED: [&str; 9] = [
    "x-ms-client-puid",
    "x-ms-client-anything-new",
    "x-ms-arm-resource-system-data",
    "x-ms-arm-signed-user-token",
    "x-ms-identity-url",
    "x-ms-home-tenant-id",
    "x-ms-management-group-ancestors",
    "x-ms-authorization-auxiliary",
    "Azure-AsyncNotificationUri",
];

#[tokio::test]
async fn a_first_party_learns_who_calls_from_a_v1_token() {
    let gate = Gate::start().await;
    let token = Token::owner()
        .claim("ver", "1.0")
        .claim("upn", "ada@example.test")
        .claim("unique_name", "not this one")
        .claim("puid", "10030000AB")
        .claim("appid", ALICE)
        .claim("appidacr", "1")
        .claim("idp", "live.com")
        .claim("wids", json!([ALICE, BOB]))
        .claim("amr", json!(["pwd", "mfa"]));
    let seen = seen_by_first_party(&gate, token).await;
    let (issuer, wids) = (ISSUER.replace("{tenantid}", TENANT), format!("{ALICE}, {BOB}"));
    let expected = [
        ("x-ms-client-principal-name", "ada@example.test"),
        ("x-ms-client-principal-id", "10030000AB"),
        ("x-ms-client-tenant-id", TENANT),
        ("x-ms-client-audience", AUDIENCE),
        ("x-ms-client-issuer", &issuer),
        ("x-ms-client-object-id", OWNER),
        ("x-ms-client-app-id", ALICE),
        ("x-ms-client-app-id-acr", "1"),
        ("x-ms-client-authorization-source", "RoleBased"),
        ("x-ms-client-identity-provider", "live.com"),
        ("x-ms-client-wids", &wids),
        ("x-ms-client-authentication-methods", "pwd, mfa"),
        ("x-ms-client-ip-address", "127.0.0.1"),
        ("x-ms-home-tenant-id", TENANT),
    ];
    for (name, value) in expected {
        assert_eq!(seen.header(name), value, "{name}");
    }
    assert!(!seen.has("authorization"));
}

#[tokio::test]
async fn the_claims_of_a_v2_token_fill_the_same_headers() {
    let gate = Gate::start().await;
    let token =
        Token::owner().claim("ver", "2.0").claim("preferred_username", "ada").claim("azp", BOB).claim("azpacr", "2");
    let seen = seen_by_first_party(&gate, token).await;
    assert_eq!(seen.header("x-ms-client-principal-name"), "ada");
    assert_eq!(seen.header("x-ms-client-app-id"), BOB);
    assert_eq!(seen.header("x-ms-client-app-id-acr"), "2");
}

#[tokio::test]
async fn a_header_with_no_claim_behind_it_is_sent_empty() {
    let gate = Gate::start().await;
    let seen = seen_by_first_party(&gate, Token::owner()).await;
    for name in ["principal-name", "app-id", "app-id-acr", "wids", "authentication-methods"] {
        assert_eq!(seen.header(&format!("x-ms-client-{name}")), "", "{name}");
    }
    assert_eq!(seen.header("x-ms-client-identity-provider"), seen.header("x-ms-client-issuer"));
    assert!(!seen.has("x-ms-client-principal-id"), "it is added only when available");
}

#[tokio::test]
async fn odd_characters_in_claims_neither_break_the_request_nor_add_a_header() {
    let gate = Gate::start().await;
    let token = Token::owner().claim("upn", "Zoë 李\r\nx-injected: 1\u{0}").claim("amr", json!(["a\nb", "\u{7f}"]));
    gate.put(widget("w"), located("westus")).token(token).await.assert_status(201);
    let seen = gate.west.last();
    assert_eq!(seen.header("x-ms-client-principal-name"), "Zo%C3%AB %E6%9D%8E%0D%0Ax-injected: 1%00");
    assert_eq!(seen.header("x-ms-client-authentication-methods"), "a%0Ab, %7F");
    assert!(!seen.has("x-injected"));
    let system_data = seen.header("x-ms-arm-resource-system-data");
    assert!(system_data.is_ascii() && serde_json::from_str::<Value>(system_data).is_ok(), "{system_data}");
}

#[tokio::test]
async fn a_third_party_learns_nothing_about_who_calls() {
    let gate = Gate::start().await;
    let token = Token::owner().claim("upn", "ada@example.test").claim("puid", "10030000AB");
    let reply = gate.put(gadget("g"), json!({})).token(&token).await.assert_status(201);
    let seen = gate.gadgets.last();
    assert_eq!(seen.header("referer"), format!("{}{}?api-version={VERSION}", gate.origin(), gadget("g")));
    assert_eq!(seen.header("x-ms-client-ip-address"), "127.0.0.1");
    assert_eq!(seen.header("x-ms-correlation-request-id"), reply.header("x-ms-correlation-request-id"));
    for name in IDENTITY.into_iter().chain(ALSO_TRUSTED).chain(["authorization"]) {
        assert!(!seen.has(name), "{name} in {seen:?}");
    }
    let everything = format!("{:?}", seen.headers);
    assert!([OWNER, TENANT, "ada@", &token.unsigned()].iter().all(|secret| !everything.contains(secret)), "{seen:?}");
}

#[tokio::test]
async fn a_caller_cannot_set_a_reserved_header_in_any_spelling() {
    let gate = Gate::start().await;
    for client in [gate.client.clone(), gate.h2()] {
        for (path, mock) in [(format!("{WIDGETS}/operations"), &gate.global), (gadget("g/parts"), &gate.gadgets)] {
            let mut call = client.get(path);
            for name in FOR_EVERY_PARTY.into_iter().chain(IDENTITY).chain(ALSO_TRUSTED) {
                call = call.header(name, "forged").header(&name.replace('-', "_"), "forged");
            }
            call.header("x-ms_client-object_id", "forged").header("referer", "forged").await.assert_status(200);
            assert!(!format!("{:?}", mock.last().headers).contains("forged"), "{:?}", mock.last());
        }
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_the_gateway() {
    let gate = Gate::start().await;
    let names = ["keep-alive", "proxy-authorization", "proxy-connection", "te", "upgrade", "x-this-hop"];
    let call = names.iter().fold(gate.post(gadget("g/ping")), |call, name| call.header(name, "hop"));
    call.header("connection", "keep-alive, X-This-Hop").await.assert_status(200);
    let seen = gate.gadgets.last();
    assert!(names.iter().all(|name| !seen.has(name)), "{seen:?}");
}

#[tokio::test]
async fn naming_our_headers_in_connection_does_not_remove_them() {
    let gate = Gate::start().await;
    let names: Vec<_> = FOR_EVERY_PARTY.into_iter().chain(IDENTITY).chain(["x-ms-home-tenant-id", "host"]).collect();
    let call = gate.put(widget("w"), located("westus")).token(Token::owner().claim("puid", "10030000AB"));
    call.header("connection", names.join(", ")).await.assert_status(201);
    let seen = gate.west.last();
    assert!(names.iter().all(|name| seen.has(name)), "{seen:?}");
    assert!(!seen.all("connection").concat().contains("x-ms"), "{seen:?}");
}

#[tokio::test]
async fn all_other_headers_and_the_body_pass_unchanged() {
    let gate = Gate::start().await;
    let headers = [
        ("accept-language", "de-CH, en;q=0.5"),
        ("if-match", "W/\"7\""),
        ("user-agent", "tests/1.0"),
        ("x-ms-client-request-id", "9C4D50EE-2D56-4CD3-8152-34347DC9F2B0"),
        ("x-ms-return-client-request-id", "true"),
        ("x_custom", "café"),
    ];
    let body = "{ \"location\" : \"West US\",\n  \"properties\": {\"n\": 1.50, \"z\": \"\\u00e9\"} }";
    let call = headers.iter().fold(gate.call("PUT", widget("w")), |call, (name, value)| call.header(name, value));
    call.header("x-twice", "1").header("x-twice", "2").body(body).await.assert_status(201);
    let seen = gate.west.last();
    for (name, value) in headers {
        assert_eq!(seen.header(name), value);
    }
    assert_eq!(seen.all("x-twice"), ["1", "2"]);
    assert_eq!(seen.text(), body);
}

#[tokio::test]
async fn a_first_party_gets_system_data_on_writes_only() {
    let gate = Gate::start().await;
    let ada = gate.with_token(Token::owner().claim("upn", "ada@example.test"));
    let system_data = || -> Value { gate.west.last().header("x-ms-arm-resource-system-data").parse().unwrap() };
    ada.put(widget("w"), located("westus")).await.assert_status(201);
    for prefix in ["created", "lastModified"] {
        assert_eq!(system_data()[format!("{prefix}By")], "ada@example.test");
        assert_eq!(system_data()[format!("{prefix}ByType")], "User");
        assert!(system_data()[format!("{prefix}At")].is_string());
    }
    gate.patch(widget("w"), json!({})).token(Token::owner().claim("appid", BOB)).await.assert_status(200);
    assert_eq!(system_data()["lastModifiedByType"], "Application");
    ada.get(widget("w")).await.assert_status(200);
    assert!(!gate.west.last().has("x-ms-arm-resource-system-data"));
}

#[tokio::test]
async fn the_correlation_id_is_always_new() {
    let gate = Gate::start().await;
    let mut ids = std::collections::HashSet::from([ALICE.to_owned()]);
    for _ in 0..3 {
        let reply = gate.get(gadget("g")).header("x-ms-correlation-request-id", ALICE).await;
        let id = reply.header("x-ms-correlation-request-id");
        assert_eq!(gate.gadgets.last().header("x-ms-correlation-request-id"), id);
        assert!(is_guid(id) && ids.insert(id.to_owned()), "{id}");
    }
}

#[tokio::test]
async fn the_operator_may_keep_the_callers_correlation_id() {
    let gate = Gate::with(|config| config.set("server.keep_correlation_id", true)).await;
    let reply = gate.get(gadget("g")).header("x-ms-correlation-request-id", ALICE).await;
    assert_eq!(reply.header("x-ms-correlation-request-id"), ALICE);
    assert_eq!(gate.gadgets.last().header("x-ms-correlation-request-id"), ALICE);
    assert!(is_guid(gate.get(gadget("g")).await.header("x-ms-correlation-request-id")));
}

#[tokio::test]
async fn only_a_trusted_proxy_may_name_the_client() {
    for (trusted, client_ip) in [("10.0.0.0/8", "127.0.0.1"), ("127.0.0.0/8", "203.0.113.7")] {
        let gate = Gate::with(|config| config.push("server.trusted_proxies", trusted)).await;
        // The first entry is the client's own claim; the last is a second proxy.
        gate.get(gadget("g")).header("x-forwarded-for", "198.51.100.1, 203.0.113.7, 127.0.0.2").await;
        assert_eq!(gate.gadgets.last().header("x-ms-client-ip-address"), client_ip);
    }
}

#[tokio::test]
async fn the_referer_is_on_the_public_origin_or_a_declared_alias() {
    let gate = Gate::with(|config| {
        config.set("server.public_url", "https://arm.example.test").push("server.alias_hosts", "alias.example.test:444")
    })
    .await;
    let target = format!("{}?api-version={VERSION}&$top=1", gadget("g"));
    let hosts = [
        ("arm.example.test", "arm.example.test"),
        ("alias.example.test:444", "alias.example.test:444"),
        ("undeclared.example.test", "arm.example.test"),
    ];
    for (host, expected) in hosts {
        gate.get(&target).header("host", host).header("x-forwarded-host", "undeclared.example.test").await;
        assert_eq!(gate.gadgets.last().header("referer"), format!("https://{expected}{target}"));
        assert_eq!(gate.gadgets.last().header("host"), gate.gadgets.host());
    }
}

async fn seen_by_first_party(gate: &Gate, token: Token) -> Seen {
    gate.get(format!("{GROUP}{WIDGETS}/settings")).token(token).await.assert_status(200);
    gate.global.last()
}
