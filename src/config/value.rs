//! Values that check themselves as they are read. A message is "cause; remedy".

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use url::Url;

pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_within(deserializer, 30)
}

/// For how long something is kept.
pub fn long_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_within(deserializer, 3660)
}

fn duration_within<'de, D: Deserializer<'de>>(deserializer: D, days: u64) -> Result<Duration, D::Error> {
    let remedy = "write a number and a unit, such as \"500ms\", \"60s\" or \"5m\"";
    let text = text_or_number(deserializer)?;
    match humantime::parse_duration(text.trim().to_ascii_lowercase().as_str()) {
        Ok(span) if span.is_zero() || span > Duration::from_secs(days * 24 * 3600) => {
            Err(de::Error::custom(format!("'{text}' is out of range; use more than zero and at most {days} days")))
        }
        Ok(span) => Ok(span),
        Err(_) => Err(de::Error::custom(format!("'{text}' is not a duration; {remedy}"))),
    }
}

pub fn optional_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

/// Units are binary however they are spelt, as in the contract: "4MB" is 4,194,304 bytes.
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let text = text_or_number(deserializer)?;
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let shift = match unit.trim() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        _ => None,
    };
    let bytes = shift.and_then(|shift| number.parse::<usize>().ok()?.checked_mul(1 << shift));
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| {
        de::Error::custom(format!(
            "'{text}' is not a size; write a whole number above zero and a unit, such as \"4MiB\""
        ))
    })
}

pub fn optional_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    size(deserializer).map(Some)
}

fn text_or_number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Guid(pub uuid::Uuid);

impl TryFrom<String> for Guid {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let remedy = "write it as 11111111-1111-1111-1111-111111111111";
        text.trim().parse().map(Self).map_err(|_| format!("'{text}' is not a GUID; {remedy}"))
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub SocketAddr);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = match text.trim().to_ascii_lowercase().strip_prefix("localhost:") {
            Some(port) => port.parse().ok().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()),
            None => text.trim().parse().ok(),
        };
        address
            .map(Self)
            .ok_or_else(|| format!("'{text}' is not an IP address and a port; write it as \"127.0.0.1:8443\""))
    }
}

/// An `http` or `https` URL without credentials or a fragment.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct HttpUrl(Url);

impl HttpUrl {
    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }

    /// Host and port, as in a `Host` header.
    pub fn authority(&self) -> &str {
        &self.0[url::Position::BeforeHost..url::Position::AfterPort]
    }

    /// Scheme, host and port.
    pub fn origin_text(&self) -> &str {
        &self.0[..url::Position::AfterPort]
    }

    pub fn origin_url(&self) -> Self {
        let mut url = self.0.clone();
        url.set_path("");
        url.set_query(None);
        Self(url)
    }

    pub fn with_path(mut self, path: &str) -> Self {
        self.0.set_path(path);
        self
    }

    /// Drops the slash from a path that ends in `known`, where it cannot be meant.
    pub fn without_slash_after(self, known: &str) -> Self {
        let path = self.base_path().to_owned();
        if path.ends_with(known) { self.with_path(&path) } else { self }
    }

    /// The path without a trailing slash, so "" at the root.
    pub fn base_path(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    pub fn is_loopback(&self) -> bool {
        match self.0.host() {
            Some(url::Host::Ipv4(ip)) => ip.is_loopback(),
            Some(url::Host::Ipv6(ip)) => ip.is_loopback(),
            host => host == Some(url::Host::Domain("localhost")),
        }
    }
}

impl TryFrom<String> for HttpUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let remedy = "write it as \"https://host:port\"";
        let shown = if text.contains('@') { "the value".to_owned() } else { format!("'{text}'") };
        let url = Url::parse(&text).map_err(|error| format!("{shown} is not a URL ({error}); {remedy}"))?;
        if !matches!(url.scheme(), "http" | "https") {
            Err(format!("{shown} is not an http or https URL; {remedy}"))
        } else if !url.username().is_empty() || url.password().is_some() || url.fragment().is_some() {
            Err("the URL has a user name, a password or a fragment; remove it".to_owned())
        } else {
            Ok(Self(url))
        }
    }
}

impl std::ops::Deref for HttpUrl {
    type Target = Url;

    fn deref(&self) -> &Url {
        &self.0
    }
}

impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Text that is never printed.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares in constant time.
    pub fn matches(&self, offered: &[u8]) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(self.0.as_bytes(), offered).is_ok()
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            // A variable that was filled from a file often keeps its line end.
            toml::Value::String(text) => Ok(Self(text.trim().to_owned())),
            // Serde's own message would quote the value.
            _ => Err(de::Error::custom("the secret is not a string; put it in quotes")),
        }
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.matches(other.0.as_bytes())
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// Serde's own conversion would turn a date into an object.
pub(super) fn to_json(value: &toml::Value) -> serde_json::Value {
    match value {
        toml::Value::Datetime(date) => date.to_string().into(),
        toml::Value::Array(items) => items.iter().map(to_json).collect(),
        toml::Value::Table(table) => table.iter().map(|(name, member)| (name.clone(), to_json(member))).collect(),
        scalar => serde_json::to_value(scalar).unwrap_or_default(),
    }
}
