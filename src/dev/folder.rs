//! The state folder: which files in it are ours, and how they are written.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::DevError;

pub const AZURE_CLI: &str = "azure-cli";
pub const CA_CERTIFICATE: &str = "ca.pem";
pub const CA_KEY: &str = "ca.key";
pub const FAKES: &str = "fakes";
pub const JWKS: &str = "jwks.json";
pub const PROFILE: &str = "profile.json";
pub const SIGNING_KEY: &str = "signing.key";
pub const STORE: &str = "armgate.db";
pub const TRUST: &str = "trust";

/// Also marks the folder as ours, and so is never removed.
const LOCK: &str = "armgate.lock";

const KEPT: [&str; 12] = [
    PROFILE,
    STORE,
    "armgate.db-wal",
    "armgate.db-shm",
    "armgate.db-journal",
    FAKES,
    AZURE_CLI,
    TRUST,
    CA_CERTIFICATE,
    CA_KEY,
    JWKS,
    SIGNING_KEY,
];

#[derive(Clone, Debug, Default)]
pub struct Folder(PathBuf);

/// The right to change the folder. The system releases it however the process ends.
pub struct Lock(File);

#[derive(Clone, Copy)]
pub enum Access {
    Public = 0o644,
    Secret = 0o600,
}

/// Removes what armgate keeps in a state folder, and nothing else.
pub fn reset(state_dir: &Path) -> Result<(), DevError> {
    let folder = Folder::at(state_dir)?;
    if !folder.has(LOCK) {
        return Ok(());
    }
    let _lock = folder.claim()?;
    for path in KEPT.map(|name| folder.path(name)) {
        let removed = path
            .symlink_metadata()
            .and_then(|entry| if entry.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) });
        unless_absent(removed).map_err(DevError::file(&path))?;
    }
    Ok(())
}

impl Folder {
    pub fn at(path: &Path) -> Result<Self, DevError> {
        std::path::absolute(path).map(Self).map_err(DevError::file(path))
    }

    pub fn root(&self) -> &Path {
        &self.0
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    /// Creates the folder if need be, and locks it.
    pub fn claim(&self) -> Result<Lock, DevError> {
        if !self.0.is_dir() {
            self.create()?;
            self.write(".gitignore", "*\n", Access::Public)?;
        }
        if let Some(name) = KEPT.iter().find(|name| self.has(name)).filter(|_| !self.has(LOCK)) {
            return Err(DevError::Occupied(self.path(name)));
        }
        let path = self.path(LOCK);
        let file = options(Access::Secret).create(true).open(&path).map_err(DevError::file(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => Err(DevError::InUse(self.0.clone())),
            Err(TryLockError::Error(cause)) => Err(DevError::File { path, cause }),
        }
    }

    pub fn subfolder(&self, name: &str) -> Result<Self, DevError> {
        let folder = Self(self.path(name));
        folder.create().map(|()| folder)
    }

    pub fn read(&self, name: &str) -> Result<Option<String>, DevError> {
        let path = self.path(name);
        match unless_absent(fs::read(&path)).map_err(DevError::file(&path))? {
            Some(bytes) => String::from_utf8(bytes).map(Some).map_err(|_| DevError::damaged(path, "it is not text")),
            None => Ok(None),
        }
    }

    /// A reader, or a start after a crash, finds the old text or the new, never a part.
    pub fn write(&self, name: &str, text: &str, access: Access) -> Result<(), DevError> {
        let (path, draft) = (self.path(name), self.path(&format!(".{name}.{}", Uuid::new_v4().simple())));
        if fs::read(&path).is_ok_and(|present| present == text.as_bytes()) {
            return Ok(());
        }
        let written = options(access).create_new(true).open(&draft).and_then(|mut file| {
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        });
        if written.is_err() {
            fs::remove_file(&draft).ok();
        }
        written.map_err(DevError::file(&path))
    }

    fn create(&self) -> Result<(), DevError> {
        let mut builder = DirBuilder::new();
        #[cfg(unix)]
        builder.mode(0o700);
        builder.recursive(true).create(&self.0).map_err(DevError::file(&self.0))
    }
}

impl Drop for Lock {
    /// Closing the file would not do while a child process that is being started shares it.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}

#[cfg_attr(not(unix), allow(unused_variables))]
fn options(access: Access) -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    options.mode(access as u32);
    options
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
