//! The operator's listener.

mod guard;
mod inspector;
mod metrics;
mod subscriptions;

use std::convert::Infallible;

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tower::ServiceBuilder;
use tower_http::set_header::SetResponseHeaderLayer;

use crate::arm::query::Query;
use crate::arm::reply;
use crate::arm::{ArmError, Code};
use crate::audit;
use crate::gateway::Current;
use crate::gateway::exchange::Peer;
use crate::server::{Arrival, Handler};
use crate::upstream::Reply;
use crate::upstream::share::Party;

#[derive(Clone)]
pub struct Admin {
    pub gateway: Current,
    pub stopping: CancellationToken,
    pub reload: mpsc::Sender<ReloadRequest>,
}

/// Gets the reload's warnings, or why it was refused or is not complete.
pub type ReloadRequest = oneshot::Sender<Result<Vec<String>, ArmError>>;

impl Admin {
    pub fn stack(self) -> impl Handler {
        ServiceBuilder::new()
            .map_request(|arrival: Arrival| {
                let mut request = arrival.request;
                request.extensions_mut().insert(arrival.peer);
                request
            })
            .layer(SetResponseHeaderLayer::overriding(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")))
            .layer(SetResponseHeaderLayer::overriding(CACHE_CONTROL, HeaderValue::from_static("no-store")))
            .layer(SetResponseHeaderLayer::overriding(CONTENT_SECURITY_POLICY, inspector::POLICY))
            .service_fn(move |request| self.clone().observe(request))
    }

    async fn observe(self, request: Request<Incoming>) -> Result<Reply, Infallible> {
        let client_ip = request.extensions().get::<Peer>().map(|peer| peer.ip.to_string()).unwrap_or_default();
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let outcome = self.answer(request).await;
        let error = outcome.as_ref().err().map_or("", |error| error.code.as_str());
        let reply = outcome.unwrap_or_else(|error| reply::error(&error));
        if !method.is_safe() || audit::is_denial(reply.status()) {
            let record = audit::Record {
                principal: if audit::is_denial(reply.status()) { "" } else { "admin" },
                client_ip: &client_ip,
                action: method.as_str(),
                scope: uri.path(),
                status: reply.status(),
                error,
                ..audit::Record::default()
            };
            self.gateway.load().audit(&record);
        }
        Ok(reply)
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<Reply, ArmError> {
        let ((head, body), gateway) = (request.into_parts(), self.gateway.load_full());
        let (settings, path) = (&gateway.config.admin, head.uri.path());
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let method = if head.method == Method::HEAD { &Method::GET } else { &head.method };
        // A balancer's probe has no credential and often no `Host`, and learns nothing that the public port would not tell.
        match (method, &segments[..]) {
            (&Method::GET, ["healthz"]) => return Ok(reply::ok(&json!({ "status": "ok" }))),
            (&Method::GET, ["readyz"]) => return Ok(self.readiness()),
            _ => guard::check_origin(settings, &head)?,
        }
        if let Some(file) = inspector::file(path).filter(|_| method == Method::GET) {
            return Ok(file);
        }
        let metrics_token = settings.metrics_token.as_ref().filter(|_| segments == ["metrics"]);
        guard::check_token([settings.token.as_ref(), metrics_token], &head)?;
        match (method, &segments[..]) {
            (&Method::GET, ["metrics"]) => metrics::scrape(gateway).await,
            (&Method::GET, ["admin", "inspect", rest @ ..]) => {
                inspector::answer(&gateway, rest, Query(head.uri.query().unwrap_or_default())).await
            }
            (&Method::POST, ["admin", "reload"]) => self.reload().await,
            (&Method::GET, ["admin", "subscriptions", id]) => subscriptions::get(&gateway, id).await,
            (&Method::PUT, ["admin", "subscriptions", id]) => {
                subscriptions::put(&gateway, id, &gateway.read_request_body(Party::default(), body).await?).await
            }
            _ => Err(Code::NotFound.because(format!("The admin listener has no route {method} {path}."))),
        }
    }

    async fn reload(&self) -> Result<Reply, ArmError> {
        let (request, outcome) = oneshot::channel();
        self.reload.send(request).await.map_err(ArmError::internal)?;
        let warnings = outcome.await.map_err(ArmError::internal)??;
        Ok(reply::ok(&json!({ "status": "reloaded", "warnings": warnings })))
    }

    fn readiness(&self) -> Reply {
        let obstacle = if self.stopping.is_cancelled() {
            "draining"
        } else if !self.gateway.load().authenticator.has_keys() {
            "no signing keys"
        } else if self.gateway.load().store.is_lost() {
            "no store"
        } else {
            return reply::ok(&json!({ "status": "ready" }));
        };
        reply::json(StatusCode::SERVICE_UNAVAILABLE, &json!({ "status": obstacle }))
    }
}
