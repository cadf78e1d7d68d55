//! Durable state, and the read cache in front of it.
//!
//! Callers pass a plain function over a [`Tx`]. A write's function runs alone within its [`Reach`], and
//! either all of its changes are on disk when it returns or none are.

pub mod activity;
pub mod attachment;
pub mod authorization;
mod cache;
mod change;
mod copy;
pub mod deployments;
pub mod directory;
pub mod doubts;
mod emptying;
pub mod expiring;
mod freshness;
pub mod groups;
pub mod hierarchy;
pub mod jobs;
pub mod keys;
pub mod policy;
mod postgres;
mod quota;
mod reach;
mod read_ahead;
mod readers;
pub mod resources;
mod schema;
pub mod scopes;
pub mod search;
mod sql;
mod sqlite;
pub mod subscriptions;
pub mod tags;
mod task;
mod turn;
mod writers;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use tokio::time::Instant;

use crate::arm::seal::Seal;
use crate::arm::{ArmError, ArmPath, Code};
use crate::config::StoreUrl;
use crate::config::postgres_url::PostgresUrl;
use crate::config::store::StoreLimits;
use cache::Caches;
pub use copy::Snapshot;
use freshness::{Freshness, MAX_LAG};
use postgres::{Postgres, Server};
pub use reach::Reach;
pub use read_ahead::ReadAhead;
use readers::Readers;
use sql::Sql;
pub use sql::{StoreError, Tx};
use sqlite::Sqlite;
use turn::Turns;
use writers::{Write, Writers};

const SQLITE_READERS: usize = 2;

/// PostgreSQL can index some 2,700 bytes, and a move may lengthen an id.
pub const MAX_ID_BYTES: usize = 2048;

#[derive(Clone)]
pub struct Store {
    readers: Readers,
    writers: Arc<Writers>,
    caches: Arc<Caches>,
    seal: Arc<Seal>,
    turns: Arc<Turns>,
    sharing: Sharing,
}

#[derive(Clone)]
enum Sharing {
    /// A gateway's claim on an embedded store. A tool makes none.
    Embedded(Option<Arc<File>>),
    Replicated(Arc<Freshness>),
}

struct Connections {
    readers: Vec<Box<dyn Sql>>,
    writers: Vec<Box<dyn Sql>>,
    secret: Vec<u8>,
    sharing: Sharing,
}

/// How much of what other replicas have written a request must see.
#[derive(Clone, Copy, Debug)]
pub enum Currency {
    /// All but the last second's, which needs no database. During an outage, what there is.
    Recent,
    LatestIfReachable,
    Latest,
}

/// Who is opening the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opener {
    /// An embedded store admits only one.
    Gateway,
    /// A command that may run beside a gateway.
    Tool,
}

impl Connections {
    fn to_sqlite(path: &Path, opener: Opener) -> Result<Self, StoreError> {
        let claim = (opener == Opener::Gateway).then(|| sqlite::claim(path)).transpose()?;
        let mut writer = Sqlite::open(path)?;
        let secret = schema::prepare(&mut writer)?;
        writer.use_write_ahead_log()?;
        Ok(Self {
            readers: several(SQLITE_READERS, || Sqlite::open(path))?,
            writers: vec![Box::new(writer)],
            secret,
            sharing: Sharing::Embedded(claim.map(Arc::new)),
        })
    }

    fn to_postgres(url: &Arc<PostgresUrl>, limits: StoreLimits, caches: &Arc<Caches>) -> Result<Self, StoreError> {
        let (server, freshness) = (Server::new(url, limits.timeout)?, Arc::new(Freshness::new(limits.max_stale)));
        let connection = || Postgres::new(server.clone(), Some(Arc::clone(&freshness)));
        let secret = schema::prepare(&mut connection()?)?;
        postgres::feed::start(server.clone(), caches, Arc::clone(&freshness))?;
        let writers = limits.connections / 2;
        Ok(Self {
            readers: several(limits.connections - writers - 1, connection)?,
            writers: several(writers, connection)?,
            secret,
            sharing: Sharing::Replicated(freshness),
        })
    }
}

