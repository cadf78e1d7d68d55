//! The top-level members of a JSON body. Each is parsed only when it is asked for.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{ArmError, Code, Location};

/// What providers call the link to the next page of a list.
pub const NEXT_LINKS: [&str; 3] = ["nextLink", "odata.nextLink", "@odata.nextLink"];

/// The members of a JSON object, in order and unparsed. Names match in any case, as they do in the
/// providers that read the same bytes.
#[derive(Debug, Default)]
pub struct Envelope<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

/// A member's name, which is copied only if it has escapes.
#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Envelope<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, ArmError> {
        serde_json::from_slice(without_bom(body)).map_err(|error| match str::from_utf8(body) {
            // UTF-16 without a byte-order mark is valid UTF-8, with a NUL beside its first letter.
            Ok(text) if !text.bytes().take(2).any(|byte| byte == 0) => {
                invalid_content(format!("it is not a JSON object ({error})"))
            }
            _ => invalid_content("it is not encoded as UTF-8"),
        })
    }

    pub fn members(&self) -> impl Iterator<Item = (&str, &'a RawValue)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), *value))
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &'a RawValue> {
        self.0.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
    }

    /// Refuses any other member. For a body in which one that was passed over could have limited a right.
    pub fn require_only(&self, known: &[&str]) -> Result<(), ArmError> {
        let is_known = |name: &str| known.iter().any(|known| known.eq_ignore_ascii_case(name));
        match self.0.iter().find(|(name, value)| !is_known(name) && value.get() != "null") {
            Some((name, _)) => Err(invalid_content(format!("'{name:.64}' is none of {}", known.join(", ")))),
            None => Ok(()),
        }
    }

    /// A member that is present and not null. Two that differ are refused, since a provider might
    /// read the other one.
    pub fn raw(&self, name: &str) -> Result<Option<&'a RawValue>, ArmError> {
        let mut values = self.all(name);
        let first = values.next();
        if values.any(|value| Some(value.get()) != first.map(RawValue::get)) {
            return Err(invalid_content(format!("'{name}' is given more than once")));
        }
        Ok(first.filter(|value| value.get() != "null"))
    }

    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ArmError> {
        self.raw(name)?.map(|value| member(name, value)).transpose()
    }

    pub fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T, ArmError> {
        self.get(name)?.ok_or_else(|| invalid_content(format!("'{name}' is required")))
    }

    /// A member that is itself an object; an absent one is empty.
    pub fn object(&self, name: &str) -> Result<Self, ArmError> {
        self.raw(name)?.map_or_else(|| Ok(Self::default()), |value| member(name, value))
    }

    pub fn location(&self) -> Result<Option<Location>, ArmError> {
        self.get::<String>("location")?.map(|text| Location::parse(&text)).transpose()
    }

    pub fn provisioning_state(&self) -> Option<String> {
        self.object("properties").ok()?.get("provisioningState").ok()?
    }
}

/// Refuses JSON with more than `max` arrays and objects inside one another. Whether it is valid is
/// left to the parser.
pub fn check_depth(json: &[u8], max: usize) -> Result<(), ArmError> {
    if memchr::memchr2_iter(b'[', b'{', json).nth(max).is_none() {
        return Ok(());
    }
    let (mut bytes, mut depth, mut is_in_string) = (json.iter(), 0_usize, false);
    while let Some(byte) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) if depth == max => {
                return Err(invalid_content(format!("it is nested more than {max} levels deep")));
            }
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

pub fn without_bom(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}

pub fn invalid_content(reason: impl fmt::Display) -> ArmError {
    Code::InvalidRequestContent.because(format!("The request content is not valid: {reason:.300}."))
}

fn member<'a, T: Deserialize<'a>>(name: &str, value: &'a RawValue) -> Result<T, ArmError> {
    serde_json::from_str(value.get()).map_err(|error| invalid_content(format!("in '{name}', {error}")))
}

impl<'de> Deserialize<'de> for Envelope<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members)
    }
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Envelope<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        // Each member costs more memory than its text, so their number is bounded too.
        const MAX_MEMBERS: usize = 10_000;
        let mut members = Vec::with_capacity(8);
        while let Some((Name(name), value)) = map.next_entry()? {
            if members.len() == MAX_MEMBERS {
                return Err(serde::de::Error::custom(format!("more than {MAX_MEMBERS} members")));
            }
            members.push((name, value));
        }
        Ok(Envelope(members))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::Value;

    use super::check_depth;

    fn documents() -> impl Strategy<Value = Value> {
        const TEXT: &str = r#"[\[\]{}"\\a]{0,6}"#;
        TEXT.prop_map(Value::from).prop_recursive(6, 40, 3, |inner| {
            let members = prop::collection::vec((TEXT, inner.clone()), 0..3);
            prop_oneof![prop::collection::vec(inner, 0..3).prop_map(Value::from), members.prop_map(Value::from_iter)]
        })
    }

    fn depth(value: &Value) -> usize {
        match value {
            Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
            Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn depth_is_exact_whatever_the_strings_hold(document in documents(), max in 0..6_usize) {
            prop_assert_eq!(check_depth(document.to_string().as_bytes(), max).is_ok(), depth(&document) <= max);
        }
    }
}
