//! Idle connections. Each thread keeps its own, so taking one needs no lock and wakes no other thread.

use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http_body_util::Full;
use hyper::client::conn::http1::SendRequest;
use tokio::time::Instant;

const MAX_IDLE_PER_UPSTREAM: usize = 256;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// A write cannot be sent twice, so it avoids connections that a server may be about to close as
/// idle. Common servers wait two seconds or more.
const MAX_IDLE_FOR_WRITES: Duration = Duration::from_millis(1500);

pub struct Connection {
    pub sender: SendRequest<Full<Bytes>>,
    /// Which of the upstream's URLs it leads to.
    pub target: usize,
    retires: Instant,
    last_used: Instant,
}

thread_local! {
    static IDLE: RefCell<HashMap<u64, Vec<Connection>>> = RefCell::default();
}

impl Connection {
    pub fn new(sender: SendRequest<Full<Bytes>>, target: usize, max_age: Duration) -> Self {
        let now = Instant::now();
        Self { sender, target, retires: now + max_age, last_used: now }
    }

    fn is_usable(&self, now: Instant) -> bool {
        now < self.retires && !self.sender.is_closed()
    }
}

pub fn take(upstream: u64, now: Instant, can_resend: bool) -> Option<Connection> {
    IDLE.with_borrow_mut(|idle| {
        let stack = idle.get_mut(&upstream)?;
        let fits = |connection: &Connection| can_resend || now < connection.last_used + MAX_IDLE_FOR_WRITES;
        std::iter::from_fn(|| stack.pop()).find(|connection| connection.is_usable(now) && fits(connection))
    })
}

pub fn put(upstream: u64, mut connection: Connection, used: Instant) {
    if used >= connection.retires {
        return;
    }
    connection.last_used = used;
    IDLE.with_borrow_mut(|idle| {
        if idle.is_empty() {
            tokio::spawn(close_old_connections());
        }
        let stack = idle.entry(upstream).or_default();
        if stack.len() < MAX_IDLE_PER_UPSTREAM {
            stack.push(connection);
        }
    });
}

/// Runs on a thread for as long as that thread has idle connections.
async fn close_old_connections() {
    let sweep = |idle: &mut HashMap<u64, Vec<Connection>>| {
        let now = Instant::now();
        idle.retain(|_, stack| {
            stack.retain(|connection| connection.is_usable(now));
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
