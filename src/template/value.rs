//! JSON values that are cheap to copy, know their own size, and remember which of their parts are secure.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use indexmap::IndexMap;
use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The members of an object, in order. Names are kept as written, since providers may mind their case.
pub type Members = IndexMap<Arc<str>, Value, foldhash::fast::RandomState>;

#[derive(Clone, Default)]
pub struct Value {
    kind: Kind,
    /// On an object, this covers the names of its members. The values have marks of their own.
    is_secure: bool,
}

#[derive(Clone, Default)]
pub enum Kind {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Arc<str>),
    Array(Arc<Measured<Vec<Value>>>),
    Object(Arc<Measured<Members>>),
}

/// Parts are shared, so a value can stand for far more JSON than it takes memory. The measures are of that JSON.
pub struct Measured<T> {
    pub items: T,
    size: usize,
    depth: usize,
    holds_secure: bool,
}

impl Measured<()> {
    fn of<'a>(parts: impl Iterator<Item = (usize, &'a Value)>) -> Self {
        parts.fold(Self { items: (), size: 2, depth: 1, holds_secure: false }, |sum, (overhead, part)| Self {
            items: (),
            size: sum.size.saturating_add(part.size()).saturating_add(overhead),
            depth: sum.depth.max(part.depth() + 1),
            holds_secure: sum.holds_secure || part.holds_secure(),
        })
    }

    fn around<T>(self, items: T) -> Arc<Measured<T>> {
        Arc::new(Measured { items, size: self.size, depth: self.depth, holds_secure: self.holds_secure })
    }
}

impl Value {
    pub const NULL: Self = Self { kind: Kind::Null, is_secure: false };

    pub fn object<const N: usize>(members: [(&str, Self); N]) -> Self {
        members.into_iter().map(|(name, value)| (name.into(), value)).collect::<Members>().into()
    }

    pub fn kind(&self) -> &Kind {
        &self.kind
    }

    pub fn is_null(&self) -> bool {
        matches!(self.kind, Kind::Null)
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Kind::Bool(truth) = self.kind { Some(truth) } else { None }
    }

