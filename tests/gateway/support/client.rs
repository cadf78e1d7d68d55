//! A caller: HTTP/1.1, h2 or raw bytes. Each call has a new connection unless it is given one.

use std::convert::Infallible;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::RootCertStore;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{Message, PATIENCE, Reply, VERSION, connector, roots};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;
type Body = BoxBody<Bytes, Infallible>;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    roots: Option<Arc<RootCertStore>>,
    token: Option<String>,
    h2: bool,
    connection: Option<Connection>,
}

#[derive(Clone)]
enum Connection {
    H1(Arc<Mutex<http1::SendRequest<Body>>>),
    H2(http2::SendRequest<Body>),
}

/// A request, sent by `.await`.
#[must_use]
pub struct Call {
    client: Client,
    method: String,
    target: String,
    headers: HeaderMap,
    body: Bytes,
    chunked: bool,
}

impl Client {
    pub fn http(address: SocketAddr) -> Self {
        Self { address, roots: None, token: None, h2: false, connection: None }
    }

    pub fn https(address: SocketAddr, ca_pem: &str) -> Self {
        Self { roots: Some(roots(ca_pem)), ..Self::http(address) }
    }

    pub fn with_token(&self, token: impl Display) -> Self {
        Self { token: Some(token.to_string()), ..self.clone() }
    }

    pub fn h2(&self) -> Self {
        Self { h2: true, connection: None, ..self.clone() }
    }

    /// A client whose calls all share one connection.
    pub async fn connected(&self) -> Self {
        self.try_connected().await.unwrap()
    }

    pub async fn try_connected(&self) -> Result<Self, Failure> {
        Ok(Self { connection: Some(self.connect().await?), ..self.clone() })
    }

    pub fn host(&self) -> String {
        format!("localhost:{}", self.address.port())
    }

    pub fn origin(&self) -> String {
        format!("{}://{}", if self.roots.is_some() { "https" } else { "http" }, self.host())
    }

    /// The target is a path, or a link on this origin. One without a query gets the usual `api-version`.
    pub fn call(&self, method: &str, target: impl AsRef<str>) -> Call {
        let target = target.as_ref().strip_prefix(&self.origin()).unwrap_or(target.as_ref());
        assert!(target.starts_with('/'), "{target} is not on {}", self.origin());
        let target = if target.contains('?') { target.to_owned() } else { format!("{target}?api-version={VERSION}") };
        let (method, headers) = (method.to_owned(), HeaderMap::new());
        Call { client: self.clone(), method, target, headers, body: Bytes::new(), chunked: false }
    }

    pub fn get(&self, target: impl AsRef<str>) -> Call {
        self.call("GET", target)
    }

    pub fn head(&self, target: impl AsRef<str>) -> Call {
        self.call("HEAD", target)
    }

    pub fn delete(&self, target: impl AsRef<str>) -> Call {
        self.call("DELETE", target)
    }

    pub fn post(&self, target: impl AsRef<str>) -> Call {
        self.call("POST", target)
    }

    pub fn put(&self, target: impl AsRef<str>, body: Value) -> Call {
        self.call("PUT", target).json(body)
    }

    pub fn patch(&self, target: impl AsRef<str>, body: Value) -> Call {
        self.call("PATCH", target).json(body)
    }

    /// Follows `nextLink` to the end.
    pub async fn pages(&self, target: impl AsRef<str>) -> Vec<Reply> {
        let mut pages = vec![self.get(target).await.assert_status(200)];
        while let Some(link) = pages.last().unwrap().next_link() {
            assert!(pages.len() < 1000, "the list does not end");
            pages.push(self.get(link).await.assert_status(200));
        }
        pages
    }

