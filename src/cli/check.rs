use super::{ConfigFile, print};
use crate::app::Fallible;
use crate::config::{Config, Mode};

/// Validate a configuration file
#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    file: ConfigFile,
}

impl Check {
    pub fn run(self) -> Fallible {
        let config = Config::load(&self.file.config, None)?;
        config.warnings().try_for_each(|warning| print(&format!("warning: {warning}")))?;
        print(&format!(
            "{} is valid{}. Providers: {}. Subscriptions: {}. Role assignments: {}.",
            self.file.config.display(),
            if config.mode == Mode::Dev { " for `armgate dev` only" } else { "" },
            config.registry.providers().count(),
            config.subscriptions.len(),
            config.role_assignments.len(),
        ))
    }
}
