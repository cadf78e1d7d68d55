//! `[store]`: which database, and how it is reached.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::postgres_url::PostgresUrl;
use super::value::optional_duration;
use super::{Checked, Context, Mode, Problem};

pub const URL_FORMS: &str = "write it as \"sqlite:state/armgate.db\" or \"postgres://user@host:5432/database\"";

/// One for the feed of changes, one reader and one writer.
const MIN_CONNECTIONS: usize = 3;
const MAX_CONNECTIONS: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub enum StoreUrl {
    Sqlite(PathBuf),
    Postgres(Arc<PostgresUrl>),
}

/// These apply to PostgreSQL only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreLimits {
    pub connections: usize,
    pub timeout: Duration,
    /// How long cached reads go on without the database.
    pub max_stale: Duration,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StoreSection {
    url: Option<Spanned<String>>,
    connections: Option<Spanned<usize>>,
    #[serde(deserialize_with = "optional_duration")]
    timeout: Option<Duration>,
    #[serde(deserialize_with = "optional_duration")]
    max_stale: Option<Duration>,
}

impl StoreSection {
    pub(super) fn check_url(&self, context: &Context<'_>) -> Checked<Option<StoreUrl>> {
        let Some(url) = &self.url else {
            let default = StoreUrl::Sqlite(context.folder.join("armgate.db"));
            return Ok((context.mode == Mode::Serve).then_some(default));
        };
        StoreUrl::parse(url.get_ref(), context.folder).map(Some).map_err(|cause| Problem::at(url, cause, URL_FORMS))
    }

    pub(super) fn check_limits(&self, url: Option<&StoreUrl>) -> Checked<StoreLimits> {
        let is_out_of_range = |count: &&Spanned<usize>| !(MIN_CONNECTIONS..=MAX_CONNECTIONS).contains(count.get_ref());
        if let Some(count) = self.connections.as_ref().filter(is_out_of_range) {
            let remedy = format!("use {MIN_CONNECTIONS} to {MAX_CONNECTIONS}");
            return Err(Problem::at(count, "connections is out of range", remedy));
        }
        // Another host may have become the primary, and be taking writes that this replica does not see.
        let has_several_hosts = matches!(url, Some(StoreUrl::Postgres(url)) if url.hosts.len() > 1);
        Ok(StoreLimits {
            connections: self.connections.as_ref().map_or(8, |count| *count.get_ref()),
            timeout: self.timeout.unwrap_or(Duration::from_secs(10)),
            max_stale: self.max_stale.unwrap_or(Duration::from_secs(if has_several_hosts { 1 } else { 60 })),
        })
    }
}

impl StoreUrl {
    /// An error never quotes the URL, which may hold a password.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
        match (scheme.to_ascii_lowercase().as_str(), rest.strip_prefix("//").unwrap_or(rest)) {
            ("sqlite", "" | ":memory:") => Err("the store URL names no file".to_owned()),
            ("sqlite", path) => Ok(Self::Sqlite(folder.join(path))),
            ("postgres" | "postgresql", rest) => Ok(Self::Postgres(Arc::new(PostgresUrl::parse(rest, folder)?))),
            _ => Err("the store URL starts with neither \"sqlite:\" nor \"postgres://\"".to_owned()),
        }
    }
}

/// Without credentials.
impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}
