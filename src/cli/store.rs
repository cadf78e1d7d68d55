use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use super::interruption::run_until_signal;
use super::print;
use crate::app::Fallible;
use crate::config::StoreUrl;
use crate::config::store::URL_FORMS;
use crate::store::Snapshot;

/// Work on the store
#[derive(clap::Subcommand)]
pub enum Store {
    /// Copy a store into an empty one: to move between SQLite and PostgreSQL, or as a backup
    Copy {
        /// The store to read, as in store.url. It is not changed, and may be in use
        #[arg(long, value_name = "URL")]
        from: String,
        /// The store to fill. A PostgreSQL password can also come from PGPASSWORD
        #[arg(long, value_name = "URL")]
        to: String,
    },
}

impl Store {
    pub fn run(self) -> Fallible {
        let copy = async { tokio::task::spawn_blocking(|| self.copy()).await? };
        run_until_signal(copy, "the target has either all of the store or none of it")
    }

    fn copy(self) -> Fallible {
        let Self::Copy { from, to } = self;
        let (from, to) = (parse("--from", &from)?, parse("--to", &to)?);
        let snapshot = Snapshot::of(&from)?.ok_or_else(|| format!("there is no store at {from}"))?;
        let mut reported = Instant::now();
        let rows = snapshot.copy_to(&to, &mut |table, rows| {
            if reported.elapsed() > Duration::from_secs(1) {
                reported = Instant::now();
                let _ = writeln!(std::io::stderr(), "{table}: {rows} rows");
            }
        })?;
        print(&format!("Copied {rows} rows from {from} to {to}."))
    }
}

/// Not left to clap, whose error would quote the password.
fn parse(flag: &str, url: &str) -> Fallible<StoreUrl> {
    Ok(StoreUrl::parse(url, Path::new("")).map_err(|cause| format!("{flag}: {cause}\n  remedy: {URL_FORMS}"))?)
}
