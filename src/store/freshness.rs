//! How far the caches can be trusted, where other replicas write to the same store.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::StoreError;

/// While the database answers, no request is served from caches that are further behind than this.
pub const MAX_LAG: Duration = Duration::from_secs(1);

pub struct Freshness {
    max_stale: Duration,
    standing: watch::Sender<Standing>,
    /// `standing.as_of` in microseconds since `epoch`, for the read path, which takes no lock.
    as_of: AtomicU64,
    epoch: Instant,
    demand: Notify,
}

#[derive(Clone)]
struct Standing {
    /// All that was committed before this has been applied.
    as_of: Instant,
    contact: Contact,
    /// Whether the server that was followed has stopped taking writes, so that another may be taking them.
    is_demoted: bool,
}

#[derive(Clone)]
enum Contact {
    Good,
    /// Connecting is taking long, and may yet succeed.
    Delayed,
    Lost(StoreError),
}

impl Freshness {
    pub fn new(max_stale: Duration) -> Self {
        let epoch = Instant::now();
        Self {
            max_stale,
            standing: watch::Sender::new(Standing { as_of: epoch, contact: Contact::Good, is_demoted: false }),
            as_of: AtomicU64::new(0),
            epoch,
            demand: Notify::new(),
        }
    }

    pub fn is_recent(&self, now: Instant) -> bool {
        now < self.epoch + Duration::from_micros(self.as_of.load(Ordering::Acquire)) + MAX_LAG
    }

    /// Waits until all that was committed before `moment` has been applied.
    pub async fn require(&self, moment: Instant) -> Result<(), StoreError> {
        let standing = self.wait(moment, |contact| matches!(contact, Contact::Lost(_))).await?;
        standing.require_contact()
    }

    /// Like [`Self::require`], but makes do with what there is during an outage, for a bounded time.
    pub async fn prefer(&self, moment: Instant) -> Result<(), StoreError> {
        let standing = self.wait(moment, |contact| !matches!(contact, Contact::Good)).await?;
        if standing.as_of >= moment || standing.as_of.elapsed() <= self.max_age(&standing) {
            return Ok(());
        }
        standing.require_contact().and(Err(StoreError::new("the database is not answering")))
    }

    pub fn require_contact(&self) -> Result<(), StoreError> {
        self.standing.borrow().require_contact()
    }

    /// Whether even cached reads are refused.
    pub fn is_expired(&self) -> bool {
        let standing = self.standing.borrow();
        standing.as_of.elapsed() > self.max_age(&standing).max(MAX_LAG)
    }

    fn max_age(&self, standing: &Standing) -> Duration {
        if standing.is_demoted { Duration::ZERO } else { self.max_stale }
    }

    /// Everyone who is waiting shares one look at the database.
    async fn wait(&self, moment: Instant, gives_up: fn(&Contact) -> bool) -> Result<Standing, StoreError> {
        let is_decided = |standing: &Standing| standing.as_of >= moment || gives_up(&standing.contact);
        let mut standing = self.standing.subscribe();
        if !is_decided(&standing.borrow()) {
            self.demand.notify_one();
        }
        standing.wait_for(is_decided).await.map(|standing| standing.clone()).map_err(StoreError::new)
    }

    pub async fn demanded(&self) {
        self.demand.notified().await;
    }

    pub fn note_current(&self, as_of: Instant) {
        self.as_of.store((as_of - self.epoch).as_micros().try_into().unwrap_or(0), Ordering::Release);
        self.standing.send_replace(Standing { as_of, contact: Contact::Good, is_demoted: false });
    }

    pub fn note_demotion(&self) {
        self.standing.send_modify(|standing| standing.is_demoted = true);
    }

    pub fn note_delay(&self) {
        self.standing.send_modify(|standing| {
            if matches!(standing.contact, Contact::Good) {
                standing.contact = Contact::Delayed;
            }
        });
    }

    pub fn note_outage(&self, error: StoreError) {
        if self.require_contact().is_ok() {
            tracing::error!(%error, "the store is unreachable: writes are refused, and so are reads once the caches are too old");
        }
        self.standing.send_modify(|standing| standing.contact = Contact::Lost(error));
    }
}

impl Standing {
    fn require_contact(&self) -> Result<(), StoreError> {
        match &self.contact {
            Contact::Lost(error) => Err(error.clone()),
            Contact::Good | Contact::Delayed => Ok(()),
        }
    }
}
