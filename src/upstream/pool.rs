//! Idle connections. Each thread keeps its own, so taking one needs no lock and wakes no other thread.

use std::cell::RefCell;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

use super::connection::Connection;

const MAX_IDLE_PER_UPSTREAM: usize = 256;

/// An idle connection that its server has closed is noticed within this time.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// A write cannot be sent twice, so it avoids connections that a server may be about to close as
/// idle. Common servers wait two seconds or more.
const MAX_IDLE_FOR_WRITES: Duration = Duration::from_millis(1500);

pub struct Pooled {
    pub connection: Connection,
    /// Which of the upstream's URLs it leads to.
    pub target: usize,
    retires: Instant,
    last_used: Instant,
}

/// The last to be used comes last. Boxed, since each call moves one several times.
type Stack = Vec<Box<Pooled>>;

thread_local! {
    static IDLE: RefCell<HashMap<u64, Stack>> = RefCell::default();
}

impl Pooled {
    pub fn new(connection: Connection, target: usize, max_age: Duration) -> Box<Self> {
        let now = Instant::now();
        Box::new(Self { connection, target, retires: now + max_age, last_used: now })
    }

    fn is_usable(&mut self, now: Instant) -> bool {
        now < self.retires && !self.connection.is_closed()
    }
}

pub fn take(upstream: u64, now: Instant, can_resend: bool) -> Option<Box<Pooled>> {
    IDLE.with_borrow_mut(|idle| {
        let stack = idle.get_mut(&upstream)?;
        while let Some(mut pooled) = stack.pop() {
            if pooled.is_usable(now) && (can_resend || now < pooled.last_used + MAX_IDLE_FOR_WRITES) {
                return Some(pooled);
            }
        }
        None
    })
}

pub fn put(upstream: u64, mut pooled: Box<Pooled>, used: Instant) {
    pooled.connection.rest();
    if !pooled.is_usable(used) {
        return;
    }
    pooled.last_used = used;
    IDLE.with_borrow_mut(|idle| {
        if idle.is_empty() {
            tokio::spawn(close_old_connections());
        }
        let stack = idle.entry(upstream).or_default();
        if stack.len() < MAX_IDLE_PER_UPSTREAM {
            stack.push(pooled);
        }
    });
}

/// Runs on a thread for as long as that thread has idle connections.
async fn close_old_connections() {
    let sweep = |idle: &mut HashMap<u64, Stack>| {
        let now = Instant::now();
        idle.retain(|_, stack| {
            stack.retain_mut(|pooled| pooled.is_usable(now));
            !stack.is_empty()
        });
        idle.is_empty()
    };
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        if IDLE.with_borrow_mut(sweep) {
            return;
        }
    }
}
