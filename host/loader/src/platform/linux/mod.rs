//! Linux with glibc.

#![expect(unsafe_code, reason = "this module calls the C library")]

pub mod crash;
pub mod descriptors;
pub mod files;
pub mod format;
pub mod ipc;
pub(crate) mod linker;
#[cfg(feature = "processes")]
pub mod process;
mod watcher;
mod writers;

use rustix::rand::{GetRandomFlags, getrandom};
pub use watcher::Watcher;

/// Random bytes that nobody can guess.
pub fn secret_bytes() -> std::io::Result<[u8; 16]> {
    let mut bytes = [0; 16];
    getrandom(&mut bytes, GetRandomFlags::empty())?;
    Ok(bytes)
}
