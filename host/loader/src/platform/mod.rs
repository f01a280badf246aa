//! All that the host knows of the operating system.
//!
//! There are three back ends with the same items: `linux`, `portable` for any other Unix system, and
//! `windows`. The first two share what is in `unix`. No other code of the host has a `cfg` for a
//! platform, or names a system's library, sockets or signals.

#![expect(unsafe_code, reason = "this module calls the operating system")]

#[cfg_attr(windows, path = "windows/mod.rs")]
#[cfg_attr(
    all(
        target_os = "linux",
        target_env = "gnu",
        any(target_arch = "x86_64", target_arch = "aarch64"),
        not(feature = "portable")
    ),
    path = "linux/mod.rs"
)]
#[cfg_attr(
    all(
        unix,
        not(all(
            target_os = "linux",
            target_env = "gnu",
            any(target_arch = "x86_64", target_arch = "aarch64"),
            not(feature = "portable")
        ))
    ),
    path = "portable/mod.rs"
)]
mod backend;
mod output;
pub mod stderr;
#[cfg(unix)]
mod unix;

pub use backend::Watcher;
pub(crate) use backend::linker;
#[cfg(all(windows, feature = "processes"))]
pub use backend::process;
#[cfg(windows)]
pub use backend::{crash, descriptors, files, ipc};
#[cfg(all(unix, feature = "processes"))]
pub use unix::process;
#[cfg(unix)]
pub use unix::{crash, descriptors, files, ipc};

use crate::format::Format;

/// The format of this system's libraries.
pub(crate) const FORMAT: Format = if cfg!(windows) {
    Format::Pe
} else if cfg!(target_vendor = "apple") {
    Format::MachO
} else {
    Format::Elf
};

/// Its name, for messages.
pub(crate) const SYSTEM: &str = if cfg!(any(windows, target_os = "linux", target_os = "macos")) {
    FORMAT.system()
} else {
    std::env::consts::OS
};

/// How a folder is locked.
#[derive(Clone, Copy, Debug)]
pub enum Lock {
    /// Together with others, once nobody has it alone.
    Shared,
    /// Alone, once nobody else has it.
    Exclusive,
    /// Alone and at once. It fails with `WouldBlock` if somebody else has it.
    ExclusiveIfFree,
}

/// Random bytes that nobody can guess.
pub fn secret_bytes() -> std::io::Result<[u8; 16]> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(std::io::Error::other)?;
    Ok(bytes)
}
