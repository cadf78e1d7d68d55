//! What a connection is doing, and so which deadline it is under.
//!
//! Requests only note their progress here. One timer per connection reads it, so that a request
//! costs no timer of its own.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::config::limits::Limits;
use crate::mutex::lock;
use crate::telemetry::connections::Close;

/// How long a closing connection may stay idle. A request already on its way still gets its answer.
pub const CLOSING_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    in_flight: usize,
    idle_since: Instant,
    /// Since when the head of the next request has been arriving.
    head_since: Option<Instant>,
    /// When each reply that is still being sent was begun, oldest first.
    sending: VecDeque<Instant>,
    /// Since when there has been output that the socket would not take.
    blocked_since: Option<Instant>,
    /// Requests that the caller cancelled. Each that is answered makes up for one.
    resets: usize,
    max_resets: usize,
    /// When the connection was told to close, and why.
    closing: Option<(Instant, Close)>,
    /// Wakes the connection's task, to look at the deadlines again.
    alarm: CancellationToken,
}

/// Counts as a request in flight until dropped.
pub struct InFlight {
    activity: Activity,
    pub is_answered: bool,
}

struct Sending {
    body: Bytes,
    since: Instant,
    activity: Activity,
}

impl Activity {
    /// The first request's head is due from now.
    pub fn new(alarm: CancellationToken, limits: &Limits) -> Self {
        let now = Instant::now();
        Self(Arc::new(Mutex::new(State {
            in_flight: 0,
            idle_since: now,
            head_since: Some(now),
            sending: VecDeque::new(),
            blocked_since: None,
            resets: 0,
            max_resets: limits.max_h2_resets.get(),
            closing: None,
            alarm,
        })))
    }

    pub fn begin_request(&self) -> InFlight {
        let mut state = lock(&self.0);
        state.in_flight += 1;
        state.head_since = None;
        InFlight { activity: self.clone(), is_answered: false }
    }

    /// HTTP/1 bytes that arrive between requests are the start of a head.
    pub fn note_input(&self) {
        let mut state = lock(&self.0);
        if state.in_flight == 0 {
            state.head_since.get_or_insert_with(Instant::now);
        }
    }

    pub fn note_blocked(&self, is_blocked: bool) {
        let (mut state, now) = (lock(&self.0), Instant::now());
        state.blocked_since = is_blocked.then_some(now);
        state.idle_since = now;
    }

    /// Returns the first reason that was given.
    pub fn close(&self, reason: Close) -> Close {
        let mut state = lock(&self.0);
        state.alarm.cancel();
        state.closing.get_or_insert_with(|| (Instant::now(), reason)).1
    }

    fn is_closing(&self) -> bool {
        lock(&self.0).closing.is_some()
    }

    /// Completes when a deadline has passed.
    pub async fn expired(&self, limits: &Limits) -> Close {
        // No deadline that is set later can fall due sooner than this, so looking this often is exact.
        let shortest = limits.header_timeout.min(limits.idle_timeout).min(limits.send_timeout);
        loop {
            let (now, next) = (Instant::now(), lock(&self.0).deadline(limits));
            let look_again = now + if self.is_closing() { CLOSING_GRACE.min(shortest) } else { shortest };
            match next {
                Some((deadline, reason)) if deadline <= now => return reason,
                next => tokio::time::sleep_until(next.map_or(look_again, |(due, _)| due.min(look_again))).await,
            }
        }
    }
}

impl State {
    fn deadline(&self, limits: &Limits) -> Option<(Instant, Close)> {
        if self.resets > self.max_resets {
            return Some((self.idle_since, Close::H2Flood));
        }
        if let Some(&since) = self.sending.front().into_iter().chain(&self.blocked_since).min() {
            return Some((since + limits.send_timeout, Close::SendTimeout));
        }
        match (self.head_since, self.closing) {
            _ if self.in_flight > 0 => None,
            (_, Some((since, reason))) => Some((since.max(self.idle_since) + CLOSING_GRACE, reason)),
            (Some(since), None) => Some((since + limits.header_timeout, Close::HeaderTimeout)),
            (None, None) => Some((self.idle_since + limits.idle_timeout, Close::IdleTimeout)),
        }
    }
}

impl InFlight {
    pub fn is_closing(&self) -> bool {
        self.activity.is_closing()
    }

    /// The same body, under the send deadline until its last byte has been written.
    pub fn time_sending(&self, body: Bytes) -> Bytes {
        let since = Instant::now();
        lock(&self.activity.0).sending.push_back(since);
        Bytes::from_owner(Sending { body, since, activity: self.activity.clone() })
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = lock(&self.activity.0);
        state.in_flight -= 1;
        state.idle_since = Instant::now();
        if state.resets <= state.max_resets {
            state.resets = if self.is_answered { state.resets.saturating_sub(1) } else { state.resets + 1 };
        }
        if state.resets > state.max_resets {
            state.alarm.cancel();
        }
    }
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        let mut state = lock(&self.activity.0);
        if let Some(position) = state.sending.iter().position(|&since| since == self.since) {
            state.sending.remove(position);
        }
        state.idle_since = Instant::now();
    }
}
