//! `types = [...]` of a provider.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::endpoints::{Endpoint, choose_endpoints};
use super::fake::FakeType;
use super::fake_behaviour::ChildPath;
use super::links::Link;
use super::names::check_versions;
use super::sample::{self, Sample, SampleName};
use super::skus::{self, Reach, Sku, SkuEntry};
use super::{Checked, Problem};
use crate::arm::name::{fold, is_type_name, keyword_enum};
use crate::arm::version::Versions;
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::policy::{Aliases, Step, steps_of};

#[derive(Clone, Debug)]
pub struct ResourceType {
    /// Such as `widgets/gears`.
    pub name: String,
    /// The folded parts of the name.
    pub parts: Vec<String>,
    pub kind: Kind,
    pub movable: bool,
    pub deletion_policy: DeletionPolicy,
    /// Its own, or else its parent's or its provider's. So are its locations.
    pub versions: Versions,
    pub locations: Vec<Location>,
    pub links: Vec<Link>,
    /// For policy: the end of each one's name, and its path in a body.
    pub aliases: Vec<(String, String)>,
    pub alias_steps: Aliases,
    pub skus: Vec<Sku>,
    pub sample: Option<Sample>,
    pub sample_name: Option<SampleName>,
    pub fake: FakeType,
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
pub(super) struct TypeEntry {
    name: Spanned<String>,
    kind: Kind,
    #[serde(default)]
    movable: bool,
    #[serde(default)]
    deletion_policy: DeletionPolicy,
    #[serde(default)]
    pub api_versions: Vec<Spanned<String>>,
    default_api_version: Option<Spanned<String>>,
    #[serde(default)]
    locations: Vec<Spanned<String>>,
    #[serde(default)]
    links: Vec<Link>,
    #[serde(default)]
    aliases: BTreeMap<String, Spanned<String>>,
    #[serde(default)]
    skus: Vec<SkuEntry>,
    sample: Option<Spanned<toml::Value>>,
    sample_name: Option<Spanned<String>>,
    #[serde(default)]
    fake: FakeType,
}

pub(super) fn check(entries: &[TypeEntry], endpoints: &[Endpoint], versions: &Versions) -> Checked<Vec<ResourceType>> {
    let mut types: Vec<ResourceType> = Vec::new();
    for entry in entries {
        let (name, key) = (entry.name.get_ref().trim().to_owned(), entry.key());
        let parts: Vec<_> = key.split('/').map(str::to_owned).collect();
        if types.iter().any(|other| other.parts == parts) {
            return Err(entry.problem("is a duplicate", "declare each type once"));
        }
        entry.check_place(entries)?;
        let lineage = || std::iter::successors(Some(entry), |child| child.parent(entries));
        let versions = check_own_versions(lineage(), versions)?;
        let locations = lineage().map(|own| &own.locations[..]).find(|own| !own.is_empty());
        let endpoints = choose_endpoints(locations.unwrap_or_default(), endpoints)?;
        let check_sample = |body| sample::check(body, entry.kind == Kind::Tracked, &endpoints);
        types.push(ResourceType {
            name,
            parts,
            kind: entry.kind,
            movable: entry.movable,
            deletion_policy: entry.deletion_policy,
            locations: endpoints.iter().map(|endpoint| endpoint.location.clone()).collect(),
            links: entry.links.clone(),
            aliases: entry.aliases.iter().map(|(name, path)| (name.clone(), path.get_ref().clone())).collect(),
            alias_steps: entry.aliases.iter().map(check_alias).collect::<Checked<_>>()?,
            skus: skus::check(&entry.skus, Reach { endpoints: &endpoints, api_versions: &versions.all })?,
            sample: entry.sample.as_ref().map(check_sample).transpose()?,
            sample_name: entry.sample_name.as_ref().map(sample::check_name).transpose()?,
            fake: entry.fake.clone(),
            versions,
        });
    }
    Ok(types)
}

fn check_alias((name, path): (&String, &Spanned<String>)) -> Checked<(String, Vec<Step>)> {
    let ends_alike = name.ends_with("[*]") == path.get_ref().ends_with("[*]");
    let steps = steps_of(name).and(steps_of(path.get_ref())).filter(|_| ends_alike);
    let remedy = "write it like \"ports[*]\" = \"properties.network.ports[*]\"";
    Ok((
        fold(name),
        steps.ok_or_else(|| Problem::at(path, format!("the alias '{name}' or its path is not valid"), remedy))?,
    ))
}

/// `lineage` is a type, and then those that it is nested in.
fn check_own_versions<'a>(
    mut lineage: impl Iterator<Item = &'a TypeEntry>,
    of_provider: &Versions,
) -> Checked<Versions> {
    let Some(entry) = lineage.next() else { return Ok(of_provider.clone()) };
    let mut versions = match entry.api_versions.as_slice() {
        [] => check_own_versions(lineage, of_provider)?,
        own => Versions { all: check_versions(own)?, default: None },
    };
    if let Some(written) = &entry.default_api_version {
        versions.default = check_versions(std::slice::from_ref(written))?.pop().filter(|own| versions.offers(own));
        if versions.default.is_none() {
            let remedy = format!("use one of: {}", versions.all.join(", "));
            return Err(Problem::at(written, "the type does not offer its default_api_version", remedy));
        }
    }
    Ok(versions)
}

