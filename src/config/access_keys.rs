//! `[[auth.access_keys]]`: secrets that sign requests in place of a token.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use toml::Spanned;

use super::value::{Guid, Secret};
use super::{Checked, Problem};
use crate::arm::name::keyword_enum;

keyword_enum! {
    pub enum Scheme {
        AppConfiguration = "HMAC-SHA256",
        Huawei = "SDK-HMAC-SHA256",
    }
}

#[derive(Clone, Debug)]
pub struct AccessKey {
    pub id: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct AccessKeyEntry {
    id: Spanned<String>,
    secret: Spanned<Secret>,
    scheme: Scheme,
    #[serde(rename = "tenant")]
    _tenant: Guid,
    principal: Spanned<String>,
}

pub(super) fn check_access_keys(entries: &[AccessKeyEntry]) -> Checked<Vec<AccessKey>> {
    let mut keys: Vec<AccessKey> = Vec::new();
    for entry in entries {
        let (id, secret) = (entry.id.get_ref().trim(), entry.secret.get_ref().expose().trim());
        if id.is_empty() || keys.iter().any(|other| other.id == id) {
            return Err(Problem::at(
                &entry.id,
                format!("the key id '{id}' is empty or a duplicate"),
                "give each its own",
            ));
        }
        if secret.is_empty() || (entry.scheme == Scheme::AppConfiguration && BASE64_STANDARD.decode(secret).is_err()) {
            let remedy = "give a secret, in base64 for HMAC-SHA256";
            return Err(Problem::at(&entry.secret, format!("the secret of '{id}' is empty or malformed"), remedy));
        }
        if entry.principal.get_ref().trim().is_empty() {
            return Err(Problem::at(&entry.principal, "the principal is empty", "give an object id"));
        }
        keys.push(AccessKey { id: id.to_owned() });
    }
    Ok(keys)
}
