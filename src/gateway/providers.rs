//! The registry's providers, with a way to reach each endpoint.

use std::sync::Arc;

use foldhash::HashMap;
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::arm::built_in::{BUILT_IN, BuiltIn};
use crate::arm::name::digest;
use crate::arm::path::GROUP_DEPTH;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::config::registry::{Kind, Provider, Registry};
use crate::config::value::HttpUrl;
use crate::store::resources::Resource;
use crate::telemetry::counters::{Counters, Requests};
use crate::upstream::Upstream;
use crate::upstream::bearer::Bearer;

/// Background calls that one endpoint may have open in each lane, so that a hung one holds up no other's jobs.
const JOB_CALLS_PER_LANE: usize = 32;

pub struct Providers(HashMap<String, Hosted>);

pub struct Hosted {
    provider: Arc<Provider>,
    bearer: Option<Arc<Bearer>>,
    pub sites: Vec<Arc<Site>>,
}

/// One provider in one location.
pub struct Site {
    pub provider: Arc<Provider>,
    pub location: Location,
    pub urls: Vec<HttpUrl>,
    /// Shared by the provider's sites that have the same URLs.
    pub upstream: Arc<Upstream>,
    /// Made from the URLs, so it is shared likewise.
    pub endpoint_id: Uuid,
    pub job_calls: Arc<JobCalls>,
    pub requests: Arc<Requests>,
}

/// Deletions come in bulk and may be slow, so they have a lane of their own.
pub struct JobCalls {
    pub deletes: Semaphore,
    pub others: Semaphore,
}

impl Default for JobCalls {
    fn default() -> Self {
        Self { deletes: Semaphore::new(JOB_CALLS_PER_LANE), others: Semaphore::new(JOB_CALLS_PER_LANE) }
    }
}

impl Providers {
    /// An endpoint that has not changed since `earlier` keeps its connections, its health and its token.
    pub fn new(registry: &Registry, counters: &Counters, earlier: Option<&Self>) -> Result<Self, rustls::Error> {
        let host = |provider: &Provider| {
            let earlier = earlier.and_then(|earlier| earlier.get(&provider.key));
            let unchanged = earlier.filter(|earlier| earlier.transport.is_same(&provider.transport));
            Ok((provider.key.clone(), Hosted::new(Arc::new(provider.clone()), counters, unchanged)?))
        };
        registry.providers().map(host).collect::<Result<_, _>>().map(Self)
    }

    pub fn sites(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.0.values().flat_map(|provider| &provider.sites)
    }

    pub fn get(&self, namespace_key: &str) -> Option<&Hosted> {
        self.0.get(namespace_key)
    }

    /// The namespaces that the gateway answers itself. The file may give `Microsoft.Features` and `Microsoft.Management`
    /// to a provider.
    pub fn built_in(&self) -> impl Iterator<Item = &'static BuiltIn> {
        BUILT_IN.iter().filter(|own| self.get(own.key).is_none())
    }

    pub fn find_built_in(&self, namespace_key: &str) -> Option<&'static BuiltIn> {
        BUILT_IN.iter().find(|own| own.key == namespace_key).filter(|own| self.get(own.key).is_none())
    }

    pub fn require(&self, namespace_key: &str) -> Result<&Hosted, ArmError> {
        self.get(namespace_key).ok_or_else(|| {
            Code::InvalidResourceNamespace.because(format!("The resource namespace '{namespace_key}' is not known."))
        })
    }

    /// How many segments the id of the deepest tracked resource in the path has.
    pub fn anchor_depth(&self, path: &ArmPath) -> Result<Option<usize>, ArmError> {
        let Some(first) = std::iter::successors(path.section(), |section| path.section_before(section.start)).last()
        else {
            return Ok(None);
        };
        if first.start != path.container_depth() {
            return Err(
                Code::NotFound.because(format!("'{}' is not a scope that providers serve.", path.id_to(first.start)))
            );
        }
        let owner = self.require(path.folded(first.namespace()))?;
        let named_levels = if first.start == GROUP_DEPTH { (first.end - first.first_type()) / 2 } else { 0 };
        let is_tracked =
            |&levels: &usize| owner.type_at(path, first, levels).is_some_and(|declared| declared.kind == Kind::Tracked);
        Ok((1..=named_levels).take_while(is_tracked).last().map(|levels| first.first_type() + 2 * levels))
    }

    pub fn site(&self, namespace_key: &str, location: &Location) -> Result<&Arc<Site>, ArmError> {
        self.require(namespace_key)?.require_site(location)
    }

    /// That of its last PUT, unless it has been retired.
    pub fn version_for<'a>(&'a self, row: &'a Resource) -> &'a str {
        let provider = self.get(row.id.namespace_key().unwrap_or_default());
        provider
            .and_then(|provider| provider.versions_at(&row.id).to_try(&row.api_version).next())
            .unwrap_or(&row.api_version)
    }

    pub fn site_of(&self, resource: &ArmPath, location: &Location) -> Result<&Arc<Site>, ArmError> {
        self.site(resource.namespace_key().unwrap_or_default(), location)
    }
}

