//! What a fake does beyond keeping what it is sent: its computed properties and its actions.

use http::StatusCode;
use indexmap::IndexMap;
use serde::Deserialize;

use super::value::to_json;
use crate::arm::name::{fold, is_type_name, keyword_enum};
use crate::template::{Fragment, Signatures};

/// `dev/fake/functions.rs` gives their results.
const FUNCTIONS: Signatures = &[
    ("resource", 0..=1),
    ("children", 1..=1),
    ("body", 0..=0),
    ("segment", 1..=1),
    ("tenant", 0..=0),
    ("environment", 0..=0),
    ("stableGuid", 1..=2),
    ("stableInt", 3..=3),
];

/// A value whose strings may be template expressions.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Computed(pub Fragment);

/// One that stands for members of a resource.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct Members(pub Computed);

/// By their paths below a resource or a namespace.
pub type Actions = IndexMap<RelativePath, Action>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct RelativePath {
    pub text: String,
    /// Folded. `*` fits any one segment.
    pub segments: Vec<String>,
}

/// The path of a child below its parent: a type and a name, once or more often.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "RelativePath")]
pub struct ChildPath(pub String);

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Action {
    pub method: ActionMethod,
    pub status: Option<Status>,
    /// The name whose `stableGuid()` and `stableInt()` change, before the reply is made.
    pub renews: Option<Computed>,
    /// Merged into the resource, likewise.
    pub patch: Option<Members>,
    pub reply: Option<Computed>,
    /// With one, a reply that is a string is sent as it is.
    pub content_type: Option<String>,
}

keyword_enum! {
    #[derive(Default)]
    pub enum ActionMethod {
        #[default]
        Post = "POST",
        Get = "GET",
        Put = "PUT",
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "u16")]
pub struct Status(pub StatusCode);

/// One that says that the resource is there.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "u16")]
pub struct CreateStatus(pub StatusCode);

impl TryFrom<toml::Value> for Computed {
    type Error = String;

    fn try_from(written: toml::Value) -> Result<Self, String> {
        let parsed = Fragment::parse(&to_json(&written).into(), FUNCTIONS).map(Self);
        parsed.map_err(|error| format!("{}; correct the expression, or start plain text with [[", error.describe(None)))
    }
}

impl TryFrom<toml::Table> for Members {
    type Error = String;

    fn try_from(written: toml::Table) -> Result<Self, String> {
        Computed::try_from(toml::Value::Table(written)).map(Self)
    }
}

impl TryFrom<String> for RelativePath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let segments: Vec<_> = text.split('/').map(fold).collect();
        let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_@".contains(c));
        match segments.iter().all(|segment| segment == "*" || is_word(segment)) {
            true => Ok(Self { text, segments }),
            false => Err(format!("'{text}' is not a path; write it as \"listKeys\" or \"locations/*/usages\"")),
        }
    }
}

impl RelativePath {
    pub fn fits(&self, folded: &[&str]) -> bool {
        self.segments.len() == folded.len()
            && self.segments.iter().zip(folded).all(|(own, word)| own == "*" || own == word)
    }
}

impl TryFrom<RelativePath> for ChildPath {
    type Error = String;

    fn try_from(RelativePath { text, segments }: RelativePath) -> Result<Self, String> {
        match segments
            .chunks(2)
            .all(|pair| matches!(pair, [kind, name] if is_type_name(kind) && kind != "providers" && name != "*"))
        {
            true => Ok(Self(text)),
            false => Err(format!("'{text}' is not a child; write its type and its name, as in \"settings/default\"")),
        }
    }
}

impl TryFrom<u16> for Status {
    type Error = String;

    fn try_from(code: u16) -> Result<Self, String> {
        let status = StatusCode::from_u16(code).ok().filter(|_| matches!(code, 200 | 201 | 204 | 400..600));
        status
            .map(Self)
            .ok_or_else(|| format!("an action cannot answer {code}; use 200, 201, 204 or an error's status"))
    }
}

impl TryFrom<u16> for CreateStatus {
    type Error = String;

    fn try_from(code: u16) -> Result<Self, String> {
        let status = StatusCode::from_u16(code).ok().filter(|_| matches!(code, 200 | 201));
        status.map(Self).ok_or_else(|| {
            format!("a create cannot answer {code}; use 200 or 201, or for 202 asynchronous = \"location\"")
        })
    }
}