fn several<S: Sql + 'static>(
    count: usize,
    open: impl Fn() -> Result<S, StoreError>,
) -> Result<Vec<Box<dyn Sql>>, StoreError> {
    (0..count).map(|_| Ok(Box::new(open()?) as Box<dyn Sql>)).collect()
}

/// For an id that is about to become a key.
pub fn require_storable(id: &ArmPath) -> Result<(), ArmError> {
    let too_long = || Code::InvalidRequestUri.because(format!("The id is longer than {MAX_ID_BYTES} bytes."));
    (id.key().len() <= MAX_ID_BYTES).then_some(()).ok_or_else(too_long)
}

impl Store {
    pub fn open(
        url: &StoreUrl,
        limits: StoreLimits,
        opener: Opener,
        cached_resources: usize,
    ) -> Result<Self, StoreError> {
        let open = || {
            let caches = Arc::new(Caches::new(cached_resources));
            let Connections { readers, writers, secret, sharing } = match url {
                StoreUrl::Sqlite(path) => Connections::to_sqlite(path, opener)?,
                StoreUrl::Postgres(url) => Connections::to_postgres(url, limits, &caches)?,
            };
            Ok(Self {
                readers: Readers::start(readers)?,
                writers: Arc::new(Writers::start(
                    writers,
                    &caches,
                    matches!(sharing, Sharing::Replicated(_)),
                    limits.timeout,
                )?),
                seal: Arc::new(Seal::new(&secret).map_err(StoreError::new)?),
                turns: Arc::default(),
                caches,
                sharing,
            })
        };
        open().map_err(|error: StoreError| StoreError::new(format_args!("cannot open the store {url}: {error}")))
    }

    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    ) -> Result<T, ArmError> {
        task::run(work, |task| self.readers.enqueue(task)).await
    }

    /// An `Err` from `work` undoes its changes.
    pub async fn write<T: Send + 'static>(
        &self,
        reach: Reach,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    ) -> Result<T, ArmError> {
        self.write_after(reach, &[], work).await
    }

    /// Like [`Self::write`], for work that reads these before it changes anything, and usually nothing else.
    pub fn write_after<T: Send + 'static, W: FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static>(
        &self,
        reach: Reach,
        reads: &[ReadAhead<'_>],
        work: W,
    ) -> impl Future<Output = Result<T, ArmError>> + use<'_, T, W> {
        let read_ahead = if self.is_shared() { reads.iter().map(ReadAhead::statement).collect() } else { Vec::new() };
        task::run(work, move |task| self.writers.enqueue(Write::new(reach, read_ahead, task)))
    }

    /// Whether no other gateway can be using this store.
    pub fn is_ours_alone(&self) -> bool {
        matches!(self.sharing, Sharing::Embedded(Some(_)))
    }

    pub fn is_shared(&self) -> bool {
        self.freshness().is_some()
    }

    /// Whether it has been out of reach for so long that even cached reads are refused.
    pub fn is_lost(&self) -> bool {
        self.freshness().is_some_and(Freshness::is_expired)
    }

    /// Waits, if need be, until the caches are as current as a request that began at `now` needs.
    pub async fn refresh(&self, wanted: Currency, now: Instant) -> Result<(), ArmError> {
        let Some(freshness) = self.freshness() else { return Ok(()) };
        match wanted {
            Currency::Recent if freshness.is_recent(now) => {}
            Currency::Recent => Box::pin(freshness.prefer(now.checked_sub(MAX_LAG).unwrap_or(now))).await?,
            Currency::LatestIfReachable => Box::pin(freshness.prefer(now)).await?,
            Currency::Latest => Box::pin(freshness.require(now)).await?,
        }
        Ok(())
    }

    fn freshness(&self) -> Option<&Freshness> {
        if let Sharing::Replicated(freshness) = &self.sharing { Some(freshness) } else { None }
    }

    /// The same for every gateway on this store, and across restarts.
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    /// Leaves no copy of a deleted row in SQLite's log.
    pub async fn empty_log(&self) -> Result<(), ArmError> {
        if self.is_shared() {
            return Ok(());
        }
        self.read(|tx| Ok(tx.outside_transaction("PRAGMA wal_checkpoint(TRUNCATE)")?)).await
    }

    /// Completes when a job has become due sooner than was known.
    pub async fn jobs_changed(&self) {
        self.caches.jobs_due.notified().await;
    }
}
