//! `fake = ...` on an endpoint or a type: the knobs of the fake providers that `armgate dev` starts.

use std::num::NonZeroUsize;
use std::time::Duration;

use indexmap::IndexMap;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::fake_behaviour::{Actions, ChildPath, CreateStatus, Members};
use super::value::{HttpUrl, optional_duration, optional_size};
use crate::arm::name::keyword_enum;

/// `fake = { ... }` on an endpoint.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FakeEndpoint {
    /// Limits `delay`, `reply_size`, `redirect` and `error` to paths that contain this text.
    pub only: Option<String>,
    #[serde(deserialize_with = "optional_duration")]
    pub delay: Option<Duration>,
    /// Answers 200 with a body of exactly this size.
    #[serde(deserialize_with = "optional_size")]
    pub reply_size: Option<usize>,
    /// Answers 307 with this `Location`.
    pub redirect: Option<HttpUrl>,
    /// Answers with this status and an error envelope.
    pub error: Option<ErrorStatus>,
    pub page_size: Option<NonZeroUsize>,
}

/// `fake = { ... }` on a type.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FakeType {
    pub asynchronous: Option<AsyncPattern>,
    /// How long an asynchronous operation takes.
    #[serde(deserialize_with = "optional_duration")]
    pub duration: Option<Duration>,
    /// The `Retry-After` of its polls.
    #[serde(deserialize_with = "optional_duration")]
    pub retry_after: Option<Duration>,
    pub create_status: Option<CreateStatus>,
    /// Filled in where a PUT leaves them out.
    pub defaults: Option<Members>,
    /// Laid over the resource whenever it is shown.
    pub computed: Option<Members>,
    pub actions: Actions,
    /// Made with the resource, each with this body.
    pub children: IndexMap<ChildPath, Members>,
    /// The array among its parent's properties that holds the resources of this type.
    pub listed_in: Option<String>,
}

/// `fake = { ... }` on a provider.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FakeProvider {
    /// Those that belong to no resource.
    pub actions: Actions,
}

keyword_enum! {
    pub enum AsyncPattern {
        /// A PUT answers 201 with a running `provisioningState` and `Azure-AsyncOperation`.
        Status = "status",
        /// A PUT answers 202 with `Location`.
        Location = "location",
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "u16")]
pub struct ErrorStatus(pub http::StatusCode);

/// `fake = true`, `fake = false` or a table of knobs.
#[derive(Default)]
pub(super) struct FakeSwitch(pub Option<FakeEndpoint>);

impl TryFrom<u16> for ErrorStatus {
    type Error = String;

    fn try_from(code: u16) -> Result<Self, String> {
        let status = http::StatusCode::from_u16(code).ok().filter(|_| (400..600).contains(&code));
        status.map(Self).ok_or_else(|| format!("{code} is not an error status; use one from 400 to 599"))
    }
}

impl<'de> Deserialize<'de> for FakeSwitch {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for FakeSwitch {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("true, or a table such as { delay = \"2s\" }")
    }

    fn visit_bool<E>(self, on: bool) -> Result<Self, E> {
        Ok(Self(on.then(FakeEndpoint::default)))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        FakeEndpoint::deserialize(MapAccessDeserializer::new(map)).map(|knobs| Self(Some(knobs)))
    }
}
