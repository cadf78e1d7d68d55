//! One call to a provider and its reply, and how the two are shown to a person.

use bytes::Bytes;
use http::header::{ETAG, HeaderName};
use http::{HeaderMap, Method, StatusCode};
use serde::Serialize;
use serde_json::Value;

use crate::arm::operation::Progress;

const MAX_SHOWN_CHARACTERS: usize = 2000;
const MAX_SHOWN_HEADERS: usize = 40;
const HIDDEN: &str = "(secret)";

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    /// Path and query.
    pub target: String,
    pub condition: Option<(HeaderName, String)>,
    pub body: Option<Value>,
    /// For a feature that a provider may lack, in which case its web framework may be the one to answer.
    pub is_optional: bool,
    pub is_creation: bool,
}

/// A request as it left, less the credential, which `upstream` adds.
#[derive(Clone)]
pub struct Sent {
    pub request: Request,
    pub url: String,
    pub headers: HeaderMap,
}

#[derive(Clone)]
pub struct Exchange {
    pub sent: Sent,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// Null unless the body is JSON.
    pub json: Value,
}

/// Lines of printable text.
#[derive(Serialize)]
pub struct Evidence {
    pub problem: String,
    pub request: String,
    pub response: String,
}

impl Request {
    pub fn new(method: Method, target: String) -> Self {
        Self { method, target, condition: None, body: None, is_optional: false, is_creation: false }
    }

    pub fn with(self, body: Value) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn when(self, header: HeaderName, value: &str) -> Self {
        Self { condition: Some((header, value.to_owned())), ..self }
    }

    pub fn optional(self, is_optional: bool) -> Self {
        Self { is_optional, ..self }
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    pub fn is_write(&self) -> bool {
        matches!(self.method, Method::PUT | Method::PATCH)
    }
}

impl Exchange {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn is_refusal(&self) -> bool {
        (400..500).contains(&self.status)
    }

    /// Whether the provider lacks the optional feature that was asked for.
    pub fn is_unsupported(&self) -> bool {
        self.sent.request.is_optional && matches!(self.status, 400 | 404 | 405 | 501)
    }

    pub fn header(&self, name: &HeaderName) -> Option<&str> {
        Some(str::from_utf8(self.headers.get(name)?.as_bytes()).ok()?.trim()).filter(|text| !text.is_empty())
    }

    pub fn etag(&self) -> Option<&str> {
        self.header(&ETAG).or(text(&self.json["etag"]))
    }

    pub fn provisioning_state(&self) -> Option<&str> {
        text(&self.json["properties"]["provisioningState"])
    }

    pub fn progress(&self) -> Option<Progress> {
        self.provisioning_state().map(Progress::of)
    }
}

impl Evidence {
    /// `tokens` are the gateway's own, which a provider's error page may quote.
    pub fn new(problem: &str, sent: &Sent, reply: Option<&Exchange>, tokens: &[String]) -> Self {
        let show =
            |line: &str| printable(&tokens.iter().fold(line.to_owned(), |line, token| line.replace(token, HIDDEN)));
        let message = |first_line: String, headers: &HeaderMap, body: Option<String>| {
            let headers = headers.iter().take(MAX_SHOWN_HEADERS).map(|(name, value)| {
                let value =
                    if is_secret(name.as_str()) { HIDDEN.into() } else { String::from_utf8_lossy(value.as_bytes()) };
                format!("{name}: {value}")
            });
            let lines = [first_line].into_iter().chain(headers).chain(body);
            lines.map(|line| show(&line)).collect::<Vec<_>>().join("\n")
        };
        let response = reply.map_or("nothing".to_owned(), |reply| {
            let reason = StatusCode::from_u16(reply.status).ok().and_then(|status| status.canonical_reason());
            let body = match &reply.json {
                Value::Null => String::from_utf8_lossy(&reply.body).into_owned(),
                json => masked(json).to_string(),
            };
            let first_line = format!("{} {}", reply.status, reason.unwrap_or_default());
            message(first_line, &reply.headers, Some(body).filter(|body| !body.is_empty()))
        });
        let body = sent.request.body.as_ref().map(|body| masked(body).to_string());
        let request = message(format!("{} {}", sent.request.method, sent.url), &sent.headers, body);
        Self { problem: show(problem), request, response }
    }
}

/// A string that is not empty.
pub fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

/// Whether the value is this text, in any letter case.
pub fn spells(value: &Value, expected: &str) -> bool {
    value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(expected))
}

/// Whether all of `part` is in `whole`. A provider may respell a string, as it may a location.
pub fn contains(whole: &Value, part: &Value) -> bool {
    let bare = |text: &str| text.to_lowercase().replace(' ', "");
    match (whole, part) {
        (_, Value::Object(members)) => members.iter().all(|(name, member)| contains(&whole[name], member)),
        (Value::Array(all), Value::Array(items)) => items.iter().all(|item| all.iter().any(|one| contains(one, item))),
        (Value::String(whole), Value::String(part)) => bare(whole) == bare(part),
        (Value::Number(whole), Value::Number(part)) => whole.as_f64() == part.as_f64(),
        _ => whole == part,
    }
}

/// One line of bounded length, with nothing that a terminal would obey or XML forbids.
fn printable(text: &str) -> String {
    let mut shown = String::new();
    for (position, letter) in text.chars().enumerate() {
        match letter {
            _ if position == MAX_SHOWN_CHARACTERS => return format!("{shown}... ({} bytes in all)", text.len()),
            '"' | '\'' | '\\' => shown.push(letter),
            _ => shown.extend(letter.escape_debug()),
        }
    }
    shown
}

fn masked(json: &Value) -> Value {
    let member =
        |(name, value): (&String, &Value)| (name.clone(), if is_secret(name) { HIDDEN.into() } else { masked(value) });
    match json {
        Value::Object(members) => Value::Object(members.iter().map(member).collect()),
        Value::Array(items) => items.iter().map(masked).collect(),
        other => other.clone(),
    }
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["password", "secret", "credential", "connectionstring", "cookie"].iter().any(|word| name.contains(word))
        || ["authorization", "token", "key", "keys"].iter().any(|word| name.ends_with(word))
}
