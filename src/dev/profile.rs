//! What `armgate token` and `armgate env` know of the `armgate dev` that last ran in a folder.

use std::fmt::Display;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::DevError;
use super::folder::{Access, Folder, PROFILE};
use super::signing::SigningKey;
use crate::arm::clock::Timestamp;
use crate::config::Config;
use crate::config::dev::Principal;
use crate::config::value::Secret;

pub const TOKEN_LIFETIME_SECONDS: i64 = 24 * 3600;
const DEFAULT_PRINCIPAL: &str = "owner";

#[derive(Serialize, Deserialize)]
pub struct Profile {
    /// The public origin, without a final slash.
    pub endpoint: String,
    pub subscription: Uuid,
    /// The tenant of that subscription, which only the running issuer needs.
    #[serde(skip)]
    pub(super) tenant: Uuid,
    pub(super) identities: Vec<Identity>,
    #[serde(skip)]
    pub(super) folder: Folder,
}

/// A principal with its client secret. Not `Debug`, so that it cannot reach a log.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub name: String,
    pub tenant: Uuid,
    pub object_id: Uuid,
    pub client_id: Uuid,
    groups: Vec<Uuid>,
    declared_secret: Option<String>,
    /// Apart from the declared one, which must stop working once the file drops it.
    generated_secret: String,
}

impl Profile {
    pub fn load(state_dir: &Path) -> Result<Self, DevError> {
        let folder = Folder::at(state_dir)?;
        Self::read(&folder)?.ok_or_else(|| DevError::NeverRun(folder.root().to_owned()))
    }

    /// A token for the gateway, by default the owner's.
    pub fn token(&self, principal: Option<&str>) -> Result<String, DevError> {
        let claims = self.claims(self.identity(principal)?, &self.audience());
        SigningKey::load(&self.folder)?.sign(&claims)
    }

    /// Those of an application token in Entra's style. The issuer is the same under every alias.
    pub(super) fn claims(&self, identity: &Identity, audience: &str) -> Value {
        let (issuer, now) = (self.issuer(identity.tenant), Timestamp::now().seconds());
        json!({
            "aud": audience,
            "iss": issuer,
            "iat": now,
            "nbf": now,
            "exp": now + TOKEN_LIFETIME_SECONDS,
            "appid": identity.client_id,
            "appidacr": "1",
            "groups": identity.groups,
            "idp": issuer,
            "idtyp": "app",
            "oid": identity.object_id,
            "sub": identity.object_id,
            "tid": identity.tenant,
        })
    }

    /// The profile of a configuration, with the secrets that the folder already keeps.
    pub(super) fn of(config: &Config, folder: &Folder) -> Result<Self, DevError> {
        let public_url = config.server.public_url.as_ref().ok_or(DevError::Incomplete("public_url"))?;
        let declared = config.subscriptions.first().ok_or(DevError::Incomplete("subscription"))?;
        let kept = Self::read(folder)?.map(|profile| profile.identities).unwrap_or_default();
        Ok(Self {
            endpoint: public_url.origin_text().to_owned(),
            subscription: declared.subscription.id,
            tenant: declared.subscription.tenant,
            identities: config.dev.principals.iter().map(|principal| Identity::of(principal, &kept)).collect(),
            folder: folder.clone(),
        })
    }

    pub(super) fn save(&self) -> Result<(), DevError> {
        let text = serde_json::to_string_pretty(self).map_err(DevError::failed("write the profile"))?;
        self.folder.write(PROFILE, &text, Access::Secret)
    }

    pub(super) fn issuer(&self, tenant: impl Display) -> String {
        format!("{}/{tenant}/v2.0", self.endpoint)
    }

    pub(super) fn audience(&self) -> String {
        format!("{}/", self.endpoint)
    }

    pub(super) fn identity(&self, name: Option<&str>) -> Result<&Identity, DevError> {
        let wanted = name.unwrap_or(DEFAULT_PRINCIPAL);
        let named = self.identities.iter().find(|identity| identity.name.eq_ignore_ascii_case(wanted));
        named.or(self.identities.first().filter(|_| name.is_none())).ok_or_else(|| {
            let known: Vec<_> = self.identities.iter().map(|identity| identity.name.as_str()).collect();
            DevError::UnknownPrincipal { name: wanted.to_owned(), known: known.join(", ") }
        })
    }

    fn read(folder: &Folder) -> Result<Option<Self>, DevError> {
        let Some(text) = folder.read(PROFILE)? else { return Ok(None) };
        // The parser's own message could quote a secret.
        let profile: Self = serde_json::from_str(&text)
            .map_err(|error| DevError::damaged(folder.path(PROFILE), format!("see line {}", error.line())))?;
        Ok(Some(Self { folder: folder.clone(), ..profile }))
    }
}

impl Identity {
    pub fn secret(&self) -> &str {
        self.declared_secret.as_ref().unwrap_or(&self.generated_secret)
    }

    /// Takes the same time wherever the two differ.
    pub fn has_secret(&self, offered: &str) -> bool {
        Secret::from(self.secret().to_owned()).matches(offered.as_bytes())
    }

    fn of(principal: &Principal, kept: &[Self]) -> Self {
        let earlier = kept.iter().find(|identity| identity.client_id == principal.client_id);
        Self {
            name: principal.name.clone(),
            tenant: principal.tenant,
            object_id: principal.object_id,
            client_id: principal.client_id,
            groups: principal.groups.clone(),
            declared_secret: principal.secret.as_ref().map(|secret| secret.expose().to_owned()),
            generated_secret: earlier
                .map_or_else(|| Uuid::new_v4().simple().to_string(), |identity| identity.generated_secret.clone()),
        }
    }
}