impl ResourceType {
    pub fn require_location(&self, location: &Location, path: &ArmPath) -> Result<(), ArmError> {
        if self.locations.contains(location) {
            return Ok(());
        }
        Err(Code::LocationNotAvailableForResourceType.because(format!(
            "The location '{location}' is not available for the resource type '{}'. The available locations are: {}.",
            path.resource_type(),
            self.locations.iter().map(Location::as_str).collect::<Vec<_>>().join(", ")
        )))
    }
}

impl TypeEntry {
    pub fn has_own_versions(&self) -> bool {
        !self.api_versions.is_empty() || self.default_api_version.is_some()
    }

    fn key(&self) -> String {
        fold(self.name.get_ref().trim())
    }

    fn parent<'a>(&self, entries: &'a [Self]) -> Option<&'a Self> {
        let key = self.key();
        let (parent, _) = key.rsplit_once('/')?;
        entries.iter().find(|entry| entry.key() == parent)
    }

    fn check_place(&self, entries: &[Self]) -> Checked<()> {
        let (key, parent) = (self.key(), self.parent(entries));
        let parent_key = key.rsplit_once('/').map(|(parent, _)| parent);
        let is_out_of_reach = |ChildPath(child): &ChildPath| {
            let kinds = fold(&child.split('/').step_by(2).collect::<Vec<_>>().join("/"));
            let above = child.rsplitn(3, '/').nth(2).map(|above| ChildPath(above.to_owned()));
            entries.iter().any(|entry| entry.kind == Kind::Tracked && entry.key() == format!("{key}/{kinds}"))
                || above.is_some_and(|above| !self.fake.children.contains_key(&above))
        };
        let (fault, remedy) = if !key.split('/').all(|part| is_type_name(part) && part != "providers") {
            ("is not valid", "use ASCII letters and digits, with '/' before a nested type")
        } else if parent_key.is_some_and(|key| key != "locations") && parent.is_none() {
            ("is nested in a type that is not declared", "declare its parent too")
        } else if self.kind == Kind::Tracked && parent_key.is_some() && parent.is_none_or(|it| it.kind != Kind::Tracked)
        {
            ("is tracked, but its parent is not", "make the parent tracked, or this type a proxy")
        } else if self.movable && self.kind != Kind::Tracked {
            ("is movable but not tracked", "remove movable, or make it tracked")
        } else if key == "skus" && entries.iter().any(|entry| !entry.skus.is_empty()) {
            ("has the path at which the declared SKUs are listed", "rename it, or declare no skus")
        } else if self.fake.listed_in.is_some() && (parent.is_none() || self.kind != Kind::Proxy) {
            ("has listed_in, but is not a nested proxy type", "remove listed_in")
        } else if self.fake.children.keys().any(is_out_of_reach) {
            ("has a child that is tracked, or that lacks its own parent", "keep to proxy types, and list each level")
        } else {
            return Ok(());
        };
        Err(self.problem(fault, remedy))
    }

    fn problem(&self, fault: &str, remedy: &str) -> Problem {
        Problem::at(&self.name, format!("the type '{}' {fault}", self.name.get_ref().trim()), remedy)
    }
}
