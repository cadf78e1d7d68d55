//! SIGINT and SIGTERM, for a tool that stops at once. It must catch them to tidy up, and to get them at all as process 1.

use tokio::signal::unix::{SignalKind, signal};

use crate::app::{self, Fallible};

/// `work` must leave whatever blocks to `spawn_blocking`. Such a thread is not waited for.
pub fn run_until_signal<T>(work: impl Future<Output = Fallible<T>>, if_interrupted: &str) -> Fallible<T> {
    let runtime = app::control_runtime()?;
    let outcome = runtime.block_on(async {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        tokio::select! {
            outcome = work => return outcome,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        Err(format!("interrupted; {if_interrupted}").into())
    });
    runtime.shutdown_background();
    outcome
}
