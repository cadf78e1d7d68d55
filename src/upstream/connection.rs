//! One HTTP/1 connection to an upstream.
//!
//! It has no task of its own. The call that is using it polls it, which spares each call two changes of task.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Wake, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use http_body_util::Full;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Handle;
use tokio::task::unconstrained;

use crate::config::limits::Limits;

/// hyper parses this many without allocating.
const INLINE_HEADERS: usize = 100;
const MIN_READ_BUFFER: usize = 64 * 1024;

pub struct Connection {
    /// Dropped first, which tells the driver to close.
    pub sender: SendRequest<Full<Bytes>>,
    pub driver: Driver,
}

/// The half that reads and writes the socket.
pub struct Driver {
    /// Absent once the connection has closed.
    running: Option<BoxFuture<'static, ()>>,
    signal: Arc<Signal>,
    waker: Waker,
    counts: Arc<ConnectionCounts>,
}

/// Notes that the driver has work to do, and wakes the call that is using it, if one is.
struct Signal {
    is_woken: AtomicBool,
    user: AtomicWaker,
}

#[derive(Default)]
pub struct ConnectionCounts {
    pub open: AtomicUsize,
    pub made: AtomicUsize,
}

impl Connection {
    pub async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        limits: &Limits,
        counts: &Arc<ConnectionCounts>,
    ) -> io::Result<Self> {
        let mut settings = Builder::new();
        // This bounds a reply's head, and with it what a connection holds outside the body budget.
        settings.max_buf_size(limits.max_header_size.max(MIN_READ_BUFFER));
        if limits.max_headers > INLINE_HEADERS {
            settings.max_headers(limits.max_headers);
        }
        let (sender, running) = settings.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        counts.made.fetch_add(1, Ordering::Relaxed);
        counts.open.fetch_add(1, Ordering::Relaxed);
        let signal = Arc::new(Signal { is_woken: AtomicBool::new(true), user: AtomicWaker::new() });
        // Its errors reach whoever is waiting for a reply.
        let (running, waker) = (Some(running.map(drop).boxed()), Waker::from(Arc::clone(&signal)));
        Ok(Self { sender, driver: Driver { running, signal, waker, counts: Arc::clone(counts) } })
    }

    /// After a reply. Taking its body wakes the driver, which has nothing to do if it awaits the next request already.
    pub fn rest(&mut self) {
        if self.sender.is_ready() {
            self.driver.signal.is_woken.store(false, Ordering::Relaxed);
        }
    }

    /// For one that has been idle, and so may not have noticed.
    pub fn is_closed(&mut self) -> bool {
        self.driver.catch_up();
        self.sender.is_closed()
    }
}

impl Driver {
    /// `work` may wait for nothing but this connection, since nothing else will wake it.
    pub fn run_until<F: Future>(&mut self, mut work: Pin<&mut F>) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            self.signal.user.register(context.waker());
            self.catch_up();
            let progress = unconstrained(work.as_mut()).poll_unpin(&mut Context::from_waker(Waker::noop()));
            if progress.is_ready() {
                self.signal.user.take();
            }
            progress
        })
    }

    fn catch_up(&mut self) {
        if self.signal.is_woken.swap(false, Ordering::Acquire)
            && let Some(running) = &mut self.running
            && running.poll_unpin(&mut Context::from_waker(&self.waker)).is_ready()
        {
            self.running = None;
        }
    }
}

impl Drop for Driver {
    /// A task sees to an orderly close.
    fn drop(&mut self) {
        self.counts.open.fetch_sub(1, Ordering::Relaxed);
        if let Some((running, runtime)) = self.running.take().zip(Handle::try_current().ok()) {
            runtime.spawn(running);
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.user.wake();
    }
}
