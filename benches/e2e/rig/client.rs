//! Connections to a server, and single calls on them.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::uri::{PathAndQuery, Scheme};
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CipherSuite, ClientConfig, NamedGroup, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio_rustls::TlsConnector;

use crate::Fallible;

#[derive(Clone)]
pub struct Target {
    address: SocketAddr,
    origin: Uri,
    host: HeaderValue,
    tls: Option<Tls>,
    /// Stops the kernel from reading ahead for a client that is meant to be slow.
    pub receive_buffer: Option<u32>,
}

#[derive(Clone)]
struct Tls {
    name: ServerName<'static>,
    http1: TlsConnector,
    http2: TlsConnector,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

pub enum Link {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

/// A request, and what its reply must be like.
#[derive(Clone)]
pub struct Call {
    pub method: Method,
    pub path: PathAndQuery,
    pub token: Option<HeaderValue>,
    pub body: Bytes,
    pub statuses: &'static [u16],
    pub min_length: usize,
}

impl Target {
    /// With no `ca`, the system's roots are trusted.
    pub async fn new(url: &str, ca: Option<&[u8]>) -> Fallible<Self> {
        let origin: Uri = url.parse().map_err(|error| format!("'{url}' is not a URL: {error}"))?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (origin.scheme_str(), origin.authority()) else {
            return Err(format!("'{url}' does not start with https:// or http://").into());
        };
        let (name, is_tls) = (authority.host().trim_matches(['[', ']']), scheme == Scheme::HTTPS.as_str());
        let port = authority.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        let found = tokio::net::lookup_host((name, port)).await.map_err(|error| format!("{name}: {error}"))?;
        // `localhost` may give ::1 first, and the gateway's default is 127.0.0.1.
        let address = found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("{name} has no address"))?;
        let tls = is_tls.then(|| Tls::new(name, ca)).transpose()?;
        Ok(Self { address, host: authority.as_str().try_into()?, tls, receive_buffer: None, origin })
    }

    pub async fn connect(&self, protocol: Protocol) -> Fallible<Link> {
        let connecting = async {
            let socket = if self.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            self.receive_buffer.map_or(Ok(()), |size| socket.set_recv_buffer_size(size))?;
            let stream = socket.connect(self.address).await?;
            stream.set_nodelay(true)?;
            let Some(tls) = &self.tls else { return Link::over(stream, protocol).await };
            let connector = if protocol == Protocol::Http2 { &tls.http2 } else { &tls.http1 };
            Link::over(connector.connect(tls.name.clone(), stream).await?, protocol).await
        };
        connecting.await.map_err(|error| format!("cannot connect to {}: {error}", self.address).into())
    }

    /// Makes one call on a connection of its own.
    pub async fn fetch(&self, call: &Call) -> Fallible<Response<Bytes>> {
        let (head, body) = self.connect(Protocol::Http1).await?.send(self, call).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        call.check(head.status, body.len(), &body)?;
        Ok(Response::from_parts(head, body))
    }

    fn request(&self, call: &Call, protocol: Protocol) -> Fallible<Request<Full<Bytes>>> {
        let mut request = Request::builder().method(&call.method);
        request = match protocol {
            Protocol::Http1 => request.uri(call.path.clone()).header(HOST, &self.host),
            Protocol::Http2 => {
                let mut parts = self.origin.clone().into_parts();
                parts.path_and_query = Some(call.path.clone());
                request.uri(parts)
            }
        };
        if let Some(token) = &call.token {
            request = request.header(AUTHORIZATION, token);
        }
        if !call.body.is_empty() {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        Ok(request.body(Full::new(call.body.clone()))?)
    }
}

impl Tls {
    fn new(name: &str, ca: Option<&[u8]>) -> Fallible<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match ca {
            Some(pem) => CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if roots.is_empty() {
            return Err("there is no certificate to trust; give --ca a PEM file that holds one".into());
        }
        // One cipher and one key exchange for all, so that no server gains by its preference.
        let mut crypto = rustls::crypto::aws_lc_rs::default_provider();
        crypto.cipher_suites.retain(|own| {
            matches!(own.suite(), CipherSuite::TLS13_AES_128_GCM_SHA256) || own.version() != &rustls::version::TLS13
        });
        crypto.kx_groups.retain(|own| own.name() == NamedGroup::X25519);
        let builder = ClientConfig::builder_with_provider(crypto.into());
        let mut config =
            builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
        // Every new connection pays for a whole handshake.
        config.resumption = Resumption::disabled();
        let offering = |protocol: &[u8]| {
            let mut config = config.clone();
            config.alpn_protocols = vec![protocol.to_vec()];
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self { name: name.to_owned().try_into()?, http1: offering(b"http/1.1"), http2: offering(b"h2") })
    }
}

impl Link {
    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, protocol: Protocol) -> Fallible<Self> {
        if protocol == Protocol::Http2 {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            return Ok(Self::Http2(sender));
        }
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self::Http1(sender))
    }

    /// Another handle on the same connection, if it can carry several calls at once.
    pub fn share(&self) -> Option<Self> {
        match self {
            Self::Http1(_) => None,
            Self::Http2(sender) => Some(Self::Http2(sender.clone())),
        }
    }

    /// Gives nothing if the connection had closed, so that the request never left.
    pub async fn try_send(&mut self, target: &Target, call: &Call) -> Fallible<Option<Response<Incoming>>> {
        let outcome = match self {
            Self::Http1(sender) => match sender.ready().await {
                Ok(()) => sender.try_send_request(target.request(call, Protocol::Http1)?).await,
                Err(_) => return Ok(None),
            },
            Self::Http2(sender) => sender.try_send_request(target.request(call, Protocol::Http2)?).await,
        };
        match outcome {
            Ok(response) => Ok(Some(response)),
            Err(error) if error.message().is_some() => Ok(None),
            Err(error) => Err(format!("{call} got no reply: {:?}", error.into_error()).into()),
        }
    }

    pub async fn send(&mut self, target: &Target, call: &Call) -> Fallible<Response<Incoming>> {
        Ok(self.try_send(target, call).await?.ok_or("the server closed the connection")?)
    }
}

impl Call {
    pub fn new(method: Method, path: PathAndQuery, token: Option<&HeaderValue>) -> Self {
        Self { method, path, token: token.cloned(), body: Bytes::new(), statuses: &[200], min_length: 0 }
    }

    /// Reads a reply to its end without keeping it, and checks it.
    pub async fn consume(&self, response: Response<Incoming>) -> Fallible<StatusCode> {
        let (head, mut body) = response.into_parts();
        let (mut length, mut start) = (0, None);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| format!("the reply to {self} was cut off: {error:?}"))?;
            let data = frame.into_data().unwrap_or_default();
            length += data.len();
            start.get_or_insert(data);
        }
        self.check(head.status, length, &start.unwrap_or_default())?;
        Ok(head.status)
    }

    pub fn check(&self, status: StatusCode, length: usize, start: &[u8]) -> Fallible {
        if !self.statuses.contains(&status.as_u16()) {
            return Err(format!("{self} got {status}: {:.400}", String::from_utf8_lossy(start)).into());
        }
        if status.is_success() && length < self.min_length {
            return Err(format!("{self} got {length} bytes, short of {}", self.min_length).into());
        }
        Ok(())
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path)
    }
}
