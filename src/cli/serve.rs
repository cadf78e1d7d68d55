use super::ConfigFile;
use crate::app::{App, ConfigSource, Fallible};
use crate::config::{Config, Mode};
use crate::telemetry;

/// Run the gateway in front of real providers
#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    file: ConfigFile,
}

impl Serve {
    pub fn run(mut self) -> Fallible {
        let mut config = self.load()?;
        telemetry::init_diagnostics(config.log.format)?;
        App::bind(&mut config)?.run(config, self, |_| {})
    }
}

impl ConfigSource for Serve {
    fn load(&mut self) -> Fallible<Config> {
        Ok(Config::load(&self.file.config, Some(Mode::Serve))?)
    }
}