impl Hosted {
    fn new(provider: Arc<Provider>, counters: &Counters, earlier: Option<&Self>) -> Result<Self, rustls::Error> {
        let fresh_bearer = || provider.transport.token.clone().map(|source| Arc::new(Bearer::new(source)));
        let bearer = earlier.map_or_else(fresh_bearer, |earlier| earlier.bearer.clone());
        let mut sites: Vec<Arc<Site>> = Vec::new();
        for endpoint in &provider.endpoints {
            let mut known = sites.iter().chain(earlier.iter().flat_map(|earlier| &earlier.sites));
            let (upstream, job_calls) = match known.find(|site| site.urls == endpoint.urls) {
                Some(twin) => (Arc::clone(&twin.upstream), Arc::clone(&twin.job_calls)),
                None => (Arc::new(Upstream::new(&endpoint.urls, &provider.transport, bearer.clone())?), Arc::default()),
            };
            sites.push(Arc::new(Site {
                provider: Arc::clone(&provider),
                location: endpoint.location.clone(),
                urls: endpoint.urls.clone(),
                upstream,
                endpoint_id: digest(&endpoint.urls.iter().map(|url| url.as_str()).collect::<Vec<_>>()),
                requests: counters.requests_to(&provider.namespace, endpoint.location.as_str()),
                job_calls,
            }));
        }
        Ok(Self { provider, bearer, sites })
    }

    pub fn site(&self, location: &Location) -> Option<&Arc<Site>> {
        self.sites.iter().find(|site| site.location == *location)
    }

    pub fn endpoint(&self, id: Uuid) -> Option<&Arc<Site>> {
        self.sites.iter().find(|site| site.endpoint_id == id)
    }

    pub fn require_site(&self, location: &Location) -> Result<&Arc<Site>, ArmError> {
        self.site(location).ok_or_else(|| self.no_site(location.as_str()))
    }

    /// Where calls go that name no region: `global`, or the only endpoint.
    pub fn default_site(&self) -> Result<&Arc<Site>, ArmError> {
        match self.sites.as_slice() {
            [only] => Ok(only),
            sites => sites.iter().find(|site| site.location.is_global()).ok_or_else(|| self.no_site("global")),
        }
    }

    pub fn require_version(&self, path: &ArmPath, version: &str) -> Result<(), ArmError> {
        self.versions_at(path).require(version, &self.namespace)
    }

    fn location_names(&self) -> String {
        self.sites.iter().map(|site| site.location.as_str()).collect::<Vec<_>>().join(", ")
    }

    fn no_site(&self, location: &str) -> ArmError {
        Code::NoRegisteredProviderFound.because(format!(
            "The provider '{}' has no endpoint for the location '{location}'. Its locations are: {}.",
            self.namespace,
            self.location_names()
        ))
    }
}

impl std::ops::Deref for Hosted {
    type Target = Provider;

    fn deref(&self) -> &Provider {
        &self.provider
    }
}

impl Site {
    /// How messages to callers name it.
    pub fn label(&self) -> String {
        format!("'{}' in '{}'", self.provider.namespace, self.location)
    }
}
