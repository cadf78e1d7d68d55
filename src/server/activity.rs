//! What a connection is doing, and so which deadline it is under.
//!
//! Requests only note their progress here. One timer per connection reads it, so that a request
//! costs no timer of its own.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::config::limits::Limits;
use crate::sync::lock;

/// How long a closing connection may stay idle. A request already on its way still gets its answer.
const CLOSING_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Activity(Arc<Mutex<State>>);

struct State {
    in_flight: usize,
    idle_since: Instant,
    /// Since when the head of the next request has been arriving.
    head_since: Option<Instant>,
    /// When each reply that is still being sent was begun, oldest first.
    sending: VecDeque<Instant>,
    /// When the connection was told to close.
    closing: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// Nothing is under way, so the connection can be closed politely.
    Idle,
    Stalled,
}

/// Counts as a request in flight until dropped.
pub struct InFlight(Activity);

struct Sending {
    body: Bytes,
    since: Instant,
    activity: Activity,
}

/// A stream that reports when a request's head starts to arrive, and closes without a reset.
pub struct Watched<S> {
    pub stream: S,
    /// Absent on h2, where bytes arrive between requests too.
    pub activity: Option<Activity>,
}

impl Activity {
    /// The first request's head is due from the moment of accepting.
    pub fn new() -> Self {
        let now = Instant::now();
        let state =
            State { in_flight: 0, idle_since: now, head_since: Some(now), sending: VecDeque::new(), closing: None };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn begin_request(&self) -> InFlight {
        let mut state = lock(&self.0);
        state.in_flight += 1;
        state.head_since = None;
        InFlight(self.clone())
    }

    pub fn close(&self) {
        lock(&self.0).closing.get_or_insert_with(Instant::now);
    }

    pub fn is_closing(&self) -> bool {
        lock(&self.0).closing.is_some()
    }

    /// Completes when a deadline has passed.
    pub async fn expired(&self, limits: &Limits) -> Expiry {
        // No deadline that is set later can fall due sooner than this, so looking this often is exact.
        let shortest = limits.header_timeout.min(limits.idle_timeout).min(limits.send_timeout);
        loop {
            let (now, next) = (Instant::now(), lock(&self.0).deadline(limits));
            let look_again = now + if self.is_closing() { CLOSING_GRACE.min(shortest) } else { shortest };
            match next {
                Some((deadline, expiry)) if deadline <= now => return expiry,
                Some((deadline, _)) => tokio::time::sleep_until(deadline.min(look_again)).await,
                None => tokio::time::sleep_until(look_again).await,
            }
        }
    }
}

impl State {
    fn deadline(&self, limits: &Limits) -> Option<(Instant, Expiry)> {
        if let Some(&since) = self.sending.front() {
            return Some((since + limits.send_timeout, Expiry::Stalled));
        }
        match (self.head_since, self.closing) {
            _ if self.in_flight > 0 => None,
            (_, Some(closing)) => Some((closing.max(self.idle_since) + CLOSING_GRACE, Expiry::Stalled)),
            (Some(since), None) => Some((since + limits.header_timeout, Expiry::Stalled)),
            (None, None) => Some((self.idle_since + limits.idle_timeout, Expiry::Idle)),
        }
    }
}

impl InFlight {
    pub fn is_closing(&self) -> bool {
        self.0.is_closing()
    }

    /// The same body, under the send deadline until its last byte has been written.
    pub fn time_sending(&self, body: Bytes) -> Bytes {
        let since = Instant::now();
        lock(&self.0.0).sending.push_back(since);
        Bytes::from_owner(Sending { body, since, activity: self.0.clone() })
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.in_flight -= 1;
        state.idle_since = Instant::now();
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

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if let Some(activity) = &self.activity {
            let mut state = lock(&activity.0);
            if state.in_flight == 0 {
                state.head_since.get_or_insert_with(Instant::now);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Closing with input unread sends a reset, which can destroy a refusal before it is read. So
    /// input is discarded until the peer closes too, or the grace runs out.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
        self.activity.iter().for_each(Activity::close);
        let mut scratch = [0; 8192];
        loop {
            let mut discarded = ReadBuf::new(&mut scratch);
            if ready!(Pin::new(&mut self.stream).poll_read(context, &mut discarded)).is_err()
                || discarded.filled().is_empty()
            {
                return Poll::Ready(Ok(()));
            }
        }
    }
}
