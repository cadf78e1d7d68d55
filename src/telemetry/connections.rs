//! How many connections a listener has, and why the others ended.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $label:literal,)+) => {
        /// Why a connection ended.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Close { $($(#[$doc])* $variant,)+ }

        const LABELS: &[&str] = &[$($label,)+];
    };
}

reasons! {
    /// The caller hung up, or the last reply ended the connection.
    Done = "done",
    Drain = "drain",
    /// Past `max_connections`, and given a 503.
    Refused = "refused",
    /// Past `max_connections`, with no room even for a 503.
    Dropped = "dropped",
    /// Closed at `max_connections`, to make room for an address that holds fewer.
    Evicted = "evicted",
    HandshakeFailed = "handshake_failed",
    HandshakeTimeout = "handshake_timeout",
    HeaderTimeout = "header_timeout",
    IdleTimeout = "idle_timeout",
    SendTimeout = "send_timeout",
    PingTimeout = "ping_timeout",
    H2Flood = "h2_flood",
    ProtocolError = "protocol_error",
}

#[derive(Default)]
pub struct Connections {
    pub open: AtomicUsize,
    /// Those past the limit that are being told so.
    pub refusing: AtomicUsize,
    pub accept_failures: AtomicU64,
    closed: [AtomicU64; LABELS.len()],
}

impl Connections {
    pub fn count_close(&self, reason: Close) {
        self.closed[reason as usize].fetch_add(1, Relaxed);
    }

    pub fn closed(&self) -> impl Iterator<Item = (&'static str, u64)> {
        LABELS.iter().zip(&self.closed).map(|(label, count)| (*label, count.load(Relaxed)))
    }
}
