//! `[[auth.access_keys]]`: secrets that sign requests in place of a token.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use toml::Spanned;
use uuid::Uuid;

use super::subscriptions::check_principal;
use super::value::{Guid, Secret};
use super::{Checked, Problem};
use crate::arm::name::{fold, keyword_enum};

keyword_enum! {
    pub enum Scheme {
        AppConfiguration = "HMAC-SHA256",
        Huawei = "SDK-HMAC-SHA256",
    }
}

#[derive(Clone, Debug)]
pub struct AccessKey {
    pub id: String,
    pub scheme: Scheme,
    pub secret: hmac::Key,
    pub tenant: Uuid,
    pub principal: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AccessKeyEntry {
    id: Spanned<String>,
    secret: Spanned<Secret>,
    scheme: Scheme,
    tenant: Guid,
    principal: Spanned<String>,
}

pub(super) fn check_access_keys(entries: &[AccessKeyEntry]) -> Checked<Vec<AccessKey>> {
    let mut keys: Vec<AccessKey> = Vec::new();
    for entry in entries {
        let (id, secret) = (entry.id.get_ref().trim(), entry.secret.get_ref().expose().trim());
        if id.is_empty() || !id.bytes().all(|byte| byte.is_ascii_graphic() && !b",&".contains(&byte)) {
            let remedy = "use printable ASCII without spaces, ',' and '&'";
            return Err(Problem::at(&entry.id, format!("'{id}' cannot be the id of a key"), remedy));
        }
        if keys.iter().any(|other| other.id == id) {
            return Err(Problem::at(&entry.id, format!("duplicate key id '{id}'"), "give each key its own"));
        }
        let bytes = match entry.scheme {
            Scheme::AppConfiguration => BASE64_STANDARD.decode(secret).unwrap_or_default(),
            Scheme::Huawei => secret.into(),
        };
        if bytes.is_empty() {
            let remedy = "give a secret, in base64 for HMAC-SHA256";
            return Err(Problem::at(&entry.secret, format!("the secret of '{id}' is empty or malformed"), remedy));
        }
        keys.push(AccessKey {
            id: id.to_owned(),
            scheme: entry.scheme,
            secret: hmac::Key::new(hmac::HMAC_SHA256, &bytes),
            tenant: entry.tenant.0,
            principal: fold(&check_principal(&entry.principal)?),
        });
    }
    Ok(keys)
}
