//! `[dev]`: the principals that `armgate dev` issues tokens for.

use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;
use uuid::Uuid;

use super::subscriptions::{Declared, check_role};
use super::value::{Guid, Secret};
use super::{Checked, Context, Mode, Problem};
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
