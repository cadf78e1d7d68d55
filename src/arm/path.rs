//! The one reading of a request path that routing, access control and the index all share.
//!
//! Segments alternate between a kind and a name: `/subscriptions/{id}/resourceGroups/{name}/
//! providers/{namespace}/{type}/{name}`. A keyword counts only in a kind's position, so a resource
//! may be called `providers`.

mod parse;

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

use super::{ArmError, Code};

pub const AUTHORIZATION: &str = "microsoft.authorization";
pub const FEATURES: &str = "microsoft.features";
pub const MANAGEMENT: &str = "microsoft.management";
pub const RESOURCES: &str = "microsoft.resources";

/// Segments in the id of a subscription and of a resource group.
pub const SUBSCRIPTION_DEPTH: usize = 2;
pub const GROUP_DEPTH: usize = 4;
pub const MANAGEMENT_GROUP_DEPTH: usize = 4;

/// A path that has only one possible meaning. The root has no segments and an empty key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArmPath {
    id: String,
    key: String,
    /// Present only where it differs from `id`.
    escaped: Option<String>,
    /// Where each segment ends in `id` and in `key`; folding can change a length.
    ends: Vec<(usize, usize)>,
    /// Whether it has only letters, digits and the like, which nobody could read in two ways.
    is_plain: bool,
    subscription: Option<Uuid>,
    section: Option<Section>,
}

/// One `/providers/{namespace}/...` stretch of a path, as segment positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Section {
    /// The position of `providers`, which is also the depth of the scope that it extends.
    pub start: usize,
    pub end: usize,
}

impl Section {
    pub fn namespace(self) -> usize {
        self.start + 1
    }

    pub fn first_type(self) -> usize {
        self.start + 2
    }

    /// How many types follow the namespace, counting a final collection or action.
    pub fn levels(self) -> usize {
        (self.end - self.first_type()).div_ceil(2)
    }
}

impl ArmPath {
    /// Decoded, in the caller's letter case.
    pub fn id(&self) -> &str {
        if self.id.is_empty() { "/" } else { &self.id }
    }

    /// Decoded and folded: equal keys name the same thing.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// With the caller's spelling and escapes, for use in a URL.
    pub fn escaped(&self) -> &str {
        self.escaped.as_deref().unwrap_or_else(|| self.id())
    }

    /// The path and the query that address it.
    pub fn with_version(&self, api_version: &str) -> String {
        format!("{}?api-version={api_version}", self.escaped())
    }

    pub fn depth(&self) -> usize {
        self.ends.len()
    }

    /// Whether the last segment is a name, rather than a collection or an action.
    pub fn ends_in_name(&self) -> bool {
        self.depth().is_multiple_of(2)
    }

    /// The segment at `position`, or "" past the end.
    pub fn segment(&self, position: usize) -> &str {
        let (start, end) = (self.end_of(position).0, self.end_of(position + 1).0);
        self.id.get(start + 1..end).unwrap_or_default()
    }

    /// Like [`Self::segment`], folded.
    pub fn folded(&self, position: usize) -> &str {
        let (start, end) = (self.end_of(position).1, self.end_of(position + 1).1);
        self.key.get(start + 1..end).unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.segment(self.depth().saturating_sub(1))
    }

    /// The id of the first `depth` segments.
    pub fn id_to(&self, depth: usize) -> &str {
        &self.id[..self.end_of(depth).0]
    }

    /// The key of the first `depth` segments.
    pub fn key_to(&self, depth: usize) -> &str {
        &self.key[..self.end_of(depth).1]
    }

    /// The path of the first `depth` segments.
    pub fn ancestor(&self, depth: usize) -> Result<Self, ArmError> {
        Self::from_id(&format!("/{}", self.id_to(depth)))
    }

    fn end_of(&self, depth: usize) -> (usize, usize) {
        let last = depth.min(self.depth()).checked_sub(1);
        last.map_or((0, 0), |last| self.ends[last])
    }

    pub fn subscription(&self) -> Option<Uuid> {
        self.subscription
    }

    /// The name of the resource group that this path is, or lies in.
    pub fn group(&self) -> Option<&str> {
        let in_group = self.subscription.is_some() && self.depth() >= GROUP_DEPTH && self.folded(2) == "resourcegroups";
        in_group.then(|| self.segment(3))
    }

    /// The key of the management group that this path is, or lies in.
    pub fn management_group(&self) -> Option<&str> {
        let is_in_one = self.subscription.is_none()
            && self.depth() >= MANAGEMENT_GROUP_DEPTH
            && self.key_to(3) == "/providers/microsoft.management/managementgroups";
        is_in_one.then(|| self.key_to(MANAGEMENT_GROUP_DEPTH))
    }

    pub fn is_management_group(&self) -> bool {
        self.depth() == MANAGEMENT_GROUP_DEPTH && self.management_group().is_some()
    }

    /// The key of the subscription or the management group that this path is or lies in; "" if there is none.
    pub fn owner_key(&self) -> &str {
        if self.subscription.is_some() {
            self.key_to(SUBSCRIPTION_DEPTH)
        } else {
            self.management_group().unwrap_or_default()
        }
    }

    /// The depth of the group or subscription that this path is or lies in; zero if there is none.
    pub fn container_depth(&self) -> usize {
        match (self.group(), self.subscription) {
            (Some(_), _) => GROUP_DEPTH,
            (None, Some(_)) => SUBSCRIPTION_DEPTH,
            (None, None) => 0,
        }
    }

