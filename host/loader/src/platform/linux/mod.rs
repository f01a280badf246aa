//! Linux with glibc.

pub(crate) mod linker;
pub(super) mod system;
mod watcher;
mod writers;

pub use watcher::Watcher;
