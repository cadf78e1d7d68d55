//! The configuration file, validated into values that cannot be wrong.
//!
//! Each section's module holds the section as written and its checked form.

pub mod access_keys;
pub mod activity_log;
pub mod auth;
pub mod credentials;
pub mod deployments;
pub mod dev;
pub mod endpoints;
pub mod excerpt;
pub mod fake;
pub mod fake_behaviour;
pub mod host_suffixes;
pub mod limits;
pub mod links;
pub mod locations;
mod names;
pub mod postgres_url;
pub mod registry;
mod resource_types;
pub mod sample;
pub mod server;
pub mod skus;
mod source;
pub mod store;
pub mod subscriptions;
pub mod telemetry;
pub mod text;
pub mod throttle;
pub mod tls;
pub mod trust;
pub mod value;
mod variables;

use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use excerpt::Excerpt;
pub use source::ConfigError;
use source::{Checked, Problem, Source};
pub use store::StoreUrl;

/// The registry that `armgate dev` runs when it is given none.
const LOCAL: &str = include_str!("../../config/local.toml");
/// What `armgate dev --azure` adds.
const AZURE: &str = include_str!("../../config/azure.toml");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Serve,
    /// Fakes are allowed, and the state folder supplies a certificate, an issuer and a store.
    Dev,
}

#[derive(Debug)]
pub struct Config {
    pub mode: Mode,
    pub server: server::Server,
    pub admin: server::Admin,
    /// Absent only under `dev`.
    pub store: Option<StoreUrl>,
    pub store_limits: store::StoreLimits,
    pub log: telemetry::Log,
    pub tracing: Option<telemetry::Tracing>,
    pub auth: auth::Auth,
    pub limits: limits::Limits,
    pub throttle: throttle::Throttle,
    pub subscriptions: Vec<subscriptions::Declared>,
    pub role_assignments: Vec<subscriptions::Assignment>,
    pub regions: Vec<locations::Region>,
    pub registry: registry::Registry,
    pub deployments: deployments::Deployments,
    pub activity_log: activity_log::ActivityLog,
    pub dev: dev::Dev,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    server: Option<Spanned<server::ServerSection>>,
    admin: server::AdminSection,
    store: store::StoreSection,
    log: telemetry::Log,
    tracing: Option<telemetry::TracingSection>,
    auth: Option<Spanned<auth::AuthSection>>,
    limits: limits::Limits,
    throttle: throttle::Throttle,
    subscriptions: Vec<subscriptions::SubscriptionEntry>,
    role_assignments: Vec<subscriptions::AssignmentEntry>,
    locations: Vec<locations::LocationEntry>,
    providers: Vec<registry::ProviderEntry>,
    deployments: deployments::DeploymentsSection,
    activity_log: activity_log::ActivityLog,
    dev: Option<Spanned<dev::DevSection>>,
}

/// What a section needs to know about the file that it stands in.
struct Context<'a> {
    mode: Mode,
    folder: &'a Path,
}

impl Config {
    /// Reads a file. With no `mode`, one that declares fakes or `[dev]` is checked for `dev`.
    pub fn load(path: &Path, mode: Option<Mode>) -> Result<Self, ConfigError> {
        Self::from_bytes(path, &read(path)?, mode)
    }

    /// For `armgate dev`: a file or else the built-in one, and the fakes of Azure's services if they are wanted.
    pub fn for_dev(path: Option<&Path>, has_azure: bool) -> Result<Self, ConfigError> {
        let azure = has_azure.then(|| Excerpt::from_bytes(Path::new("azure.toml"), AZURE.as_bytes())).transpose()?;
        match path {
            Some(path) => Self::read_with(path, &read(path)?, Some(Mode::Dev), azure),
            None => Self::read_with(Path::new("local.toml"), LOCAL.as_bytes(), Some(Mode::Dev), azure),
        }
    }

    /// Settings that are valid, but probably not what was meant.
    pub fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let is_unverified = matches!(&self.store, Some(StoreUrl::Postgres(url)) if url.is_unverified());
        let unverified =
            "the certificate of the PostgreSQL server is not checked: add sslmode=verify-full to store.url";
        is_unverified.then_some(unverified).into_iter()
    }

    pub fn from_bytes(path: &Path, bytes: &[u8], mode: Option<Mode>) -> Result<Self, ConfigError> {
        Self::read_with(path, bytes, mode, None)
    }

    fn read_with(path: &Path, bytes: &[u8], mode: Option<Mode>, more: Option<Excerpt>) -> Result<Self, ConfigError> {
        let source = Source::new(path, bytes)?;
        let checked = source.parse().and_then(|file: File| {
            let is_for_dev = file.dev.is_some() || file.providers.iter().any(registry::ProviderEntry::has_fakes);
            let mode = mode.unwrap_or(if is_for_dev { Mode::Dev } else { Mode::Serve });
            file.check(more, &Context { mode, folder: source.folder() })
        });
        checked.map_err(|problem| source.locate(problem))
    }
}

impl File {
    /// `more` has providers and regions to add, unless the file has its own of those names.
    fn check(self, more: Option<Excerpt>, context: &Context<'_>) -> Checked<Config> {
        let (more_providers, mut more_regions) = more.map(|more| (more.registry, more.regions)).unwrap_or_default();
        let mut regions = locations::check(self.locations)?;
        more_regions.retain(|region| regions.iter().all(|own| own.location != region.location));
        regions.append(&mut more_regions);
        let mut registry = registry::Registry::check(self.providers, &regions, context)?;
        let added: Vec<_> = more_providers.providers().map(|provider| provider.key.clone()).collect();
        registry.fill_from(more_providers);
        let mut subscriptions = subscriptions::check_subscriptions(self.subscriptions, &registry)?;
        subscriptions.iter_mut().for_each(|declared| declared.registered.extend_from_slice(&added));
        let role_assignments = subscriptions::check_assignments(self.role_assignments, &subscriptions)?;
        let server = server::Server::check(self.server, context)?;
        let (admin, store) = (self.admin.check(&server, context)?, self.store.check_url(context)?);
        Ok(Config {
            mode: context.mode,
            store_limits: self.store.check_limits(store.as_ref())?,
            log: self.log,
            tracing: self.tracing.map(|section| section.check(context)).transpose()?,
            auth: auth::Auth::check(self.auth, context)?,
            limits: self.limits,
            throttle: self.throttle.check(context)?,
            deployments: self.deployments.check(context)?,
            activity_log: self.activity_log,
            dev: dev::Dev::check(self.dev, &subscriptions, context)?,
            server,
            admin,
            store,
            subscriptions,
            role_assignments,
            regions,
            registry,
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    text::read_bytes(path).map_err(|cause| ConfigError::of_file(path, cause, "give the path of a readable TOML file"))
}
