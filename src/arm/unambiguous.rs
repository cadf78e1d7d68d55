//! JSON that has only one meaning, whoever reads it.

use std::fmt;

use foldhash::HashSet;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::ArmError;
use super::envelope::{invalid_content, without_bom};
use super::name::fold;

/// With how many levels are still to be looked at.
#[derive(Clone, Copy)]
struct Unambiguous(usize);

/// Refuses an object, down to so many levels, that has a member twice in any letter case.
pub fn require_unambiguous(json: &[u8], levels: usize) -> Result<(), ArmError> {
    Unambiguous(levels)
        .deserialize(&mut serde_json::Deserializer::from_slice(without_bom(json)))
        .map_err(invalid_content)
}

impl<'de> DeserializeSeed<'de> for Unambiguous {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        if self.0 == 0 {
            deserializer.deserialize_ignored_any(IgnoredAny).map(drop)
        } else {
            deserializer.deserialize_any(self)
        }
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?),)*) => { $(fn $method<E>(self $(, _: $kind)?) -> Result<(), E> { Ok(()) })* };
}

impl<'de> Visitor<'de> for Unambiguous {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str),);

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while elements.next_element_seed(Self(self.0 - 1))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let mut seen = HashSet::default();
        while let Some(name) = members.next_key::<String>()? {
            let key = fold(&name);
            if key.is_ascii() && !name.is_ascii() {
                return Err(de::Error::custom(format!(
                    "the member '{name:.64}' may or may not be read as '{key:.64}'"
                )));
            }
            if !seen.insert(key) {
                return Err(de::Error::custom(format!("it has the member '{name:.64}' twice")));
            }
            members.next_value_seed(Self(self.0 - 1))?;
        }
        Ok(())
    }
}
