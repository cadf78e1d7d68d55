//! A provider inside the test process. It records every request, and answers from its scripts or
//! else as a small in-memory provider.

mod answer;
mod provider;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub use self::answer::{Answer, Hold};
use self::provider::Provider;
use super::{Failure, Message, Pki, Seen, Stream, eventually, eventually_some};

type Script = Box<dyn FnMut(&Seen) -> Option<Answer> + Send>;

/// Clones are handles on the same server.
#[derive(Clone)]
pub struct Mock {
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    state: Arc<Mutex<State>>,
    /// Never listens. It keeps the port, so that nothing else can take it while the mock is stopped.
    _reservation: Arc<TcpSocket>,
}

#[derive(Default)]
struct State {
    requests: Vec<Seen>,
    notices: Vec<Seen>,
    keeps_no_record: bool,
    scripts: Vec<Script>,
    provider: Provider,
    tracker: TaskTracker,
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl Mock {
    pub fn http() -> Self {
        Self::start(None)
    }

    pub fn https(pki: &Pki) -> Self {
        Self::with_tls(pki.acceptor())
    }

    pub fn with_tls(acceptor: TlsAcceptor) -> Self {
        Self::start(Some(acceptor))
    }

    fn start(tls: Option<TlsAcceptor>) -> Self {
        let socket = bind((Ipv4Addr::LOCALHOST, 0).into());
        let address = socket.local_addr().unwrap();
        let mock = Self { address, tls, state: Arc::default(), _reservation: Arc::new(socket) };
        mock.resume();
        mock
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    pub fn host(&self) -> String {
        self.address.to_string()
    }

    /// Closes every connection and refuses new ones.
    pub async fn stop(&self) {
        let tracker = std::mem::take(&mut self.state().tracker);
        self.state().tasks.clear();
        tracker.close();
        tracker.wait().await;
        // A process that another test is starting holds a copy of the listener until it has loaded its program.
        eventually("the mock refuses connections", async || TcpStream::connect(self.address).await.is_err()).await;
    }

    pub fn resume(&self) {
        let listener = bind(self.address).listen(1024).unwrap();
        self.state().spawn(accept(listener, self.tls.clone(), Arc::downgrade(&self.state)));
    }

    /// Answers every request that fits. The pattern is a method, `*` or `NOTICE`, then optionally a
    /// space and the end of the path: `"PUT /widgets/w"`. The newest script wins.
    pub fn on(&self, pattern: &'static str, answer: Answer) {
        self.script(move |seen| fits(pattern, seen).then(|| answer.clone()));
    }

    /// Like [`Self::on`], for one request.
    pub fn once(&self, pattern: &'static str, answer: Answer) {
        let mut answer = Some(answer);
        self.script(move |seen| answer.take_if(|_| fits(pattern, seen)));
    }

    /// The script sees notices too, and must not call the mock.
    pub fn script(&self, script: impl FnMut(&Seen) -> Option<Answer> + Send + 'static) {
        self.state().scripts.push(Box::new(script));
    }

    /// For long runs, whose requests would fill the memory.
    pub fn keep_no_record(&self) {
        self.state().keeps_no_record = true;
    }

    pub fn clear_scripts(&self) {
        self.state().scripts.clear();
    }

    /// Everything but the subscription notices.
    pub fn requests(&self) -> Vec<Seen> {
        self.state().requests.clone()
    }

    pub fn notices(&self) -> Vec<Seen> {
        self.state().notices.clone()
    }

    pub fn matching(&self, pattern: &str) -> Vec<Seen> {
        let state = self.state();
        state.requests.iter().chain(&state.notices).filter(|seen| fits(pattern, seen)).cloned().collect()
    }

    #[track_caller]
    pub fn last(&self) -> Seen {
        let last = self.state().requests.last().cloned();
        last.expect("the mock has had no request")
    }

    /// Waits for the first request that fits.
    pub async fn received(&self, pattern: &str) -> Seen {
        eventually_some(&format!("the mock gets {pattern}"), async || self.matching(pattern).into_iter().next()).await
    }

    pub fn holds(&self, id: &str) -> bool {
        self.state().provider.holds(id)
    }

    pub fn resources(&self) -> Vec<Value> {
        self.state().provider.resources()
    }

    /// Creates a resource behind the gateway's back.
    pub fn insert(&self, id: &str, body: Value) {
        self.state().provider.insert(id, body);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        if self.tasks.len() == self.tasks.capacity() {
            self.tasks.retain(|task| !task.is_finished());
        }
        self.tasks.push(AbortOnDropHandle::new(self.tracker.spawn(task)));
    }

    fn record(&mut self, seen: &Seen) -> Answer {
        if !self.keeps_no_record {
            if is_notice(seen) { &mut self.notices } else { &mut self.requests }.push(seen.clone());
        }
        self.scripts.iter_mut().rev().find_map(|script| script(seen)).unwrap_or_else(Answer::normal)
    }
}

fn is_notice(seen: &Seen) -> bool {
    seen.method == "PUT" && seen.query == "api-version=2.0" && seen.path.rsplit('/').nth(1) == Some("subscriptions")
}

fn fits(pattern: &str, seen: &Seen) -> bool {
    let (method, end) = pattern.split_once(' ').unwrap_or((pattern, ""));
    let method_fits = if is_notice(seen) { method == "NOTICE" } else { method == "*" || method == seen.method };
    method_fits && seen.path.to_lowercase().ends_with(&end.to_lowercase())
}

fn bind(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    // Other systems let two sockets share an address only with this.
    #[cfg(not(target_os = "linux"))]
    socket.set_reuseport(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, weak: Weak<Mutex<State>>) {
    for connection in 0.. {
        let (Ok((socket, _)), Some(state)) = (listener.accept().await, weak.upgrade()) else { return };
        let (tls, weak) = (tls.clone(), weak.clone());
        state.lock().unwrap().spawn(async move {
            let _ = socket.set_nodelay(true);
            let stream: Box<dyn Stream> = match tls {
                None => Box::new(socket),
                Some(tls) => match tls.accept(socket).await {
                    Ok(stream) => Box::new(stream),
                    Err(_) => return,
                },
            };
            let service = service_fn(move |request| handle(request, connection, weak.clone()));
            let _ = http1::Builder::new().auto_date_header(false).serve_connection(TokioIo::new(stream), service).await;
        });
    }
}

async fn handle(
    request: Request<Incoming>,
    connection: usize,
    state: Weak<Mutex<State>>,
) -> Result<Response<answer::Body>, Failure> {
    let (head, body) = request.into_parts();
    let seen = Seen {
        method: head.method.to_string(),
        path: head.uri.path().to_owned(),
        query: head.uri.query().unwrap_or_default().to_owned(),
        connection,
        message: Message { version: head.version, headers: head.headers, body: body.collect().await?.to_bytes() },
    };
    let state = state.upgrade().ok_or("the mock is gone")?;
    let answer = state.lock().unwrap().record(&seen);
    // Its own task, because a real provider finishes a write even if the gateway has hung up.
    let carried_out = tokio::spawn(async move {
        answer.wait().await;
        answer.or_normal(|| state.lock().unwrap().provider.answer(&seen))
    });
    carried_out.await?.deliver().await
}
