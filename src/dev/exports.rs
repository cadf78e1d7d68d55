//! The shell variables that point clients at the local gateway.

use std::path::PathBuf;

use serde_json::json;

use super::folder::{AZURE_CLI, Access};
use super::{DevError, Profile, trust};

/// Each of these stops `az` or Terraform from calling a public host.
const OFFLINE: [(&str, &str); 10] = [
    ("AZURE_CORE_INSTANCE_DISCOVERY", "false"),
    ("AZURE_CORE_COLLECT_TELEMETRY", "0"),
    ("AZURE_CORE_SURVEY_MESSAGE", "false"),
    ("AZURE_CORE_ERROR_RECOMMENDATION", "off"),
    ("AZURE_EXTENSION_USE_DYNAMIC_INSTALL", "no"),
    ("AZURE_BICEP_CHECK_VERSION", "false"),
    ("ARM_USE_MSI", "false"),
    ("ARM_USE_OIDC", "false"),
    ("ARM_USE_CLI", "false"),
    ("CHECKPOINT_DISABLE", "1"),
];

const VERSION_CHECK: &str = "versionCheck.json";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shell {
    Bash,
    Fish,
    Powershell,
}

impl Profile {
    /// Lines for `shell` to evaluate, each ending in a newline. Writes the files that they name.
    pub fn exports(&self, shell: Shell, principal: Option<&str>) -> Result<String, DevError> {
        self.exports_over(shell, principal, |name| std::env::var_os(name).map(PathBuf::from))
    }

    /// `current` gives the path that a variable holds now.
    pub(super) fn exports_over(
        &self,
        shell: Shell,
        principal: Option<&str>,
        current: impl Fn(&str) -> Option<PathBuf>,
    ) -> Result<String, DevError> {
        let identity = self.identity(principal)?;
        let replaced: Vec<_> =
            ["CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"].into_iter().filter_map(&current).collect();
        let bundle = text(trust::replacing_bundle(&self.folder, &replaced)?)?;
        let node_bundle = text(trust::adding_bundle(&self.folder, current("NODE_EXTRA_CA_CERTS").as_deref())?)?;
        let variables: [(&str, &str); _] = [
            ("ARM_ENDPOINT", &self.endpoint),
            ("AZURE_TENANT_ID", &identity.tenant.to_string()),
            ("AZURE_CLIENT_ID", &identity.client_id.to_string()),
            ("AZURE_CLIENT_SECRET", identity.secret()),
            ("AZURE_SUBSCRIPTION_ID", &self.subscription.to_string()),
            ("ARM_METADATA_HOSTNAME", self.endpoint.split_once("://").map_or("", |(_, host)| host)),
            ("ARM_TENANT_ID", &identity.tenant.to_string()),
            ("ARM_CLIENT_ID", &identity.client_id.to_string()),
            ("ARM_CLIENT_SECRET", identity.secret()),
            ("ARM_SUBSCRIPTION_ID", &self.subscription.to_string()),
            ("SSL_CERT_FILE", &bundle),
            ("CURL_CA_BUNDLE", &bundle),
            ("REQUESTS_CA_BUNDLE", &bundle),
            ("NODE_EXTRA_CA_CERTS", &node_bundle),
            ("AZURE_CONFIG_DIR", &text(self.azure_cli_folder()?)?),
        ];
        Ok(variables.into_iter().chain(OFFLINE).map(|(name, value)| shell.export(name, value)).collect())
    }

    /// In a new folder `az` looks online for releases, unless it finds a record of having done so.
    pub(super) fn azure_cli_folder(&self) -> Result<PathBuf, DevError> {
        let folder = self.folder.subfolder(AZURE_CLI)?;
        if !folder.has(VERSION_CHECK) {
            let latest = |version: &str| json!({ "local": version, "pypi": version });
            let record = json!({
                "versions": { "azure-cli": latest("2.91.0"), "core": latest("2.91.0"), "telemetry": latest("1.1.0") },
                "update_time": "2999-01-01 00:00:00.000000",
            });
            folder.write(VERSION_CHECK, &record.to_string(), Access::Public)?;
        }
        Ok(folder.root().to_owned())
    }
}

impl Shell {
    /// The semicolon keeps the lines apart when an unquoted `eval` joins them.
    fn export(self, name: &str, value: &str) -> String {
        match self {
            Self::Bash => format!("export {name}='{}';\n", value.replace('\'', r"'\''")),
            Self::Fish => format!("set -gx {name} '{}';\n", value.replace('\\', r"\\").replace('\'', r"\'")),
            Self::Powershell => {
                // PowerShell also ends a string at a typographic quote.
                let is_quote = |c: char| matches!(c, '\'' | '\u{2018}'..='\u{201b}');
                let doubled = value.chars().flat_map(|c| std::iter::repeat_n(c, 1 + usize::from(is_quote(c))));
                format!("$env:{name} = '{}';\n", String::from_iter(doubled))
            }
        }
    }
}

fn text(path: PathBuf) -> Result<String, DevError> {
    path.into_os_string().into_string().map_err(|path| DevError::UnprintablePath(path.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shell_gets_its_own_quoting() {
        let value = r"it's ’$x\";
        assert_eq!(Shell::Bash.export("A", value), "export A='it'\\''s ’$x\\';\n");
        assert_eq!(Shell::Fish.export("A", value), "set -gx A 'it\\'s ’$x\\\\';\n");
        assert_eq!(Shell::Powershell.export("A", value), "$env:A = 'it''s ’’$x\\';\n");
    }
}
