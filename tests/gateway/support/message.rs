//! Whole HTTP messages, as the client and the mocks received them.

use std::fmt;
use std::ops::Deref;

use bytes::Bytes;
use http::{HeaderMap, Version};
use serde_json::Value;

#[derive(Clone)]
pub struct Message {
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What a caller got.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The method and target that were asked for.
    pub request: String,
    pub status: u16,
    pub message: Message,
}

/// What a mock got.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    pub path: String,
    pub query: String,
    /// Counts the mock's connections from zero.
    pub connection: usize,
    pub message: Message,
}

impl Message {
    pub fn has(&self, header: &str) -> bool {
        self.headers.contains_key(header)
    }

    /// The value of a header that must be there exactly once.
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        match self.all(name)[..] {
            [value] => value,
            _ => panic!("expected one {name} in {self:?}"),
        }
    }

    pub fn all(&self, header: &str) -> Vec<&str> {
        self.headers.get_all(header).iter().map(|value| str::from_utf8(value.as_bytes()).unwrap()).collect()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(json) = serde_json::from_slice(&self.body) else { panic!("expected JSON in {self:?}") };
        json
    }
}

impl Reply {
    #[track_caller]
    pub fn assert_status(self, status: u16) -> Self {
        assert!(self.status == status, "expected {status}: {self:?}");
        self
    }

    /// An error that the gateway made itself, in the contract's envelope.
    #[track_caller]
    pub fn assert_error(self, status: u16, code: &str) -> Self {
        assert!(self.status == status && self.error_code() == code, "expected {status} {code}: {self:?}");
        assert!(!self.error_message().is_empty(), "expected a message: {self:?}");
        assert!(self.header("content-type").starts_with("application/json"), "{self:?}");
        assert_eq!(self.header("x-ms-failure-cause"), "gateway");
        self
    }

    #[track_caller]
    pub fn error_code(&self) -> String {
        self.json()["error"]["code"].as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn error_message(&self) -> String {
        self.json()["error"]["message"].as_str().unwrap_or_default().to_owned()
    }

    /// The names on one page of a list.
    #[track_caller]
    pub fn names(&self) -> Vec<String> {
        let Value::Array(items) = &self.json()["value"] else { panic!("expected a list: {self:?}") };
        items.iter().map(|item| item["name"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub fn next_link(&self) -> Option<String> {
        self.json()["nextLink"].as_str().map(str::to_owned)
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.600} {:?}", self.text(), self.headers)
    }
}

impl Deref for Reply {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Deref for Seen {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}
