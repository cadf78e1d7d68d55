//! Durable state, and the read cache in front of it.
//!
//! Callers pass a plain function over a [`Tx`]. A write's function runs alone, and either all of
//! its changes are on disk when it returns or none are.

pub mod authorization;
mod cache;
pub mod directory;
pub mod expiring;
pub mod groups;
pub mod jobs;
pub mod resources;
mod schema;
mod sql;
mod sqlite;
pub mod subscriptions;
pub mod tags;
mod threads;

use std::fs::File;
use std::sync::Arc;

use crate::arm::ArmError;
use crate::arm::seal::Seal;
use crate::config::StoreUrl;
use cache::Caches;
use sql::Sql;
pub use sql::{StoreError, Tx};
use sqlite::Sqlite;
use threads::Queue;

const READERS: usize = 2;

#[derive(Clone)]
pub struct Store {
    readers: Queue,
    writer: Queue,
    caches: Arc<Caches>,
    seal: Arc<Seal>,
    sole_claim: Option<Arc<File>>,
}

/// Who is opening the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opener {
    /// An embedded store admits only one.
    Gateway,
    /// A command that may run beside a gateway.
    Tool,
}

impl Store {
    pub fn open(url: &StoreUrl, opener: Opener, cached_resources: usize) -> Result<Self, StoreError> {
        Self::connect(url, opener, cached_resources)
            .map_err(|error| StoreError::new(format_args!("cannot open the store {url}: {error}")))
    }

    fn connect(url: &StoreUrl, opener: Opener, cached_resources: usize) -> Result<Self, StoreError> {
        let StoreUrl::Sqlite(path) = url;
        let sole_claim = (opener == Opener::Gateway).then(|| sqlite::claim(path)).transpose()?.map(Arc::new);
        let mut writer = Sqlite::open(path)?;
        schema::migrate(&mut writer)?;
        writer.use_write_ahead_log()?;
        let seal = Arc::new(Seal::new(&schema::secret(&mut writer)?).map_err(StoreError::new)?);

        let reader = |_| Sqlite::open(path).map(|sqlite| Box::new(sqlite) as Box<dyn Sql>);
        let caches = Arc::new(Caches::new(cached_resources));
        Ok(Self {
            readers: Queue::readers((0..READERS).map(reader).collect::<Result<_, _>>()?)?,
            writer: Queue::writer(Box::new(writer), Arc::clone(&caches))?,
            caches,
            seal,
            sole_claim,
        })
    }

    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    ) -> Result<T, ArmError> {
        self.readers.run(work).await
    }

    /// An `Err` from `work` undoes its changes.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    ) -> Result<T, ArmError> {
        self.writer.run(work).await
    }

    /// Whether no other gateway can be using this store.
    pub fn is_ours_alone(&self) -> bool {
        self.sole_claim.is_some()
    }

    /// The same for every gateway on this store, and across restarts.
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    /// Completes when a job has become due sooner than was known.
    pub async fn jobs_changed(&self) {
        self.caches.jobs_due.notified().await;
    }
}
