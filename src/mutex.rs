//! Taking a mutex.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No mutex here guards data that a panic could leave half-changed, so poison is ignored.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
