//! What is counted as requests end. Every counter is found by an index, so counting takes no lock.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use http::StatusCode;

use super::connections::Connections;
use crate::arm::Code;
use crate::mutex::lock;

/// Upper bounds, in microseconds.
pub const LATENCY_BOUNDS: [u64; 15] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000, 10_000_000,
    30_000_000, 60_000_000,
];

const STATUSES: std::ops::Range<u16> = 100..600;

/// A provider and a location. Both come from the registry, which bounds the labels.
pub type Destination = (String, String);

pub struct Counters {
    /// Requests that no provider was chosen for.
    pub own: Arc<Requests>,
    by_destination: Mutex<BTreeMap<Destination, Arc<Requests>>>,
    errors: [AtomicU64; Code::ALL.len()],
    pub in_flight: AtomicUsize,
    /// Those of the public listener.
    pub connections: Arc<Connections>,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    pub pending_reloads: AtomicU64,
}

/// The latencies of one destination, by status.
pub struct Requests([OnceLock<Box<Latencies>>; (STATUSES.end - STATUSES.start) as usize]);

#[derive(Default)]
pub struct Latencies {
    /// Not cumulative. The last is for what passed every bound.
    pub buckets: [AtomicU64; LATENCY_BOUNDS.len() + 1],
    pub microseconds: AtomicU64,
}

impl Counters {
    pub fn new() -> Self {
        let own = Arc::new(Requests::new());
        let by_destination = BTreeMap::from([(("armgate".to_owned(), "none".to_owned()), Arc::clone(&own))]);
        Self {
            own,
            by_destination: Mutex::new(by_destination),
            errors: [const { AtomicU64::new(0) }; _],
            in_flight: AtomicUsize::new(0),
            connections: Arc::default(),
            reloads: AtomicU64::new(0),
            failed_reloads: AtomicU64::new(0),
            pending_reloads: AtomicU64::new(0),
        }
    }

    /// The same for every configuration, so that a reload resets nothing.
    pub fn requests_to(&self, provider: &str, location: &str) -> Arc<Requests> {
        let mut destinations = lock(&self.by_destination);
        Arc::clone(
            destinations.entry((provider.to_owned(), location.to_owned())).or_insert_with(|| Arc::new(Requests::new())),
        )
    }

    pub fn destinations(&self) -> BTreeMap<Destination, Arc<Requests>> {
        lock(&self.by_destination).clone()
    }

    pub fn count_error(&self, code: Code) {
        self.errors[code as usize].fetch_add(1, Relaxed);
    }

    pub fn errors(&self, code: Code) -> u64 {
        self.errors[code as usize].load(Relaxed)
    }
}

impl Requests {
    fn new() -> Self {
        Self([const { OnceLock::new() }; _])
    }

    pub fn count(&self, status: StatusCode, took: Duration) {
        let position = status.as_u16().min(STATUSES.end - 1) - STATUSES.start;
        let (latencies, microseconds) =
            (self.0[usize::from(position)].get_or_init(Box::default), took.as_micros() as u64);
        latencies.buckets[LATENCY_BOUNDS.partition_point(|&bound| bound < microseconds)].fetch_add(1, Relaxed);
        latencies.microseconds.fetch_add(microseconds, Relaxed);
    }

    pub fn by_status(&self) -> impl Iterator<Item = (u16, &Latencies)> {
        STATUSES.zip(&self.0).filter_map(|(status, latencies)| Some((status, latencies.get()?.as_ref())))
    }
}

impl Latencies {
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum()
    }
}
