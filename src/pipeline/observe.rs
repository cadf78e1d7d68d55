//! The outermost layer: gives a request its ids, turns an error into a response, and logs the outcome.

use std::convert::Infallible;
use std::future::{self, Ready};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::Either;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use hyper::body::Incoming;
use pin_project_lite::pin_project;
use tower::{Layer, Service, layer::layer_fn};

use super::{cors, record};
use crate::arm::ArmError;
use crate::arm::header::{
    CLIENT_REQUEST_ID, CORRELATION_ID, REQUEST_ID, RETURN_CLIENT_REQUEST_ID, ROUTING_ID, has, quotable, text_value,
};
use crate::arm::reply;
use crate::config::access_keys::Scheme;
use crate::gateway::Current;
use crate::gateway::exchange::Exchange;
use crate::server::Arrival;
use crate::upstream::Reply;

pub struct Received {
    pub exchange: Arc<Exchange>,
    pub body: Incoming,
}

pub fn layer<S>(gateway: Current) -> impl Layer<S, Service = Observe<S>> {
    layer_fn(move |inner| Observe { gateway: Arc::clone(&gateway), inner })
}

#[derive(Clone)]
pub struct Observe<S> {
    gateway: Current,
    inner: S,
}

pin_project! {
    pub struct Observed<F> {
        #[pin]
        answering: F,
        unanswered: Unanswered,
    }
}

/// Logs a read whose caller has left. A write runs on, and is logged when it ends.
struct Unanswered(Option<Arc<Exchange>>);

impl<S: Service<Received, Response = Reply, Error = ArmError>> Service<Arrival> for Observe<S> {
    type Response = Reply;
    type Error = Infallible;
    type Future = Observed<Either<S::Future, Ready<Result<Reply, ArmError>>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Arrival { request, peer }: Arrival) -> Self::Future {
        let (head, body) = request.into_parts();
        let exchange = Arc::new(Exchange::new(self.gateway.load_full(), head, peer));
        let unanswered = Unanswered(Some(Arc::clone(&exchange)));
        let answering = match cors::is_preflight(&exchange) {
            false => Either::Left(self.inner.call(Received { exchange, body })),
            true => Either::Right(future::ready(Ok(cors::answer_preflight(&exchange)))),
        };
        Observed { answering, unanswered }
    }
}

impl<F: Future<Output = Result<Reply, ArmError>>> Future for Observed<F> {
    type Output = Result<Reply, Infallible>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let outcome = ready!(this.answering.poll(context));
        let Some(exchange) = this.unanswered.0.take() else { return Poll::Pending };
        record::outcome(&exchange, Some(&outcome));
        let mut reply = outcome.unwrap_or_else(|error| refusal(&exchange, &error));
        add_gateway_headers(&exchange, &mut reply);
        Poll::Ready(Ok(reply))
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(exchange) = self.0.take().filter(|exchange| exchange.is_read()) {
            record::outcome(&exchange, None);
        }
    }
}

fn refusal(exchange: &Exchange, error: &ArmError) -> Reply {
    let mut reply = reply::error(error);
    if error.status == StatusCode::UNAUTHORIZED {
        reply.headers_mut().insert(WWW_AUTHENTICATE, challenge(exchange, error));
        let keys = &exchange.gateway.config.auth.access_keys;
        if !exchange.head.headers.contains_key(AUTHORIZATION)
            && keys.iter().any(|key| key.scheme == Scheme::AppConfiguration)
        {
            reply.headers_mut().append(WWW_AUTHENTICATE, text_value(Scheme::AppConfiguration.as_str()));
        }
    }
    reply
}

/// Clients learn a subscription's tenant from the end of `authorization_uri`.
fn challenge(exchange: &Exchange, error: &ArmError) -> HeaderValue {
    if let Some(challenge) = &exchange.notes().challenge {
        return text_value(challenge);
    }
    let tenant = exchange.notes().home_tenant.map_or("common".to_owned(), |tenant| tenant.to_string());
    let (login, description) = (exchange.gateway.config.auth.login_url(), quotable(&error.message));
    text_value(&format!(
        r#"Bearer authorization_uri="{login}/{tenant}", error="invalid_token", error_description="{description}""#
    ))
}

fn add_gateway_headers(exchange: &Exchange, reply: &mut Reply) {
    let (asked, headers) = (&exchange.head.headers, reply.headers_mut());
    headers.insert(CORRELATION_ID, exchange.correlation_id.clone());
    headers.insert(ROUTING_ID, exchange.routing_id.clone());
    if !has(headers, &REQUEST_ID) {
        headers.insert(REQUEST_ID, exchange.activity_id.clone());
    }
    if let Some(balance) = exchange.notes().balance {
        balance.report(headers);
    }
    if exchange.gateway.config.server.huawei_reply_headers {
        super::huawei_headers::add(exchange, headers);
    }
    if has(asked, &RETURN_CLIENT_REQUEST_ID)
        && asked.get(RETURN_CLIENT_REQUEST_ID).is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"true"))
        && let Some(id) = asked.get(CLIENT_REQUEST_ID)
    {
        headers.insert(CLIENT_REQUEST_ID, id.clone());
    }
    if !exchange.gateway.config.server.cors_origins.is_empty() {
        cors::add_headers(exchange, headers);
    }
}