    pub fn as_int(&self) -> Option<i64> {
        if let Kind::Int(number) = self.kind { Some(number) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Kind::Text(text) = &self.kind { Some(text) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Self]> {
        if let Kind::Array(array) = &self.kind { Some(&array.items) } else { None }
    }

    pub fn as_object(&self) -> Option<&Members> {
        if let Kind::Object(object) = &self.kind { Some(&object.items) } else { None }
    }

    /// The member with exactly this name, or else one that differs only in case.
    pub fn get(&self, name: &str) -> Option<&Self> {
        let members = self.as_object()?;
        members.get(name).or_else(|| members.iter().rev().find(|(own, _)| same_name(own, name)).map(|(_, value)| value))
    }

    /// Like [`Self::get`], where null stands for a member that was left out.
    pub fn given(&self, name: &str) -> Option<&Self> {
        self.get(name).filter(|value| !value.is_null())
    }

    /// The elements of an array, or the values of an object's members.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        self.as_array().into_iter().flatten().chain(self.as_object().into_iter().flat_map(Members::values))
    }

    /// The same value with `change` applied to each of its [`Self::parts`].
    pub fn map_parts(&self, mut change: impl FnMut(&Self) -> Self) -> Self {
        let changed: Self = match &self.kind {
            Kind::Array(array) => array.items.iter().map(change).collect(),
            Kind::Object(object) => {
                object.items.iter().map(|(name, value)| (name.clone(), change(value))).collect::<Members>().into()
            }
            _ => return self.clone(),
        };
        changed.marked_if(self.is_secure)
    }

    /// About how many bytes its compact JSON has.
    pub fn size(&self) -> usize {
        match &self.kind {
            Kind::Null | Kind::Bool(_) | Kind::Float(_) => 4,
            Kind::Int(number) => number.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1,
            Kind::Text(text) => text.len() + 2,
            Kind::Array(array) => array.size,
            Kind::Object(object) => object.size,
        }
    }

    pub fn depth(&self) -> usize {
        match &self.kind {
            Kind::Array(array) => array.depth,
            Kind::Object(object) => object.depth,
            _ => 0,
        }
    }

    /// About how many bytes of memory it takes that no other value shares, its parts aside.
    pub fn own_memory(&self) -> usize {
        match &self.kind {
            Kind::Text(text) if Arc::strong_count(text) == 1 => text.len() + 16,
            Kind::Array(array) if Arc::strong_count(array) == 1 => 64 + 32 * array.items.len(),
            Kind::Object(object) if Arc::strong_count(object) == 1 => 160 + 72 * object.items.len(),
            _ => 0,
        }
    }

    /// The same for every copy of one text, array or object, for as long as any of them lives.
    pub fn address(&self) -> Option<usize> {
        match &self.kind {
            Kind::Text(text) => Some(Arc::as_ptr(text).addr()),
            Kind::Array(array) => Some(Arc::as_ptr(array).addr()),
            Kind::Object(object) => Some(Arc::as_ptr(object).addr()),
            _ => None,
        }
    }

    /// The object with one member set, or with `None` taken out. Its name may differ in case.
    pub fn with(&self, name: &str, value: Option<Self>) -> Self {
        let mut members = self.as_object().cloned().unwrap_or_default();
        let own = members.keys().rev().find(|own| same_name(own, name)).cloned().unwrap_or_else(|| name.into());
        members.retain(|other, _| !same_name(other, name) || (*other == own && value.is_some()));
        members.extend(value.map(|value| (own, value)));
        Self::from(members).marked_if(self.is_secure)
    }

    pub fn is_secure(&self) -> bool {
        self.is_secure
    }

    pub fn holds_secure(&self) -> bool {
        self.is_secure
            || match &self.kind {
                Kind::Array(array) => array.holds_secure,
                Kind::Object(object) => object.holds_secure,
                _ => false,
            }
    }

    /// Marks the value itself and leaves its parts as they are.
    pub fn marked_if(mut self, is_secure: bool) -> Self {
        self.is_secure |= is_secure;
        self
    }

    /// Marks the value and everything in it.
    pub fn secured(&self) -> Self {
        self.map_parts(Self::secured).marked_if(true)
    }

    pub fn without_marks(&self) -> Self {
        if !self.holds_secure() {
            return self.clone();
        }
        Self { kind: self.map_parts(Self::without_marks).kind, is_secure: false }
    }

    /// "a string", "an array" and so on.
    pub fn type_name(&self) -> &'static str {
        match self.kind {
            Kind::Null => "null",
            Kind::Bool(_) => "a boolean",
            Kind::Int(_) => "an integer",
            Kind::Float(_) => "a decimal number",
            Kind::Text(_) => "a string",
            Kind::Array(_) => "an array",
            Kind::Object(_) => "an object",
        }
    }

    /// For an error message. A secure value is named by its type alone.
    pub fn shown(&self) -> String {
        match &self.kind {
            _ if self.is_secure => format!("{} that is secure", self.type_name()),
            Kind::Bool(truth) => format!("the boolean {truth}"),
            Kind::Int(number) => format!("the integer {number}"),
            Kind::Float(number) => format!("the decimal number {number}"),
            Kind::Text(text) => format!("the string '{}'", shortened(text, 300)),
            _ => self.type_name().to_owned(),
        }
    }

    /// Compact JSON, secure parts included.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Secure parts included.
    pub fn to_serde(&self) -> serde_json::Value {
        serde_json::to_value(self).unwrap_or_default()
    }
}

/// Whether two names differ at most in case.
pub fn same_name(left: &str, right: &str) -> bool {
    left.eq_ignore_ascii_case(right)
        || (!left.is_ascii()
            && left.chars().flat_map(char::to_lowercase).eq(right.chars().flat_map(char::to_lowercase)))
}

