use super::ConfigFile;
use crate::app::{App, Fallible};
use crate::config::{Config, Mode};
use crate::telemetry;

/// Run the gateway in front of real providers
#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    file: ConfigFile,
}

impl Serve {
    pub fn run(self) -> Fallible {
        let mut config = Config::load(&self.file.config, Some(Mode::Serve))?;
        telemetry::init_diagnostics();
        App::bind(&mut config)?.run(config, |_| {})
    }
}
