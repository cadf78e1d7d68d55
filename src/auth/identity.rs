//! A caller's identity headers, in the form that a job keeps.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};

#[derive(Clone, Debug, Deserialize)]
#[serde(from = "BTreeMap<String, String>")]
pub struct Identity {
    headers: BTreeMap<String, String>,
    /// Every write stores it, so it is escaped once.
    json: Box<RawValue>,
}

impl Identity {
    pub fn headers(&self) -> &BTreeMap<String, String> {
        &self.headers
    }

    pub fn with(&self, name: String, value: String) -> Self {
        let mut headers = self.headers.clone();
        headers.insert(name, value);
        headers.into()
    }
}

impl From<BTreeMap<String, String>> for Identity {
    fn from(headers: BTreeMap<String, String>) -> Self {
        Self { json: to_raw_value(&headers).unwrap_or_default(), headers }
    }
}

impl Serialize for Identity {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}
