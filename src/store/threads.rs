//! The threads that own the connections: readers, and writers that commit in groups.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::cache::Caches;
use super::sql::{Reach, Remainder, Sql, StoreError, Tx};
use crate::arm::ArmError;
use crate::mutex::lock;

const QUEUE_LENGTH: usize = 16_384;
const MAX_GROUP: usize = 512;
const FOREIGN_CHANGE_POLL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Queue(SyncSender<Box<dyn Task>>);

trait Task: Send {
    fn reach(&self) -> Reach;

    /// Returns whether its changes are to be kept.
    fn run(&mut self, tx: &mut Tx<'_>) -> bool;

    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

struct Work<F, T> {
    reach: Reach,
    work: Option<F>,
    outcome: Option<Result<T, ArmError>>,
    reply: oneshot::Sender<Result<T, ArmError>>,
}

impl Queue {
    pub fn readers(connections: Vec<Box<dyn Sql>>) -> Result<Self, StoreError> {
        let (sender, receiver) = sync_channel(QUEUE_LENGTH);
        let receiver = Arc::new(Mutex::new(receiver));
        for mut sql in connections {
            let receiver = Arc::clone(&receiver);
            spawn("store-reader", move || read_forever(sql.as_mut(), &receiver))?;
        }
        Ok(Self(sender))
    }

    pub fn writer(mut sql: Box<dyn Sql>, caches: Arc<Caches>) -> Result<Self, StoreError> {
        let (sender, receiver) = sync_channel(QUEUE_LENGTH);
        spawn("store-writer", move || write_forever(sql.as_mut(), &receiver, &caches))?;
        Ok(Self(sender))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        reach: Reach,
        work: impl FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send + 'static,
    ) -> Result<T, ArmError> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send(Box::new(Work { reach, work: Some(work), outcome: None, reply })).map_err(
            |error| match error {
                TrySendError::Full(_) => StoreError::new("the store's queue is full"),
                TrySendError::Disconnected(_) => StoreError::new("the store is closed"),
            },
        )?;
        answer.await.map_err(StoreError::new)?
    }
}

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<(), StoreError> {
    std::thread::Builder::new().name(name.to_owned()).spawn(body).map(drop).map_err(StoreError::new)
}

fn read_forever(sql: &mut dyn Sql, tasks: &Mutex<Receiver<Box<dyn Task>>>) {
    let next = || lock(tasks).recv();
    while let Ok(mut task) = next() {
        task.run(&mut Tx::new(sql));
        task.finish(Ok(()));
    }
}

/// Whatever queued up during one commit shares the next, so the rate of writes is not bound by the
/// rate of disk syncs.
fn write_forever(sql: &mut dyn Sql, tasks: &Receiver<Box<dyn Task>>, caches: &Caches) {
    let (mut polled, mut is_failing) = (Instant::now(), false);
    loop {
        let mut group = match tasks.recv_timeout(FOREIGN_CHANGE_POLL) {
            Ok(first) => vec![first],
            Err(RecvTimeoutError::Timeout) => Vec::new(),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        if polled.elapsed() >= FOREIGN_CHANGE_POLL {
            polled = Instant::now();
            caches.forget(&sql.foreign_changes().unwrap_or_default());
        }
        if group.is_empty() {
            continue;
        }
        group.extend(tasks.try_iter().take(MAX_GROUP));

        let mut remainder = Remainder::default();
        let committed = commit_group(sql, &mut group, &mut remainder);
        if let Err(error) = &committed {
            sql.rollback();
            if !is_failing {
                tracing::error!(%error, "the store refused a write");
            }
        }
        is_failing = committed.is_err();
        // Also after a failure, since a commit can take effect and still report one.
        caches.forget(&remainder.changes);
        group.into_iter().for_each(|task| task.finish(committed.clone()));
    }
}

fn commit_group(sql: &mut dyn Sql, group: &mut [Box<dyn Task>], remainder: &mut Remainder) -> Result<(), StoreError> {
    sql.begin_write(&group.iter().map(|task| task.reach()).collect::<Vec<_>>())?;
    for task in group {
        let mut tx = Tx::new(sql);
        let keep = task.run(&mut tx);
        remainder.append(tx.finish(keep)?);
    }
    remainder.complete(sql)?;
    sql.commit(&remainder.changes)
}

impl<F, T> Task for Work<F, T>
where
    F: FnOnce(&mut Tx<'_>) -> Result<T, ArmError> + Send,
    T: Send,
{
    fn reach(&self) -> Reach {
        self.reach
    }

    fn run(&mut self, tx: &mut Tx<'_>) -> bool {
        self.outcome = self.work.take().and_then(|work| catch_unwind(AssertUnwindSafe(|| work(tx))).ok());
        matches!(self.outcome, Some(Ok(_)))
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        let outcome = self.outcome.unwrap_or_else(|| Err(ArmError::internal("a store task panicked")));
        let _ = self.reply.send(committed.map_err(ArmError::from).and(outcome));
    }
}
