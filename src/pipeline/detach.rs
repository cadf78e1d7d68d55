//! Runs each write as a task of its own, which a closed connection cannot drop half-way.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{Either, Map};
use tokio::task::{JoinError, JoinHandle};
use tower::{Layer, Service, layer::layer_fn};

use super::observe::Received;
use super::{activity, record};
use crate::arm::ArmError;
use crate::upstream::Reply;

type Outcome = Result<Reply, ArmError>;
type Joined = Map<JoinHandle<Outcome>, fn(Result<Outcome, JoinError>) -> Outcome>;

pub fn layer<S>() -> impl Layer<S, Service = Detach<S>> {
    layer_fn(Detach)
}

#[derive(Clone)]
pub struct Detach<S>(S);

impl<S> Service<Received> for Detach<S>
where
    S: Service<Received, Response = Reply, Error = ArmError, Future: Send + 'static>,
{
    type Response = Reply;
    type Error = ArmError;
    type Future = Either<S::Future, Joined>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), ArmError>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Received) -> Self::Future {
        if request.exchange.is_read() {
            return Either::Left(self.0.call(request));
        }
        let (exchange, tasks) = (Arc::clone(&request.exchange), request.exchange.gateway.tasks.clone());
        let answering = self.0.call(request);
        let writing = async move {
            let outcome = answering.await;
            activity::commit_the_rest(&exchange, &outcome).await;
            record::outcome(&exchange, Some(&outcome));
            outcome
        };
        Either::Right(tasks.spawn(writing).map(|joined| joined.map_err(ArmError::internal)?))
    }
}
