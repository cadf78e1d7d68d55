//! A layer made from an async function that either refines a request or refuses it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tower::{Layer, Service, layer::layer_fn};

use crate::arm::ArmError;

pub fn step<F: Clone, S>(refine: F) -> impl Layer<S, Service = Step<F, S>> {
    layer_fn(move |inner| Step { refine: refine.clone(), inner })
}

#[derive(Clone)]
pub struct Step<F, S> {
    refine: F,
    inner: S,
}

pin_project! {
    #[project = Phase]
    pub enum StepFuture<R, S, I> {
        Refining { #[pin] refining: R, inner: S },
        Inner { #[pin] answering: I },
    }
}

impl<F, R, S, In, Out> Service<In> for Step<F, S>
where
    F: Fn(In) -> R,
    R: Future<Output = Result<Out, ArmError>>,
    S: Service<Out, Error = ArmError> + Clone,
{
    type Response = S::Response;
    type Error = ArmError;
    type Future = StepFuture<R, S, S::Future>;

    /// The stack sheds load by refusing requests, never by making the connection wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ArmError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: In) -> Self::Future {
        StepFuture::Refining { refining: (self.refine)(request), inner: self.inner.clone() }
    }
}

impl<R, S, Out> Future for StepFuture<R, S, S::Future>
where
    R: Future<Output = Result<Out, ArmError>>,
    S: Service<Out, Error = ArmError>,
{
    type Output = Result<S::Response, ArmError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            let answering = match self.as_mut().project() {
                Phase::Refining { refining, inner } => inner.call(ready!(refining.poll(context))?),
                Phase::Inner { answering } => return answering.poll(context),
            };
            self.set(Self::Inner { answering });
        }
    }
}
