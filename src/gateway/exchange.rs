//! One request from arrival to reply: its head, its ids, and what the steps learnt on the way.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};
use tokio::time::Instant;
use uuid::Uuid;
use uuid::fmt::Hyphenated;

use super::Gateway;
use super::door::Delivery;
use super::on_behalf::OnBehalf;
use super::providers::Site;
use crate::arm::clock::Timestamp;
use crate::arm::header::{CORRELATION_ID, FORWARDED_FOR, JSON, text_value};
use crate::arm::query::Query;
use crate::audit::records::Records;
use crate::auth::Caller;
use crate::capture::Insight;
use crate::config::server::Server;
use crate::mutex::lock;
use crate::telemetry::trace::{Span, TraceContext};
use crate::throttle::Balance;
use crate::upstream::share::Party;

const MAX_KEPT_CORRELATION_ID: usize = 128;

pub struct Exchange {
    pub gateway: Arc<Gateway>,
    pub head: Parts,
    pub client: Peer,
    pub arrived: Timestamp,
    pub started: Instant,
    /// The gateway's own id for this request.
    pub activity_id: HeaderValue,
    pub correlation_id: HeaderValue,
    pub routing_id: HeaderValue,
    /// Present only if spans are exported.
    pub span: Option<Box<Span>>,
    /// How many callers' requests were in flight when it arrived. The gateway's own calls are not counted.
    pub crowd: Option<usize>,
    /// Set if it is counted among the late comers.
    party: OnceLock<Party>,
    pub is_recorded: AtomicBool,
    is_confidential: AtomicBool,
    notes: Mutex<Notes>,
}

/// An address, and the same as a header value.
#[derive(Clone, Debug)]
pub struct Peer {
    pub ip: IpAddr,
    pub text: HeaderValue,
}

/// What the reply's headers and the logs need from the steps, whether or not those succeed.
#[derive(Default)]
pub struct Notes {
    pub caller: Option<Arc<Caller>>,
    pub action: Option<String>,
    /// For the audit record: what the path does not tell.
    pub details: Vec<String>,
    /// For the activity log, until they are committed.
    pub records: Option<Arc<Records>>,
    /// Whether the resource that was written is still on its way to its state.
    pub is_provisioning: bool,
    pub balance: Option<Balance>,
    pub site: Option<Arc<Site>>,
    /// The tenant that a 401 tells the caller to sign in to.
    pub home_tenant: Option<Uuid>,
    /// What a 401 says in place of the usual challenge.
    pub challenge: Option<String>,
    /// No page from elsewhere may read what a token issuer answers.
    pub is_for_issuer: bool,
    pub insight: Option<Box<Insight>>,
    /// Of the gateway's own calls, those that are made as the caller take callers' turns at an endpoint.
    pub is_as_caller: bool,
    /// These two are for the door.
    pub delivery: Delivery,
    pub intent: Option<String>,
}

impl Exchange {
    pub fn new(gateway: Arc<Gateway>, head: Parts, peer: Peer) -> Self {
        let (server, arrived) = (&gateway.config.server, Timestamp::now());
        let (routing_id, activity_id) = new_ids(&server.region, arrived);
        let offered = server.keep_correlation_id.then(|| head.headers.get(CORRELATION_ID)).flatten();
        let kept = offered.filter(|id| (1..=MAX_KEPT_CORRELATION_ID).contains(&id.len()) && id.to_str().is_ok());
        Self {
            correlation_id: kept.unwrap_or(&activity_id).clone(),
            client: client_behind(peer, &head.headers, server),
            started: Instant::now(),
            span: gateway
                .config
                .tracing
                .as_ref()
                .map(|tracing| Box::new(Span::start(&head.headers, tracing.sample_ratio))),
            crowd: Some(gateway.counters.in_flight.fetch_add(1, Relaxed)),
            party: OnceLock::new(),
            is_recorded: AtomicBool::new(false),
            is_confidential: AtomicBool::new(false),
            notes: Mutex::default(),
            gateway,
            head,
            arrived,
            activity_id,
            routing_id,
        }
    }

    /// A call or a question of the gateway's own. It has a JSON body unless it is a GET or a DELETE.
    pub fn own(gateway: Arc<Gateway>, on_behalf: &OnBehalf, method: Method, target: Uri) -> Self {
        let (mut head, ()) = Request::new(()).into_parts();
        head.headers = on_behalf.request_headers();
        if !matches!(method, Method::GET | Method::DELETE) {
            head.headers.insert(CONTENT_TYPE, JSON);
        }
        (head.method, head.uri) = (method, target);
        let arrived = Timestamp::now();
        let (routing_id, activity_id) = new_ids(&gateway.config.server.region, arrived);
        Self {
            correlation_id: text_value(&on_behalf.correlation_id),
            client: Peer::new(on_behalf.client_ip.parse().unwrap_or(Ipv4Addr::LOCALHOST.into())),
            started: Instant::now(),
            span: None,
            crowd: None,
            party: OnceLock::new(),
            is_recorded: AtomicBool::new(false),
            is_confidential: AtomicBool::new(on_behalf.is_confidential),
            notes: Mutex::default(),
            gateway,
            head,
            arrived,
            activity_id,
            routing_id,
        }
    }

