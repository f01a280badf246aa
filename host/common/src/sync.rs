//! Locks that ignore poison: the host leaves nothing half done under one when it panics.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks `mutex`, whether or not it is poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
