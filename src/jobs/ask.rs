//! Calls that the gateway makes to providers with no caller waiting.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, ACCEPT_LANGUAGE, CONTENT_TYPE, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::arm::action::Verb;
use crate::arm::envelope::without_bom;
use crate::arm::header::{CLIENT_IP, CLIENT_REQUEST_ID, CORRELATION_ID, JSON, SYSTEM_DATA, text_value};
use crate::arm::{ArmError, ArmPath, Code};
use crate::audit::{self, Record};
use crate::auth::Caller;
use crate::gateway::Gateway;
use crate::gateway::call::Call;
use crate::gateway::capture::{Kind, Watch};
use crate::gateway::providers::Site;
use crate::telemetry::trace::TRACEPARENT;
use crate::upstream::share::Party;
use crate::upstream::{Failure, Outbound, Reply};

const WAIT_FOR_TURN: Duration = Duration::from_secs(1);

/// These bound what a provider or a caller can put into a job's row.
const MAX_CAUSES_BYTES: usize = 2048;
const MAX_KEPT_HEADER: usize = 256;

/// Whose work a call continues. Providers check that a poll comes from whoever began the operation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OnBehalf {
    pub correlation_id: String,
    client_ip: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    traceparent: Option<String>,
    /// Headers for first-party providers.
    identity: Arc<BTreeMap<String, String>>,
    /// The caller's own headers, for every provider.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    passed_on: BTreeMap<String, String>,
}

pub struct Ask<'a> {
    pub gateway: &'a Gateway,
    pub site: &'a Site,
    pub on_behalf: &'a OnBehalf,
}

impl OnBehalf {
    pub fn of(call: &Call) -> Self {
        let traceparent = call.trace().map(|context| text(&context.header()));
        Self { traceparent, ..Self::new(text(&call.correlation_id), text(&call.client.text), &call.caller) }
    }

    /// For work that writes in the caller's name.
    pub fn writing_for(call: &Call) -> Self {
        let mut on_behalf = Self::of(call);
        Arc::make_mut(&mut on_behalf.identity).insert(SYSTEM_DATA.to_string(), text(&call.system_data()));
        for name in [CLIENT_REQUEST_ID, ACCEPT_LANGUAGE] {
            let value = call.head.headers.get(&name).filter(|value| value.len() <= MAX_KEPT_HEADER);
            on_behalf.passed_on.extend(value.map(|value| (name.to_string(), text(value))));
        }
        on_behalf
    }

    /// The gateway acting by itself, in a tenant.
    pub fn of_gateway(tenant: Uuid) -> Self {
        Self::new(Uuid::new_v4().to_string(), "127.0.0.1".to_owned(), &Caller::gateway(tenant))
    }

    /// Records what a job has done in the caller's name.
    pub fn audit(&self, gateway: &Gateway, verb: Verb, path: &ArmPath, outcome: Result<StatusCode, &ArmError>) {
        let claim = |header: &str| self.identity.get(header).map_or("", String::as_str);
        let record = Record {
            principal: claim("x-ms-client-object-id"),
            principal_name: claim("x-ms-client-principal-name"),
            tenant: claim("x-ms-client-tenant-id"),
            client_ip: &self.client_ip,
            action: &verb.action_on(path),
            scope: audit::scope_of(verb, path),
            status: outcome.unwrap_or_else(|error| error.status),
            error: outcome.err().map_or("", |error| error.code.as_str()),
            is_unfinished: false,
            detail: "carried out by the gateway",
            correlation_id: &self.correlation_id,
        };
        gateway.audit(&record);
    }

    fn new(correlation_id: String, client_ip: String, caller: &Caller) -> Self {
        Self { correlation_id, client_ip, traceparent: None, identity: caller.identity(), passed_on: BTreeMap::new() }
    }
}

