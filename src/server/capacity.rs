//! How many connections there is room for.

use std::io;
use std::num::NonZeroUsize;
use std::sync::LazyLock;

use rlimit::Resource;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::limits::Limits;

/// Where descriptors are plentiful, memory is the bound: this many idle connections take under 2 GB.
const MOST_BY_DEFAULT: usize = 50_000;
const MOST_FOR_ADMIN: usize = 1024;
const MOST_REFUSALS: usize = 64;

/// What the system is assumed to allow if it will not say.
const USUAL_DESCRIPTORS: usize = 1024;

/// One listener's part of the file descriptors. What no listener has is for providers and the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    pub served: usize,
    /// Further connections that may be open just to get a 503, which takes a handshake.
    pub refused: usize,
}

/// Takes all the descriptors that the system allows, keeps to small pages, and makes a file that has reached its size
/// limit an error of the write rather than the end of the process.
pub fn prepare_process() -> io::Result<()> {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    // Most of an idle connection's buffers is never touched, and costs nothing unless it lies in a huge page.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    // The handler outlives the stream.
    signal(SignalKind::from_raw(libc::SIGXFSZ)).map(drop)
}

impl Capacity {
    pub fn public(limits: &Limits) -> Self {
        let descriptors = descriptors();
        let served = limits.max_connections.map_or(safe_share(descriptors).min(MOST_BY_DEFAULT), NonZeroUsize::get);
        if served > safe_share(descriptors) {
            tracing::warn!(
                "limits.max_connections leaves too few of the {descriptors} free file descriptors for providers and \
                 the store; lower it to {}, or raise the hard limit on open files",
                safe_share(descriptors)
            );
        }
        Self::new(served, descriptors)
    }

    pub fn admin() -> Self {
        let descriptors = descriptors();
        Self::new((descriptors / 16).min(MOST_FOR_ADMIN), descriptors)
    }

    fn new(served: usize, descriptors: usize) -> Self {
        Self { served, refused: (descriptors / 32).min(MOST_REFUSALS) }
    }
}

/// Those that were free when the first listener was set up. By then each worker and each store thread has its own.
fn descriptors() -> usize {
    static TAKEN: LazyLock<usize> = LazyLock::new(|| std::fs::read_dir("/dev/fd").map_or(0, Iterator::count));
    let limit = Resource::NOFILE.get().map_or(USUAL_DESCRIPTORS, |(soft, _)| soft.try_into().unwrap_or(usize::MAX));
    limit.saturating_sub(*TAKEN)
}

fn safe_share(descriptors: usize) -> usize {
    descriptors / 3 * 2
}
