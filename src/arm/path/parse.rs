//! Reading a path, and refusing any that could be read in two ways.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::{ArmPath, SUBSCRIPTION_DEPTH, invalid};
use crate::arm::name::{all_bytes, fold_into, parse_guid};
use crate::arm::{ArmError, Code};

const MAX_SEGMENTS: usize = 128;

#[rustfmt::skip]
const ESCAPED_IN_PATHS: &AsciiSet = &CONTROLS
    .add(b' ').add(b'"').add(b'#').add(b'%').add(b';').add(b'<').add(b'>').add(b'?').add(b'[')
    .add(b']').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}').add(b'+');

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
    pub(super) fn plain(text: &str) -> Option<Self> {
        if !is_plain(text) {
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
        Some(Self { id, key, escaped: None, ends, is_plain: true, subscription: None, section: None })
    }

    /// SDKs send the scope of a lock or of another extension as one encoded segment.
    fn parse_encoded_scope(raw: &str) -> Result<Option<Self>, ArmError> {
        let Some((scope, rest)) = raw.trim_start_matches('/').split_once('/') else {
            return Ok(None);
        };
        let scope = scope.replace("%2F", "/").replace("%2f", "/");
        if !scope.contains('/') || rest.contains("%2F") || rest.contains("%2f") {
            return Ok(None);
        }
        let path = Self::parse(&format!("/{scope}/{rest}"))?;
        let depth = segments(&scope).count();
        let extends_scope = path.section_before((depth + 2).min(path.depth())).is_some_and(|next| next.start == depth);
        Ok(extends_scope.then_some(path))
    }

    fn with_capacity(bytes: usize) -> Self {
        Self {
            id: String::with_capacity(bytes),
            key: String::with_capacity(bytes),
            escaped: None,
            ends: Vec::with_capacity(12),
            is_plain: true,
            subscription: None,
            section: None,
        }
    }

    fn push(&mut self, segment: &str) -> Result<(), ArmError> {
        check_segment(segment)?;
        if self.ends.len() == MAX_SEGMENTS {
            return Err(invalid(format_args!("it has more than {MAX_SEGMENTS} segments")));
        }
        self.is_plain &= is_plain(segment);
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
}

/// Whether it has only letters, digits, `-`, `.`, `_` and `/`.
fn is_plain(text: &str) -> bool {
    all_bytes(text.as_bytes(), |byte| {
        (byte | 0x20).is_ascii_lowercase() | (b'-'..=b'9').contains(&byte) | (byte == b'_')
    })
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
    if all_bytes(segment.as_bytes(), is_plain) {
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
