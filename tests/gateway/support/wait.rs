//! Waiting for what another process does, without guessing how long it takes.

use std::panic::Location;
use std::time::{Duration, Instant};

/// Long enough for a loaded machine. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

const POLL_GAP: Duration = Duration::from_millis(15);

/// Polls until the condition holds.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    eventually_some(what, async move || holds().await.then_some(()))
}

/// Polls until there is a value.
#[track_caller]
pub fn eventually_some<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> impl Future<Output = T> {
    let caller = Location::caller();
    async move {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(value) = probe().await {
                return value;
            }
            assert!(Instant::now() < deadline, "{caller}: gave up waiting until {what}");
            tokio::time::sleep(POLL_GAP).await;
        }
    }
}
