//! macOS, and any other Unix system. It uses nothing but POSIX and the crate `notify`.

pub(crate) mod linker;
pub(super) mod system;
#[path = "../notify_watcher.rs"]
mod watcher;

pub use watcher::Watcher;
