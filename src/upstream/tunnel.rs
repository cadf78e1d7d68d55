//! Reaching an `https` URL through the proxy that `HTTPS_PROXY` names.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http_body_util::Empty;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::config::value::HttpUrl;

/// Leaves time to try a loopback host directly.
const PATIENCE_FOR_LOOPBACK: Duration = Duration::from_secs(2);

/// Nothing for a host in `NO_PROXY`.
pub fn proxy_for(url: &HttpUrl) -> Option<Intercept> {
    // Images and manifests often set one spelling to nothing.
    let read = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let (proxy, exempt) = (["HTTPS_PROXY", "https_proxy"], ["NO_PROXY", "no_proxy"]);
    let [proxy, exempt] = [proxy, exempt].map(|names| names.into_iter().find_map(read).unwrap_or_default());
    // The matcher takes this for every name, but not for every address.
    if exempt.trim() == "*" {
        return None;
    }
    let matcher = Matcher::builder().https(proxy).no(exempt).build();
    matcher.intercept(&url.origin_text().parse().ok()?)
}

pub async fn open(proxy: &Intercept, url: &HttpUrl) -> io::Result<TcpStream> {
    let opening = connect(proxy, url);
    if url.is_loopback() { tokio::time::timeout(PATIENCE_FOR_LOOPBACK, opening).await? } else { opening.await }
}

async fn connect(proxy: &Intercept, url: &HttpUrl) -> io::Result<TcpStream> {
    let failed = |cause: &dyn std::fmt::Display| io::Error::other(format!("the proxy in HTTPS_PROXY: {cause}"));
    if proxy.uri().scheme_str() != Some("http") {
        return Err(failed(&"only an http:// proxy can be used"));
    }
    let address =
        (proxy.uri().host().unwrap_or_default().trim_matches(['[', ']']), proxy.uri().port_u16().unwrap_or(80));
    let stream = TokioIo::new(TcpStream::connect(address).await.map_err(|error| failed(&error))?);
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(stream).await.map_err(|error| failed(&error))?;

    let target = format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
    let mut request =
        Request::connect(&target).header(HOST, &target).body(Empty::<Bytes>::new()).map_err(io::Error::other)?;
    request.headers_mut().extend(proxy.basic_auth().map(|credentials| (PROXY_AUTHORIZATION, credentials.clone())));
    let _driving = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades()));
    let reply = sender.send_request(request).await.map_err(|error| failed(&error))?;
    if !reply.status().is_success() {
        return Err(failed(&format_args!("it answered {}", reply.status())));
    }
    // A TLS server never speaks first, so nothing has been read ahead.
    let parts = hyper::upgrade::on(reply).await.map_err(|error| failed(&error))?.downcast::<TokioIo<TcpStream>>();
    parts.map(|parts| parts.io.into_inner()).map_err(|_| failed(&"the tunnel was lost"))
}
