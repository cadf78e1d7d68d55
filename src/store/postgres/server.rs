//! Finding the primary among a URL's hosts, and keeping all connections on the same one.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio_postgres::Config;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::session::{Session, within};
use crate::config::postgres_url::PostgresUrl;
use crate::config::trust::client_config;
use crate::mutex::lock;
use crate::store::sql::StoreError;

/// How to get a [`Session`].
#[derive(Clone)]
pub struct Server {
    hosts: Arc<[Config]>,
    latest: Arc<Mutex<Latest>>,
    tls: MakeRustlsConnect,
    pub timeout: Duration,
}

/// The server that was last connected to.
#[derive(Default)]
struct Latest {
    /// Tried first, so that a host that hangs does not delay every connection.
    place: usize,
    /// This tells apart two servers behind one name.
    start_time: String,
    epoch: u64,
}

impl Server {
    /// Of several hosts, only the primary will do.
    pub fn new(url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        Self::among(writable(url).collect(), url, timeout)
    }

    /// Makes do with a standby or a read-only role, if no host takes writes.
    pub fn for_reading(url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        let preferred = writable(url).filter(|_| url.hosts.len() > 1);
        Self::among(preferred.chain(url.hosts.iter().cloned()).collect(), url, timeout)
    }

    fn among(hosts: Vec<Config>, url: &PostgresUrl, timeout: Duration) -> Result<Self, StoreError> {
        let tls = client_config(url.check.clone(), url.certificate.as_ref(), b"postgresql").map_err(StoreError::new)?;
        Ok(Self { hosts: hosts.into(), latest: Arc::default(), tls: MakeRustlsConnect::new(tls), timeout })
    }

    /// False once any connection has found another server. An old primary goes on answering reads.
    pub fn is_current(&self, session: &Session) -> bool {
        lock(&self.latest).epoch == session.epoch
    }

    /// `notified` is told of each notification.
    pub async fn connect(&self, notified: Option<Arc<Notify>>) -> Result<Session, StoreError> {
        // Shared out, so that a host that is silent leaves time for the next.
        let share = self.timeout / u32::try_from(self.hosts.len()).unwrap_or(1).max(1);
        let (first, mut causes) = (lock(&self.latest).place, Vec::new());
        for (place, host) in self.hosts.iter().enumerate().cycle().skip(first).take(self.hosts.len()) {
            match within(share, self.connect_to(place, host, notified.clone())).await {
                Ok(session) => return Ok(session),
                Err(error) => causes.push(error.to_string()),
            }
        }
        causes.dedup();
        Err(StoreError::new(causes.join("; ")))
    }

    async fn connect_to(
        &self,
        place: usize,
        host: &Config,
        notified: Option<Arc<Notify>>,
    ) -> Result<Session, StoreError> {
        let mut session = Session::open(host, self.tls.clone(), notified).await?;
        let start_time = session.value("SELECT pg_postmaster_start_time()").await?;
        let is_new = lock(&self.latest).start_time != start_time;
        if is_new {
            require_utf8(&mut session).await?;
            require_own_backend(&mut session, Session::open(host, self.tls.clone(), None).await?).await?;
        }
        session.script(&self.preamble()).await?;
        let mut latest = lock(&self.latest);
        *latest = Latest { place, epoch: latest.epoch + u64::from(latest.start_time != start_time), start_time };
        session.epoch = latest.epoch;
        Ok(session)
    }

    fn preamble(&self) -> String {
        let timeout = self.timeout.as_millis().clamp(5, i32::MAX.unsigned_abs().into());
        // A replica that stalls loses the locks of all its writers before the others stop waiting for them.
        // Plans are kept, and one made for an empty table must still suit a full one.
        format!(
            "SET statement_timeout = {timeout}; SET idle_in_transaction_session_timeout = {};
             SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
             SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
            timeout / 5
        )
    }
}

fn writable(url: &PostgresUrl) -> impl Iterator<Item = Config> {
    url.hosts.iter().map(|host| host.clone().target_session_attrs(TargetSessionAttrs::ReadWrite).clone())
}

async fn require_utf8(session: &mut Session) -> Result<(), StoreError> {
    match session.value("SHOW server_encoding").await?.as_str() {
        "UTF8" | "SQL_ASCII" => Ok(()),
        other => Err(StoreError::new(format_args!("the database's encoding is {other}; create it with UTF8"))),
    }
}

/// A pooler in transaction mode gives two clients one backend, or one client two. Settings would then leak to its
/// other clients, and prepared statements would be lost.
async fn require_own_backend(session: &mut Session, mut other: Session) -> Result<(), StoreError> {
    const BACKEND: &str = "SELECT pg_backend_pid()";
    let (before, others, after) =
        (session.value(BACKEND).await?, other.value(BACKEND).await?, session.value(BACKEND).await?);
    if before == after && before != others {
        return Ok(());
    }
    Err(StoreError::new(
        "a pooler such as PgBouncer shares the connection with other clients: set it to session mode, or connect directly",
    ))
}