pub fn shortened(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// Equal as the function `equals` has it: the order of members and the marks do not count, and 1 equals 1.0.
impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (&self.kind, &other.kind) {
            (Kind::Null, Kind::Null) => true,
            (Kind::Bool(left), Kind::Bool(right)) => left == right,
            (Kind::Int(left), Kind::Int(right)) => left == right,
            (Kind::Float(left), Kind::Float(right)) => left == right,
            (Kind::Int(whole), Kind::Float(decimal)) | (Kind::Float(decimal), Kind::Int(whole)) => {
                decimal.fract() == 0.0 && *decimal as i64 == *whole
            }
            (Kind::Text(left), Kind::Text(right)) => left == right,
            (Kind::Array(left), Kind::Array(right)) => left.items == right.items,
            (Kind::Object(left), Kind::Object(right)) => left.items == right.items,
            _ => false,
        }
    }
}

// No function gives a number that is not finite.
impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.kind {
            Kind::Null => {}
            Kind::Bool(truth) => truth.hash(state),
            Kind::Int(number) => number.hash(state),
            Kind::Float(number) if number.fract() == 0.0 => (*number as i64).hash(state),
            Kind::Float(number) => number.to_bits().hash(state),
            Kind::Text(text) => text.hash(state),
            Kind::Array(array) => array.items.hash(state),
            Kind::Object(object) => {
                let mut members: Vec<_> = object.items.iter().collect();
                members.sort_unstable_by_key(|(name, _)| *name);
                members.hash(state);
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.holds_secure() { f.write_str("(secure)") } else { f.write_str(&self.to_json()) }
    }
}

macro_rules! conversions {
    ($($value:ident: $from:ty => $kind:expr;)+) => {$(
        impl From<$from> for Value {
            fn from($value: $from) -> Self {
                Self { kind: $kind, is_secure: false }
            }
        }
    )+};
}

conversions! {
    truth: bool => Kind::Bool(truth);
    number: i64 => Kind::Int(number);
    count: usize => Kind::Int(count.try_into().unwrap_or(i64::MAX));
    number: f64 => if number.is_finite() { Kind::Float(number) } else { Kind::Null };
    text: &str => Kind::Text(text.into());
    text: String => Kind::Text(text.into());
    text: Arc<str> => Kind::Text(text);
    items: Vec<Value> => Kind::Array(Measured::of(items.iter().map(|item| (1, item))).around(items));
    members: Members => {
        Kind::Object(Measured::of(members.iter().map(|(name, value)| (name.len() + 4, value))).around(members))
    };
}

impl From<serde_json::Value> for Value {
    fn from(json: serde_json::Value) -> Self {
        Self::deserialize(json).unwrap_or_default()
    }
}

impl FromIterator<Self> for Value {
    fn from_iter<I: IntoIterator<Item = Self>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.kind {
            Kind::Null => serializer.serialize_unit(),
            Kind::Bool(truth) => serializer.serialize_bool(*truth),
            Kind::Int(number) => serializer.serialize_i64(*number),
            Kind::Float(number) => serializer.serialize_f64(*number),
            Kind::Text(text) => serializer.serialize_str(text),
            Kind::Array(array) => array.items.serialize(serializer),
            Kind::Object(object) => object.items.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        super::with_stack(|| deserializer.deserialize_any(ValueVisitor))
    }
}

struct ValueVisitor;

impl<'de> Visitor<'de> for ValueVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(truth.into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(i64::try_from(number).map_or_else(|_| (number as f64).into(), Value::from))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| access.next_element::<Value>().transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let entries = std::iter::from_fn(|| access.next_entry::<Arc<str>, Value>().transpose());
        entries.collect::<Result<Members, _>>().map(Value::from)
    }
}
