//! The interface of a plugin that keeps text under keys.

use plugyard_api::prelude::*;

/// Text under keys, which outlasts the process. Each user keeps to a `table` of its own.
#[service]
pub trait Store {
    /// The value under `key`.
    fn get(&self, table: &str, key: &str) -> Result<Option<String>>;

    /// Stores `value`, unless `key` is taken. Returns whether it did.
    fn insert(&mut self, table: &str, key: &str, value: &str) -> Result<bool>;
}
