//! `[[providers]]`: the resource providers, their endpoints and their types.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::credentials::{CredentialsEntry, Transport};
use super::endpoints::{Endpoint, EndpointEntry, check_endpoints};
use super::fake::FakeProvider;
use super::locations::Region;
use super::names::check_versions;
use super::resource_types::{self, TypeEntry};
pub use super::resource_types::{DeletionPolicy, Kind, ResourceType};
use super::{Checked, Context, Mode, Problem};
use crate::arm::name::{fold, is_namespace};
use crate::arm::path::{AUTHORIZATION, GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH, Section};
use crate::arm::version::Versions;
use crate::arm::{ArmPath, Location};

/// Providers by folded namespace.
#[derive(Debug, Default)]
pub struct Registry(BTreeMap<String, Provider>);

#[derive(Clone, Debug)]
pub struct Provider {
    pub namespace: String,
    /// The folded namespace.
    pub key: String,
    pub first_party: bool,
    pub notify_subscriptions: bool,
    /// Whether a subscription's first write registers it.
    pub auto_register: bool,
    /// For paths that no declared type leads: its own versions, and those of its types.
    pub versions: Versions,
    /// Whether any type has versions of its own, which spares most calls the search for their type.
    has_versions_by_type: bool,
    /// Without the namespace. A subscription may register these for itself, beside those that SKUs name.
    pub features: Vec<String>,
    pub endpoints: Vec<Endpoint>,
    /// Empty accepts any.
    pub types: Vec<ResourceType>,
    pub transport: Transport,
    pub fake: FakeProvider,
}

