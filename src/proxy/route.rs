//! Choosing the endpoint for a call.

use std::sync::Arc;

use crate::arm::action::Verb;
use crate::arm::name::check_resource_name;
use crate::arm::path::{GROUP_DEPTH, Section};
use crate::arm::{ArmError, ArmPath, Code, Location};
use crate::config::registry::{Kind, ResourceType, Shape};
use crate::gateway::call::Call;
use crate::gateway::providers::{Hosted, Site};
use crate::store::resources::Placement;
use crate::store::{groups, resources, subscriptions};

pub enum Destination<'a> {
    /// A read of a tracked resource. It is awaited if a job wants news of it.
    Resource {
        site: &'a Arc<Site>,
        is_awaited: bool,
    },
    TrackedWrite(&'a ResourceType),
    TrackedList(&'a ResourceType),
    Site(&'a Arc<Site>),
}

pub async fn choose<'a>(call: &'a Call, provider: &'a Hosted) -> Result<Destination<'a>, ArmError> {
    let (path, store) = (&call.path, &call.gateway.store);
    let shape = provider.shape(path);
    if let (Shape::TrackedResource(_), Verb::Read) = (shape, call.verb)
        && let Some(Placement { location, is_awaited, .. }) = store.placement(path.key()).await?
    {
        because(call, "The index has the resource in this location.");
        // A resource in the index proves its group and its name, so the commonest call stops here.
        return Ok(Destination::Resource { site: provider.require_site(&location)?, is_awaited });
    }
    Box::pin(choose_with_checks(call, provider, shape)).await
}

async fn choose_with_checks<'a>(
    call: &'a Call,
    provider: &'a Hosted,
    shape: Shape<'a>,
) -> Result<Destination<'a>, ArmError> {
    let path = &call.path;
    let section = path.section().ok_or_else(|| unknown_type(provider, path))?;
    if path.subscription().is_none() && path.folded(0) != "providers" {
        return Err(subscriptions::missing());
    }
    if path.group().is_some() {
        call.gateway.store.group(path.key_to(GROUP_DEPTH)).await?.ok_or_else(|| groups::not_found(path))?;
    }
    if call.verb == Verb::Put || matches!(shape, Shape::TrackedResource(_)) {
        (section.first_type() + 1..section.end)
            .step_by(2)
            .try_for_each(|name| check_resource_name(path.segment(name)))?;
    }
    match (shape, call.verb) {
        (Shape::TrackedResource(declared), Verb::Put | Verb::Patch | Verb::Delete) => {
            because(call, "A tracked resource: the location in the index, or for a new one the location in the body.");
            Ok(Destination::TrackedWrite(declared))
        }
        (Shape::TrackedCollection(declared), Verb::Read) => {
            because(call, "A list of a tracked type: each location that the index shows to hold one, merged.");
            anchor_location(call).await.map(|_| Destination::TrackedList(declared))
        }
        _ => {
            check_type(provider, path, section, call.verb)?;
            let site = match anchor_location(call).await? {
                // An extension follows its target to that region, if its own provider is there.
                Some(location) if section.start > GROUP_DEPTH => {
                    because(call, "An extension: its target's location if the provider is there, or else global.");
                    provider.site(&location).map_or_else(|| provider.default_site(), Ok)
                }
                Some(location) => {
                    because(call, "The index has the tracked resource above it in this location.");
                    provider.require_site(&location)
                }
                None => site_in_path(call, provider, section),
            };
            site.map(Destination::Site)
        }
    }
}

pub fn because(call: &Call, reason: &'static str) {
    call.explain(|insight| insight.routing = reason);
}

/// The location of the deepest tracked resource in the path, which must exist.
async fn anchor_location(call: &Call) -> Result<Option<Location>, ArmError> {
    let path = &call.path;
    let Some(depth) = call.gateway.providers.anchor_depth(path)? else { return Ok(None) };
    let is_about_anchor = path.depth() == depth || (path.depth() == depth + 1 && call.verb == Verb::Post);
    match call.gateway.store.placement(path.key_to(depth)).await? {
        Some(placement) => Ok(Some(placement.location)),
        None if is_about_anchor => Err(resources::not_found(&path.ancestor(depth)?)),
        None => Err(resources::parent_not_found(path.id_to(depth))),
    }
}

