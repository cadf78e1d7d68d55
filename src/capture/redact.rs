//! Turning headers, URLs and bodies into text that holds no credential.

use http::HeaderMap;
use serde_json::Value;

use crate::arm::envelope::without_bom;

const HIDDEN: &str = "(hidden)";
const MAX_HEADERS: usize = 100;
const MAX_VALUE: usize = 2048;
const MAX_BODY_SHOWN: usize = 32 * 1024;
const MAX_BODY_READ: usize = 1 << 20;

#[rustfmt::skip]
const SECRET_WORDS: [&str; 12] = [
    "auth", "cookie", "token", "jwt", "session", "secret", "passw", "pwd", "key", "signature", "credential", "connectionstring",
];

/// The gateway's own words about a caller, which only sound secret.
const HARMLESS: [&str; 2] = ["x-ms-client-authorization-source", "x-ms-client-authentication-methods"];

/// Outside `dev`, only the values of these parameters are shown.
const KNOWN_PARAMETERS: [&str; 4] = ["api-version", "$top", "$expand", "$filter"];

#[derive(Clone, Copy)]
pub struct Redactor {
    /// Whether what callers and providers say is shown, where it does not look secret.
    pub shows_content: bool,
}

impl Redactor {
    pub fn headers(self, headers: &HeaderMap) -> Vec<[String; 2]> {
        let show = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
            let (name, text) = (name.as_str(), String::from_utf8_lossy(value.as_bytes()));
            let is_hidden = is_secret(name) && !HARMLESS.contains(&name) && name != "www-authenticate";
            [format!("{name:.MAX_VALUE$}"), if is_hidden { HIDDEN.to_owned() } else { self.url(&text) }]
        };
        headers.iter().take(MAX_HEADERS).map(show).collect()
    }

    /// Also for text that only may be a URL.
    pub fn url(self, url: &str) -> String {
        let is_shown = |name: &str| {
            let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
            KNOWN_PARAMETERS.contains(&name.as_str())
                || (self.shows_content && !is_secret(&name) && !matches!(name.as_str(), "code" | "sig"))
        };
        let (before_query, query) = url.split_at(url.find('?').unwrap_or(url.len()));
        let mut shown = without_user(before_query);
        // A later '?' starts the query of another URL in the same text.
        for piece in query.split_inclusive(['?', '&']) {
            match piece.split_once('=') {
                Some((name, value)) if !is_shown(name) => {
                    shown.extend([name, "=", HIDDEN, &value[value.trim_end_matches(['?', '&']).len()..]])
                }
                _ => shown.push_str(&without_user(piece)),
            }
        }
        cut(without_tokens(&shown), MAX_VALUE)
    }

    /// Only JSON is shown, since only there can secrets be told from the rest.
    pub fn body(self, body: &[u8]) -> Option<String> {
        if !self.shows_content || body.is_empty() {
            return None;
        }
        let json = (body.len() <= MAX_BODY_READ).then(|| serde_json::from_slice(without_bom(body)).ok()).flatten();
        let Some(mut json) = json else { return Some(format!("({} bytes, not JSON or over 1 MiB)", body.len())) };
        self.hide_secrets(&mut json, false);
        Some(cut(format!("{json:#}"), MAX_BODY_SHOWN))
    }

    fn hide_secrets(self, json: &mut Value, is_beneath_secret: bool) {
        match json {
            Value::String(text) => *text = if is_beneath_secret { HIDDEN.to_owned() } else { self.url(text) },
            Value::Array(items) => items.iter_mut().for_each(|item| self.hide_secrets(item, is_beneath_secret)),
            Value::Object(members) => {
                members
                    .iter_mut()
                    .for_each(|(name, member)| self.hide_secrets(member, is_beneath_secret || is_secret(name)));
            }
            _ => {}
        }
    }
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['-', '_'], "");
    SECRET_WORDS.iter().any(|word| name.contains(word))
}

fn without_user(text: &str) -> String {
    let parts = text.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?)));
    match parts {
        Some((scheme, (user, rest))) if !user.contains('/') => format!("{scheme}://{HIDDEN}@{rest}"),
        _ => text.to_owned(),
    }
}

/// A JWT starts with `{"` in base64, wherever a caller has put it.
fn without_tokens(text: &str) -> String {
    let is_in_token = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let (mut shown, mut rest) = (String::new(), text);
    while let Some(start) = rest.find("eyJ") {
        let (before, from_token) = rest.split_at(start);
        let (token, after) = from_token.split_at(from_token.find(|c| !is_in_token(c)).unwrap_or(from_token.len()));
        shown.extend([before, if token.contains('.') { HIDDEN } else { token }]);
        rest = after;
    }
    shown + rest
}

fn cut(mut text: String, max: usize) -> String {
    if text.len() > max {
        text.truncate(text.floor_char_boundary(max));
        text.push('…');
    }
    text
}