/// What a path names, as far as the index is concerned.
#[derive(Clone, Copy)]
pub enum Shape<'a> {
    TrackedResource(&'a ResourceType),
    TrackedCollection(&'a ResourceType),
    Other,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ProviderEntry {
    namespace: Spanned<String>,
    #[serde(default)]
    first_party: bool,
    notify_subscriptions: Option<bool>,
    auto_register: Option<bool>,
    #[serde(default)]
    api_versions: Vec<Spanned<String>>,
    #[serde(default)]
    features: Vec<Spanned<String>>,
    endpoints: Vec<EndpointEntry>,
    #[serde(default)]
    fake: FakeProvider,
    #[serde(default)]
    types: Vec<TypeEntry>,
    ca_file: Option<Spanned<PathBuf>>,
    credentials: Option<Spanned<CredentialsEntry>>,
}

impl Registry {
    pub fn provider(&self, key: &str) -> Option<&Provider> {
        self.0.get(key)
    }

    pub fn providers(&self) -> impl Iterator<Item = &Provider> {
        self.0.values()
    }

    pub fn providers_mut(&mut self) -> impl Iterator<Item = &mut Provider> {
        self.0.values_mut()
    }

    /// Those that a subscription may register for itself, each written `{namespace}/{feature}`.
    pub fn features(&self) -> impl Iterator<Item = String> {
        self.providers().flat_map(|provider| {
            let of_skus = provider.types.iter().flat_map(|declared| &declared.skus).flat_map(|sku| &sku.features);
            provider.features.iter().map(|name| format!("{}/{name}", provider.namespace)).chain(of_skus.cloned())
        })
    }

    /// Adds the providers whose namespaces it does not have yet.
    pub(super) fn fill_from(&mut self, other: Self) {
        self.0 = other.0.into_iter().chain(std::mem::take(&mut self.0)).collect();
    }

    pub(super) fn check(entries: Vec<ProviderEntry>, regions: &[Region], context: &Context<'_>) -> Checked<Self> {
        let mut providers = BTreeMap::new();
        for entry in entries {
            let provider = entry.check(regions, context)?;
            if let Some(first) = providers.insert(provider.key.clone(), provider) {
                let cause = format!("duplicate namespace '{}'", first.namespace);
                return Err(Problem::at(&entry.namespace, cause, "merge the two entries, or rename one"));
            }
        }
        Ok(Self(providers))
    }
}

impl Provider {
    pub fn endpoint(&self, location: &Location) -> Option<&Endpoint> {
        self.endpoints.iter().find(|endpoint| endpoint.location == *location)
    }

    /// Those of the deepest declared type that a path names or lies in.
    pub fn versions_at(&self, path: &ArmPath) -> &Versions {
        let declared = self.has_versions_by_type.then(|| self.nearest_type(path)).flatten();
        declared.map_or(&self.versions, |declared| &declared.versions)
    }

    /// The deepest declared type that a path names or lies in.
    pub fn nearest_type(&self, path: &ArmPath) -> Option<&ResourceType> {
        let section = path.section()?;
        (1..=section.levels()).rev().find_map(|levels| self.type_at(path, section, levels))
    }

    /// How callers are shown the locations of one of its types.
    pub fn display_names(&self, declared: &ResourceType) -> Vec<&str> {
        let endpoints = declared.locations.iter().filter_map(|location| self.endpoint(location));
        endpoints.map(|endpoint| endpoint.display_name.as_str()).collect()
    }

    pub fn shape(&self, path: &ArmPath) -> Shape<'_> {
        let tracked = self.type_of(path).filter(|declared| declared.kind == Kind::Tracked);
        let Some((declared, section)) = tracked.zip(path.section()) else { return Shape::Other };
        let is_in_group = section.start == GROUP_DEPTH && path.group().is_some();
        let spans_subscription =
            section.start == SUBSCRIPTION_DEPTH && path.subscription().is_some() && section.levels() == 1;
        match path.ends_in_name() {
            true if is_in_group => Shape::TrackedResource(declared),
            false if is_in_group || spans_subscription => Shape::TrackedCollection(declared),
            _ => Shape::Other,
        }
    }

    /// The declared type that the first `levels` types of a path's section spell.
    pub fn type_at(&self, path: &ArmPath, section: Section, levels: usize) -> Option<&ResourceType> {
        let spelt = (0..levels).map(|level| path.folded(section.first_type() + 2 * level));
        self.types.iter().find(|declared| declared.parts.len() == levels && declared.parts.iter().eq(spelt.clone()))
    }

    /// The declared type of the resource or collection that a path names.
    pub fn type_of(&self, path: &ArmPath) -> Option<&ResourceType> {
        let section = path.section()?;
        self.type_at(path, section, section.levels())
    }
}

impl ProviderEntry {
    pub(super) fn has_fakes(&self) -> bool {
        self.endpoints.iter().any(|endpoint| endpoint.fake.0.is_some())
    }

    fn check(&self, regions: &[Region], context: &Context<'_>) -> Checked<Provider> {
        let namespace = self.namespace.get_ref().trim().to_owned();
        let key = fold(&namespace);
        let problem = |fault: &str, remedy: &str| {
            Problem::at(&self.namespace, format!("the namespace '{namespace}' {fault}"), remedy)
        };
        if !is_namespace(&namespace) {
            return Err(problem("is not valid", "use ASCII letters, digits and periods, as in Contoso.Widgets"));
        }
        if [RESOURCES, AUTHORIZATION].contains(&key.as_str()) {
            return Err(problem("is answered by the gateway itself", "choose another"));
        }
        if self.endpoints.is_empty() {
            return Err(problem("has no endpoints", "add { location = \"global\", url = \"https://...\" }"));
        }
        let mut versions = Versions { all: check_versions(&self.api_versions)?, default: None };
        let endpoints = check_endpoints(&self.endpoints, regions, context)?;
        let urls: Vec<_> = endpoints.iter().flat_map(|endpoint| &endpoint.urls).collect();
        let types = resource_types::check(&self.types, &endpoints, &versions)?;
        if !versions.all.is_empty() {
            let of_types = self.types.iter().flat_map(|entry| &entry.api_versions);
            versions.default = versions.preferred().map(str::to_owned);
            versions.all = check_versions(&self.api_versions.iter().chain(of_types).cloned().collect::<Vec<_>>())?;
        }
        let check_feature = |written: &Spanned<String>| {
            let name = written.get_ref().trim();
            let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            let problem = || {
                Problem::at(
                    written,
                    format!("'{name}' is not the name of a feature"),
                    "write it as \"turbo\", without the namespace",
                )
            };
            is_name.then(|| name.to_owned()).ok_or_else(problem)
        };
        Ok(Provider {
            has_versions_by_type: self.types.iter().any(TypeEntry::has_own_versions),
            features: self.features.iter().map(check_feature).collect::<Checked<_>>()?,
            fake: self.fake.clone(),
            first_party: self.first_party,
            notify_subscriptions: self.notify_subscriptions.unwrap_or(true),
            // So that a developer's own provider works as soon as it is declared.
            auto_register: self.auto_register.unwrap_or(context.mode == Mode::Dev && !self.has_fakes()),
            types,
            transport: Transport::check(self.ca_file.as_ref(), self.credentials.as_ref(), &urls, context)?,
            endpoints,
            versions,
            namespace,
            key,
        })
    }
}
