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
    pub fn new() -> Result<Self, StoreError> {
        let folder = std::env::temp_dir().join(format!("armgate-dry-run-{}", Uuid::new_v4()));
        let failed = |error| StoreError::new(format_args!("cannot create {}: {error}", folder.display()));
        DirBuilder::new().mode(0o700).create(&folder).map_err(failed)?;
        Ok(Self { folder })
    }

    /// Copies the store, if it exists, and points `url` at the copy.
    pub async fn divert(&self, url: &mut StoreUrl) -> Result<(), StoreError> {
        let to = StoreUrl::Sqlite(self.folder.join("armgate.db"));
        let from = std::mem::replace(url, to.clone());
        let copy = move || Snapshot::of(&from)?.map_or(Ok(0), |snapshot| snapshot.copy_to(&to, &mut |_, _| {}));
        tokio::task::spawn_blocking(copy).await.map_err(StoreError::new)?.map(drop)
    }
}

impl Drop for Rehearsal {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
