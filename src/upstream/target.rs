//! One URL of an upstream, and how to connect to it.

use std::io;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Uri};
use http_body_util::Full;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::arm::header::text_value;
use crate::config::tls::crypto;
use crate::config::value::HttpUrl;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

pub struct Target {
    pub url: HttpUrl,
    pub host_header: HeaderValue,
    has_base_path: bool,
    tls: Option<TlsConnector>,
}

impl Target {
    pub fn new(url: HttpUrl, roots: Option<&Arc<RootCertStore>>) -> Result<Self, rustls::Error> {
        let tls = url.is_https().then(|| client_config(roots)).transpose()?.map(|config| Arc::new(config).into());
        Ok(Self { host_header: text_value(url.authority()), has_base_path: !url.base_path().is_empty(), url, tls })
    }

    pub fn uri(&self, path: &PathAndQuery) -> io::Result<Uri> {
        if !self.has_base_path {
            return Ok(path.clone().into());
        }
        format!("{}{path}", self.url.base_path()).parse().map_err(io::Error::other)
    }

    pub async fn connect(&self) -> io::Result<SendRequest<Full<Bytes>>> {
        let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, self.url.port_or_known_default().unwrap_or_default())).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            None => speak_http(stream).await,
            Some(tls) => {
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                speak_http(tls.connect(name, stream).await?).await
            }
        }
    }
}

fn client_config(roots: Option<&Arc<RootCertStore>>) -> Result<ClientConfig, rustls::Error> {
    let mut config = ClientConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(Arc::clone(roots.unwrap_or_else(|| &SYSTEM_ROOTS)))
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<SendRequest<Full<Bytes>>> {
    let (sender, connection) = Builder::new().handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    // Its errors reach whoever is waiting for a reply.
    tokio::spawn(connection);
    Ok(sender)
}
