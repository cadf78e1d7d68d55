use std::io::Write;

use tokio::task::spawn_blocking;

use super::interruption::run_until_signal;
use super::{ConfigFile, print};
use crate::app::{self, Fallible};
use crate::arm::version;
use crate::config::{Config, Mode};
use crate::store::Opener;
use crate::sync::{self, Line, Options, Rehearsal, Report};

/// Adopt the resources that providers already hold, and report where the index differs
#[derive(clap::Args)]
pub struct Sync {
    #[command(flatten)]
    file: ConfigFile,
    /// Report what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Remove from the index what its provider no longer holds
    #[arg(long)]
    prune: bool,
    /// Remove from the index what lies at a provider or a location that is no longer in the file
    #[arg(long)]
    forget: bool,
    /// The version to list with, for a provider that declares no api_versions
    #[arg(long, value_name = "VERSION", default_value = crate::arm::version::ANY, value_parser = api_version)]
    api_version: String,
}

impl Sync {
    pub fn run(self) -> Fallible {
        run_until_signal(self.sync(), "run sync again to finish")
    }

    async fn sync(self) -> Fallible {
        let mut config = Config::load(&self.file.config, Some(Mode::Serve))?;
        let rehearsal = self.dry_run.then(Rehearsal::new).transpose()?;
        if let (Some(rehearsal), Some(url)) = (&rehearsal, &mut config.store) {
            rehearsal.divert(url).await?;
        }
        let gateway = spawn_blocking(|| app::open_gateway(config, Opener::Tool)).await??;

        let mut output = |line| match line {
            Line::Progress(text) => drop(writeln!(std::io::stderr(), "{text}")),
            // A stdout that cannot be written fails the summary too.
            Line::Finding(text) => drop(print(&text)),
        };
        let mut report = Report::new(self.dry_run, &mut output);
        let options = Options { prune: self.prune, forget: self.forget, api_version: self.api_version };
        sync::run(&gateway, &options, &mut report).await?;
        print(&report.summary())?;
        if report.has_failures() {
            return Err("not every endpoint could be read; see the lines marked 'failed', and run sync again".into());
        }
        Ok(())
    }
}

pub fn api_version(text: &str) -> Result<String, String> {
    version::is_well_formed(text).then(|| text.to_owned()).ok_or_else(|| format!("use {}", version::FORMAT))
}
