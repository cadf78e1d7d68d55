//! Log records on their way to stdout. A request only appends to its thread's buffer; another thread
//! writes. If the reader of the log falls behind, records are dropped and counted.

use std::io::Write;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::mutex::lock;

const LANES: usize = 16;
const MAX_BUFFERED_PER_LANE: usize = 4 << 20;
const MAX_VITAL_PER_LANE: usize = 20 << 20;
const FLUSH_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub struct LogSink(Arc<Lanes>);

#[derive(Default)]
struct Lanes {
    buffers: [Mutex<Vec<u8>>; LANES],
    /// Swapped with a lane's buffer, and held while writing so that flushes keep their order.
    spare: Mutex<Vec<u8>>,
    dropped: AtomicU64,
}

impl LogSink {
    pub fn start() -> std::io::Result<Self> {
        let lanes = Arc::new(Lanes::default());
        let weak = Arc::downgrade(&lanes);
        std::thread::Builder::new().name("log".to_owned()).spawn(move || flush_forever(&weak))?;
        Ok(Self(lanes))
    }

    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.append_within(MAX_BUFFERED_PER_LANE, write);
    }

    /// For a record that must outlast a flood of ordinary ones.
    pub fn append_vital(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.append_within(MAX_VITAL_PER_LANE, write);
    }

    fn append_within(&self, room: usize, write: impl FnOnce(&mut Vec<u8>)) {
        static NEXT_LANE: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static LANE: usize = NEXT_LANE.fetch_add(1, Relaxed) % LANES;
        }
        let mut buffer = lock(&self.0.buffers[LANE.with(|lane| *lane)]);
        if buffer.len() < room {
            write(&mut buffer);
        } else {
            self.0.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Relaxed)
    }

    /// Blocks for as long as stdout does.
    pub fn flush(&self) {
        let mut spare = lock(&self.0.spare);
        for buffer in &self.0.buffers {
            if lock(buffer).is_empty() {
                continue;
            }
            std::mem::swap(&mut *spare, &mut *lock(buffer));
            if std::io::stdout().write_all(&spare).is_err() {
                self.0.dropped.fetch_add(memchr::memchr_iter(b'\n', &spare).count() as u64, Relaxed);
            }
            spare.clear();
        }
    }
}

fn flush_forever(lanes: &Weak<Lanes>) {
    while let Some(lanes) = lanes.upgrade() {
        LogSink(lanes).flush();
        std::thread::sleep(FLUSH_INTERVAL);
    }
}
