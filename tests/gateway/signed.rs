//! Access keys. `tests/clients/test_signers.py` checks the same formats against their vendors' signers.

use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::support::*;

const SECRET: &str = "c2l4dGVlbi1ieXRlcy1rZXk=";
const AZURE: &str = "HMAC-SHA256";
const HUAWEI: &str = "SDK-HMAC-SHA256";

/// A request whose parts can be changed before or after it is signed.
#[derive(Clone)]
struct Draft {
    scheme: &'static str,
    key: &'static str,
    secret: &'static str,
    method: &'static str,
    path: String,
    query: String,
    body: String,
    headers: Vec<(&'static str, String)>,
    unsigned: &'static str,
}

type Edit = fn(&mut Draft);

fn with_keys(config: &mut Config) -> &mut Config {
    for scheme in [AZURE, HUAWEI] {
        config.push(
            "auth.access_keys",
            json!({ "id": scheme, "secret": SECRET, "scheme": scheme, "tenant": TENANT, "principal": ALICE }),
        );
    }
    config.assign(ALICE, "Contributor", GROUP)
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Draft {
    fn new(gate: &Gate, scheme: &'static str) -> Self {
        let body = located("eastus").to_string();
        let mut headers = vec![("host", gate.host())];
        headers.extend(
            (scheme == AZURE)
                .then(|| ("x-ms-content-sha256", BASE64_STANDARD.encode(digest(&SHA256, body.as_bytes())))),
        );
        let (path, query) = (widget("w"), format!("api-version={VERSION}&x=a%2Bb"));
        let mut draft =
            Self { scheme, key: scheme, secret: SECRET, method: "PUT", path, query, body, headers, unsigned: "" };
        draft.date(SystemTime::now());
        draft
    }

    fn set(&mut self, name: &'static str, value: &str) {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.to_owned()));
    }

    fn date(&mut self, time: SystemTime) {
        match self.scheme {
            AZURE => self.set("x-ms-date", &httpdate::fmt_http_date(time)),
            _ => self.set("x-sdk-date", &humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "")),
        }
    }

    fn edited(mut self, edit: Edit) -> Self {
        edit(&mut self);
        self
    }

    fn signed(mut self) -> Self {
        let Self { scheme, key, method, path, query, .. } = &self;
        let covered = || self.headers.iter().filter(|(name, _)| *name != self.unsigned);
        let names = covered().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let sign =
            |secret: &[u8], text: String| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), text.as_bytes());
        let authorization = if *scheme == AZURE {
            let values = covered().map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(";");
            let signature =
                sign(&BASE64_STANDARD.decode(self.secret).unwrap(), format!("{method}\n{path}?{query}\n{values}"));
            format!("{scheme} Credential={key}&SignedHeaders={names}&Signature={}", BASE64_STANDARD.encode(signature))
        } else {
            let hash = |text: &str| hex(digest(&SHA256, text.as_bytes()));
            let lines: String = covered().map(|(name, value)| format!("{name}:{value}\n")).collect();
            let canonical = format!("{method}\n{path}/\n{query}\n{lines}\n{names}\n{}", hash(&self.body));
            let date = &self.headers.iter().find(|(name, _)| *name == "x-sdk-date").unwrap().1;
            let signature = sign(self.secret.as_bytes(), format!("{scheme}\n{date}\n{}", hash(&canonical)));
            format!("{scheme} Access={key}, SignedHeaders={names}, Signature={}", hex(signature))
        };
        self.set("authorization", &authorization);
        self
    }

    fn send(&self, client: &Client) -> Call {
        let call = client.call(self.method, format!("{}?{}", self.path, self.query)).body(self.body.clone());
        self.headers.iter().fold(call, |call, (name, value)| call.header(name, value))
    }
}

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

#[tokio::test]
async fn a_signed_request_is_like_any_other_from_its_principal() {
    let gate = Gate::with(with_keys).await;
    for (scheme, client) in
        [(AZURE, gate.client.clone()), (AZURE, gate.h2()), (HUAWEI, gate.client.clone()), (HUAWEI, gate.h2())]
    {
        let reply = Draft::new(&gate, scheme).signed().send(&client).await;
        assert!(reply.status < 300 && reply.has("x-ms-ratelimit-remaining-subscription-writes"), "{reply:?}");
        let seen = gate.east.last();
        assert_eq!([seen.header("x-ms-client-object-id"), seen.header("x-ms-client-tenant-id")], [ALICE, TENANT]);
        assert!(!seen.has("authorization") && seen.json() == located("eastus"));
        let elsewhere = Draft::new(&gate, scheme).edited(|draft| draft.path = group("other"));
        elsewhere.signed().send(&client).await.assert_error(403, "AuthorizationFailed");
    }
}

