//! A fake's HTTP server, and the headers that all its replies carry.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{HeaderName, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::call::Call;
use super::reply::{Answer, Fault, Reply};
use super::{Fake, knobs, route};
use crate::arm::header::{CLIENT_REQUEST_ID, REQUEST_ID, RETURN_CLIENT_REQUEST_ID, text_value};

pub const BACKLOG: u32 = 1024;

const FAKE_LOCATION: HeaderName = HeaderName::from_static("x-fake-location");
/// Well above the gateway's own cap, which is the one that a developer should meet.
const MAX_BODY: usize = 64 << 20;
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(50);

pub async fn accept(listener: TcpListener, fake: Arc<ArcSwap<Fake>>, stop: CancellationToken) {
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let Ok((stream, _)) = accepted else {
            tokio::time::sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
            continue;
        };
        stream.set_nodelay(true).ok();
        let fake = fake.clone();
        let service = service_fn(move |request| respond(fake.load_full(), request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        tokio::spawn(stop.clone().run_until_cancelled_owned(connection));
    }
}

async fn respond(fake: Arc<Fake>, request: Request<Incoming>) -> Result<Reply, Infallible> {
    let headers = request.headers();
    let echoes =
        headers.get(RETURN_CLIENT_REQUEST_ID).is_some_and(|flag| flag.as_bytes().eq_ignore_ascii_case(b"true"));
    let echo = headers.get(CLIENT_REQUEST_ID).filter(|_| echoes).cloned();
    let location = text_value(fake.location.as_str());

    // In a task of its own: like a real provider, a fake finishes a write that its caller gave up on.
    let answer = tokio::spawn(answer(fake, request)).await.unwrap_or_else(|cause| Err(Fault::internal(cause)));
    let mut reply = answer.unwrap_or_else(Fault::into_reply);
    reply.headers_mut().insert(REQUEST_ID, text_value(&Uuid::new_v4().to_string()));
    reply.headers_mut().insert(FAKE_LOCATION, location);
    reply.headers_mut().extend(echo.map(|id| (CLIENT_REQUEST_ID, id)));
    Ok(reply)
}

async fn answer(fake: Arc<Fake>, request: Request<Incoming>) -> Answer {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY).collect().await.map_err(|cause| {
        Fault::new(StatusCode::BAD_REQUEST, "InvalidRequestContent", format!("The body cannot be read: {cause}."))
    })?;
    let call = Call::new(head, body.to_bytes())?;
    match knobs::misbehave(&fake.knobs, &call).await {
        Some(reply) => Ok(reply),
        None => route::answer(&fake, &call),
    }
}
