//! One piece of work for a thread that owns a connection.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::oneshot;

use super::sql::{StoreError, Tx};
use crate::arm::ArmError;

/// How many may wait for the readers, and how many for the writers.
pub const QUEUE_LENGTH: usize = 16_384;

pub trait Task: Send {
    /// Returns whether its changes are to be kept.
    fn run(&mut self, tx: &mut Tx<'_>) -> bool;

    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

struct Closure<F, T> {
    work: Option<F>,
    outcome: Option<Result<T, ArmError>>,
    reply: oneshot::Sender<Result<T, ArmError>>,
}

/// Makes a task, hands it to `enqueue`, and waits for its outcome.
pub async fn run<T: Send + 'static>(
    work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    enqueue: impl FnOnce(Box<dyn Task>) -> Result<(), StoreError>,
) -> Result<T, ArmError> {
    let (reply, answer) = oneshot::channel();
    enqueue(Box::new(Closure { work: Some(work), outcome: None, reply }))?;
    answer.await.map_err(StoreError::new)?
}

pub fn queue_is_full() -> StoreError {
    StoreError::new("the store's queue is full")
}

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<(), StoreError> {
    std::thread::Builder::new().name(name.to_owned()).spawn(body).map(drop).map_err(StoreError::new)
}

impl<F, T> Task for Closure<F, T>
where
    F: FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send,
    T: Send,
{
    fn run(&mut self, tx: &mut Tx<'_>) -> bool {
        self.outcome = self.work.take().and_then(|work| catch_unwind(AssertUnwindSafe(|| work(tx))).ok());
        matches!(self.outcome, Some(Ok(_)))
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        let outcome = self.outcome.unwrap_or_else(|| Err(ArmError::internal("a store task panicked")));
        let _ = self.reply.send(committed.map_err(ArmError::from).and(outcome));
    }
}