fn site_in_path<'a>(call: &Call, provider: &'a Hosted, section: Section) -> Result<&'a Arc<Site>, ArmError> {
    let path = &call.path;
    let names_location = path.folded(section.first_type()) == "locations" && section.first_type() + 1 < section.end;
    let declared =
        provider.nearest_type(path).filter(|_| names_location && matches!(call.verb, Verb::Put | Verb::Patch));
    if let Some(declared) = declared.filter(|declared| declared.locations.len() < provider.sites.len()) {
        declared.require_location(&Location::parse(path.segment(section.first_type() + 1))?, path)?;
    }
    let serves_everywhere =
        matches!(provider.sites.as_slice(), [only] if only.location.is_global() || provider.types.is_empty());
    if !names_location || serves_everywhere {
        because(call, "Nothing ties it to a region, so it goes to global, or to the only endpoint.");
        return provider.default_site();
    }
    let named = Location::parse(path.segment(section.first_type() + 1)).and_then(|own| provider.require_site(&own));
    because(
        call,
        if named.is_ok() {
            "The path names this location."
        } else {
            "No endpoint is in the location in the path, so it goes to global."
        },
    );
    named.or_else(|error| provider.default_site().map_err(|_| error))
}

/// Only declared types, and whatever lies beneath them, can be written. Reads and actions may also use URLs of the provider's own.
fn check_type(provider: &Hosted, path: &ArmPath, section: Section, verb: Verb) -> Result<(), ArmError> {
    if provider.types.is_empty() {
        return Ok(());
    }
    let top_kind = provider.type_at(path, section, 1).map(|declared| declared.kind);
    let is_known = match verb {
        _ if section.start > path.container_depth() && top_kind != Some(Kind::Extension) => false,
        Verb::Read | Verb::Post => {
            let is_group_action = verb == Verb::Post && section.end == section.first_type() + 1;
            top_kind.is_some()
                || path.group().is_none()
                || is_group_action
                || path.folded(section.first_type()) == "locations"
        }
        Verb::Put | Verb::Patch | Verb::Delete => match provider.nearest_type(path) {
            None => false,
            Some(declared) if is_collection(declared, path, section) => {
                return Err(Code::MethodNotAllowed
                    .because("A collection cannot be written; add a resource name to the path.")
                    .allowing([Verb::Read, Verb::Post]));
            }
            Some(_) if top_kind == Some(Kind::Tracked) && path.group().is_none() => {
                let message = format!("A resource of the type '{}' must be in a resource group.", path.resource_type());
                return Err(Code::InvalidRequestUri.because(message));
            }
            // A provider might take `parts.` for `parts`, or a second group for the one that was authorised.
            Some(declared) => (section.first_type() + 2 * declared.parts.len()..section.end)
                .step_by(2)
                .map(|kind| path.folded(kind))
                .all(|kind| !kind.contains(['.', '$']) && !matches!(kind, "providers" | "resourcegroups")),
        },
    };
    is_known.then_some(()).ok_or_else(|| unknown_type(provider, path))
}

/// Beneath a resource, a write that ends in a type may be to a setting, of which there is only one.
fn is_collection(declared: &ResourceType, path: &ArmPath, section: Section) -> bool {
    let is_beneath_resource = matches!(&declared.parts[..], [.., parent, _] if parent != "locations");
    !path.ends_in_name()
        && declared.parts.len() == section.levels()
        && (declared.kind == Kind::Tracked || !is_beneath_resource)
}

fn unknown_type(provider: &Hosted, path: &ArmPath) -> ArmError {
    let names: Vec<_> = provider.types.iter().map(|declared| declared.name.as_str()).collect();
    Code::InvalidResourceType.because(format!(
        "The resource type '{}' is not known at this scope. The types of '{}' are: {}.",
        path.resource_type(),
        provider.namespace,
        names.join(", ")
    ))
}
