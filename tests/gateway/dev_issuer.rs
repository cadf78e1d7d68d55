//! The token issuer and the Graph route of `armgate dev`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

const CLIENT: &str = "c1111111-0000-0000-0000-000000000000";
const SECRET: &str = "s3cret +%/&:é";
const FOREIGN_CLIENT: &str = "c2222222-0000-0000-0000-000000000000";
const SCOPE: &str = "https://management.azure.com/.default";
const ALIAS: &str = "alias.test:1";
const PRINCIPALS: &str = "/graph/v1.0/servicePrincipals";
const GET_BY_IDS: &str = "/graph/v1.0/directoryObjects/getByIds";

async fn start() -> Dev {
    let foreigner = json!({
        "name": "foreigner", "tenant": FOREIGN_TENANT, "object_id": BOB, "client_id": FOREIGN_CLIENT, "secret": SECRET,
    });
    Dev::with(|config| {
        config.set("server.public_url", "https://arm.test").set("server.alias_hosts", json!([ALIAS]));
        config.set("dev.principals.0.client_id", CLIENT).set("dev.principals.0.secret", SECRET);
        config.push("dev.principals", foreigner)
    })
    .await
}

/// The owner's request, with some fields replaced. An empty value counts as absent.
fn ask(client: &Client, tenant: &str, changes: &[(&str, &str)]) -> Call {
    let usual =
        [("grant_type", "client_credentials"), ("client_id", CLIENT), ("client_secret", SECRET), ("scope", SCOPE)];
    let kept = usual.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(kept.chain(changes)).finish();
    client.post(format!("/{tenant}/oauth2/v2.0/token")).anonymous().body(form)
}

fn token_in(reply: Reply) -> String {
    reply.assert_status(200).json()["access_token"].as_str().unwrap().to_owned()
}

#[track_caller]
fn assert_refused(reply: Reply, status: u16, error: &str, cause: &str) {
    let body = reply.assert_status(status).json();
    assert!(body["error"] == error && body["error_description"].as_str().unwrap().contains(cause), "{body}");
}

fn discovery(tenant: &str) -> String {
    format!("/{tenant}/v2.0/.well-known/openid-configuration")
}

#[tokio::test]
async fn discovery_takes_a_guid_or_a_domain_and_uses_only_configured_origins() {
    let dev = start().await;
    for (host, origin) in [("arm.test", "arm.test"), (ALIAS, ALIAS), ("unknown.test", "arm.test")] {
        for tenant in [TENANT, "contoso.example"] {
            let found = dev.get(discovery(tenant)).header("host", host).anonymous().await.assert_status(200).json();
            assert_eq!(found["issuer"], format!("https://{origin}/{TENANT}/v2.0"));
            assert_eq!(found["token_endpoint"], format!("https://{origin}/{TENANT}/oauth2/v2.0/token"));
        }
    }
    assert_refused(dev.get(discovery(ALICE)).anonymous().await, 400, "invalid_tenant", ALICE);
    assert_refused(dev.get(discovery("common")).anonymous().await, 400, "invalid_tenant", "neither a GUID");
}

#[tokio::test]
async fn the_published_key_verifies_an_issued_token() {
    let dev = start().await;
    let found = dev.get(discovery(TENANT)).anonymous().await.json();
    let keys = dev.get(found["jwks_uri"].as_str().unwrap().strip_prefix("https://arm.test").unwrap()).anonymous().await;
    let key = jsonwebtoken::DecodingKey::from_jwk(&serde_json::from_value(keys.json()["keys"][0].take()).unwrap());
    let mut validation = jsonwebtoken::Validation::new(jsonwebtoken::Algorithm::RS256);
    validation.set_audience(&["https://management.azure.com/"]);

    let reply = ask(&dev, "contoso.example", &[("client_info", "1")]).await;
    assert_eq!((reply.header("cache-control"), &reply.json()["expires_in"]), ("no-store", &json!(86400)));
    let claims = jsonwebtoken::decode::<Value>(token_in(reply), &key.unwrap(), &validation).unwrap().claims;
    assert_eq!([&claims["iss"], &claims["oid"], &claims["appid"]], [&found["issuer"], &json!(OWNER), &json!(CLIENT)]);
}

