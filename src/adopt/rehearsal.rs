//! A private copy of the store, so that a dry run is the real run and still changes nothing.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use rusqlite::{Connection, OpenFlags};
use uuid::Uuid;

use crate::config::StoreUrl;
use crate::store::StoreError;

/// The copy lasts as long as this does.
pub struct Rehearsal {
    folder: PathBuf,
}

impl Rehearsal {
    /// Copies the store, if it exists, and points `url` at the copy.
    pub fn divert(url: &mut StoreUrl) -> Result<Self, StoreError> {
        let StoreUrl::Sqlite(path) = url;
        let folder = std::env::temp_dir().join(format!("armgate-dry-run-{}", Uuid::new_v4()));
        let failed = |error: &dyn std::fmt::Display| {
            StoreError::new(format_args!("cannot copy the store {} to {}: {error}", path.display(), folder.display()))
        };
        DirBuilder::new().mode(0o700).create(&folder).map_err(|error| failed(&error))?;
        let (rehearsal, copy) = (Self { folder: folder.clone() }, folder.join("armgate.db"));
        if path.try_exists().map_err(|error| failed(&error))? {
            Connection::open_with_flags(&*path, OpenFlags::SQLITE_OPEN_READ_ONLY)
                .and_then(|original| original.execute("VACUUM INTO ?1", [copy.to_string_lossy().as_ref()]))
                .map_err(|error| failed(&error))?;
        }
        *path = copy;
        Ok(rehearsal)
    }
}

impl Drop for Rehearsal {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.folder);
    }
}