    /// The depth of the scope that the last section extends.
    pub fn scope_depth(&self) -> usize {
        self.section.map_or(0, |section| section.start)
    }

    /// The key of the scope that the last section extends.
    pub fn scope_key(&self) -> &str {
        self.key_to(self.scope_depth())
    }

    pub fn scope_id(&self) -> &str {
        self.id_to(self.scope_depth())
    }

    pub fn scope(&self) -> Result<Self, ArmError> {
        self.ancestor(self.scope_depth())
    }

    /// For a collection, the depth of the resource, group or subscription that holds it.
    pub fn collection_scope(&self) -> usize {
        match self.section {
            Some(section) if section.levels() == 1 => section.start,
            _ => self.depth().saturating_sub(1),
        }
    }

    /// The id that this resource would have in another group.
    pub fn moved_to(&self, group: &Self) -> Result<Self, ArmError> {
        if self.is_plain && self.escaped.is_none() && self.id_to(GROUP_DEPTH) == group.id() {
            return Ok(self.clone());
        }
        Self::from_id(&[group.id(), &self.id[self.end_of(GROUP_DEPTH).0..]].concat())
    }

    /// Whether this is the root, a subscription, a resource group or a resource in one of those.
    pub fn is_scope(&self) -> bool {
        let container = self.container_depth();
        let is_resource = self.folded(container) == "providers"
            && self.section.is_some_and(|last| last.first_type() < last.end)
            && self.ends_in_name()
            && self.check_kinds().is_ok();
        self.depth() == 0 || (self.subscription.is_some() && (self.depth() == container || is_resource))
    }

    /// The last section, whose namespace picks the provider.
    pub fn section(&self) -> Option<Section> {
        self.section
    }

    /// The last section within the first `depth` segments.
    pub fn section_before(&self, depth: usize) -> Option<Section> {
        let mut kinds = (0..depth / 2).rev().map(|pair| pair * 2);
        // Directly beneath a subscription's `Microsoft.Features`, `providers` is a type.
        let is_type =
            |kind| kind == SUBSCRIPTION_DEPTH + 2 && self.folded(3) == FEATURES && self.folded(2) == "providers";
        let start = kinds.find(|&kind| self.folded(kind) == "providers" && !is_type(kind))?;
        Some(Section { start, end: depth })
    }

    pub fn namespace_key(&self) -> Option<&str> {
        self.section.map(|section| self.folded(section.namespace()))
    }

    /// The folded first type of a last section in `Microsoft.Authorization`, such as `locks`.
    pub fn authorization_kind(&self) -> Option<&str> {
        self.section.filter(|_| self.namespace_key() == Some(AUTHORIZATION)).map(|last| self.folded(last.first_type()))
    }

    /// `{namespace}/{type}/{nested type}`, as the caller spelt it.
    pub fn resource_type(&self) -> String {
        let mut text = String::with_capacity(64);
        text.push_str(self.section.map_or("Microsoft.Resources", |last| self.segment(last.namespace())));
        for kind in (self.section.map_or(0, Section::first_type)..self.depth()).step_by(2) {
            text.push('/');
            text.push_str(self.segment(kind));
        }
        text
    }

    pub fn has_type_of(&self, other: &Self) -> bool {
        fn words(path: &ArmPath) -> impl Iterator<Item = &str> {
            let kinds = (path.section.map_or(0, Section::first_type)..path.depth()).step_by(2);
            [path.namespace_key().unwrap_or(RESOURCES)].into_iter().chain(kinds.map(|kind| path.folded(kind)))
        }
        words(self).eq(words(other))
    }

    /// `{name}/{nested name}`.
    pub fn qualified_name(&self) -> String {
        let first = self.section.map_or(self.depth().saturating_sub(1), |last| last.first_type() + 1);
        let names: Vec<_> = (first..self.depth()).step_by(2).map(|name| self.segment(name)).collect();
        names.join("/")
    }

    /// Refuses a namespace, type or action that could be read in more than one way.
    pub fn check_kinds(&self) -> Result<(), ArmError> {
        if self.is_plain {
            return Ok(());
        }
        let plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'_' | b'-' | b'$');
        let namespace = self.section.map(Section::namespace);
        let mut words = (0..self.depth()).step_by(2).chain(namespace).map(|position| self.segment(position));
        match words.find(|word| !word.bytes().all(plain)) {
            Some(word) => Err(invalid(format_args!("'{word}' is not a namespace, a type or an action"))),
            None => Ok(()),
        }
    }
}

/// Whether `key` is `scope` or lies beneath it. Both are keys.
pub fn is_within(key: &str, scope: &str) -> bool {
    key.strip_prefix(scope).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The id of a subscription, which is also its key.
pub fn subscription_key(id: Uuid) -> String {
    ["/subscriptions/", id.hyphenated().encode_lower(&mut Uuid::encode_buffer())].concat()
}

/// The subscription that a key is, or lies in.
pub fn subscription_in(key: &str) -> Option<Uuid> {
    super::name::parse_guid(key.strip_prefix("/subscriptions/")?.split('/').next()?)
}

fn invalid(reason: impl fmt::Display) -> ArmError {
    Code::InvalidRequestUri.because(format!("The path is not valid: {reason}."))
}

impl fmt::Display for ArmPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.id())
    }
}

impl Serialize for ArmPath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.id())
    }
}

impl<'de> Deserialize<'de> for ArmPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_id(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests;
