//! Reaching one endpoint with the headers and credentials that the front door would use.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, ACCEPT_LANGUAGE, CONTENT_TYPE, REFERER};
use http::{HeaderMap, HeaderValue, Method};
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::Run;
use super::exchange::{Exchange, Request, Sent};
use crate::arm::Location;
use crate::arm::clock::Timestamp;
use crate::arm::envelope::without_bom;
use crate::arm::header::{
    CLIENT_IP, CLIENT_REQUEST_ID, CORRELATION_ID, HOME_TENANT_ID, JSON, RETURN_CLIENT_REQUEST_ID, SYSTEM_DATA,
    text_value,
};
use crate::config::endpoints;
use crate::config::registry::Provider;
use crate::config::value::HttpUrl;
use crate::upstream::bearer::Bearer;
use crate::upstream::body::{Allowance, Budget};
use crate::upstream::share::Party;
use crate::upstream::{Bounds, Failure, Outbound, Upstream};

/// Timeouts and failed connections after which an endpoint that once answered is left alone.
const MAX_SILENCES: u32 = 3;
/// Calls that tidy up can be repeated without harm, and one that is lost would leave something behind.
const RETRIES_WHEN_TIDYING: u32 = 2;
const PAUSE_BEFORE_RETRY: Duration = Duration::from_millis(500);

/// The locations of a provider that share their URLs.
pub struct Endpoint {
    /// A region, unless it serves only `global`.
    pub location: Location,
    pub display_name: String,
    pub locations: Vec<Location>,
    /// Whether calls that name no region come here.
    pub is_default: bool,
    /// The ids of what may exist there because of this run.
    pub created: RefCell<BTreeSet<String>>,
    pub request_ids: RefCell<HashSet<String>>,
    urls: Vec<HttpUrl>,
    upstream: Upstream,
    bearer: Option<Arc<Bearer>>,
    /// One call at a time, so that a provider with a single thread can be checked too.
    turn: Mutex<()>,
    has_answered: Cell<bool>,
    /// By phase, so that tidying up is tried even where checking has been given up.
    silences: [Cell<u32>; 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Checking,
    Tidying,
}

impl Endpoint {
    pub fn all_of(provider: &Provider) -> Result<Vec<Self>, rustls::Error> {
        let bearer = provider.transport.token.clone().map(|source| Arc::new(Bearer::new(source)));
        let mut declared: Vec<&endpoints::Endpoint> = provider.endpoints.iter().collect();
        declared.sort_by_key(|endpoint| endpoint.location.is_global());
        let default = declared.last().filter(|last| last.location.is_global()).or(declared.first());
        let mut endpoints: Vec<Self> = Vec::new();
        for endpoint in &declared {
            if endpoints.iter().any(|earlier| earlier.urls == endpoint.urls) {
                continue;
            }
            let twins = declared.iter().filter(|other| other.urls == endpoint.urls);
            endpoints.push(Self {
                location: endpoint.location.clone(),
                display_name: endpoint.display_name.clone(),
                locations: twins.map(|twin| twin.location.clone()).collect(),
                is_default: default.is_some_and(|default| default.urls == endpoint.urls),
                created: RefCell::default(),
                request_ids: RefCell::default(),
                urls: endpoint.urls.clone(),
                upstream: Upstream::new(&endpoint.urls, &provider.transport, bearer.clone())?,
                bearer: bearer.clone(),
                turn: Mutex::default(),
                has_answered: Cell::default(),
                silences: Default::default(),
            });
        }
        Ok(endpoints)
    }

    /// `headers` holds only those that are worth showing. The rest are added as it is sent.
    pub fn address(&self, origin: &str, request: Request) -> Sent {
        let fresh_id = || text_value(&Uuid::new_v4().to_string());
        let mut headers = HeaderMap::from_iter([
            (REFERER, text_value(&[origin, &request.target].concat())),
            (CORRELATION_ID, fresh_id()),
            (CLIENT_REQUEST_ID, fresh_id()),
            (RETURN_CLIENT_REQUEST_ID, HeaderValue::from_static("true")),
        ]);
        headers.extend(request.condition.iter().map(|(name, value)| (name.clone(), text_value(value))));
        let base = self.urls.first().map(|url| [url.origin_text(), url.base_path()].concat()).unwrap_or_default();
        Sent { url: base + &request.target, headers, request }
    }