#[tokio::test]
async fn a_token_from_an_alias_works_everywhere_and_outlives_a_restart() {
    let mut dev = start().await;
    let scope = format!("https://{ALIAS}/.default");
    let token = token_in(ask(&dev, TENANT, &[("scope", &scope)]).header("host", ALIAS).await);
    dev.restart(&[]).await;
    for host in ["arm.test", ALIAS] {
        dev.get(DEV_GROUP).header("host", host).token(&token).await.assert_status(200);
    }
}

#[tokio::test]
async fn a_scope_must_name_an_allowed_audience() {
    let dev = start().await;
    for scope in ["https://arm.test/.default", "https://arm.test//.default", SCOPE] {
        dev.get(DEV_GROUP).token(token_in(ask(&dev, TENANT, &[("scope", scope)]).await)).await.assert_status(200);
    }
    for (scope, cause) in [
        ("https://vault.test/.default", "is not one of: https://arm.test/"),
        ("https://arm.test/", "/.default"),
        (&format!("{SCOPE} {SCOPE}"), "not one audience"),
    ] {
        assert_refused(ask(&dev, TENANT, &[("scope", scope)]).await, 400, "invalid_scope", cause);
    }
}

#[tokio::test]
async fn a_refusal_names_its_cause_and_no_secret_is_shown_or_logged() {
    let dev = start().await;
    for (change, status, error, cause) in [
        (("client_secret", "s3cret"), 401, "invalid_client", "secret is wrong"),
        (("client_secret", ""), 401, "invalid_client", "no client_secret"),
        (("client_id", ALICE), 401, "invalid_client", ALICE),
        (("client_id", SECRET), 401, "invalid_client", "not a GUID"),
        (("client_id", ""), 400, "invalid_request", "'client_id'"),
        (("scope", ""), 400, "invalid_request", "'scope'"),
        (("grant_type", "password"), 400, "unsupported_grant_type", "client_credentials"),
    ] {
        let reply = ask(&dev, TENANT, &[change]).await;
        assert_eq!(dev.logged(&reply).await["status"], status);
        assert!(!reply.text().contains("s3cret"), "{reply:?}");
        assert_refused(reply, status, error, cause);
    }
    let twice = [("client_secret", "guess"), ("client_secret", SECRET)];
    assert_refused(ask(&dev, TENANT, &twice).await, 400, "invalid_request", "more than once");
    let endpoint = format!("/{TENANT}/oauth2/v2.0/token");
    assert_refused(dev.get(&endpoint).await, 400, "invalid_request", "POST");
    assert_refused(dev.post(&endpoint).json(json!({ "a": 1 })).await, 400, "invalid_request", "form");
    assert!(!(dev.process.stdout() + &dev.process.stderr()).contains("s3cret"));
}

#[tokio::test]
async fn the_secret_may_come_as_http_basic_encoded_or_not() {
    let dev = start().await;
    let with_basic = |secret: &str, changes: &[(&str, &str)]| {
        let credentials = STANDARD.encode(format!("{CLIENT}:{secret}"));
        ask(&dev, TENANT, changes).header("authorization", format!("Basic {credentials}"))
    };
    let only_basic = [("client_id", ""), ("client_secret", "")];
    for secret in [SECRET, &String::from_iter(form_urlencoded::byte_serialize(SECRET.as_bytes()))] {
        dev.get(DEV_GROUP).token(token_in(with_basic(secret, &only_basic).await)).await.assert_status(200);
    }
    assert_refused(with_basic("", &only_basic).await, 401, "invalid_client", "secret is wrong");
    assert_refused(with_basic(SECRET, &[]).await, 400, "invalid_request", "not both");
    let another = [("client_id", ALICE), ("client_secret", "")];
    assert_refused(with_basic(SECRET, &another).await, 400, "invalid_request", "different clients");
}

#[tokio::test]
async fn a_principal_gets_tokens_only_for_its_own_tenant() {
    let (dev, foreigner) = (start().await, [("client_id", FOREIGN_CLIENT)]);
    assert_refused(ask(&dev, FOREIGN_TENANT, &[]).await, 401, "invalid_client", FOREIGN_TENANT);
    assert_refused(ask(&dev, TENANT, &foreigner).await, 401, "invalid_client", TENANT);
    let token = token_in(ask(&dev, FOREIGN_TENANT, &foreigner).await);
    dev.get(DEV_GROUP).token(token).await.assert_error(401, "InvalidAuthenticationTokenTenant");
}

