//! Issuers other than Entra: their tokens, and how their keys are reached.

use futures_util::FutureExt;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const DEX: &str = "https://dex.example.test";

fn subject(issuer: &str, name: &str) -> Token {
    Token::owner().without("oid").without("tid").claim("iss", issuer).claim("sub", name)
}

fn entry(issuer: &str) -> Value {
    json!({ "issuer": issuer, "tenant": TENANT, "jwks_file": "jwks.json" })
}

#[tokio::test]
async fn without_an_oid_the_sub_is_the_object_id_and_its_case_counts() {
    let issuer = format!("https://oidc.example.test/{TENANT}/cluster/");
    let mut setup = Setup::new();
    setup.config.set("auth.issuers.0", entry(&issuer)).assign("Ann", "Owner", "/");
    let gate = setup.start_empty().await;
    let ann = gate.with_token(subject(&issuer, "Ann"));
    ann.put(GROUP, located("westus")).await.assert_status(201);
    ann.put(widget("w"), located("westus")).await.assert_status(201);
    assert_eq!(gate.west.last().header("x-ms-client-object-id"), "Ann");
    assert!(gate.west.last().header("x-ms-arm-resource-system-data").contains(r#""createdBy":"Ann""#));
    eventually("it is recorded", async || gate.process.audit_log().iter().any(|it| it["principal"] == "Ann")).await;
    let mut of_group = grant_body("admins", OWNER_ROLE);
    of_group["properties"]["principalType"] = "Group".into();
    ann.put(format!("{GROUP}{AUTHORIZATION}/roleAssignments/{}", new_guid()), of_group).await.assert_status(201);
    gate.get(GROUP).token(subject(&issuer, "bob").claim("groups", "admins")).await.assert_status(200);
    for name in ["Cy", "cy"] {
        ann.grant(name, READER_ROLE, GROUP).await.assert_status(201);
    }
    for other in [subject(&issuer, "admins"), subject(&issuer, "ann"), subject(&issuer, "Ann").claim("oid", BOB)] {
        gate.get(GROUP).token(other).await.assert_error(403, "AuthorizationFailed");
    }
}

#[tokio::test]
async fn a_subject_never_gains_the_roles_of_another_issuers_principal() {
    let other = "https://other.example.test";
    let gate = Gate::with(|config| config.push("auth.issuers", entry(DEX)).push("auth.issuers", entry(other))).await;
    let qualified = format!("{DEX}#ann");
    assert!(gate.get(GROUP).token(subject(DEX, "ann")).await.assert_status(403).error_message().contains(&qualified));
    gate.grant(&qualified, READER_ROLE, GROUP).await.assert_status(201);
    gate.get(GROUP).token(subject(DEX, "ann")).await.assert_status(200);
    for impostor in [
        subject(DEX, OWNER),
        subject(DEX, "ANN"),
        subject(other, "ann"),
        subject(other, &qualified),
        subject(other, "x").claim("groups", json!([qualified.to_uppercase()])),
        Token::of(&qualified),
    ] {
        gate.get(GROUP).token(impostor).await.assert_error(403, "AuthorizationFailed");
    }
}

#[tokio::test]
async fn a_subject_of_one_tenant_holds_no_role_that_spans_all_tenants() {
    let gate = Gate::with(|config| config.assign("ann", "Owner", "/").assign("ann", "Reader", SUBSCRIPTION)).await;
    let ann = Token::owner().without("oid").claim("sub", "ann");
    gate.get(GROUP).token(&ann).await.assert_status(200);
    gate.get(FOREIGN_SUBSCRIPTION).token(ann.tenant(FOREIGN_TENANT)).await.assert_status(403);
}

#[tokio::test]
async fn each_algorithm_works_with_a_key_of_its_kind_alone() {
    let setup = Setup::new();
    setup.write("jwks.json", jwks(&[&RSA_KEY, &EC_KEY, &P384_KEY, &EDWARDS_KEY]).to_string());
    let gate = setup.start().await;
    let cases: [(&'static Key, _, _); 12] = [
        (&RSA_KEY, "PS384", 200),
        (&RSA_KEY, "PS512", 200),
        (&RSA_KEY, "RS384", 200),
        (&RSA_KEY, "RS512", 200),
        (&P384_KEY, "ES384", 200),
        (&EDWARDS_KEY, "EdDSA", 200),
        (&EDWARDS_KEY, "Ed25519", 200),
        (&EC_KEY, "Ed25519", 401),
        (&EC_KEY, "PS384", 401),
        (&EC_KEY, "ES384", 401),
        (&P384_KEY, "ES256", 401),
        (&RSA_KEY, "EdDSA", 401),
    ];
    for (key, algorithm, status) in cases {
        gate.get(GROUP).token(Token::owner().signed_by(key).header("alg", algorithm)).await.assert_status(status);
    }
}

#[tokio::test]
async fn a_denial_says_when_the_groups_were_left_out() {
    let gate = Gate::start().await;
    let token = Token::of(ALICE).claim("_claim_names", json!({ "groups": "src1" }));
    assert!(gate.get(GROUP).token(token).await.assert_status(403).error_message().contains("groups were left out"));
}

#[tokio::test]
async fn a_key_fetch_shows_its_token_and_follows_redirects_that_stay_on_https() {
    let (issuer, elsewhere, plain) = (Mock::https(&PKI), Mock::https(&PKI), Mock::http());
    issuer.on("GET /keys", Answer::status(302).header("location", elsewhere.url() + "/moved"));
    issuer.on("GET /down", Answer::status(302).header("location", plain.url() + "/moved"));
    elsewhere.on("GET /moved", Answer::ok(jwks(&[&RSA_KEY])));
    let mut setup = Setup::new();
    setup.write("token", "own-token\n");
    let url = issuer.url() + "/keys";
    setup.config.set(
        "auth.issuers.0",
        json!({ "issuer": ISSUER, "jwks_url": url, "ca_file": "ca.pem", "token_file": "token" }),
    );
    let mut gate = setup.start().await;
    let asked = issuer.last();
    assert_eq!(asked.header("authorization"), "Bearer own-token");
    assert!(
        asked.header("accept").contains("application/jwk-set+json")
            && asked.header("user-agent").starts_with("armgate/")
    );
    assert!(!elsewhere.last().has("authorization"));

    gate.setup.config.set("auth.issuers.0.jwks_url", issuer.url() + "/down");
    gate.restart().await;
    gate.get(GROUP).await.assert_status(503);
    assert!(plain.requests().is_empty());
}

#[tokio::test]
async fn keys_are_fetched_through_the_proxy_unless_the_host_is_exempt() {
    let (issuer, proxy) = (Mock::https(&PKI), TcpListener::bind("127.0.0.1:0").await.unwrap());
    issuer.on("GET /keys", Answer::ok(jwks(&[&RSA_KEY])));
    let mut setup = Setup::new();
    setup.environment = vec![("HTTPS_PROXY", format!("http://user:word@{}", proxy.local_addr().unwrap()))];
    setup
        .config
        .set("auth.issuers.0", json!({ "issuer": ISSUER, "jwks_url": issuer.url() + "/keys", "ca_file": "ca.pem" }));
    let tunnel = async {
        let (mut client, mut head) = (BufReader::new(proxy.accept().await.unwrap().0), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(client.read_line(&mut head).await.unwrap(), 0);
        }
        assert!(
            head.starts_with(&format!("CONNECT {} ", issuer.host())) && head.contains("Basic dXNlcjp3b3Jk"),
            "{head}"
        );
        let mut server = TcpStream::connect(issuer.host()).await.unwrap();
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
    };
    let (mut gate, tunnelled) = tokio::join!(setup.start(), tokio::time::timeout(PATIENCE, tunnel));
    tunnelled.unwrap();
    assert_eq!(issuer.requests().len(), 1);

    for exempt in [["localhost,127.0.0.1", ""], ["*", ""], ["", "127.0.0.0/8"]] {
        gate.setup.environment.extend(["NO_PROXY", "no_proxy"].into_iter().zip(exempt.map(str::to_owned)));
        gate.restart().await;
        gate.get(GROUP).await.assert_status(200);
        assert!(proxy.accept().now_or_never().is_none(), "{exempt:?}");
    }
}

#[tokio::test]
async fn a_loopback_issuer_is_reached_though_the_proxy_is_silent() {
    let (issuer, silent) = (Mock::https(&PKI), TcpListener::bind("127.0.0.1:0").await.unwrap());
    issuer.on("GET /keys", Answer::ok(jwks(&[&RSA_KEY])));
    let (mut setup, url) = (Setup::new(), issuer.url() + "/keys");
    setup.environment = vec![("HTTPS_PROXY", format!("http://{}", silent.local_addr().unwrap()))];
    setup.config.set("auth.issuers.0", json!({ "issuer": ISSUER, "jwks_url": url, "ca_file": "ca.pem" }));
    setup.start().await.get(GROUP).await.assert_status(200);
}

#[tokio::test]
async fn the_production_example_serves_its_owner_once_the_hosts_and_paths_are_filled_in() {
    let (mut setup, issuer) = (Setup::new(), Mock::http());
    issuer.on("GET /.well-known/openid-configuration", Answer::ok(json!({ "jwks_uri": issuer.url() + "/keys" })));
    issuer.on("GET /keys", Answer::ok(jwks(&[&RSA_KEY])));
    setup.write("gateway.pem", &PKI.cert);
    setup.write("gateway.key", &PKI.key);
    let (provider, example) =
        (Mock::with_tls(PKI.acceptor_of_clients(&PKI)), include_str!("../../config/production.toml"));
    setup.config = Config::parse(&example.replace("https://login.microsoftonline.com", &issuer.url()));
    setup.config.set("server.listen", "127.0.0.1:0").set("admin.listen", "127.0.0.1:0").set("log.format", "mixed");
    setup.config.set("store.url", "sqlite:armgate.db").set("providers.0.ca_file", "ca.pem");
    setup.config.set("providers.0.endpoints", json!([{ "location": "West US", "url": provider.url() }]));
    let variables = [("ARMGATE_TENANT", TENANT), ("ARMGATE_OWNER", OWNER), ("ARMGATE_ADMIN_TOKEN", "0123456789abcdef")];
    setup.environment = variables.map(|(name, value)| (name, value.to_owned())).into();

    let server = setup.serve().await;
    let token = Token::owner().claim("iss", format!("https://sts.windows.net/{TENANT}/"));
    let owner = server.with_token(token.claim("aud", "https://management.example.com"));
    let listed = owner.get("/subscriptions").await.assert_status(200).json();
    let group = format!("{}/resourceGroups/rg", listed["value"][0]["id"].as_str().unwrap());
    owner.put(&group, located("westus")).await.assert_status(201);
    let create = owner.put(format!("{group}{WIDGETS}/widgets/w"), located("westus"));
    create.header("x-forwarded-host", "elsewhere.test").await.assert_status(201);
    assert_eq!(provider.last().header("x-ms-client-object-id"), OWNER);
    assert!(!provider.last().has("x-forwarded-host"));
    server.admin.get("/readyz").await.assert_status(200);
}

#[tokio::test]
async fn a_client_secret_goes_in_the_header_once_the_form_is_refused() {
    let issuer = Mock::http();
    issuer.script(|seen| {
        Some(match seen.all("authorization")[..] {
            ["Basic aWQ6YSUzQWI="] if !seen.text().contains("secret") => {
                Answer::ok(json!({ "access_token": "t", "expires_in": 1 }))
            }
            _ => Answer::status(401),
        })
    });
    let credentials = json!({ "token_url": issuer.url() + "/token", "client_id": "id", "client_secret": "a:b" });
    let gate = Gate::with(|config| config.set("providers.1.credentials", credentials)).await;
    eventually("the token is renewed", async || {
        gate.post(gadget("g/act")).await.status == 200 && issuer.requests().len() > 2
    })
    .await;
    assert_eq!(gate.gadgets.last().header("authorization"), "Bearer t");
    assert_eq!(issuer.requests().iter().filter(|seen| !seen.has("authorization")).count(), 1);
}
