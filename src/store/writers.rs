//! The threads that write, each with a connection of its own.
//!
//! Writes that are waiting share the next transaction, so their rate is not bound by that of disk syncs. A write that
//! would only wait for a lock that this replica holds waits here, where it takes up no connection. So does
//! one that another replica keeps waiting, between short attempts.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::cache::Caches;
use super::reach::{LockId, Locks, Reach};
use super::sql::{Remainder, Sql, Statement, StoreError, Tx, Wait};
use super::task::{QUEUE_LENGTH, Task, queue_is_full, spawn};
use crate::mutex::lock;

const MAX_BATCH: usize = 512;
/// PostgreSQL's table of locks has room for so many for each connection, by default.
const MAX_BATCH_LOCKS: usize = 64;
/// Past this, looking through the queue for each new write would cost more than waiting for the next poll.
const LONG_QUEUE: usize = 1024;
const MAX_PAUSE: Duration = Duration::from_secs(1);
const FOREIGN_CHANGE_POLL: Duration = Duration::from_millis(100);

pub struct Write {
    reach: Reach,
    /// If it has any, they are usually all that it reads.
    read_ahead: Vec<Statement>,
    task: Box<dyn Task>,
    queued: Instant,
    refusal: Option<Refusal>,
}

/// A lock that a write has waited for in vain.
#[derive(Clone, Copy)]
struct Refusal {
    lock: LockId,
    retry_at: Instant,
}

/// They end when this is dropped.
pub struct Writers(Arc<Shared>);

struct Shared {
    queue: Mutex<Queue>,
    has_changed: Condvar,
    /// SQLite has one writer, and no use for locks.
    takes_locks: bool,
    /// How long a write goes on trying for a lock.
    patience: Duration,
}

struct Queue {
    waiting: VecDeque<Write>,
    /// What each writer is working on.
    running: Vec<Option<Running>>,
    is_closed: bool,
}

struct Running {
    reaches: Vec<Reach>,
    pace: Pace,
}

/// Only writes of one pace share a transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    /// Two round trips, however many there are.
    ReadAhead,
    /// A round trip for each read.
    Stepwise,
    Alone,
    /// By this lock, which another replica has kept.
    HeldUp(LockId),
}

impl Writers {
    pub fn start(
        connections: Vec<Box<dyn Sql>>,
        caches: &Arc<Caches>,
        takes_locks: bool,
        patience: Duration,
    ) -> Result<Self, StoreError> {
        let queue =
            Queue { waiting: VecDeque::new(), running: connections.iter().map(|_| None).collect(), is_closed: false };
        let writers =
            Self(Arc::new(Shared { queue: Mutex::new(queue), has_changed: Condvar::new(), takes_locks, patience }));
        for (number, mut sql) in connections.into_iter().enumerate() {
            let (shared, caches) = (Arc::clone(&writers.0), Arc::clone(caches));
            spawn("store-writer", move || shared.write_forever(number, sql.as_mut(), &caches))?;
        }
        Ok(writers)
    }

    pub fn enqueue(&self, write: Write) -> Result<(), StoreError> {
        let mut queue = lock(&self.0.queue);
        if queue.waiting.len() >= QUEUE_LENGTH {
            return Err(queue_is_full());
        }
        queue.waiting.push_back(write);
        let is_worth_a_look = queue.waiting.len() < LONG_QUEUE && queue.running.iter().any(Option::is_none);
        drop(queue);
        if is_worth_a_look {
            self.0.has_changed.notify_one();
        }
        Ok(())
    }
}

impl Drop for Writers {
    fn drop(&mut self) {
        lock(&self.0.queue).is_closed = true;
        self.0.has_changed.notify_all();
    }
}

impl Shared {
    fn write_forever(&self, number: usize, sql: &mut dyn Sql, caches: &Caches) {
        let (mut polled, mut is_failing) = (Instant::now(), false);
        while let Some(mut batch) = self.next_batch(number) {
            if polled.elapsed() >= FOREIGN_CHANGE_POLL {
                polled = Instant::now();
                caches.forget(&sql.foreign_changes().unwrap_or_default());
            }
            if batch.is_empty() {
                continue;
            }
            let mut remainder = Remainder::default();
            let committed = self.commit(sql, &mut batch, &mut remainder);
            if let Err(error) = &committed {
                sql.rollback();
                if let Some(refused) = error.refused_lock {
                    self.put_back(batch, refused, error);
                    continue;
                }
                if !is_failing {
                    tracing::error!(%error, "the store refused a write");
                }
            }
            is_failing = committed.is_err();
            // Also after a failure, since a commit can take effect and still report one.
            caches.forget(&remainder.changes);
            batch.into_iter().for_each(|write| write.task.finish(committed.clone()));
        }
    }