#[tokio::test]
async fn any_change_after_signing_and_any_wrong_key_get_the_same_refusal() {
    let gate = Gate::with(with_keys).await;
    let alterations: [Edit; 7] = [
        |draft| draft.method = "PATCH",
        |draft| draft.path.push('2'),
        |draft| draft.query.push_str("&force=true"),
        |draft| draft.query = draft.query.replace("%2B", "+"),
        |draft| draft.set("host", "other.example.test"),
        |draft| draft.date(SystemTime::now() + minutes(1)),
        |draft| {
            draft.body = "{}".to_owned();
            draft.set("x-ms-content-sha256", &BASE64_STANDARD.encode(digest(&SHA256, b"{}")));
        },
    ];
    let wrong_keys: [Edit; 3] = [
        |draft| draft.key = "unknown",
        |draft| draft.key = if draft.scheme == AZURE { HUAWEI } else { AZURE },
        |draft| draft.secret = "b3RoZXI=",
    ];
    for scheme in [AZURE, HUAWEI] {
        let draft = Draft::new(&gate, scheme);
        let altered = alterations.map(|edit| draft.clone().signed().edited(edit));
        let mut answers = Vec::new();
        for request in altered.into_iter().chain(wrong_keys.map(|edit| draft.clone().edited(edit).signed())) {
            let reply = request.send(&gate).await.assert_error(401, "InvalidAuthenticationToken");
            answers.push((reply.text(), reply.header("www-authenticate").to_owned()));
        }
        answers.dedup();
        let challenge = format!(r#"{scheme} error="invalid_token" error_description="Invalid Signature", Bearer"#);
        assert!(answers.len() == 1 && answers[0].1 == challenge, "{answers:?}");
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn a_stale_or_under_signed_request_is_told_why() {
    let gate = Gate::with(with_keys).await;
    let keep: Edit = |_| {};
    let cases: [(&[&str], Edit, Edit, &str); 13] = [
        (&[AZURE, HUAWEI], |draft| draft.headers.push(("HOST", "a".into())), keep, "repeats a name"),
        (&[AZURE, HUAWEI], |draft| draft.date(SystemTime::now() - minutes(16)), keep, "has expired"),
        (&[AZURE, HUAWEI], |draft| draft.date(SystemTime::now() + minutes(16)), keep, "has expired"),
        (&[AZURE, HUAWEI], |draft| draft.unsigned = "host", keep, "host is required as a signed header"),
        (
            &[AZURE, HUAWEI],
            |draft| draft.set("if-match", "*"),
            |draft| draft.headers.retain(|(name, _)| *name != "if-match"),
            "'if-match' is not provided",
        ),
        (
            &[AZURE, HUAWEI],
            |draft| draft.set("if-match", "a"),
            |draft| draft.headers.push(("if-match", "*".into())),
            "is repeated",
        ),
        (&[AZURE], |draft| draft.unsigned = "x-ms-date", keep, "x-ms-date is required as a signed header"),
        (&[AZURE], |draft| draft.unsigned = "x-ms-content-sha256", keep, "x-ms-content-sha256 is required as a signed"),
        (&[AZURE], keep, |draft| draft.body = "{}".into(), "Invalid content hash"),
        (&[AZURE], |draft| draft.set("x-ms-date", "Mai, 11 2018 é GMT"), keep, "Invalid access token date"),
        (&[HUAWEI], |draft| draft.set("x-sdk-date", "202é"), keep, "Invalid access token date"),
        (&[HUAWEI], |draft| draft.unsigned = "x-sdk-date", keep, "x-sdk-date is required as a signed header"),
        (&[HUAWEI], |draft| draft.set("x-sdk-content-sha256", "UNSIGNED-PAYLOAD"), keep, "The body is not signed"),
    ];
    for (schemes, before, after, cause) in cases {
        for scheme in schemes {
            let reply =
                Draft::new(&gate, scheme).edited(before).signed().edited(after).send(&gate).await.assert_status(401);
            assert!(
                reply.error_message().contains(cause) && reply.header("www-authenticate").contains(cause),
                "{reply:?}"
            );
        }
    }
    assert_eq!(gate.forwarded(), 0);
}

#[tokio::test]
async fn the_date_header_serves_unless_an_unsigned_x_ms_date_overrides_it() {
    let gate = Gate::with(with_keys).await;
    let draft = Draft::new(&gate, AZURE).edited(|draft| {
        draft.headers.retain(|(name, _)| *name != "x-ms-date");
        draft.set("date", &httpdate::fmt_http_date(SystemTime::now() - minutes(14)));
    });
    draft.clone().signed().send(&gate).await.assert_status(201);
    draft.signed().edited(|draft| draft.date(SystemTime::now())).send(&gate).await.assert_status(401);
}

#[tokio::test]
async fn keys_come_and_go_by_reload_and_need_no_issuer() {
    let mut gate = Gate::start().await;
    let (old, new) = (Draft::new(&gate, HUAWEI), Draft::new(&gate, HUAWEI).edited(|draft| draft.secret = "rotated"));
    let statuses = async |gate: &Gate| {
        gate.setup.save_config();
        gate.admin.post("/admin/reload").await.assert_status(200);
        [old.clone().signed().send(gate).await.status, new.clone().signed().send(gate).await.status]
    };
    assert_eq!(statuses(&gate).await, [401, 401]);
    with_keys(gate.setup.config.remove("auth"));
    assert_eq!(statuses(&gate).await, [201, 401]);
    gate.setup.config.set("auth.access_keys.1.secret", "rotated");
    assert_eq!(statuses(&gate).await, [401, 200]);
    gate.admin.get("/readyz").await.assert_status(200);
    let challenges = gate.get(GROUP).anonymous().await.assert_status(401);
    assert!(challenges.headers.get_all("www-authenticate").iter().any(|challenge| challenge == AZURE));
}
