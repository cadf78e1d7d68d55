//! `host_suffixes` of `[server]`: the domains under which clients look for the data planes of services.

use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::{Checked, Mode, Problem};

/// No host on the internet has one of these (RFC 2606).
const RESERVED: [&str; 4] = ["invalid", "test", "localhost", "example"];

/// Each without a leading period.
#[derive(Clone, Debug)]
pub struct HostSuffixes {
    storage: String,
    key_vault: String,
    container_registry: String,
    sql: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SuffixesEntry {
    storage: Option<Spanned<String>>,
    key_vault: Option<Spanned<String>>,
    container_registry: Option<Spanned<String>>,
    sql: Option<Spanned<String>>,
}

impl Default for HostSuffixes {
    fn default() -> Self {
        let [storage, key_vault, container_registry, sql] =
            ["core", "vault", "registry", "database"].map(unreachable_host);
        Self { storage, key_vault, container_registry, sql }
    }
}

pub fn unreachable_host(service: &str) -> String {
    format!("{service}.armgate.invalid")
}

impl HostSuffixes {
    /// As `/metadata/endpoints` has them.
    pub fn for_clients(&self) -> Value {
        json!({
            "storage": self.storage,
            "keyVaultDns": self.key_vault,
            "acrLoginServer": self.container_registry,
            "sqlServerHostname": self.sql,
        })
    }

    /// As `environment()` has them. Templates count on the periods.
    pub fn for_templates(&self) -> Value {
        json!({
            "storage": self.storage,
            "keyvaultDns": format!(".{}", self.key_vault),
            "acrLoginServer": format!(".{}", self.container_registry),
            "sqlServerHostname": format!(".{}", self.sql),
            "azureFrontDoorEndpointSuffix": unreachable_host("frontdoor"),
            "azureDatalakeStoreFileSystem": unreachable_host("datalakestore"),
            "azureDatalakeAnalyticsCatalogAndJob": unreachable_host("datalakeanalytics"),
        })
    }
}

impl SuffixesEntry {
    pub(super) fn check(&self, mode: Mode) -> Checked<HostSuffixes> {
        let check = |written: &Option<Spanned<String>>, default: String| {
            let Some(written) = written else { return Ok(default) };
            let suffix = written.get_ref().trim().trim_start_matches('.').to_ascii_lowercase();
            let is_label = |label: &str| {
                !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            };
            if !suffix.split('.').all(is_label) {
                return Err(Problem::at(written, "the suffix is not a domain", "write it as \"storage.example.com\""));
            }
            if mode == Mode::Dev && !suffix.rsplit('.').next().is_some_and(|last| RESERVED.contains(&last)) {
                let cause =
                    format!("under `armgate dev`, '{suffix}' could send clients and their tokens to a real host");
                return Err(Problem::at(written, cause, format!("end it in .{}", RESERVED.join(" or ."))));
            }
            Ok(suffix)
        };
        let default = HostSuffixes::default();
        Ok(HostSuffixes {
            storage: check(&self.storage, default.storage)?,
            key_vault: check(&self.key_vault, default.key_vault)?,
            container_registry: check(&self.container_registry, default.container_registry)?,
            sql: check(&self.sql, default.sql)?,
        })
    }
}
