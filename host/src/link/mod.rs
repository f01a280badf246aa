//! Runs features in other processes.

mod connection;
pub(crate) mod isolate;
mod process;
