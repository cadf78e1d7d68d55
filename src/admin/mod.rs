//! The operator's listener.

use std::convert::Infallible;

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tower::ServiceBuilder;
use tower_http::set_header::SetResponseHeaderLayer;

use crate::arm::{ArmError, Code};
use crate::gateway::{Current, reply};
use crate::server::{Arrival, Handler};
use crate::upstream::Reply;

#[derive(Clone)]
pub struct Admin {
    pub gateway: Current,
    pub draining: CancellationToken,
}

impl Admin {
    pub fn stack(self) -> impl Handler {
        ServiceBuilder::new()
            .map_request(|arrival: Arrival| arrival.request)
            .layer(SetResponseHeaderLayer::overriding(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")))
            .layer(SetResponseHeaderLayer::overriding(CACHE_CONTROL, HeaderValue::from_static("no-store")))
            .service_fn(move |request| {
                let admin = self.clone();
                async move { Ok::<_, Infallible>(admin.answer(request).await.unwrap_or_else(|error| reply::error(&error))) }
            })
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<Reply, ArmError> {
        match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, "/healthz") => Ok(reply::ok(&json!({ "status": "ok" }))),
            (&Method::GET | &Method::HEAD, "/readyz") => Ok(self.readiness()),
            (method, path) => Err(Code::NotFound.because(format!("The admin listener has no route {method} {path}."))),
        }
    }

    fn readiness(&self) -> Reply {
        let obstacle = if self.draining.is_cancelled() {
            "draining"
        } else if !self.gateway.load().authenticator.has_keys() {
            "no signing keys"
        } else {
            return reply::ok(&json!({ "status": "ready" }));
        };
        reply::json(StatusCode::SERVICE_UNAVAILABLE, &json!({ "status": obstacle }))
    }
}
