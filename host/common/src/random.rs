//! Numbers that differ from one run to the next.

use std::hash::{BuildHasher, RandomState};

/// Makes a name unique. It is not a secret.
pub fn number() -> u64 {
    RandomState::new().hash_one(())
}
