//! Locks that survive a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A user's panic fails only its pipe, so a lock that it poisoned must stay usable.
pub trait Locked<T> {
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Locked<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
