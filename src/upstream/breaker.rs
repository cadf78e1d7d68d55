//! A circuit breaker: once an endpoint has stopped answering, callers are told at once rather than
//! each waiting out a timeout.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::Failure;
use crate::sync::lock;

#[derive(Clone, Copy)]
pub struct Tolerance {
    pub failures: usize,
    pub cooldown: Duration,
}

#[derive(Default)]
pub struct Breaker {
    /// Failures in a row. A healthy endpoint's calls only ever read this.
    failures: AtomicUsize,
    trip: Mutex<Option<Trip>>,
}

#[derive(Clone, Copy)]
struct Trip {
    next_trial: Instant,
    was_unreachable: bool,
}

impl Breaker {
    /// While the circuit is open, one call is let through in each cooldown.
    pub fn admit(&self, tolerance: Tolerance, now: Instant) -> Result<(), Failure> {
        if !self.is_open(tolerance) {
            return Ok(());
        }
        match &mut *lock(&self.trip) {
            Some(Trip { next_trial, was_unreachable }) if now < *next_trial => {
                Err(Failure::CircuitOpen { wait: *next_trial - now, was_unreachable: *was_unreachable })
            }
            Some(trip) => {
                trip.next_trial = now + tolerance.cooldown;
                Ok(())
            }
            None => Ok(()),
        }
    }

    pub fn is_open(&self, tolerance: Tolerance) -> bool {
        self.failures.load(Relaxed) >= tolerance.failures
    }

    /// Any reply counts: an error status is the provider's own business.
    pub fn note_reply(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
        }
    }

    pub fn note_failure(&self, failure: &Failure, tolerance: Tolerance) {
        let was_unreachable = matches!(failure, Failure::Unreachable(_));
        let counts = was_unreachable || matches!(failure, Failure::TimedOut { .. });
        // Calls that were already under way when it opened do not put the next trial off.
        if counts && self.failures.fetch_add(1, Relaxed) + 1 == tolerance.failures {
            *lock(&self.trip) = Some(Trip { next_trial: Instant::now() + tolerance.cooldown, was_unreachable });
        }
    }
}
