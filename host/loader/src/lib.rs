//! Files in, loaded libraries out. All of the host's `unsafe` code is here, and all that it knows of
//! the operating system is in [`platform`].
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

pub mod activity;
mod copies;
mod copy_cache;
mod error;
mod files;
pub mod format;
mod library;
mod modules;
pub mod parallel;
pub mod platform;
mod private_copy;
mod scan;
mod stage;

pub use error::FileError;
pub use files::{
    CrateLibrary, Disk, check_folder, digest_of, fingerprint_of, read_any_manifest, read_manifest,
    read_plugin,
};
pub use library::{Library, LibraryGuard, Loader};
pub use scan::Scanner;
