//! What a mock does with one request.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;
use http_body_util::StreamBody;
use hyper::body::Frame;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::Failure;

pub(super) type Body = StreamBody<stream::BoxStream<'static, Result<Frame<Bytes>, Failure>>>;

#[derive(Clone, Default)]
pub struct Answer {
    /// Absent leaves the status and the body to the in-memory provider.
    status: Option<u16>,
    headers: Vec<(String, String)>,
    body: Bytes,
    chunked: bool,
    delay: Option<Duration>,
    hold: Option<Hold>,
    fault: Option<Fault>,
}

/// Keeps requests waiting until the test releases them.
#[derive(Clone, Default)]
pub struct Hold(CancellationToken);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Hang,
    Disconnect,
    StallBody,
    CutBody,
}

impl Hold {
    pub fn release(&self) {
        self.0.cancel();
    }
}

impl Answer {
    /// Carries the request out. With a fault, the write happens and the gateway never learns of it.
    pub fn normal() -> Self {
        Self::default()
    }

    /// Answers without carrying the request out.
    pub fn status(status: u16) -> Self {
        Self { status: Some(status), ..Self::default() }
    }

    pub fn ok(body: Value) -> Self {
        Self::status(200).json(body)
    }

    pub fn error(status: u16, code: &str) -> Self {
        Self::status(status).json(json!({ "error": { "code": code, "message": "The provider says no." } }))
    }

    pub fn status_code(&self) -> u16 {
        self.status.unwrap()
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    pub fn json(self, body: Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self }
    }

    /// Waits before the request is carried out.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay: Some(delay), ..self }
    }

    /// Waits for the release before the request is carried out.
    pub fn held(self, hold: &Hold) -> Self {
        Self { hold: Some(hold.clone()), ..self }
    }

    /// Never answers.
    pub fn hang(self) -> Self {
        Self { fault: Some(Fault::Hang), ..self }
    }

    /// Closes the connection instead of answering.
    pub fn disconnect(self) -> Self {
        Self { fault: Some(Fault::Disconnect), ..self }
    }

    /// Sends half of the body, then nothing.
    pub fn stall_body(self) -> Self {
        Self { fault: Some(Fault::StallBody), ..self }
    }

    /// Sends half of the body, then closes the connection.
    pub fn cut_body(self) -> Self {
        Self { fault: Some(Fault::CutBody), ..self }
    }

    pub(super) async fn wait(&self) {
        if let Some(delay) = self.delay {
            tokio::time::sleep(delay).await;
        }
        if let Some(hold) = &self.hold {
            hold.0.cancelled().await;
        }
    }

    pub(super) fn or_normal(self, normal: impl FnOnce() -> Self) -> Self {
        if self.status.is_some() {
            return self;
        }
        let Self { status, headers, body, .. } = normal();
        Self { status, headers: [headers, self.headers].concat(), body, ..self }
    }

    pub(super) async fn deliver(self) -> Result<Response<Body>, Failure> {
        let Self { status, headers, mut body, chunked, fault, .. } = self;
        let mut response = Response::builder().status(status.unwrap());
        for (name, value) in headers {
            response = response.header(name, value.as_bytes());
        }
        if !chunked && status != Some(204) {
            response = response.header("content-length", body.len());
        }
        match fault {
            Some(Fault::Hang) => std::future::pending().await,
            Some(Fault::Disconnect) => return Err("scripted disconnect".into()),
            Some(Fault::StallBody | Fault::CutBody) => body.truncate(body.len() / 2),
            None => {}
        }
        let chunks: Vec<_> = body.chunks(60_000).map(|chunk| Ok(Frame::data(body.slice_ref(chunk)))).collect();
        let ending = stream::iter(fault).then(|fault| async move {
            if fault == Fault::StallBody {
                std::future::pending::<()>().await;
            }
            // Lets the server flush the first half.
            tokio::task::yield_now().await;
            Err("scripted cut".into())
        });
        Ok(response.body(StreamBody::new(stream::iter(chunks).chain(ending).boxed()))?)
    }
}