#[tokio::test]
async fn a_body_sent_without_a_token_must_be_small_and_prompt() {
    let dev = Dev::with(|config| config.set("limits.body_timeout", "2s")).await;
    let padding = "x".repeat(65 * 1024);
    ask(&dev, TENANT, &[("padding", &padding)]).chunked().await.assert_error(413, "RequestContentTooLarge");
    let head = dev.raw_head("POST", &format!("/{TENANT}/oauth2/v2.0/token"));
    assert!(dev.raw(head + "Content-Length: 9\r\n\r\nhalf").await.starts_with("HTTP/1.1 408"));
}

#[tokio::test]
async fn graph_names_the_principals_of_the_callers_tenant_for_a_dev_token_only() {
    let dev = start().await;
    let token = token_in(ask(&dev, TENANT, &[("scope", "https://arm.test/graph//.default")]).await);
    let look_up = || dev.post(GET_BY_IDS).json(json!({ "ids": [OWNER, ALICE, BOB, "junk"] }));
    let found = look_up().token(&token).await.assert_status(200).json();
    let [owner] = &found["value"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!([&owner["id"], &owner["displayName"], &owner["appId"]], [OWNER, "owner", CLIENT]);

    look_up().anonymous().await.assert_error(401, "AuthenticationFailed");
    look_up().token(Token::owner()).await.assert_error(401, "InvalidAuthenticationToken");
    dev.post(GET_BY_IDS).json(json!({})).await.assert_error(400, "InvalidRequestContent");
    dev.get(DEV_GROUP).token(token).await.assert_error(401, "InvalidAuthenticationTokenAudience");
}

#[tokio::test]
async fn graph_finds_a_service_principal_by_its_name_or_client_id() {
    let dev = start().await;
    let named = |name| dev.get(format!("{PRINCIPALS}?$filter=servicePrincipalNames/any(c:c%20eq%20'{name}')"));
    for (name, found) in [("Owner", json!(OWNER)), (CLIENT, json!(OWNER)), (FOREIGN_CLIENT, Value::Null)] {
        assert_eq!(named(name).await.assert_status(200).json()["value"][0]["id"], found, "{name}");
    }
    named("owner").anonymous().await.assert_error(401, "AuthenticationFailed");
    dev.get(format!("{PRINCIPALS}?$filter=other")).await.assert_error(400, "InvalidFilterInQueryString");
    dev.get("/graph/v1.0/users").await.assert_error(404, "NotFound");
}

#[tokio::test]
async fn env_prints_the_credentials_of_the_named_principal() {
    let dev = Dev::start().await;
    let exports = dev.run(&["env", "--principal", "reader"]).await.stdout;
    let value = |name: &str| exports.split_once(&format!("{name}='")).unwrap().1.split('\'').next().unwrap();
    let reader = [("client_id", value("AZURE_CLIENT_ID")), ("client_secret", value("AZURE_CLIENT_SECRET"))];
    let client = dev.with_token(token_in(ask(&dev, value("AZURE_TENANT_ID"), &reader).await));
    client.get(DEV_GROUP).await.assert_status(200);
    client.put(DEV_GROUP, located("westus")).await.assert_status(403);

    let unknown = dev.run(&["env", "--principal", "mallory"]).await;
    assert!(unknown.code == Some(1) && unknown.stdout.is_empty() && unknown.stderr.contains("reader"), "{unknown:?}");
}

#[tokio::test]
async fn serve_has_none_of_these_routes() {
    let gate = Gate::start().await;
    let keys = format!("/{TENANT}/discovery/v2.0/keys");
    let calls = || {
        [
            gate.get(discovery(TENANT)),
            gate.get(&keys),
            ask(&gate, TENANT, &[]),
            gate.post(GET_BY_IDS),
            gate.get(PRINCIPALS),
        ]
    };
    for call in calls() {
        call.anonymous().await.assert_error(401, "AuthenticationFailed");
    }
    for call in calls() {
        let reply = call.token(Token::owner()).await;
        assert!(matches!(reply.status, 400 | 404) && !reply.error_code().is_empty(), "{reply:?}");
    }
}
