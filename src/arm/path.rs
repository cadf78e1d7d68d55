//! The one reading of a request path that routing, access control and the index all share.
//!
//! Segments alternate between a kind and a name: `/subscriptions/{id}/resourceGroups/{name}/
//! providers/{namespace}/{type}/{name}`. A keyword counts only in a kind's position, so a resource
//! may be called `providers`.

use std::borrow::Cow;
use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

use super::name::{fold_into, parse_guid};
use super::{ArmError, Code};

pub const AUTHORIZATION: &str = "microsoft.authorization";
pub const RESOURCES: &str = "microsoft.resources";

/// Segments in the id of a subscription and of a resource group.
pub const SUBSCRIPTION_DEPTH: usize = 2;
pub const GROUP_DEPTH: usize = 4;

const MAX_SEGMENTS: usize = 128;

#[rustfmt::skip]
const ESCAPED_IN_PATHS: &AsciiSet = &CONTROLS
    .add(b' ').add(b'"').add(b'#').add(b'%').add(b';').add(b'<').add(b'>').add(b'?').add(b'[')
    .add(b']').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}').add(b'+');

/// A path that has only one possible meaning. The root has no segments and an empty key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArmPath {
    id: String,
    key: String,
    /// Present only where it differs from `id`.
    escaped: Option<String>,
    /// Where each segment ends in `id` and in `key`; folding can change a length.
    ends: Vec<(usize, usize)>,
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
    /// Reads the path of a URL.
    pub fn parse(raw: &str) -> Result<Self, ArmError> {
        if !raw.starts_with('/') {
            return Err(invalid("it does not start with '/'"));
        }
        if let Some(path) = Self::plain(raw) {
            return path.finish();
        }
        let has_escapes = memchr::memchr2(b'%', b';', raw.as_bytes()).is_some();
        if has_escapes && let Some(path) = Self::parse_encoded_scope(raw)? {
            return Ok(path);
        }
        let mut path = Self::with_capacity(raw.len());
        let mut escaped = has_escapes.then(|| String::with_capacity(raw.len()));
        for segment in segments(raw) {
            match &mut escaped {
                None => path.push(segment)?,
                Some(escaped) => {
                    path.push(&decode(segment)?)?;
                    // Some servers take a bare ';' for the end of the name.
                    escaped.extend(["/", &segment.replace(';', "%3B")]);
                }
            }
        }
        path.escaped = escaped;
        path.finish()
    }

    /// Reads a resource id, which unlike a URL is not percent-encoded.
    pub fn from_id(id: &str) -> Result<Self, ArmError> {
        if !id.starts_with('/') {
            return Err(invalid("it does not start with '/'"));
        }
        if let Some(path) = Self::plain(id) {
            return path.finish();
        }
        let mut path = Self::with_capacity(id.len());
        segments(id).try_for_each(|segment| path.push(segment))?;
        if let Cow::Owned(escaped) = utf8_percent_encode(&path.id, ESCAPED_IN_PATHS).into() {
            path.escaped = Some(escaped);
        }
        path.finish()
    }

    /// The usual path, which reads the same as a URL and as an id, in a few passes over the whole.
    fn plain(text: &str) -> Option<Self> {
        let is_plain = |byte: u8| (byte | 0x20).is_ascii_lowercase() | (b'-'..=b'9').contains(&byte) | (byte == b'_');
        if !text.bytes().fold(true, |plain, byte| plain & is_plain(byte)) {
            return None;
        }
        let (mut ends, mut start) = (Vec::with_capacity(12), 1);
        for end in memchr::memchr_iter(b'/', text.as_bytes()).skip(1).chain([text.len()]) {
            if end == start || text.as_bytes()[start] == b'.' || ends.len() == MAX_SEGMENTS {
                return None;
            }
            ends.push((end, end));
            start = end + 1;
        }
        let (id, key) = (text.to_owned(), text.to_ascii_lowercase());
        Some(Self { id, key, escaped: None, ends, subscription: None, section: None })
    }

    /// The Python SDK sends the scope of a lock as one encoded segment.
    fn parse_encoded_scope(raw: &str) -> Result<Option<Self>, ArmError> {
        let Some((scope, rest)) = raw.trim_start_matches('/').split_once('/') else {
            return Ok(None);
        };
        let scope = scope.replace("%2F", "/").replace("%2f", "/");
        if !scope.contains('/') || rest.contains("%2F") || rest.contains("%2f") {
            return Ok(None);
        }
        let path = Self::parse(&format!("/{scope}/{rest}"))?;
        let extends_scope = path.section.is_some_and(|last| last.start == segments(&scope).count());
        Ok((extends_scope && path.namespace_key() == Some(AUTHORIZATION)).then_some(path))
    }

    fn with_capacity(bytes: usize) -> Self {
        Self {
            id: String::with_capacity(bytes),
            key: String::with_capacity(bytes),
            escaped: None,
            ends: Vec::with_capacity(12),
            subscription: None,
            section: None,
        }
    }

    fn push(&mut self, segment: &str) -> Result<(), ArmError> {
        check_segment(segment)?;
        if self.ends.len() == MAX_SEGMENTS {
            return Err(invalid(format_args!("it has more than {MAX_SEGMENTS} segments")));
        }
        self.id.push('/');
        self.id.push_str(segment);
        self.key.push('/');
        fold_into(&mut self.key, segment);
        self.ends.push((self.id.len(), self.key.len()));
        Ok(())
    }

    fn finish(mut self) -> Result<Self, ArmError> {
        if self.depth() >= SUBSCRIPTION_DEPTH && self.folded(0) == "subscriptions" {
            let id = self.segment(1);
            self.subscription = Some(parse_guid(id).ok_or_else(|| {
                Code::InvalidSubscriptionId.because(format!("The subscription identifier '{id}' is not a GUID."))
            })?);
        }
        self.section = self.section_before(self.depth());
        Ok(self)
    }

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

    /// For a collection, the depth of the resource, group or subscription that holds it.
    pub fn collection_scope(&self) -> usize {
        match self.section {
            Some(section) if section.levels() == 1 => section.start,
            _ => self.depth().saturating_sub(1),
        }
    }

    /// The id that this resource would have in another group.
    pub fn moved_to(&self, group: &Self) -> Result<Self, ArmError> {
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
        let start = kinds.find(|&kind| self.folded(kind) == "providers")?;
        Some(Section { start, end: depth })
    }

    pub fn namespace_key(&self) -> Option<&str> {
        self.section.map(|section| self.folded(section.namespace()))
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

    /// `{name}/{nested name}`.
    pub fn qualified_name(&self) -> String {
        let first = self.section.map_or(self.depth().saturating_sub(1), |last| last.first_type() + 1);
        let names: Vec<_> = (first..self.depth()).step_by(2).map(|name| self.segment(name)).collect();
        names.join("/")
    }

    /// Refuses a namespace, type or action that could be read in more than one way.
    pub fn check_kinds(&self) -> Result<(), ArmError> {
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
    format!("/subscriptions/{id}")
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

fn decode(segment: &str) -> Result<Cow<'_, str>, ArmError> {
    if !segment.split('%').skip(1).all(starts_with_hex_pair) {
        return Err(invalid("it has a '%' that does not start an escape"));
    }
    let decoded = percent_decode_str(segment).decode_utf8().map_err(|_| invalid("its escapes are not UTF-8"))?;
    if decoded.contains('/') {
        return Err(invalid("it has an encoded '/'"));
    }
    Ok(decoded)
}

fn check_segment(segment: &str) -> Result<(), ArmError> {
    // Servlet containers drop what follows a ';' before they resolve dots.
    if segment.starts_with('.') && matches!(segment.split(';').next(), Some("." | "..")) {
        return Err(invalid("it has a dot segment"));
    }
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'%') & (byte != b'\\');
    if segment.bytes().fold(true, |plain, byte| plain & is_plain(byte)) {
        Ok(())
    } else if segment.contains('\\') {
        Err(invalid("it has a backslash"))
    } else if segment.contains(char::is_control) {
        Err(invalid("it has a control character"))
    } else if segment.split('%').skip(1).any(starts_with_hex_pair) {
        Err(invalid("it is encoded twice"))
    } else {
        Ok(())
    }
}

fn starts_with_hex_pair(text: &str) -> bool {
    matches!(text.as_bytes(), [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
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
