//! Files and bodies as people save and type them: each means what the clean one means, or the error
//! names the cause.

use aws_lc_rs::encoding::{AsDer, EcPrivateKeyRfc5915Der};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair};
use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{CertificateParams, KeyPair};

use crate::support::*;

type Saver = fn(&str) -> Vec<u8>;

const NOTEPAD: Saver = |text| from_windows(text).into_bytes();
const POWERSHELL: Saver = |text| from_windows(text).encode_utf16().flat_map(u16::to_le_bytes).collect();
const BIG_ENDIAN: Saver = |text| from_windows(text).encode_utf16().flat_map(u16::to_be_bytes).collect();
const UNMARKED_UTF16: Saver = |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();

#[tokio::test]
async fn every_file_may_have_a_byte_order_mark_utf16_and_crlf() {
    for save in [NOTEPAD, POWERSHELL, BIG_ENDIAN, UNMARKED_UTF16] {
        let (mut setup, provider) = (Setup::new(), Mock::https(&PKI));
        setup
            .config
            .set("subscriptions.0.name", "Café 開発\nline 2")
            .set("providers.1.endpoints.0.url", provider.url());
        setup.config.set("providers.1.ca_file", "ca.pem").set("providers.1.credentials.token_file", "token");
        setup.write("token", "for-gadgets\n");
        let mut serve = setup.command("serve");
        for name in ["armgate.toml", "server.pem", "server.key", "ca.pem", "jwks.json", "token"] {
            setup.write(name, save(&std::fs::read_to_string(setup.folder().join(name)).unwrap()));
        }
        let server = Server::attach(Process::spawn(&mut serve)).await;
        assert_eq!(server.get(SUBSCRIPTION).await.json()["displayName"], "Café 開発\nline 2");
        server.create(GROUP, "westus").await;
        server.put(gadget("g"), json!({})).await.assert_status(201);
        assert_eq!(provider.last().header("authorization"), "Bearer for-gadgets");
    }
}

#[tokio::test]
async fn words_and_guids_are_read_in_any_case() {
    const CLIENT: &str = "c11e0000-aaaa-0000-0000-000000000000";
    let gate = Gate::with(|config| {
        config.set("server.listen", "LOCALHOST:0").set("limits.profile", "AZURE");
        config.set("auth.issuers.0.issuer", ISSUER.replace("tenantid", "TenantID"));
        config.push("auth.audiences", format!(" {} ", CLIENT.to_uppercase()));
        config.set("subscriptions.0.id", name_of(SUBSCRIPTION).to_uppercase()).set("subscriptions.1.state", "wARNED");
        config.set("providers.0.types.0.kind", "Tracked");
        config.assign(&format!("{{{}}}", ALICE.to_uppercase()), "READER", &GROUP.to_uppercase())
    })
    .await;
    gate.create(widget("w"), "eastus").await;
    assert!(gate.east.holds(&widget("w")));
    gate.get(widget("w")).token(Token::of(ALICE).claim("aud", CLIENT)).await.assert_status(200);
    gate.get(widget("w")).token(Token::of(ALICE).claim("aud", BOB)).await.assert_status(401);
    gate.delete(widget("w")).token(Token::of(ALICE)).await.assert_status(403);
    assert_eq!(gate.get(SECOND_SUBSCRIPTION).await.json()["state"], "Warned");
    gate.create(group(&"g".repeat(90)), "westus").await;
}

#[tokio::test]
async fn a_size_is_binary_however_it_is_spelt() {
    for (written, bytes) in [("1MB", 1 << 20), ("1 MiB", 1 << 20), (" 2 kb", 2048), ("3000", 3000)] {
        let gate = Gate::with(|config| config.set("limits.max_request", written)).await;
        let put = |size: usize| gate.call("PUT", gadget("g")).body(format!("{{}}{}", " ".repeat(size - 2)));
        put(bytes).await.assert_status(201);
        let over = gate.raw_head("PUT", &format!("{}?api-version={VERSION}", gadget("g")));
        let refusal = gate.raw(format!("{over}content-length: {}\r\n\r\n", bytes + 1)).await;
        assert!(refusal.contains(&format!("limit of {bytes} bytes")), "{written}: {refusal}");
    }
}

#[tokio::test]
async fn a_final_slash_on_a_url_changes_nothing() {
    let (mut setup, issuer) = (Setup::new(), Mock::http());
    issuer.script(|seen| {
        let keys = format!("http://{}/keys", seen.header("host"));
        let document = json!({ "jwks_uri": keys, "keys": jwks(&[&RSA_KEY, &EC_KEY])["keys"] });
        Some(if seen.path.ends_with('/') { Answer::status(404) } else { Answer::ok(document) })
    });
    let discovery_url = issuer.url() + "/.well-known/openid-configuration/";
    setup.config.set("auth.issuers.0", json!({ "issuer": ISSUER, "discovery_url": discovery_url }));
    setup.config.set("server.public_url", "https://arm.example.test/");
    setup.config.set("providers.1.endpoints.0.url", setup.mocks.gadgets.url() + "/");
    let gate = setup.start().await;
    gate.put(gadget("g"), json!({})).await.assert_status(201);
    let target = format!("{}?api-version={VERSION}", gadget("g"));
    assert_eq!(gate.gadgets.last().header("referer"), format!("https://arm.example.test{target}"));
    assert_eq!(gate.gadgets.last().path, gadget("g"));
}

#[tokio::test]
async fn an_issuer_must_match_exactly_and_a_near_miss_is_named() {
    let gate = Gate::start().await;
    let issuer = ISSUER.replace("{tenantid}", TENANT);
    for (claimed, is_near) in [(issuer.trim_end_matches('/'), true), (&issuer.to_uppercase(), true), ("other", false)] {
        let reply = gate.get(GROUP).token(Token::owner().claim("iss", claimed)).await.assert_status(401);
        assert_eq!(reply.error_message().contains("letter case or a final slash"), is_near, "{reply:?}");
    }
}

