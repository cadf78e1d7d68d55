//! How the gateway proves itself to providers.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::support::*;

const SECRET: &str = "s3cret & more";

async fn with_issuer(issuer: &Mock) -> Gate {
    let credentials = json!({ "token_url": format!("{}/token", issuer.url()), "client_id": "gate", "client_secret": SECRET, "scope": "api://rp/.default" });
    Gate::with(|config| {
        config.set("providers.1.credentials", credentials).set("providers.1.notify_subscriptions", false)
    })
    .await
}

fn token(text: &str, seconds: Value) -> Answer {
    Answer::ok(json!({ "access_token": text, "expires_in": seconds }))
}

async fn shown_token(gate: &Gate) -> String {
    gate.get(gadget("g")).await.assert_status(404);
    gate.gadgets.last().header("authorization").to_owned()
}

#[tokio::test]
async fn a_client_certificate_is_shown_to_its_provider_alone_and_published_with_its_successor() {
    let (mut setup, [identity, successor]) = (Setup::new(), ["Gateway", "Successor"].map(Pki::generate));
    let strict = Mock::with_tls(PKI.acceptor_of_clients(&identity));
    for (name, content) in
        [("client.pem", &identity.cert), ("client.key", &identity.key), ("next.pem", &successor.cert)]
    {
        setup.write(name, content);
    }
    for provider in ["providers.0", "providers.1"] {
        setup.config.set(&format!("{provider}.endpoints"), json!([{ "location": "global", "url": strict.url() }]));
        setup.config.set(&format!("{provider}.ca_file"), "ca.pem");
    }
    setup
        .config
        .set("providers.1.credentials", json!({ "cert": "client.pem", "key": "client.key", "next_cert": "next.pem" }));
    let gate = setup.start().await;
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    gate.get(format!("{GROUP}{WIDGETS}/settings/s")).await.assert_error(502, "BadGateway");

    let metadata =
        gate.get("/metadata/authentication?api-version=2015-01-01").anonymous().await.assert_status(200).json();
    let published = metadata["clientCertificates"].as_array().unwrap();
    assert_eq!(published.len(), 2);
    for pki in [identity, successor] {
        let text: String = pki.cert.lines().filter(|line| !line.starts_with('-')).collect();
        let entry = published.iter().find(|entry| entry["certificate"] == text).unwrap();
        let sha1 = aws_lc_rs::digest::digest(
            &aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY,
            &BASE64_STANDARD.decode(text).unwrap(),
        );
        assert_eq!(entry["thumbprint"], sha1.as_ref().iter().map(|byte| format!("{byte:02X}")).collect::<String>());
        assert_eq!([&entry["notBefore"], &entry["notAfter"]], ["1975-01-01T00:00:00.000Z", "4096-01-01T00:00:00.000Z"]);
    }
}

#[tokio::test]
async fn a_token_file_is_read_again_and_its_last_token_outlasts_its_absence() {
    let mut setup = Setup::new();
    setup.write("token", "\u{feff}first-token\r\n");
    setup.config.set("providers.1.credentials.token_file", "token");
    let gate = setup.start().await;
    assert_eq!(shown_token(&gate).await, "Bearer first-token");
    assert_eq!(gate.gadgets.received("NOTICE").await.header("authorization"), "Bearer first-token");
    gate.setup.write("token", "second-token");
    eventually("the new token is shown", async || shown_token(&gate).await == "Bearer second-token").await;
    gate.setup.write("token", "");
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    assert_eq!(shown_token(&gate).await, "Bearer second-token");
    gate.create(widget("w"), "westus").await;
    assert!(!gate.west.last().has("authorization"));
}

#[tokio::test]
async fn one_token_from_client_credentials_serves_many_calls() {
    let issuer = Mock::http();
    issuer.on("POST", token("issued-token", json!("3600")));
    let gate = with_issuer(&issuer).await;
    let shown = futures_util::future::join_all((0..8).map(|_| shown_token(&gate))).await;
    assert_eq!(shown, ["Bearer issued-token"; 8]);
    let [request] = &issuer.requests()[..] else { panic!("not one request for a token") };
    let form: Vec<_> = form_urlencoded::parse(&request.body).map(|(key, value)| format!("{key}={value}")).collect();
    assert_eq!(
        form,
        [
            "grant_type=client_credentials",
            "client_id=gate",
            &format!("client_secret={SECRET}"),
            "scope=api://rp/.default"
        ]
    );
}

#[tokio::test]
async fn without_a_token_nothing_is_sent_and_a_short_lived_one_is_renewed() {
    let issuer = Mock::http();
    issuer.on("POST", Answer::status(401).body(SECRET));
    let gate = with_issuer(&issuer).await;
    gate.put(gadget("g"), json!({})).await.assert_error(502, "BadGateway");
    assert_eq!(gate.forwarded(), 0);

    issuer.on("POST", token("second-token", json!(3600)));
    issuer.once("POST", token("first-token", json!(1)));
    eventually("there is a token", async || gate.get(gadget("g")).await.status == 404).await;
    eventually("it is renewed", async || shown_token(&gate).await == "Bearer second-token").await;
    let output = gate.process.stdout() + &gate.process.stderr();
    assert!(output.contains("answered 401") && !output.contains("s3cret") && !output.contains("-token"), "{output}");
}

#[tokio::test]
async fn credentials_that_are_incomplete_or_would_leak_are_refused() {
    for (url, credentials, cause) in [
        ("https://localhost", json!({ "cert": "server.pem" }), "only one of cert and key"),
        ("http://localhost", json!({ "cert": "server.pem", "key": "server.key" }), "http endpoint"),
        ("http://provider.example.test", json!({ "token_file": "token" }), "plain HTTP"),
        ("https://localhost", json!({ "token_file": "server.pem" }), "holds no token"),
        ("https://localhost", json!({ "token_url": "https://localhost", "client_id": "x" }), "one source of tokens"),
    ] {
        let mut setup = Setup::new();
        setup.write("token", "text");
        setup.config.set("providers.1.endpoints.0.url", url).set("providers.1.credentials", credentials);
        let finished = run(&mut setup.command("check")).await;
        assert!(finished.code == Some(1) && finished.stderr.contains(cause), "{}", finished.stderr);
    }
}
