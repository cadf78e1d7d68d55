//! A caller's stream, which tells the connection's [`Activity`] what only the bytes show.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;

pub struct Watched<'a, S> {
    stream: &'a mut S,
    activity: &'a Activity,
    /// On h2, bytes arrive between requests too, so they do not start a head.
    is_h2: bool,
    is_blocked: bool,
    pub has_spoken: bool,
    pub is_shut_down: bool,
}

impl<'a, S> Watched<'a, S> {
    pub fn new(stream: &'a mut S, activity: &'a Activity, is_h2: bool) -> Self {
        Self { stream, activity, is_h2, is_blocked: false, has_spoken: false, is_shut_down: false }
    }

    fn note_blocked(&mut self, is_blocked: bool) {
        if std::mem::replace(&mut self.is_blocked, is_blocked) != is_blocked {
            self.activity.note_blocked(is_blocked);
        }
    }

    /// A write that gets through does not unblock, or reading a byte now and then would hold the deadline off.
    fn note_write<T>(&mut self, progress: Poll<T>) -> Poll<T> {
        if progress.is_pending() {
            self.note_blocked(true);
        }
        progress
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.has_spoken = true;
        if !self.is_h2 {
            self.activity.note_input();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let progress = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note_write(progress)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let progress = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note_write(progress)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut self.stream).poll_flush(context);
        self.note_blocked(progress.is_pending());
        progress
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let progress = Pin::new(&mut self.stream).poll_shutdown(context);
        self.is_shut_down = progress.is_ready();
        self.note_write(progress)
    }
}
