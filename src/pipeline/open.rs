//! Answers the few routes that need no ARM token. Every other request passes on untouched.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either};
use hyper::body::Incoming;
use tower::{Layer, Service, layer::layer_fn};

use super::metadata::Metadata;
use super::observe::Received;
use super::open_routes::{OpenCall, OpenHandler, OpenRoutes};
use super::parse::Parsed;
use crate::arm::action::Verb;
use crate::arm::{ArmError, Code};
use crate::gateway::Gateway;
use crate::gateway::call::refuse_body;
use crate::upstream::Reply;
use crate::upstream::share::Party;

/// Anybody can send one, so it is far below `limits.max_request`.
const MAX_BODY: usize = 64 * 1024;

pub fn layer<S>(issuer: Option<Arc<dyn OpenRoutes>>) -> impl Layer<S, Service = Open<S>> {
    layer_fn(move |inner| Open { issuer: issuer.clone(), inner })
}

#[derive(Clone)]
pub struct Open<S> {
    issuer: Option<Arc<dyn OpenRoutes>>,
    inner: S,
}

impl<S> Open<S> {
    fn find(&self, Parsed { received, verb, path }: &Parsed) -> Option<OpenHandler> {
        if path.subscription().is_some() {
            return None;
        }
        Metadata.find(*verb, path).or_else(|| {
            self.issuer.as_ref()?.find(*verb, path).inspect(|_| received.exchange.notes().is_for_issuer = true)
        })
    }
}

impl<S: Service<Parsed, Response = Reply, Error = ArmError>> Service<Parsed> for Open<S> {
    type Response = Reply;
    type Error = ArmError;
    type Future = Either<S::Future, BoxFuture<'static, Result<Reply, ArmError>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), ArmError>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Parsed) -> Self::Future {
        match self.find(&request) {
            None => Either::Left(self.inner.call(request)),
            Some(handler) => Either::Right(Box::pin(answer(request, handler))),
        }
    }
}

async fn answer(Parsed { received, verb, path }: Parsed, handler: OpenHandler) -> Result<Reply, ArmError> {
    let Received { exchange, body } = received;
    let body = if verb == Verb::Read { Bytes::new() } else { read_small(&exchange.gateway, body).await? };
    handler(&OpenCall { exchange, path, body })
}

async fn read_small(gateway: &Gateway, body: Incoming) -> Result<Bytes, ArmError> {
    tokio::time::timeout(
        gateway.config.limits.body_timeout,
        gateway.allowance(Party::default(), MAX_BODY).collect(body),
    )
    .await
    .map_err(|_| Code::RequestTimeout.because("The request content did not arrive in time."))?
    .map_err(|error| refuse_body(error, MAX_BODY))
}