    /// A connection that is ready for its first byte of HTTP.
    pub async fn stream(&self) -> Result<Box<dyn Stream>, Failure> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        let Some(roots) = self.roots.clone() else { return Ok(Box::new(socket)) };
        let protocol: &[u8] = if self.h2 { b"h2" } else { b"http/1.1" };
        let stream = connector(roots, protocol).connect("localhost".try_into()?, socket).await?;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol));
        Ok(Box::new(stream))
    }

    /// Sends bytes, and gives all that comes back until the other side closes.
    pub async fn raw(&self, bytes: impl AsRef<[u8]>) -> String {
        let mut stream = self.stream().await.unwrap();
        stream.write_all(bytes.as_ref()).await.unwrap();
        stream.flush().await.unwrap();
        let mut received = Vec::new();
        // A reset is as good a close as any.
        let _ = timeout(PATIENCE, stream.read_to_end(&mut received)).await.expect("the connection stayed open");
        String::from_utf8_lossy(&received).into_owned()
    }

    /// The head of an HTTP/1.1 request for [`Self::raw`], still without its final blank line.
    pub fn raw_head(&self, method: &str, target: &str) -> String {
        let (host, token) = (self.host(), self.token.as_deref().unwrap_or_default());
        format!("{method} {target} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {token}\r\nConnection: close\r\n")
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let io = TokioIo::new(self.stream().await?);
        if self.h2 {
            let (sender, connection) =
                http2::Builder::new(TokioExecutor::new()).max_header_list_size(1 << 20).handshake(io).await?;
            tokio::spawn(connection);
            Ok(Connection::H2(sender))
        } else {
            let (sender, connection) = http1::handshake(io).await?;
            tokio::spawn(connection);
            Ok(Connection::H1(Arc::new(Mutex::new(sender))))
        }
    }

    async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, Failure> {
        let connection = match self.connection.clone() {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        match connection {
            Connection::H2(mut sender) => Ok(sender.send_request(request).await?),
            Connection::H1(sender) => {
                let mut sender = sender.lock().await;
                sender.ready().await?;
                Ok(sender.send_request(request).await?)
            }
        }
    }
}

impl Call {
    /// Adds a header. `host` and `authorization` replace the usual ones.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.append(HeaderName::try_from(name).unwrap(), HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub fn token(mut self, token: impl Display) -> Self {
        self.client.token = Some(token.to_string());
        self
    }

    pub fn anonymous(mut self) -> Self {
        self.client.token = None;
        self
    }

    pub fn without_query(mut self) -> Self {
        self.target.truncate(self.target.find('?').unwrap());
        self
    }

    pub fn json(self, body: Value) -> Self {
        self.body(body.to_string())
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }.header("content-type", "application/json")
    }

    /// Sends the body without saying how long it is.
    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self }
    }

    /// Sends it in the background. Aborting the handle hangs up.
    pub fn spawn(self) -> JoinHandle<Result<Reply, Failure>> {
        tokio::spawn(self.try_send())
    }

    /// For calls that may get no reply at all.
    pub async fn try_send(self) -> Result<Reply, Failure> {
        let exchange = async {
            let (head, body) = self.client.send(self.request()?).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            let message = Message { version: head.version, headers: head.headers, body };
            Ok(Reply { request: self.summary(), status: head.status.as_u16(), message })
        };
        timeout(PATIENCE, exchange).await?
    }

    fn summary(&self) -> String {
        format!("{} {:.400}", self.method, self.target)
    }

    fn request(&self) -> Result<Request<Body>, Failure> {
        let mut headers = self.headers.clone();
        if let Some(token) = &self.client.token {
            headers.entry("authorization").or_insert(format!("Bearer {token}").try_into()?);
        }
        let uri = if self.client.h2 {
            self.client.origin() + &self.target
        } else {
            headers.entry("host").or_insert(self.client.host().try_into()?);
            self.target.clone()
        };
        let body = if self.chunked {
            let chunks: Vec<_> = self.body.chunks(60_000).map(Bytes::copy_from_slice).collect();
            StreamBody::new(futures_util::stream::iter(chunks.into_iter().map(Frame::data).map(Ok))).boxed()
        } else {
            Full::new(self.body.clone()).boxed()
        };
        let mut request = Request::builder().method(self.method.as_str()).uri(uri).body(body)?;
        *request.headers_mut() = headers;
        Ok(request)
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        let summary = self.summary();
        Box::pin(async move { self.try_send().await.unwrap_or_else(|error| panic!("{summary}: {error:?}")) })
    }
}