    fn put_back(&self, batch: Vec<Write>, refused: LockId, error: &StoreError) {
        let now = Instant::now();
        for mut write in batch.into_iter().rev() {
            let waited = now - write.queued;
            if write.reach.includes(refused) {
                write.refusal = Some(Refusal { lock: refused, retry_at: now + (waited / 2).min(MAX_PAUSE) });
            }
            match write.refusal {
                Some(_) if waited >= self.patience => {
                    tracing::warn!(%error, "a write gave up waiting for a lock that another replica holds");
                    write.task.finish(Err(error.clone()));
                }
                _ => lock(&self.queue).waiting.push_front(write),
            }
        }
    }

    /// It is empty if nothing has come for a while, and absent once the store is closed.
    fn next_batch(&self, writer: usize) -> Option<Vec<Write>> {
        let mut queue = lock(&self.queue);
        queue.running[writer] = None;
        let mut batch = queue.take_batch(self.takes_locks);
        if batch.is_empty() && !queue.is_closed {
            queue = self.has_changed.wait_timeout(queue, FOREIGN_CHANGE_POLL).unwrap_or_else(PoisonError::into_inner).0;
            batch = queue.take_batch(self.takes_locks);
        }
        let Some(first) = batch.first() else { return (!queue.is_closed).then_some(batch) };
        let reaches = batch.iter().filter(|_| self.takes_locks).map(Write::reach_in_queue).collect();
        queue.running[writer] = Some(Running { reaches, pace: first.pace() });
        if !queue.waiting.is_empty() {
            self.has_changed.notify_one();
        }
        Some(batch)
    }

    fn commit(&self, sql: &mut dyn Sql, batch: &mut [Write], remainder: &mut Remainder) -> Result<(), StoreError> {
        let mut locks = Locks::default();
        for write in batch.iter_mut().filter(|_| self.takes_locks) {
            // An earlier write of the batch may change what this one reads.
            if locks.would_hold_up(&write.reach) {
                write.read_ahead.clear();
            }
            locks.add(&write.reach);
        }
        let reads: Vec<_> = batch.iter().flat_map(|write| &write.read_ahead).collect();
        let mut answers = sql.begin_write(&locks, Wait::Briefly, &reads)?.into_iter();
        for write in batch {
            let mut tx = Tx::new(sql);
            tx.read_ahead = write.read_ahead.drain(..).zip(&mut answers).collect();
            let keep = write.task.run(&mut tx);
            remainder.append(tx.finish(keep)?);
        }
        remainder.complete(sql)?;
        sql.commit(&remainder.changes)
    }
}

impl Queue {
    /// The first write that can run, with those that can share its transaction. None overtakes one that it would hold up.
    fn take_batch(&mut self, takes_locks: bool) -> Vec<Write> {
        if !takes_locks {
            return self.waiting.drain(..self.waiting.len().min(MAX_BATCH)).collect();
        }
        let (mut taken, running) = (Locks::default(), || self.running.iter().flatten());
        running().flat_map(|own| &own.reaches).for_each(|reach| taken.add(reach));
        // One connection is kept for the quick ones.
        let has_room_for_slow =
            running().filter(|own| own.pace != Pace::ReadAhead).count() < (self.running.len() - 1).max(1);
        let has_room_for_held_up = has_room_for_slow && running().all(|own| !matches!(own.pace, Pace::HeldUp(_)));
        let is_due = |write: &Write| write.refusal.is_none_or(|own| own.retry_at <= Instant::now());
        let (mut batch, mut locks, mut passed) = (Vec::<Write>::new(), Locks::default(), Vec::new());
        while batch.len() < MAX_BATCH
            && locks.count() < MAX_BATCH_LOCKS
            && let Some(write) = self.waiting.pop_front()
        {
            let fits = match (batch.first(), write.pace()) {
                (Some(first), pace) => first.pace() == pace && pace != Pace::Alone,
                (None, Pace::ReadAhead) => true,
                (None, Pace::Stepwise | Pace::Alone) => has_room_for_slow && is_due(&write),
                (None, Pace::HeldUp(_)) => has_room_for_held_up && is_due(&write),
            };
            if fits && !taken.would_hold_up(&write.reach) {
                locks.add(&write.reach);
                batch.push(write);
            } else {
                taken.add(&write.reach_in_queue());
                passed.push(write);
            }
        }
        passed.into_iter().rev().for_each(|write| self.waiting.push_front(write));
        batch
    }
}

impl Write {
    pub fn new(reach: Reach, read_ahead: Vec<Statement>, task: Box<dyn Task>) -> Self {
        Self { reach, read_ahead, task, queued: Instant::now(), refusal: None }
    }

    /// Whoever else needs a lock that was refused would wait too.
    fn reach_in_queue(&self) -> Reach {
        self.refusal.map_or(self.reach, |own| self.reach.with(own.lock, true))
    }

    fn pace(&self) -> Pace {
        match self.refusal {
            _ if self.reach.skips_locked_rows() => Pace::Alone,
            Some(refusal) => Pace::HeldUp(refusal.lock),
            None if self.read_ahead.is_empty() => Pace::Stepwise,
            None => Pace::ReadAhead,
        }
    }
}
