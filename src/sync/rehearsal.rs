//! A private copy of the store, so that a dry run is the real run and still changes nothing.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use uuid::Uuid;

use crate::config::StoreUrl;
use crate::store::{Snapshot, StoreError};

/// The copy lasts as long as this does.
pub struct Rehearsal {
    folder: PathBuf,
}

impl Rehearsal {
    /// Copies the store, if it exists, and points `url` at the copy.
    pub fn divert(url: &mut StoreUrl) -> Result<Self, StoreError> {
        let folder = std::env::temp_dir().join(format!("armgate-dry-run-{}", Uuid::new_v4()));
        let failed = |error| StoreError::new(format_args!("cannot create {}: {error}", folder.display()));
        DirBuilder::new().mode(0o700).create(&folder).map_err(failed)?;
        let (copy, rehearsal) = (StoreUrl::Sqlite(folder.join("armgate.db")), Self { folder });
        if let Some(snapshot) = Snapshot::of(url)? {
            snapshot.copy_to(&copy, &mut |_, _| {})?;
        }
        *url = copy;
        Ok(rehearsal)
    }
}

impl Drop for Rehearsal {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
