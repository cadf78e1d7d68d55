//! `[[providers]]`: the resource providers, their endpoints and their types.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::credentials::{CredentialsEntry, Transport};
use super::endpoints::{Endpoint, EndpointEntry, check_endpoints};
use super::fake::FakeType;
use super::names::check_versions;
use super::sample::{self, Sample, SampleName};
use super::skus::{self, Reach, Sku, SkuEntry};
use super::{Checked, Context, Mode, Problem};
use crate::arm::name::{fold, is_namespace, is_type_name, keyword_enum};
use crate::arm::path::{AUTHORIZATION, GROUP_DEPTH, RESOURCES, SUBSCRIPTION_DEPTH, Section};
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
    /// Newest first. Empty accepts any.
    pub api_versions: Vec<String>,
    pub endpoints: Vec<Endpoint>,
    /// Empty accepts any.
    pub types: Vec<ResourceType>,
    pub transport: Transport,
}

#[derive(Clone, Debug)]
pub struct ResourceType {
    /// Such as `widgets/gears`.
    pub name: String,
    /// The folded parts of the name.
    pub parts: Vec<String>,
    pub kind: Kind,
    pub movable: bool,
    pub deletion_policy: DeletionPolicy,
    pub skus: Vec<Sku>,
    pub sample: Option<Sample>,
    pub sample_name: Option<SampleName>,
    pub fake: FakeType,
}

/// What a path names, as far as the index is concerned.
#[derive(Clone, Copy)]
pub enum Shape<'a> {
    TrackedResource(&'a ResourceType),
    TrackedCollection(&'a ResourceType),
    Other,
}

keyword_enum! {
    pub enum Kind {
        Tracked = "tracked",
        Proxy = "proxy",
        Extension = "extension",
    }
}

keyword_enum! {
    /// What becomes of the tracked children of a resource that is deleted.
    #[derive(Default)]
    pub enum DeletionPolicy {
        /// Once the parent is gone, the gateway sends a DELETE for each.
        #[default]
        Cascade = "cascade",
        /// The provider removes them, so the gateway only forgets them.
        Provider = "provider",
        /// The parent cannot be deleted while there are any.
        Refuse = "refuse",
    }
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
    endpoints: Vec<EndpointEntry>,
    #[serde(default)]
    types: Vec<TypeEntry>,
    ca_file: Option<Spanned<PathBuf>>,
    credentials: Option<Spanned<CredentialsEntry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TypeEntry {
    name: Spanned<String>,
    kind: Kind,
    #[serde(default)]
    movable: bool,
    #[serde(default)]
    deletion_policy: DeletionPolicy,
    #[serde(default)]
    skus: Vec<SkuEntry>,
    sample: Option<Spanned<toml::Value>>,
    sample_name: Option<Spanned<String>>,
    #[serde(default)]
    fake: FakeType,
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

    pub(super) fn check(entries: Vec<ProviderEntry>, context: &Context<'_>) -> Checked<Self> {
        let mut providers = BTreeMap::new();
        for entry in entries {
            let provider = entry.check(context)?;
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

    pub fn offers_version(&self, version: &str) -> bool {
        self.api_versions.is_empty() || self.api_versions.iter().any(|offered| offered.eq_ignore_ascii_case(version))
    }

    /// A stable one, if there is any.
    pub fn newest_version(&self) -> Option<&str> {
        self.stable_versions_first().next()
    }

    /// The preferred version unless it has been retired, and then the others.
    pub fn versions_to_try<'a>(&'a self, preferred: &'a str) -> impl Iterator<Item = &'a str> {
        let others = self.stable_versions_first().filter(|version| !version.eq_ignore_ascii_case(preferred));
        self.offers_version(preferred).then_some(preferred).into_iter().chain(others)
    }

    fn stable_versions_first(&self) -> impl Iterator<Item = &str> {
        let (previews, stable): (Vec<_>, Vec<_>) =
            self.api_versions.iter().map(String::as_str).partition(|version| version.contains(char::is_alphabetic));
        stable.into_iter().chain(previews)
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

    fn check(&self, context: &Context<'_>) -> Checked<Provider> {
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
        let api_versions = check_versions(&self.api_versions)?;
        let endpoints = check_endpoints(&self.endpoints, context)?;
        let urls: Vec<_> = endpoints.iter().flat_map(|endpoint| &endpoint.urls).collect();
        Ok(Provider {
            first_party: self.first_party,
            notify_subscriptions: self.notify_subscriptions.unwrap_or(true),
            // So that a developer's own provider works as soon as it is declared.
            auto_register: self.auto_register.unwrap_or(context.mode == Mode::Dev && !self.has_fakes()),
            types: check_types(&self.types, Reach { endpoints: &endpoints, api_versions: &api_versions })?,
            transport: Transport::check(self.ca_file.as_ref(), self.credentials.as_ref(), &urls, context)?,
            endpoints,
            api_versions,
            namespace,
            key,
        })
    }
}

fn check_types(entries: &[TypeEntry], reach: Reach<'_>) -> Checked<Vec<ResourceType>> {
    let kind_of =
        |key: &str| entries.iter().find(|entry| fold(entry.name.get_ref().trim()) == key).map(|entry| entry.kind);
    let mut types: Vec<ResourceType> = Vec::new();
    for entry in entries {
        let name = entry.name.get_ref().trim().to_owned();
        let key = fold(&name);
        let parts: Vec<_> = key.split('/').map(str::to_owned).collect();
        let parent = key.rsplit_once('/').map(|(parent, _)| parent);
        let problem =
            |fault: &str, remedy: &str| Err(Problem::at(&entry.name, format!("the type '{name}' {fault}"), remedy));
        if !parts.iter().all(|part| is_type_name(part) && part != "providers") {
            return problem("is not valid", "use ASCII letters and digits, with '/' before a nested type");
        }
        if types.iter().any(|other| other.parts == parts) {
            return problem("is a duplicate", "declare each type once");
        }
        if parent.is_some_and(|parent| parent != "locations" && kind_of(parent).is_none()) {
            return problem("is nested in a type that is not declared", "declare its parent too");
        }
        if entry.kind == Kind::Tracked && parent.is_some_and(|parent| kind_of(parent) != Some(Kind::Tracked)) {
            return problem("is tracked, but its parent is not", "make the parent tracked, or this type a proxy");
        }
        if entry.movable && entry.kind != Kind::Tracked {
            return problem("is movable but not tracked", "remove movable, or make it tracked");
        }
        if key == "skus" && entries.iter().any(|entry| !entry.skus.is_empty()) {
            return problem("has the path at which the declared SKUs are listed", "rename it, or declare no skus");
        }
        types.push(ResourceType {
            name,
            parts,
            kind: entry.kind,
            movable: entry.movable,
            deletion_policy: entry.deletion_policy,
            skus: skus::check(&entry.skus, reach)?,
            sample: entry
                .sample
                .as_ref()
                .map(|body| sample::check(body, entry.kind == Kind::Tracked, reach.endpoints))
                .transpose()?,
            sample_name: entry.sample_name.as_ref().map(sample::check_name).transpose()?,
            fake: entry.fake.clone(),
        });
    }
    Ok(types)
}
