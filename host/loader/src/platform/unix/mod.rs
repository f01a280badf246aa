//! What the back ends for Unix systems share. Each has a module `system` for the rest.

pub mod crash;
pub mod descriptors;
pub mod files;
pub mod ipc;
pub(super) mod loading;
#[cfg(feature = "processes")]
pub mod process;
