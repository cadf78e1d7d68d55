//! What can go wrong in local mode, and what to do about it.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum DevError {
    #[error("cannot use {path}: {cause}\n  remedy: check its permissions, or choose another --state-dir")]
    File { path: PathBuf, cause: io::Error },
    #[error("{path} is damaged: {cause}\n  remedy: remove it, or start afresh with `armgate dev --reset`")]
    Damaged { path: PathBuf, cause: String },
    #[error("another `armgate dev` is using {0}\n  remedy: stop it, or choose another --state-dir")]
    InUse(PathBuf),
    #[error("{0} was not made by armgate, which needs that name\n  remedy: choose a new or empty --state-dir")]
    Occupied(PathBuf),
    #[error("`armgate dev` has not run in {0}\n  remedy: start it first, or give the --state-dir that it uses")]
    NeverRun(PathBuf),
    #[error("no principal is called '{name}'\n  remedy: use one of: {known}")]
    UnknownPrincipal { name: String, known: String },
    #[error("the path {0} is not valid UTF-8\n  remedy: choose another --state-dir")]
    UnprintablePath(PathBuf),
    #[error("the configuration has no {0}\n  remedy: add one; `armgate dev` cannot run without it")]
    Incomplete(&'static str),
    #[error("cannot {task}: {cause}")]
    Failed { task: &'static str, cause: String },
}

impl DevError {
    pub(super) fn file(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    pub(super) fn failed<E: Display>(task: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Failed { task, cause: cause.to_string() }
    }

    pub(super) fn damaged(path: PathBuf, cause: impl Display) -> Self {
        Self::Damaged { path, cause: cause.to_string() }
    }
}
