//! A provider that remembers nothing, so that it costs as little as it can.
//!
//! `size=BYTES` in a query sets the length of the reply, and `delay=MILLISECONDS` holds it back.
//! `echo=1` makes the request's headers the reply, and `async=1` makes it a 202 whose operation has already ended.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST, LOCATION, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpSocket};

use super::estate::{LISTED_PER_LOCATION, listed_name};
use crate::Fallible;

pub const LOCATIONS: [&str; 3] = ["westus", "eastus", "westeurope"];
pub const LARGEST_REPLY: usize = 4 << 20;
/// With the rest of a resource, this makes 1 KB.
pub const PADDING: usize = 920;

const REQUEST_ID: &str = "9f0c1d52-6b1e-4c57-8a35-0d6f2b7e41c8";

pub struct Provider {
    /// One for each of [`LOCATIONS`].
    pub addresses: Vec<SocketAddr>,
}

struct Endpoint {
    location: &'static str,
    resource: Bytes,
    /// The resource and then spaces, so that it is JSON wherever it is cut.
    padded: Bytes,
}

impl Provider {
    pub async fn start() -> Fallible<Self> {
        let mut addresses = Vec::new();
        for location in LOCATIONS {
            let socket = TcpSocket::new_v4()?;
            socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
            addresses.push(socket.local_addr()?);
            let resource = Bytes::from(resource(location).to_string());
            let mut padded = resource.to_vec();
            padded.resize(LARGEST_REPLY, b' ');
            tokio::spawn(Arc::new(Endpoint { location, resource, padded: padded.into() }).serve(socket.listen(4096)?));
        }
        Ok(Self { addresses })
    }
}

impl Endpoint {
    async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(10)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let endpoint = Arc::clone(&self);
            let service = service_fn(move |request| Arc::clone(&endpoint).answer(request));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let _ = body.collect().await;
        let knob = |name| head.uri.query()?.split('&').find_map(|pair| pair.strip_prefix(name)?.parse::<usize>().ok());
        if let Some(delay) = knob("delay=") {
            tokio::time::sleep(Duration::from_millis(delay as u64)).await;
        }
        if knob("async=").is_some() {
            return Ok(self.accept(&head));
        }
        let body = match knob("size=") {
            Some(size) => self.padded.slice(..size.min(LARGEST_REPLY)),
            None if knob("echo=").is_some() => format!("{:?}", head.headers).into(),
            None if head.method == Method::DELETE => Bytes::new(),
            None if head.uri.path().ends_with("/widgets") => self.list(head.uri.path()),
            None => self.resource.clone(),
        };
        let mut response = Response::new(Full::new(body));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response.headers_mut().insert("x-ms-request-id", HeaderValue::from_static(REQUEST_ID));
        Ok(response)
    }

    fn accept(&self, request: &Parts) -> Response<Full<Bytes>> {
        let host = request.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let subscription = request.uri.path().split('/').nth(2).unwrap_or_default();
        let operation = format!("locations/{}/operationResults/{}", self.location, fastrand::u64(..));
        let link = format!(
            "http://{host}/subscriptions/{subscription}/providers/Contoso.Widgets/{operation}?api-version=2024-01-01"
        );
        let accepted = Response::builder().status(StatusCode::ACCEPTED).header(LOCATION, link).header(RETRY_AFTER, 1);
        accepted.body(Full::default()).unwrap_or_default()
    }

    fn list(&self, collection: &str) -> Bytes {
        let members = String::from_utf8_lossy(&self.resource[1..]);
        let item = |number| format!(r#"{{"id":"{collection}/{}",{members}"#, listed_name(self.location, number));
        format!(r#"{{"value":[{}]}}"#, (0..LISTED_PER_LOCATION).map(item).collect::<Vec<_>>().join(",")).into()
    }
}

fn resource(location: &str) -> Value {
    json!({ "location": location, "properties": { "provisioningState": "Succeeded", "notes": "n".repeat(PADDING) } })
}
