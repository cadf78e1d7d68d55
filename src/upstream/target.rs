//! One URL of an upstream, and how to connect to it.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::Intercept;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use super::connection::{Connection, ConnectionCounts};
use super::socket::Socket;
use super::tunnel;
use crate::arm::header::text_value;
use crate::config::credentials::Transport;
use crate::config::limits::Limits;
use crate::config::trust::{Check, Roots, client_config};
use crate::config::value::HttpUrl;
use crate::mutex::lock;

/// How long a URL that could not be connected to stays the last resort.
const DISFAVOUR: Duration = Duration::from_secs(10);

pub struct Target {
    pub url: HttpUrl,
    pub host_header: HeaderValue,
    has_base_path: bool,
    tls: Option<TlsConnector>,
    proxy: Option<Intercept>,
    failed: Mutex<Option<Instant>>,
    /// Held by the one attempt that goes on if its caller leaves.
    seen_through: Arc<tokio::sync::Mutex<()>>,
}

impl Target {
    pub fn new(url: HttpUrl, transport: &Transport) -> Result<Self, rustls::Error> {
        let check = || Check::CaAndName(transport.roots.clone().unwrap_or_else(Roots::system));
        let tls = url.is_https().then(|| client_config(check(), transport.certificate.as_ref(), b"http/1.1"));
        Ok(Self {
            proxy: transport.proxy.clone(),
            tls: tls.transpose()?.map(|config| Arc::new(config).into()),
            host_header: text_value(url.authority()),
            has_base_path: !url.base_path().is_empty(),
            failed: Mutex::default(),
            seen_through: Arc::default(),
            url,
        })
    }

    pub fn uri(&self, path: &PathAndQuery) -> io::Result<Uri> {
        if !self.has_base_path {
            return Ok(path.clone().into());
        }
        format!("{}{path}", self.url.base_path()).parse().map_err(io::Error::other)
    }

    pub fn has_just_failed(&self) -> bool {
        lock(&self.failed).is_some_and(|when| when.elapsed() < DISFAVOUR)
    }

    /// One attempt at a time outlives its caller, or impatient callers would never find a silent URL out.
    pub async fn connect(self: &Arc<Self>, limits: &Limits, counts: &Arc<ConnectionCounts>) -> io::Result<Connection> {
        let Ok(turn) = Arc::clone(&self.seen_through).try_lock_owned() else {
            return self.attempt(limits, counts).await;
        };
        let (target, limits, counts) = (Arc::clone(self), limits.clone(), Arc::clone(counts));
        let attempt = async move {
            let _turn = turn;
            target.attempt(&limits, &counts).await
        };
        tokio::spawn(attempt).await?
    }

    async fn attempt(&self, limits: &Limits, counts: &Arc<ConnectionCounts>) -> io::Result<Connection> {
        let connected = tokio::time::timeout(limits.connect_timeout, self.handshake(limits, counts)).await;
        let connected = connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        *lock(&self.failed) = connected.is_err().then(Instant::now);
        connected
    }

    async fn handshake(&self, limits: &Limits, counts: &Arc<ConnectionCounts>) -> io::Result<Connection> {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = self.url.port_or_known_default().unwrap_or_default();
        let stream = match &self.proxy {
            None => TcpStream::connect((host, port)).await?,
            Some(proxy) => match tunnel::open(proxy, &self.url).await {
                // A proxy on another machine cannot reach this one's loopback.
                Err(_) if self.url.is_loopback() => TcpStream::connect((host, port)).await?,
                opened => opened?,
            },
        };
        stream.set_nodelay(true)?;
        let stream = Socket(stream);
        match &self.tls {
            None => Connection::over(stream, limits, counts).await,
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                Connection::over(tls.connect(name, stream).await?, limits, counts).await
            }
        }
    }
}
