//! The types to check: those that the registry declares, or else those that the provider's operations name.

use serde_json::{Map, Value};

use super::endpoint::Endpoint;
use crate::arm::Location;
use crate::arm::name::is_type_name;
use crate::config::registry::{DeletionPolicy, Kind, Provider};
use crate::config::sample::SampleName;

/// Bounds a run whose types the provider itself chooses.
const MAX_DISCOVERED: usize = 50;

#[derive(Clone, Default)]
pub struct Subject {
    /// Such as `widgets/gears`.
    pub name: String,
    /// Unknown for a type that was discovered.
    pub kind: Option<Kind>,
    pub movable: bool,
    /// Whether the provider, not the gateway, removes its tracked children.
    pub removes_children: bool,
    /// Empty if it has all of its provider's.
    locations: Vec<Location>,
    pub sample: Option<Map<String, Value>>,
    pub sample_name: Option<SampleName>,
    /// The first that the provider's operations list for it.
    pub action: Option<String>,
    pub parent: Option<Box<Subject>>,
}

impl Subject {
    /// `operations` are names without the namespace. A type whose parent cannot be created is left out.
    pub fn all_of(provider: &Provider, operations: &[String]) -> Vec<Self> {
        let declared = provider.types.iter().map(|declared| Self {
            name: declared.name.clone(),
            kind: Some(declared.kind),
            movable: declared.movable,
            removes_children: declared.deletion_policy == DeletionPolicy::Provider,
            locations: Some(declared.locations.clone())
                .filter(|own| own.len() < provider.endpoints.len())
                .unwrap_or_default(),
            sample: declared.sample.clone(),
            sample_name: declared.sample_name.clone(),
            ..Self::default()
        });
        let mut found: Vec<_> = if provider.types.is_empty() { discover(operations) } else { declared.collect() };
        found.sort_by_key(|subject| subject.name.matches('/').count());
        let mut subjects: Vec<Self> = Vec::new();
        for mut subject in found {
            let named = |name: &str| subjects.iter().find(|other| other.name.eq_ignore_ascii_case(name));
            let parent = subject.name.rsplit_once('/').map(|(parent, _)| named(parent));
            if named(&subject.name).is_none() && parent.is_none_or(|parent| parent.is_some()) {
                subject.parent = parent.flatten().cloned().map(Box::new);
                subject.action = operations.iter().find_map(|operation| action_of(&subject.name, operation));
                subjects.push(subject);
            }
        }
        subjects
    }

    /// From the top-level type down to this one.
    pub fn lineage(&self) -> Vec<&Self> {
        let mut lineage: Vec<_> = std::iter::successors(Some(self), |subject| subject.parent.as_deref()).collect();
        lineage.reverse();
        lineage
    }

    pub fn root(&self) -> &Self {
        self.parent.as_deref().map_or(self, Self::root)
    }

    pub fn may_be_tracked(&self) -> bool {
        matches!(self.kind, None | Some(Kind::Tracked))
    }

    pub fn pinned_location(&self) -> Option<&str> {
        self.sample.as_ref()?.get("location")?.as_str()
    }

    /// For a type with locations of its own: the first that the endpoint serves.
    pub fn location_at(&self, endpoint: &Endpoint) -> Option<&str> {
        self.locations.iter().find(|location| endpoint.locations.contains(location)).map(Location::as_str)
    }

    /// Whether the front door would send this type's calls there. Beside regions, `global` is taken to hold
    /// no tracked resource unless a sample says so.
    pub fn is_served_at(&self, endpoint: &Endpoint, provider: &Provider) -> bool {
        let root = self.root();
        match (root.pinned_location().and_then(|name| Location::parse(name).ok()), root.kind) {
            (Some(location), _) => endpoint.locations.contains(&location),
            (_, Some(Kind::Tracked)) if !root.locations.is_empty() => root.location_at(endpoint).is_some(),
            (_, Some(Kind::Tracked)) => !endpoint.location.is_global() || provider.endpoints.len() == 1,
            (_, Some(Kind::Extension)) => true,
            (_, Some(Kind::Proxy) | None) => endpoint.is_default,
        }
    }
}

/// Only a type that can be deleted too is safe to create.
fn discover(operations: &[String]) -> Vec<Subject> {
    let has =
        |name: &str, verb: &str| operations.iter().any(|other| other.eq_ignore_ascii_case(&format!("{name}/{verb}")));
    let written = operations.iter().filter_map(|operation| without_verb(operation, "write"));
    let usable = written.filter(|name| name.split('/').all(is_type_name) && has(name, "read") && has(name, "delete"));
    usable.take(MAX_DISCOVERED).map(|name| Subject { name: name.to_owned(), ..Subject::default() }).collect()
}

fn action_of(type_name: &str, operation: &str) -> Option<String> {
    let (owner, action) = without_verb(operation, "action")?.rsplit_once('/')?;
    (owner.eq_ignore_ascii_case(type_name) && is_type_name(action)).then(|| action.to_owned())
}

fn without_verb<'a>(operation: &'a str, verb: &str) -> Option<&'a str> {
    operation.rsplit_once('/').filter(|(_, last)| last.eq_ignore_ascii_case(verb)).map(|(rest, _)| rest)
}
