//! The threads that read, each with a connection of its own.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use super::sql::{Sql, StoreError, Tx};
use super::task::{QUEUE_LENGTH, Task, queue_is_full, spawn};
use crate::mutex::lock;

/// They end when the last of these is dropped.
#[derive(Clone)]
pub struct Readers(SyncSender<Box<dyn Task>>);

impl Readers {
    pub fn start(connections: Vec<Box<dyn Sql>>) -> Result<Self, StoreError> {
        let (sender, receiver) = sync_channel::<Box<dyn Task>>(QUEUE_LENGTH);
        let receiver = Arc::new(Mutex::new(receiver));
        for mut sql in connections {
            let receiver = Arc::clone(&receiver);
            spawn("store-reader", move || {
                let next = || lock(&receiver).recv();
                while let Ok(mut task) = next() {
                    task.run(&mut Tx::new(sql.as_mut()));
                    task.finish(Ok(()));
                }
            })?;
        }
        Ok(Self(sender))
    }

    pub fn enqueue(&self, task: Box<dyn Task>) -> Result<(), StoreError> {
        self.0.try_send(task).map_err(|_| queue_is_full())
    }
}
