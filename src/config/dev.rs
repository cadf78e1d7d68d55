//! What only `armgate dev` reads: its principals, and the knobs of its fake providers.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use uuid::Uuid;

use super::subscriptions::{Declared, check_role};
use super::value::{Guid, HttpUrl, Secret, optional_duration, optional_size};
use super::{Checked, Context, Mode, Problem};
use crate::arm::name::keyword_enum;
use crate::arm::role::Role;

#[derive(Debug, Default)]
pub struct Dev {
    /// Under `dev` there is at least one.
    pub principals: Vec<Principal>,
}

#[derive(Clone, Debug)]
pub struct Principal {
    pub name: String,
    pub tenant: Uuid,
    pub object_id: Uuid,
    pub client_id: Uuid,
    /// Absent means one that `dev` makes and keeps.
    pub secret: Option<Secret>,
    pub groups: Vec<Uuid>,
    /// Assigned at the scope `/`.
    pub role: Option<Arc<Role>>,
}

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

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DevSection {
    principals: Vec<PrincipalEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PrincipalEntry {
    name: Spanned<String>,
    tenant: Option<Guid>,
    object_id: Option<Guid>,
    client_id: Option<Guid>,
    secret: Option<Secret>,
    #[serde(default)]
    groups: Vec<Guid>,
    role: Option<Spanned<String>>,
}

impl Dev {
    pub(super) fn check(
        section: Option<Spanned<DevSection>>,
        subscriptions: &[Declared],
        context: &Context<'_>,
    ) -> Checked<Self> {
        if context.mode == Mode::Serve {
            return match section {
                Some(section) => Err(Problem::at(
                    &section,
                    "`armgate serve` never issues tokens",
                    "remove [dev], or use `armgate dev`",
                )),
                None => Ok(Self::default()),
            };
        }
        let Some(first) = subscriptions.first() else {
            return Err(Problem::new(
                0,
                "`armgate dev` needs a subscription",
                "add [[subscriptions]] with an id and a tenant",
            ));
        };
        let tenant = first.subscription.tenant;
        let mut principals: Vec<Principal> = Vec::new();
        for entry in section.map(Spanned::into_inner).unwrap_or_default().principals {
            let named = Principal::named(entry.name.get_ref(), tenant);
            let principal = Principal {
                tenant: entry.tenant.map_or(tenant, |guid| guid.0),
                object_id: entry.object_id.map_or(named.object_id, |guid| guid.0),
                client_id: entry.client_id.map_or(named.client_id, |guid| guid.0),
                secret: entry.secret,
                groups: entry.groups.iter().map(|guid| guid.0).collect(),
                role: entry.role.as_ref().map(check_role).transpose()?,
                ..named
            };
            let clashes = |other: &Principal| {
                other.name.eq_ignore_ascii_case(&principal.name) || other.client_id == principal.client_id
            };
            if principals.iter().any(clashes) {
                let cause = format!("the principal '{}' repeats a name or a client_id", principal.name);
                return Err(Problem::at(&entry.name, cause, "give each principal its own"));
            }
            principals.push(principal);
        }
        if principals.is_empty() {
            let with_role = |name: &str| Principal { role: Role::built_in(name), ..Principal::named(name, tenant) };
            principals.extend(["owner", "reader", "nobody"].map(with_role));
        }
        Ok(Self { principals })
    }
}

impl Principal {
    /// Its ids follow from its name, so they are the same on every start.
    fn named(name: &str, tenant: Uuid) -> Self {
        let id = |purpose: &str| Uuid::new_v5(&tenant, format!("{purpose}/{name}").as_bytes());
        Self {
            name: name.to_owned(),
            tenant,
            object_id: id("object"),
            client_id: id("client"),
            secret: None,
            groups: Vec::new(),
            role: None,
        }
    }
}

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
