//! All that the host knows of the operating system.
//!
//! Each platform is a folder with the same modules and the same items. No other code of the host has
//! a `cfg` for a platform, or names a system's library, file format, sockets or signals.

#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
#[path = "linux/mod.rs"]
mod current;

#[cfg(not(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("Plugyard runs on Linux with glibc, on x86-64 and AArch64");

pub(crate) use current::linker;
#[cfg(feature = "processes")]
pub use current::process;
pub use current::{Watcher, crash, descriptors, files, format, ipc, secret_bytes};
