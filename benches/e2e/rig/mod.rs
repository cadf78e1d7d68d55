//! What every benchmark needs: a gateway, a provider behind it, credentials, and load.

pub mod client;
pub mod credentials;
pub mod driver;
pub mod estate;
pub mod gateway;
pub mod process;
pub mod provider;
pub mod relay;
pub mod scenario;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::Fallible;
use credentials::Credentials;
use process::Cores;
use provider::Provider;

#[derive(clap::Args)]
#[group(id = "rig")]
#[command(next_help_heading = "The gateway under test")]
pub struct Options {
    /// The binary to measure
    #[arg(long, global = true, value_name = "FILE", default_value = env!("CARGO_BIN_EXE_armgate"))]
    armgate: PathBuf,
    /// Its worker threads. It gets as many cores to itself, if any remain for the load
    #[arg(long, global = true, value_name = "COUNT", default_value = "1")]
    pub workers: NonZeroUsize,
    /// Its store [default: a new SQLite file]
    #[arg(long, global = true, value_name = "URL")]
    store: Option<String>,
    /// TOML to merge into its configuration, such as 'log.access = false'. Repeatable
    #[arg(long = "set", global = true, value_name = "TOML")]
    settings: Vec<toml::Table>,
    /// How many resources the reads are spread over
    #[arg(long, global = true, value_name = "COUNT", default_value = "1000")]
    pub resources: NonZeroUsize,
}

pub struct Rig {
    pub options: Options,
    pub cores: Cores,
    pub credentials: Credentials,
    pub provider: Provider,
}

impl Rig {
    pub async fn new(options: Options, cores: Cores) -> Fallible<Self> {
        Ok(Self { options, cores, credentials: Credentials::generate()?, provider: Provider::start().await? })
    }

    /// A folder for one server, with the certificate and keys in it. It is under `target`, because
    /// the system's temporary folder may be in memory, where a sync costs nothing.
    pub fn folder(&self) -> Fallible<TempDir> {
        std::fs::create_dir_all(env!("CARGO_TARGET_TMPDIR"))?;
        let folder = TempDir::with_prefix_in("e2e-", env!("CARGO_TARGET_TMPDIR"))?;
        self.credentials.write_to(folder.path())?;
        Ok(folder)
    }
}
