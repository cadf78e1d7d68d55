//! Keeping a job's lease, and stopping when it is lost.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Mutex;
use std::task::Poll;

use tokio::time::Instant;

use crate::arm::ArmError;
use crate::mutex::lock;
use crate::store::Store;
use crate::store::jobs::{LEASE, Lease};

/// Runs `work` to its end, renewing the lease meanwhile. One that is lost shows at the next commit.
pub async fn holding<T>(store: &Store, lease: &Lease, work: impl Future<Output = T>) -> T {
    renewing(store, lease, work, |_| {}).await
}

/// Like [`holding`], but drops `work` once the lease has run out. So a replica that wakes from a pause
/// sends nothing more to providers for a job that another has taken over.
pub async fn while_leased<T>(
    store: &Store,
    lease: &Lease,
    work: impl Future<Output = Result<T, ArmError>>,
) -> Result<T, ArmError> {
    let (renewed, mut work) = (Mutex::new(lease.taken), pin!(work));
    let guarded = poll_fn(|context| match require_lease(lock(&renewed).elapsed() < LEASE) {
        Ok(()) => work.as_mut().poll(context),
        Err(lapsed) => Poll::Ready(Err(lapsed)),
    });
    renewing(store, lease, guarded, |asked| *lock(&renewed) = asked).await
}

/// For a step whose lease has passed to another gateway.
pub fn require_lease(is_held: bool) -> Result<(), ArmError> {
    is_held.then_some(()).ok_or_else(|| ArmError::overloaded("took too long to record the outcome"))
}

async fn renewing<T>(store: &Store, lease: &Lease, work: impl Future<Output = T>, on_renewal: impl Fn(Instant)) -> T {
    let renew_forever = async {
        loop {
            tokio::time::sleep(LEASE / 3).await;
            let (asked, lease) = (Instant::now(), lease.clone());
            if let Ok(true) = store.write(lease.reach, move |tx| Ok(tx.renew(&lease)?)).await {
                on_renewal(asked);
            }
        }
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        never = renew_forever => never,
    }
}
