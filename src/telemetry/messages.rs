//! The process's own messages on their way to stderr. Another thread writes them, so a reader that
//! falls behind holds up nothing: past a bound, they are dropped and counted.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::mutex::lock;

const MAX_WAITING_BYTES: usize = 1 << 20;
const LAST_WORDS_PATIENCE: Duration = Duration::from_secs(2);

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { waiting: Vec::new(), has_writer: false, is_writing: false, dropped: 0 });
static CHANGED: Condvar = Condvar::new();

struct Queue {
    waiting: Vec<u8>,
    has_writer: bool,
    is_writing: bool,
    dropped: u64,
}

/// Takes each write as one whole message.
pub struct Messages;

impl Write for Messages {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let mut queue = lock(&QUEUE);
        if queue.waiting.len() < MAX_WAITING_BYTES {
            queue.waiting.extend(message);
            CHANGED.notify_all();
        } else {
            queue.dropped += 1;
        }
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn start() -> io::Result<()> {
    std::thread::Builder::new().name("messages".to_owned()).spawn(write_forever)?;
    lock(&QUEUE).has_writer = true;
    Ok(())
}

pub fn dropped() -> u64 {
    lock(&QUEUE).dropped
}

/// Gets out what is waiting, and then `last_words`, unless stderr stays blocked.
pub fn finish(last_words: &str) {
    let mut queue = lock(&QUEUE);
    if !queue.has_writer {
        return drop(io::stderr().write_all(last_words.as_bytes()));
    }
    queue.waiting.extend(last_words.as_bytes());
    CHANGED.notify_all();
    drop(CHANGED.wait_timeout_while(queue, LAST_WORDS_PATIENCE, |queue| queue.is_writing || !queue.waiting.is_empty()));
}

fn write_forever() {
    loop {
        let mut queue =
            CHANGED.wait_while(lock(&QUEUE), |queue| queue.waiting.is_empty()).unwrap_or_else(PoisonError::into_inner);
        let text = std::mem::take(&mut queue.waiting);
        queue.is_writing = true;
        drop(queue);
        // Line by line, so that none is torn by the records on stdout where both share a pipe.
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let lost = lines.filter(|line| io::stderr().write_all(line).is_err()).count();
        let mut queue = lock(&QUEUE);
        queue.dropped += lost as u64;
        queue.is_writing = false;
        CHANGED.notify_all();
    }
}
