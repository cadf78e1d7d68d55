//! A circuit breaker: once an endpoint has stopped answering, callers are told at once rather than
//! each waiting out a timeout.
//!
//! An endpoint that cannot be reached is closed to all. Calls that hang may do so for one party only,
//! so each party has a circuit of its own for those.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::Failure;
use super::share::{PARTIES, Party};
use crate::mutex::lock;

#[derive(Clone, Copy)]
pub struct Tolerance {
    pub failures: usize,
    pub cooldown: Duration,
}

/// A healthy endpoint's calls only ever read this.
#[derive(Default)]
pub struct Breaker {
    unreachable: Circuit,
    /// By party. Made at the first timeout.
    hanging: OnceLock<Box<[Circuit]>>,
    is_failing: AtomicBool,
}

#[derive(Default)]
struct Circuit {
    /// In a row.
    failures: AtomicUsize,
    next_trial: Mutex<Option<Instant>>,
}

impl Breaker {
    pub fn admit(&self, party: Party, tolerance: Tolerance, now: Instant) -> Result<(), Failure> {
        let refusal = |was_unreachable| move |wait| Failure::CircuitOpen { wait, was_unreachable };
        // Its own comes first, so that a party that is refused uses up no trial of the others'.
        self.circuit_of(party).map_or(Ok(()), |own| own.admit(tolerance, now)).map_err(refusal(false))?;
        self.unreachable.admit(tolerance, now).map_err(refusal(true))
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    /// A party that has stopped calling never closes its circuit, so that counts only until anyone gets a reply.
    pub fn is_open(&self, tolerance: Tolerance) -> bool {
        let mut circuits = self.hanging.get().into_iter().flatten().chain([&self.unreachable]);
        self.is_failing() && circuits.any(|circuit| circuit.is_open(tolerance))
    }

    /// A trial need not wait for its reply to show that the endpoint can be reached.
    pub fn note_connection(&self) {
        self.unreachable.close();
    }

    /// Any reply counts: an error status is the provider's own business.
    pub fn note_reply(&self, party: Party) {
        self.circuit_of(party).into_iter().chain([&self.unreachable]).for_each(Circuit::close);
        if self.is_failing() {
            self.is_failing.store(false, Relaxed);
        }
    }

    pub fn note_failure(&self, party: Party, failure: &Failure, tolerance: Tolerance) {
        let circuit = match failure {
            Failure::Unreachable(_) | Failure::TimedOut { sent: false, .. } => &self.unreachable,
            Failure::TimedOut { sent: true, .. } => {
                &self.hanging.get_or_init(|| (0..PARTIES).map(|_| Circuit::default()).collect())[party.place()]
            }
            _ => return,
        };
        circuit.note_failure(tolerance);
        self.is_failing.store(true, Relaxed);
    }

    fn circuit_of(&self, party: Party) -> Option<&Circuit> {
        self.hanging.get()?.get(party.place())
    }
}

impl Circuit {
    /// While it is open, one call is let through in each cooldown. The others learn how long to wait.
    fn admit(&self, tolerance: Tolerance, now: Instant) -> Result<(), Duration> {
        if !self.is_open(tolerance) {
            return Ok(());
        }
        match &mut *lock(&self.next_trial) {
            Some(next_trial) if now < *next_trial => Err(*next_trial - now),
            next_trial => {
                *next_trial = Some(now + tolerance.cooldown);
                Ok(())
            }
        }
    }

    fn is_open(&self, tolerance: Tolerance) -> bool {
        self.failures.load(Relaxed) >= tolerance.failures
    }

    fn close(&self) {
        if self.failures.load(Relaxed) != 0 {
            self.failures.store(0, Relaxed);
        }
    }

    fn note_failure(&self, tolerance: Tolerance) {
        // Calls that were already under way when it opened do not put the next trial off.
        if self.failures.fetch_add(1, Relaxed) + 1 == tolerance.failures {
            *lock(&self.next_trial) = Some(Instant::now() + tolerance.cooldown);
        }
    }
}
