//! What calls and jobs share: the configuration in force, the call, and the door's interface.

mod activity;
pub mod as_caller;
pub mod call;
pub mod cloud;
pub mod deployments;
pub mod door;
pub mod exchange;
mod kept_lists;
pub mod on_behalf;
pub mod providers;

use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::arm::envelope::Envelope;
use crate::arm::grants::Grants;
use crate::arm::operation::Progress;
use crate::arm::{ArmError, Code};
use crate::audit;
use crate::auth::Authenticator;
use crate::capture::{Capture, View};
use crate::config::value::HttpUrl;
use crate::config::{Config, Mode};
use crate::store::Store;
use crate::telemetry::counters::Counters;
use crate::telemetry::log_sink::LogSink;
use crate::telemetry::trace::SpanQueue;
use crate::throttle::Throttler;
use crate::upstream::body::{Allowance, Budget};
use crate::upstream::link::ProviderLink;
use crate::upstream::share::{Party, Shares};
use crate::upstream::{Bounds, Reply};
use door::{Answered, Door, OwnCall};
use kept_lists::KeptLists;
use providers::{Providers, Site};

/// The gateway under the configuration now in force.
pub type Current = Arc<ArcSwap<Gateway>>;

/// One configuration, made ready to use. A request keeps the one that it started with.
pub struct Gateway {
    pub config: Config,
    /// The public origin, then its aliases, each with the `Host` value that names it.
    origins: Vec<(String, String)>,
    pub authenticator: Authenticator,
    /// The file's role assignments.
    pub grants: Grants,
    pub providers: Providers,
    pub kept_lists: KeptLists,
    pub shared: Arc<Shared>,
}

/// What outlives any one configuration.
pub struct Shared {
    pub store: Store,
    pub door: Box<dyn Door>,
    pub throttler: Throttler,
    pub log: LogSink,
    pub counters: Counters,
    pub spans: SpanQueue,
    pub capture: Capture,
    pub budget: Budget,
    /// The requests in flight that came when the gateway was at least half full.
    pub late_comers: Shares,
    pub deployments: deployments::Turns,
    /// The process is stopping. Long work ends at the next point from which it can be taken up again.
    pub draining: CancellationToken,
    /// Connections, detached writes and jobs, which a shutdown waits for.
    pub tasks: TaskTracker,
}

impl Gateway {
    pub fn new(
        config: Config,
        public_url: &HttpUrl,
        shared: Arc<Shared>,
        earlier: Option<&Self>,
    ) -> Result<Self, rustls::Error> {
        let mut grants = Grants::spanning_tenants();
        for assignment in &config.role_assignments {
            grants.add(&assignment.principal, assignment.scope.key(), Arc::clone(&assignment.role));
        }
        let aliases = config.server.alias_hosts.iter().map(|alias| alias.as_str());
        let origin = |host: &str| (host.to_owned(), format!("{}://{host}", public_url.scheme()));
        Ok(Self {
            origins: std::iter::once(public_url.authority()).chain(aliases).map(origin).collect(),
            authenticator: Authenticator::new(&config, earlier.map(|earlier| &earlier.authenticator)),
            providers: Providers::new(&config.registry, &shared.counters, earlier.map(|earlier| &earlier.providers))?,
            kept_lists: KeptLists::default(),
            grants,
            config,
            shared,
        })
    }

    pub fn public_origin(&self) -> &str {
        &self.origins[0].1
    }

    /// The origin to put in links for a caller who sent this `Host`. Only configured ones are used.
    pub fn origin_for(&self, host: &[u8]) -> &str {
        let alias = self.origins[1..].iter().find(|(alias, _)| alias.as_bytes().eq_ignore_ascii_case(host));
        alias.map_or(self.public_origin(), |(_, origin)| origin)
    }

    pub fn origins(&self) -> impl Iterator<Item = &str> {
        self.origins.iter().map(|(_, origin)| origin.as_str())
    }

    /// `base` is the path that was requested, which a relative link is resolved against.
    pub fn read_link(&self, link: &str, base: &str, site: &Site) -> Option<ProviderLink> {
        ProviderLink::read(link, base, &self.origins().collect::<Vec<_>>(), &site.provider, &site.urls)
    }

    /// Makes a call of the gateway's own, through the door.
    pub async fn call(self: &Arc<Self>, call: OwnCall) -> Answered {
        self.door.call(Arc::clone(self), call).await
    }

    pub fn capture_view(&self) -> View<'_> {
        View { shows_content: self.config.mode == Mode::Dev, allowance: self.bounds(Party::default()).reply }
    }

    pub fn audit(&self, record: &audit::Record<'_>) {
        record.write(&self.log, self.config.log.format);
    }

    /// For a call to a provider.
    pub fn bounds(&self, party: Party) -> Bounds<'_> {
        let limits = &self.config.limits;
        Bounds { limits, reply: self.allowance(party, limits.max_response()) }
    }

    pub fn allowance(&self, party: Party, max_size: usize) -> Allowance<'_> {
        Allowance { max_size, party, budget: &self.budget, budget_size: self.config.limits.body_budget }
    }

    pub async fn read_request_body(&self, party: Party, body: Incoming) -> Result<Bytes, ArmError> {
        let limits = &self.config.limits;
        match tokio::time::timeout(limits.body_timeout, self.allowance(party, limits.max_request).collect(body)).await {
            Ok(collected) => collected.map_err(|error| call::refuse_body(error, limits.max_request)),
            Err(_) => Err(Code::RequestTimeout.because(format!(
                "The request content did not arrive within {}.",
                humantime::format_duration(limits.body_timeout)
            ))),
        }
    }

    /// A reply's body without its `Content-Encoding`; empty if that cannot be undone.
    pub fn readable_body(&self, reply: &Reply) -> Bytes {
        self.bounds(Party::default()).reply.decode(reply.headers(), reply.body()).unwrap_or_default()
    }

    /// By the `provisioningState` of the resource in a reply. One that has none has succeeded.
    pub fn progress_in(&self, reply: &Reply) -> Progress {
        let state = Envelope::parse(&self.readable_body(reply)).ok().and_then(|body| body.provisioning_state());
        state.as_deref().map_or(Progress::Succeeded, Progress::of)
    }
}

impl std::ops::Deref for Gateway {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}