    pub fn is_own(&self) -> bool {
        self.crowd.is_none()
    }

    /// Whether its bodies may hold secure values, and so are kept from the inspector.
    pub fn is_confidential(&self) -> bool {
        self.is_confidential.load(Relaxed)
    }

    pub fn make_confidential(&self) {
        self.is_confidential.store(true, Relaxed);
    }

    /// Past the limit there is a reserve for subscriptions that have little in flight, so that no one of them can shut
    /// the others out. While the gateway is less than half full, nothing is counted.
    pub fn take_room(&self, subscription: Option<Uuid>) -> bool {
        let (crowd, limit) = (self.crowd.unwrap_or(0), self.gateway.config.limits.max_in_flight.get());
        if crowd < limit / 2 {
            return true;
        }
        let own = self.gateway.late_comers.add(*self.party.get_or_init(|| Party::of(subscription)));
        crowd < limit || (own < limit.div_ceil(64) && crowd - limit < limit.div_ceil(4))
    }

    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        lock(&self.notes)
    }

    /// Tells the inspector of a decision. `note` runs only while capturing.
    pub fn explain(&self, note: impl FnOnce(&mut Insight)) {
        if self.gateway.config.admin.capture {
            note(self.notes().insight.get_or_insert_default());
        }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.head.method, Method::GET | Method::HEAD)
    }

    pub fn query(&self) -> Query<'_> {
        Query(self.head.uri.query().unwrap_or_default())
    }

    /// The trace that work for this request belongs to.
    pub fn trace(&self) -> Option<TraceContext> {
        self.span.as_ref().map(|span| span.context).or_else(|| TraceContext::of(&self.head.headers))
    }

    /// Where links for this caller point.
    pub fn origin(&self) -> &str {
        if self.gateway.config.server.alias_hosts.is_empty() {
            return self.gateway.public_origin();
        }
        let in_target = self.head.uri.authority().map(|authority| authority.as_str().as_bytes());
        let host = in_target.or_else(|| self.head.headers.get(HOST).map(HeaderValue::as_bytes));
        self.gateway.origin_for(host.unwrap_or_default())
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if !self.is_own() {
            self.gateway.counters.in_flight.fetch_sub(1, Relaxed);
        }
        if let Some(&party) = self.party.get() {
            self.gateway.late_comers.give_back(party, 1);
        }
    }
}

impl Peer {
    pub fn new(ip: IpAddr) -> Self {
        let ip = ip.to_canonical();
        Self { ip, text: text_value(&ip.to_string()) }
    }
}

/// Walks `X-Forwarded-For` from the right for as long as each hop is a trusted proxy.
fn client_behind(peer: Peer, headers: &HeaderMap, server: &Server) -> Peer {
    if !server.trusts(peer.ip) {
        return peer;
    }
    let values = headers.get_all(FORWARDED_FOR).into_iter().rev();
    let mut client = peer.ip;
    for hop in values.flat_map(|value| value.as_bytes().rsplit(|&byte| byte == b',')) {
        let hop = str::from_utf8(hop.trim_ascii()).unwrap_or_default();
        match hop.parse().or_else(|_| hop.parse().map(|address: std::net::SocketAddr| address.ip())) {
            Ok(ip) if server.trusts(client) => client = IpAddr::to_canonical(&ip),
            _ => break,
        }
    }
    Peer::new(client)
}

/// The routing id, `{REGION}:{yyyyMMddTHHmmssZ}:{guid}`, and its GUID, sharing one buffer.
fn new_ids(region: &str, now: Timestamp) -> (HeaderValue, HeaderValue) {
    thread_local! {
        static STAMP: RefCell<(i64, String)> = const { RefCell::new((i64::MIN, String::new())) };
    }
    let text = STAMP.with_borrow_mut(|(second, stamp)| {
        if *second != now.seconds() {
            *second = now.seconds();
            let time: String =
                now.rfc3339().chars().take_while(|&c| c != '.').filter(char::is_ascii_alphanumeric).collect();
            *stamp = format!(":{time}Z:");
        }
        [region, stamp, Uuid::new_v4().hyphenated().encode_lower(&mut Uuid::encode_buffer())].concat()
    });
    let text = Bytes::from(text);
    let value = |bytes: Bytes| HeaderValue::from_maybe_shared(bytes).unwrap_or(HeaderValue::from_static(""));
    let guid = text.slice(text.len() - Hyphenated::LENGTH..);
    (value(text), value(guid))
}
