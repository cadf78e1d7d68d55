//! What a job keeps of the call that began it. Providers check that a poll comes from whoever began the operation.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::{ACCEPT, ACCEPT_LANGUAGE};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::arm::header::{CLIENT_REQUEST_ID, SYSTEM_DATA, text_value};
use crate::auth::{Caller, Identity};
use crate::telemetry::trace::{TRACEPARENT, TraceContext};

/// Bounds what a caller can put into a job's row.
const MAX_KEPT_HEADER: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OnBehalf {
    pub correlation_id: String,
    pub client_ip: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    traceparent: Option<String>,
    /// Headers for first-party providers.
    identity: Arc<Identity>,
    /// The caller's own headers, for every provider.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    passed_on: BTreeMap<String, String>,
    /// The bodies of its calls may hold secure values.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_confidential: bool,
}

impl OnBehalf {
    pub fn new(
        caller: &Caller,
        client_ip: &HeaderValue,
        correlation_id: &HeaderValue,
        trace: Option<TraceContext>,
    ) -> Self {
        Self {
            correlation_id: text(correlation_id),
            client_ip: text(client_ip),
            traceparent: trace.map(|context| text(&context.header())),
            identity: caller.identity(),
            passed_on: BTreeMap::new(),
            is_confidential: false,
        }
    }

    /// The gateway acting by itself, in a tenant.
    pub fn of_gateway(tenant: Uuid) -> Self {
        let (client_ip, correlation_id) = (Ipv4Addr::LOCALHOST.to_string(), Uuid::new_v4().to_string());
        Self::new(&Caller::gateway(tenant), &text_value(&client_ip), &text_value(&correlation_id), None)
    }

    /// For work that writes in the caller's name.
    pub fn writing(mut self, system_data: &HeaderValue, received: &HeaderMap) -> Self {
        self.identity = Arc::new(self.identity.with(SYSTEM_DATA.to_string(), text(system_data)));
        self.passing_on(received)
    }

    pub fn passing_on(mut self, received: &HeaderMap) -> Self {
        for name in [CLIENT_REQUEST_ID, ACCEPT_LANGUAGE] {
            let value = received.get(&name).filter(|value| value.len() <= MAX_KEPT_HEADER);
            self.passed_on.extend(value.map(|value| (name.to_string(), text(value))));
        }
        self
    }

    pub fn caller(&self) -> Caller {
        Caller::from_identity(&self.identity)
    }

    /// Those that the caller would have sent.
    pub fn request_headers(&self) -> HeaderMap {
        let passed_on = self.passed_on.iter();
        let passed_on = passed_on.filter_map(|(name, value)| Some((HeaderName::try_from(name).ok()?, value)));
        let kept = passed_on.chain(self.traceparent.iter().map(|context| (TRACEPARENT, context)));
        let accept = (ACCEPT, HeaderValue::from_static("application/json"));
        kept.map(|(name, value)| (name, text_value(value))).chain([accept]).collect()
    }
}

fn text(value: &HeaderValue) -> String {
    value.to_str().unwrap_or_default().to_owned()
}
