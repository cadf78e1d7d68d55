use std::io::Write;
use std::path::{Path, PathBuf};

use super::StateDir;
use crate::app::{App, ConfigSource, Fallible};
use crate::config::Config;
use crate::telemetry::messages::Messages;
use crate::{dev, telemetry};

/// Run the gateway with fake providers and a token issuer, on loopback
#[derive(clap::Args)]
pub struct Dev {
    /// A registry to use in place of the built-in one
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    state: StateDir,
    /// Discard the state folder's keys and data first
    #[arg(long)]
    reset: bool,
    /// Add fakes of common Azure services: networks, storage, vaults and more
    #[arg(long)]
    azure: bool,
}

impl Dev {
    pub fn run(self) -> Fallible {
        let state_dir = &self.state.state_dir;
        let mut config = Config::for_dev(self.config.as_deref(), self.azure)?;
        telemetry::init_diagnostics(config.log.format)?;
        let app = App::bind(&mut config)?;
        if self.reset {
            dev::reset(state_dir)?;
        }
        let local = dev::prepare(&mut config, state_dir)?;
        app.with_issuer(local.issuer()).run(
            config,
            Running { file: self.config, has_azure: self.azure, local },
            |config| drop(writeln!(Messages, "{}", welcome(config, state_dir))),
        )
    }
}

struct Running {
    file: Option<PathBuf>,
    has_azure: bool,
    local: dev::Local,
}

impl ConfigSource for Running {
    fn load(&mut self) -> Fallible<Config> {
        Ok(Config::for_dev(self.file.as_deref(), self.has_azure)?)
    }

    fn complete(&mut self, config: &mut Config) -> Fallible {
        Ok(self.local.apply(config)?)
    }
}

fn welcome(config: &Config, state_dir: &Path) -> String {
    let quoted = |path: &Path| {
        let text = path.to_string_lossy();
        let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
        if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
    };
    let program = quoted(&std::env::args_os().next().map_or("armgate".into(), PathBuf::from));
    let state = quoted(&std::path::absolute(state_dir).unwrap_or_else(|_| state_dir.to_owned()));
    let providers: Vec<_> = config.registry.providers().map(|provider| provider.namespace.as_str()).collect();
    format!(
        r#"
armgate is ready at {origin}
  providers  {providers}
  admin      http://{admin} (open it in a browser for the inspector)
  state      {state}

Try this in another terminal:

  eval "$({program} env --state-dir {state})"
  curl -X PUT -H "Authorization: Bearer $({program} token --state-dir {state})" --json '{{"location":"West US"}}' \
    "$ARM_ENDPOINT/subscriptions/$AZURE_SUBSCRIPTION_ID/resourceGroups/demo?api-version=2021-04-01"

Then, for the Azure CLI:

  az cloud register --name armgate --endpoint-resource-manager "$ARM_ENDPOINT"
  az cloud set --name armgate
  az login --service-principal -u "$AZURE_CLIENT_ID" -p "$AZURE_CLIENT_SECRET" --tenant "$AZURE_TENANT_ID"
  az group list --output table
"#,
        origin = config.server.public_url.as_ref().map_or("", |url| url.origin_text()),
        providers = providers.join(", "),
        admin = config.admin.listen,
    )
}
