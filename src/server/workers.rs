//! One single-threaded runtime per worker. A connection, its requests and the provider connections
//! that they use all stay on one thread.

use std::io;
use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

pub struct Workers {
    workers: Vec<Worker>,
    _stop_on_drop: DropGuard,
}

struct Worker {
    runtime: Handle,
    /// Each of its connections holds a reference.
    load: Arc<()>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let start = |number| {
            let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, stop.clone());
            let worker = Worker { runtime: runtime.handle().clone(), load: Arc::default() };
            std::thread::Builder::new()
                .name(format!("worker-{number}"))
                .spawn(move || runtime.block_on(stop.cancelled()))?;
            Ok(worker)
        };
        Ok(Self { workers: (0..count).map(start).collect::<io::Result<_>>()?, _stop_on_drop: stop.drop_guard() })
    }

    /// Uses the runtime that the caller is on.
    pub fn here() -> Self {
        let workers = vec![Worker { runtime: Handle::current(), load: Arc::default() }];
        Self { workers, _stop_on_drop: CancellationToken::new().drop_guard() }
    }

    /// Gives a connection to the worker that has the fewest.
    pub(super) fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.workers.iter().min_by_key(|worker| Arc::strong_count(&worker.load)) {
            let share = Arc::clone(&worker.load);
            worker.runtime.spawn(futures_util::FutureExt::map(connection, |()| drop(share)));
        }
    }
}
