//! `[store]`: which database, and how it is reached.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::RootCertStore;
use serde::Deserialize;
use tokio_postgres::config::{Host, SslMode};
use toml::Spanned;

use super::tls::{read_roots, system_roots};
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

#[derive(Debug)]
pub struct PostgresUrl {
    pub connection: tokio_postgres::Config,
    /// Absent if the server's certificate is not to be checked.
    pub roots: Option<Arc<RootCertStore>>,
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

    pub(super) fn check_limits(&self) -> Checked<StoreLimits> {
        let is_out_of_range = |count: &&Spanned<usize>| !(MIN_CONNECTIONS..=MAX_CONNECTIONS).contains(count.get_ref());
        if let Some(count) = self.connections.as_ref().filter(is_out_of_range) {
            let remedy = format!("use {MIN_CONNECTIONS} to {MAX_CONNECTIONS}");
            return Err(Problem::at(count, "connections is out of range", remedy));
        }
        Ok(StoreLimits {
            connections: self.connections.as_ref().map_or(8, |count| *count.get_ref()),
            timeout: self.timeout.unwrap_or(Duration::from_secs(10)),
            max_stale: self.max_stale.unwrap_or(Duration::from_secs(60)),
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

impl PostgresUrl {
    /// `sslmode` and `sslrootcert` mean what they do to libpq, but `verify-ca` checks the name too.
    fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        let (place, query) = split_query(url);
        let (mut mode, mut root_file, mut others) = (None, None, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value.to_ascii_lowercase()),
                Some(("sslrootcert", value)) => root_file = Some(percent_decode_str(value).decode_utf8_lossy()),
                _ => others.push(parameter),
            }
        }
        // The driver takes the first '@' anywhere for the end of the credentials.
        let text = format!("postgres://{}?{}", place.trim_end_matches('/'), others.join("&").replace('@', "%40"));
        let mut connection: tokio_postgres::Config = text.parse().map_err(|error: tokio_postgres::Error| {
            let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
            let may_quote_password =
                cause.starts_with("unknown option") && (query.contains('@') || query.contains("password="));
            let cause = if may_quote_password { "unknown option" } else { &cause };
            format!("the PostgreSQL URL is not valid: {cause} (percent-encode any of @:/?&% in a password)")
        })?;
        if place.matches('@').count() > 1 {
            return Err("the PostgreSQL URL has more than one '@' (write %40 in a password)".to_owned());
        }
        if connection.get_hosts().is_empty() && connection.get_hostaddrs().is_empty() {
            return Err("the PostgreSQL URL names no host".to_owned());
        }

        let (hosts, addresses) = (connection.get_hosts().len(), connection.get_hostaddrs().len());
        let count = hosts.max(addresses);
        if ![0, count].contains(&hosts.min(addresses)) || ![0, 1, count].contains(&connection.get_ports().len()) {
            return Err("the PostgreSQL URL has different numbers of hosts, addresses and ports".to_owned());
        }

        let (ssl_mode, verifies) = match mode.as_deref() {
            Some("disable") => (SslMode::Disable, false),
            Some("verify-ca" | "verify-full") => (SslMode::Require, true),
            None | Some("allow" | "prefer") if root_file.is_none() => (SslMode::Prefer, false),
            None | Some("allow" | "prefer" | "require") => (SslMode::Require, root_file.is_some()),
            Some(_) => return Err("sslmode is none of disable, prefer, require, verify-ca and verify-full".to_owned()),
        };
        let roots = match root_file.as_deref() {
            _ if !verifies => None,
            None | Some("system") => Some(system_roots()),
            Some(file) => Some(read_roots(&folder.join(file))?),
        };
        connection.ssl_mode(ssl_mode);
        if connection.get_application_name().is_none() {
            connection.application_name("armgate");
        }
        if let (None, Ok(password)) = (connection.get_password(), std::env::var("PGPASSWORD")) {
            connection.password(password);
        }
        Ok(Self { connection, roots })
    }

    /// Whether someone on the network could pose as the server.
    pub fn is_unverified(&self) -> bool {
        let is_remote = |host: &Host| match host {
            Host::Tcp(name) => name != "localhost" && !name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback()),
            Host::Unix(_) => false,
        };
        self.roots.is_none() && self.connection.get_hosts().iter().any(is_remote)
    }
}

/// A '?' that no '=' follows before the next '@' is part of a password.
fn split_query(url: &str) -> (&str, &str) {
    let mut splits = url.match_indices('?').map(|(at, _)| (&url[..at], &url[at + 1..]));
    splits.find(|(_, query)| query.split('@').next().is_some_and(|start| start.contains('='))).unwrap_or((url, ""))
}

impl PartialEq for PostgresUrl {
    fn eq(&self, other: &Self) -> bool {
        let [mine, theirs] = [self, other].map(|url| (&url.connection, url.roots.as_ref().map(|store| &store.roots)));
        mine == theirs
    }
}

/// Without credentials.
impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let connection = match self {
            Self::Sqlite(path) => return path.display().fmt(f),
            Self::Postgres(url) => &url.connection,
        };
        let name = |(place, host): (usize, &Host)| match host {
            Host::Tcp(name) => format!("{name}:{}", connection.get_ports().get(place).unwrap_or(&5432)),
            Host::Unix(folder) => folder.display().to_string(),
        };
        let hosts: Vec<_> = connection.get_hosts().iter().enumerate().map(name).collect();
        write!(f, "postgres://{}/{}", hosts.join(","), connection.get_dbname().unwrap_or_default())
    }
}
