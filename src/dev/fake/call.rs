//! A request, as a fake reads it.

use bytes::Bytes;
use http::header::{HOST, REFERER};
use http::request::Parts;
use http::{HeaderName, Method};
use serde_json::{Map, Value};

use super::reply::Fault;
use crate::arm::ArmPath;
use crate::arm::envelope::Envelope;
use crate::arm::header::SYSTEM_DATA;
use crate::arm::path::{SUBSCRIPTION_DEPTH, subscription_key};
use crate::arm::query::Query;
use crate::config::value::HttpUrl;

pub struct Call {
    pub path: ArmPath,
    pub body: Bytes,
    head: Parts,
}

impl Call {
    pub fn new(head: Parts, body: Bytes) -> Result<Self, Fault> {
        Ok(Self { path: ArmPath::parse(head.uri.path())?, body, head })
    }

    pub fn method(&self) -> &Method {
        &self.head.method
    }

    pub fn query(&self) -> Query<'_> {
        Query(self.head.uri.query().unwrap_or_default())
    }

    /// An empty header counts as absent.
    pub fn header(&self, name: HeaderName) -> Option<&str> {
        let text = str::from_utf8(self.head.headers.get(name)?.as_bytes()).ok()?;
        Some(text.trim()).filter(|text| !text.is_empty())
    }

    pub fn envelope(&self) -> Result<Envelope<'_>, Fault> {
        Ok(Envelope::parse(&self.body)?)
    }

    pub fn is_notice(&self) -> bool {
        self.method() == Method::PUT && self.path.subscription().is_some() && self.path.depth() == SUBSCRIPTION_DEPTH
    }

    /// Empty for a tenant-wide call.
    pub fn subscription_key(&self) -> String {
        self.path.subscription().map(subscription_key).unwrap_or_default()
    }

    pub fn system_data(&self) -> Option<Map<String, Value>> {
        serde_json::from_str(self.header(SYSTEM_DATA)?).ok()
    }

    /// The origin that the caller used: the front door's, or ours when called directly.
    pub fn public_origin(&self) -> String {
        match self.header(REFERER).and_then(|referer| HttpUrl::try_from(referer.to_owned()).ok()) {
            Some(referer) => referer.origin_text().to_owned(),
            None => format!("http://{}", self.header(HOST).unwrap_or("localhost")),
        }
    }
}