impl Ask<'_> {
    pub async fn get(&self, target: &str) -> Result<Reply, ArmError> {
        self.send(Method::GET, target, None).await.map_err(|failure| failure.explain(&self.site.label()))
    }

    pub async fn send(&self, method: Method, target: &str, body: Option<&Value>) -> Result<Reply, Failure> {
        let lane = if method == Method::DELETE { &self.site.job_calls.deletes } else { &self.site.job_calls.others };
        let _turn = tokio::time::timeout(WAIT_FOR_TURN, lane.acquire()).await.map_err(|_| Failure::Saturated)?;
        let request = Outbound {
            method,
            path: target.parse().map_err(|_| Failure::Unreachable("the URL is not valid".to_owned()))?,
            headers: &|| self.headers(target, body.is_some()),
            body: body.map(|body| Bytes::from(body.to_string())).unwrap_or_default(),
        };
        let watch = Watch::start(self.gateway);
        let outcome = self.site.upstream.deliver(&request, None, self.gateway.bounds(Party::default())).await;
        if let Some(watch) = watch {
            watch.end(Kind::Own, self.site, &request, &outcome);
        }
        outcome
    }

    /// An error for a reply that was not the one hoped for, with the provider's own as its detail.
    pub fn refusal(&self, reply: &Reply) -> ArmError {
        provider_error(self.gateway, self.site, reply)
    }

    /// Likewise for a poll that says that its operation has failed, which may well come with a 200.
    pub fn failure(&self, reply: &Reply) -> ArmError {
        let message = format!("The operation of the provider {} failed.", self.site.label());
        Code::ProviderError.because(message).with_details(self.refusal(reply).details.clone())
    }

    fn headers(&self, target: &str, has_body: bool) -> HeaderMap {
        let mut headers = HeaderMap::from_iter([
            (ACCEPT, HeaderValue::from_static("application/json")),
            (REFERER, text_value(&[self.gateway.public_origin(), target].concat())),
            (CORRELATION_ID, text_value(&self.on_behalf.correlation_id)),
            (CLIENT_IP, text_value(&self.on_behalf.client_ip)),
        ]);
        headers.extend(self.on_behalf.traceparent.as_ref().map(|context| (TRACEPARENT, text_value(context))));
        headers.extend(has_body.then_some((CONTENT_TYPE, JSON)));
        let identity = self.on_behalf.identity.iter().filter(|_| self.site.provider.first_party);
        let kept = identity.chain(&self.on_behalf.passed_on);
        headers.extend(kept.filter_map(|(name, value)| Some((HeaderName::try_from(name).ok()?, text_value(value)))));
        headers
    }
}

pub fn provider_error(gateway: &Gateway, site: &Site, reply: &Reply) -> ArmError {
    let body: Value = serde_json::from_slice(without_bom(&gateway.readable_body(reply))).unwrap_or_default();
    let detail = excerpt(&body["error"]).map(|mut detail| {
        let causes = body["error"]["details"].as_array().into_iter().flatten().filter_map(excerpt);
        let mut size = 0;
        let causes: Vec<_> = causes
            .take_while(|cause| {
                size += cause.to_string().len();
                size <= MAX_CAUSES_BYTES
            })
            .collect();
        if !causes.is_empty() {
            detail["details"] = causes.into();
        }
        detail
    });
    let message = format!("The provider {} answered {}.", site.label(), reply.status());
    Code::ProviderError.because(message).with_details(Vec::from_iter(detail))
}

fn excerpt(error: &Value) -> Option<Value> {
    let (code, message) = (error["code"].as_str()?, error["message"].as_str().unwrap_or_default());
    let mut excerpt = json!({ "code": format!("{code:.128}"), "message": format!("{message:.1024}") });
    if let Some(target) = error["target"].as_str() {
        excerpt["target"] = format!("{target:.512}").into();
    }
    Some(excerpt)
}

/// The path and query that address a resource.
pub fn target(id: &ArmPath, api_version: &str) -> String {
    format!("{}?api-version={api_version}", id.escaped())
}

fn text(value: &HeaderValue) -> String {
    value.to_str().unwrap_or_default().to_owned()
}