#[tokio::test]
async fn a_secret_loses_the_line_end_of_its_variable() {
    let mut setup = Setup::new();
    setup.environment.push(("ADMIN_TOKEN", "0123456789abcdef\r\n".to_owned()));
    setup.config.set("admin.token", "${ADMIN_TOKEN}");
    setup.serve().await.admin.get("/metrics").token("0123456789abcdef").await.assert_status(200);
}

#[tokio::test]
async fn a_key_may_be_pkcs8_pkcs1_or_sec1() {
    let [rsa, elliptic] =
        [&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256].map(|kind| KeyPair::generate_for(kind).unwrap());
    let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_ASN1_SIGNING, elliptic.serialized_der()).unwrap();
    let sec1: EcPrivateKeyRfc5915Der = pair.private_key().as_der().unwrap();
    // PKCS#8 is PKCS#1 behind a header, and `openssl ecparam -genkey` writes the curve first.
    let pkcs1 = pem("RSA PRIVATE KEY", &rsa.serialized_der()[26..]);
    let sec1 =
        pem("EC PARAMETERS", b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07") + &pem("EC PRIVATE KEY", sec1.as_ref());
    for (key, text) in [(&rsa, rsa.serialize_pem()), (&rsa, pkcs1), (&elliptic, sec1)] {
        let names = ["localhost".to_owned(), "127.0.0.1".to_owned()];
        let cert = CertificateParams::new(names).unwrap().self_signed(key).unwrap().pem();
        let setup = Setup::new();
        setup.write("server.pem", &cert);
        setup.write("server.key", text);
        let mut process = Process::spawn(&mut setup.command("serve"));
        let client = Client::https(process.listening().await.0, &cert);
        client.get(SUBSCRIPTION).token(Token::owner()).await.assert_status(200);
    }
}

#[tokio::test]
async fn no_certificate_is_lost_from_a_bundle_that_was_pasted_together() {
    let other = Pki::generate("Other CA").ca;
    let bundles = [
        [NOTEPAD(&other), NOTEPAD(&PKI.ca)].concat(),
        [other.trim_end(), &PKI.ca].concat().into_bytes(),
        format!("{other}  {}", PKI.ca.replace('\n', "\n  ")).into_bytes(),
        [b"friendlyName: Soci\xe9t\xe9\n", PKI.ca.as_bytes()].concat(),
    ];
    for bundle in bundles {
        let (mut setup, provider) = (Setup::new(), Mock::https(&PKI));
        setup.write("bundle.pem", bundle);
        setup.config.set("providers.1.ca_file", "bundle.pem").set("providers.1.endpoints.0.url", provider.url());
        setup.start().await.put(gadget("g"), json!({})).await.assert_status(201);
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_used_is_refused_with_the_cause() {
    let traditional = pem("RSA PRIVATE KEY", b"sealed").replacen('\n', "\nProc-Type: 4,ENCRYPTED\n\n", 1);
    let (encrypted, stranger) = (pem("ENCRYPTED PRIVATE KEY", b"sealed"), KeyPair::generate().unwrap());
    let cases = [
        ("server.key", encrypted.into_bytes(), "is encrypted"),
        ("server.key", traditional.into_bytes(), "is encrypted"),
        ("server.key", stranger.serialize_der(), "binary (DER or PKCS#12)"),
        ("server.key", stranger.serialize_pem().into_bytes(), "does not match"),
        ("armgate.toml", b"[log]\n# caf\xe9\n".to_vec(), "line 2 is not valid UTF-8"),
        ("armgate.toml", b"\xff\xfe\0\0#\0\0\0".to_vec(), "UTF-32"),
        ("armgate.toml", "[log]\naccess\u{a0}= true\n".into(), "no-break space"),
        ("armgate.toml", "[log]\nformat = “json”\n".into(), "curly quote"),
        ("armgate.toml", "# Nothing yet\n".into(), "no settings"),
        ("armgate.toml", "[admin]\ntoken = 1234567890123456\n".into(), ":2: the secret is not a string\n"),
    ];
    for (file, content, cause) in cases {
        let setup = Setup::new();
        let mut check = setup.command("check");
        setup.write(file, content);
        let outcome = run(&mut check).await;
        assert!(outcome.code == Some(1) && outcome.stderr.contains(cause), "{cause}: {outcome:?}");
    }
}

#[tokio::test]
async fn a_body_may_have_a_byte_order_mark_and_names_in_any_case_but_must_be_utf8() {
    let gate = Gate::start().await;
    let text = "{\n\"Location\": \"East US\",\n\"TAGS\": {\"team\": \"café\"}\n}\n";
    let created = gate.call("PUT", group("other")).body(NOTEPAD(text)).await.assert_status(201).json();
    assert_eq!((&created["location"], &created["tags"]), (&json!("eastus"), &json!({ "team": "café" })));
    gate.east.once("PUT", Answer::status(201).json(located("eastus")));
    gate.call("PUT", widget("w")).body(NOTEPAD(text)).await.assert_status(201);
    assert_eq!(gate.east.last().body, NOTEPAD(text));

    let latin1 = text.chars().map(|letter| letter as u8).collect();
    for body in [POWERSHELL(text), UNMARKED_UTF16("{}"), latin1] {
        let reply = gate.call("PUT", widget("w")).body(body).await.assert_error(400, "InvalidRequestContent");
        assert!(reply.error_message().contains("not encoded as UTF-8"), "{reply:?}");
    }
}

fn from_windows(text: &str) -> String {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
}

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}
