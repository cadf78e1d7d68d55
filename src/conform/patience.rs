//! Waiting for a provider.

use std::time::Duration;

use tokio::time::Instant;

use super::Run;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Paces a wait. It does not sit out `Retry-After`, or a run would take many minutes.
pub struct Patience {
    started: Instant,
    pub limit: Duration,
    is_spent: bool,
}

impl Patience {
    pub fn new(run: &Run<'_>) -> Self {
        Self { started: Instant::now(), limit: run.options.operation_timeout, is_spent: false }
    }

    /// False once an attempt that began after the limit has been in vain.
    pub async fn pause(&mut self) -> bool {
        if self.is_spent {
            return false;
        }
        tokio::time::sleep((self.started.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        self.is_spent = self.is_overdue();
        true
    }

    pub fn is_overdue(&self) -> bool {
        self.started.elapsed() >= self.limit
    }
}