    /// Nothing, if the endpoint has been given up.
    pub async fn call(&self, run: &Run<'_>, sent: &Sent, phase: Phase) -> Option<Result<Exchange, Failure>> {
        let _turn = self.turn.lock().await;
        let mut outcome = self.attempt(run, sent, phase).await?;
        let mut retries = if phase == Phase::Tidying { RETRIES_WHEN_TIDYING } else { 0 };
        while outcome.is_err() && retries > 0 {
            retries -= 1;
            tokio::time::sleep(PAUSE_BEFORE_RETRY).await;
            let Some(next) = self.attempt(run, sent, phase).await else { break };
            outcome = next;
        }
        Some(outcome)
    }

    async fn attempt(&self, run: &Run<'_>, sent: &Sent, phase: Phase) -> Option<Result<Exchange, Failure>> {
        let silences = &self.silences[phase as usize];
        if silences.get() >= if self.has_answered.get() { MAX_SILENCES } else { 1 } {
            return None;
        }
        run.report.borrow_mut().calls += 1;
        let outcome = self.exchange(run, sent).await;
        match &outcome {
            Err(Failure::TimedOut { .. } | Failure::Unreachable(_) | Failure::NoCredential(_)) => {
                silences.set(silences.get() + 1);
            }
            _ => self.has_answered.set(true),
        }
        if phase == Phase::Tidying && outcome.is_ok() {
            silences.set(0);
        }
        Some(outcome)
    }

    async fn exchange(&self, run: &Run<'_>, sent: &Sent) -> Result<Exchange, Failure> {
        let (request, max_size) = (&sent.request, run.limits.max_response());
        let outbound = Outbound {
            method: request.method.clone(),
            path: request.target.parse().map_err(|_| Failure::Unanswered("the URL cannot be sent".to_owned()))?,
            headers: &{
                let headers = all_headers(run, sent);
                move || headers.clone()
            },
            body: request.body.as_ref().map(|body| Bytes::from(body.to_string())).unwrap_or_default(),
        };
        self.note_token(run).await?;
        let budget = Budget::default();
        let reply =
            Allowance { max_size, budget: &budget, budget_size: run.limits.body_budget, party: Party::default() };
        let (head, body) =
            self.upstream.deliver(&outbound, None, Bounds { limits: &run.limits, reply }).await?.into_parts();
        let body = reply.decode(&head.headers, &body).map_err(|error| Failure::Body { error, max_size })?;
        let json = serde_json::from_slice(without_bom(&body)).unwrap_or_default();
        Ok(Exchange { sent: sent.clone(), status: head.status.as_u16(), headers: head.headers, body, json })
    }

    /// Learns the token that is about to be sent, to keep it out of the report.
    async fn note_token(&self, run: &Run<'_>) -> Result<(), Failure> {
        let Some(bearer) = &self.bearer else { return Ok(()) };
        let after = run.limits.provider_timeout;
        let header = tokio::time::timeout(after, bearer.header(Instant::now())).await;
        let header = header.map_err(|_| Failure::NoCredential("its issuer did not answer in time".to_owned()))??;
        let token = String::from_utf8_lossy(header.as_bytes()).trim_start_matches("Bearer ").to_owned();
        let mut tokens = run.tokens.borrow_mut();
        if !tokens.contains(&token) {
            tokens.push(token);
        }
        Ok(())
    }
}

fn all_headers(run: &Run<'_>, sent: &Sent) -> HeaderMap {
    let (request, mut headers) = (&sent.request, sent.headers.clone());
    headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
    headers.insert(ACCEPT_LANGUAGE, HeaderValue::from_static("en-US"));
    headers.insert(CLIENT_IP, HeaderValue::from_static("127.0.0.1"));
    headers.extend(request.body.is_some().then_some((CONTENT_TYPE, JSON)));
    if !run.provider.first_party {
        return headers;
    }
    headers.extend(run.caller.headers.clone());
    if request.target.starts_with("/subscriptions/") {
        headers.insert(HOME_TENANT_ID, text_value(&run.caller.tenant.to_string()));
    }
    if request.is_write() || request.method == Method::POST {
        headers.insert(SYSTEM_DATA, run.caller.system_data(Timestamp::now()));
    }
    headers
}
