//! What hyper is given: its settings, and a response for each request.

use std::convert::Infallible;
use std::future::ready;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Method, Request, Response, Version};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::activity::{Activity, InFlight};
use super::{Arrival, Handler};
use crate::arm::envelope::invalid_content;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::config::limits::Limits;
use crate::gateway::exchange::Peer;
use crate::telemetry::connections::Close;
use crate::upstream::Reply;
use crate::upstream::body::SMALL_BODY;

/// hyper panics when given less.
const MIN_BUFFER: usize = 8192;

/// What a caller may send before the gateway has read it, and so before they are known.
const STREAM_WINDOW: u32 = 64 * 1024;
const CONNECTION_WINDOW: u32 = 1024 * 1024;

pub fn h1_settings(limits: &Limits) -> http1::Builder {
    let mut settings = http1::Builder::new();
    settings
        .header_read_timeout(None)
        .max_headers(limits.max_headers)
        .max_header_size(limits.max_header_size)
        // A connection keeps the buffer that its largest upload grew.
        .max_buf_size(limits.max_header_size.max(MIN_BUFFER));
    settings
}

pub fn h2_settings(limits: &Limits) -> http2::Builder<TokioExecutor> {
    let saturated = |number: usize| u32::try_from(number).unwrap_or(u32::MAX);
    let mut settings = http2::Builder::new(TokioExecutor::new());
    settings
        .timer(TokioTimer::new())
        .keep_alive_interval(limits.h2_ping_interval)
        .keep_alive_timeout(limits.h2_ping_timeout)
        .max_concurrent_streams(saturated(limits.max_h2_streams.get()))
        // These hold memory, and an honest caller cannot cancel more streams at once than it may open.
        .max_pending_accept_reset_streams(limits.max_h2_resets.min(limits.max_h2_streams).get())
        .max_local_error_reset_streams(limits.max_h2_resets.get())
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(saturated(limits.max_header_size));
    settings
}

/// A connection past the limit has no `handler`.
pub fn answer<H: Handler>(
    request: Request<Incoming>,
    peer: &Peer,
    activity: &Activity,
    handler: Option<&H>,
) -> impl Future<Output = Result<Response<Full<Bytes>>, Infallible>> + Send + use<H> {
    let (in_flight, version, is_head) = (activity.begin_request(), request.version(), request.method() == Method::HEAD);
    let refuse = |reason, error| {
        activity.close(reason);
        ready(Ok(reply::error(&error))).right_future()
    };
    let answering = match handler {
        None => refuse(Close::Refused, ArmError::overloaded("has too many connections")),
        Some(_) if has_unknown_coding(&request) => {
            refuse(Close::ProtocolError, invalid_content("its Transfer-Encoding is not just 'chunked'"))
        }
        Some(handler) => handler.clone().call(Arrival { request, peer: peer.clone() }).left_future(),
    };
    answering.map(move |Ok(reply)| Ok(response(reply, in_flight, version, is_head)))
}

/// hyper has no way to answer a request that it has not finished reading.
pub fn head_timeout_response() -> String {
    let error = Code::RequestTimeout.because("The request's headers did not arrive in time.");
    let (status, body) = (error.status, error.envelope().to_string());
    let length = body.len();
    format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    )
}

/// hyper undoes one `chunked`. Any other coding would reach the provider unannounced.
fn has_unknown_coding(request: &Request<Incoming>) -> bool {
    let mut codings = request.headers().get_all(TRANSFER_ENCODING).iter();
    codings.next().is_some_and(|first| !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some())
}

fn response(mut reply: Reply, mut in_flight: InFlight, version: Version, is_head: bool) -> Response<Full<Bytes>> {
    in_flight.is_answered = true;
    if version == Version::HTTP_2 {
        // This keeps them out of HPACK's table, where each would pin the provider's buffer that it is a slice of.
        reply.headers_mut().values_mut().for_each(|value| value.set_sensitive(true));
    } else if in_flight.is_closing() {
        reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    if is_head && !reply.body().is_empty() {
        let length = std::mem::take(reply.body_mut()).len();
        reply.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    // A small HTTP/1 reply can only stall by blocking the stream, which is timed anyway.
    let can_stall = reply.body().len() > if version == Version::HTTP_2 { 0 } else { SMALL_BODY };
    reply.map(|body| Full::new(if can_stall { in_flight.time_sending(body) } else { body }))
}
