//! Reaches features in other threads, processes and machines.

mod connection;
mod hub;
pub(crate) mod isolate;
mod nats;
mod node;
mod process;
mod wire;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use connection::{receive, send};
pub(crate) use hub::Hub;
pub(crate) use nats::Nats;
pub(crate) use node::Node;
pub(crate) use process::{Child, Parent, listen_privately};
pub(crate) use wire::Wire;

/// Nothing here is left half done by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Makes a name unique. It is no secret.
fn random() -> u64 {
    RandomState::new().hash_one(())
}
