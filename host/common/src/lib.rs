//! The values that the crates of the Plugyard host pass to each other. Nothing here does I/O.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

pub mod catalog;
pub mod json;
pub mod problem;
pub mod process;
pub mod random;
pub mod status;
pub mod sync;
pub mod text;

pub use plugyard_protocol::{Error, ErrorKind};
pub use problem::{AsProblem, Problem};
