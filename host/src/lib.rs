//! A host for native Rust plugins: a stable ABI, resolved dependencies and safe hot reload.
//!
//! This is the library for embedders, and the [test kit](testing) for authors. Plugins themselves
//! depend on `plugyard-api`. With default features off it has no argument parser, web server or
//! async runtime.
//!
//! ```no_run
//! let mut host = plugyard::Host::builder().folder("plugins").watch().start()?;
//! host.run()?;
//! # Ok::<(), plugyard::Error>(())
//! ```
//!
//! The host and its plugins report through the `log` crate, with the feature's id as the target.

#![cfg_attr(
    not(feature = "cli"),
    allow(dead_code, unused_imports, reason = "some parts serve only the command")
)]

#[cfg(not(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("Plugyard runs on Linux with glibc, on x86-64 and AArch64");

// Each module imports only from those above it.
mod random;
mod sync;
mod text;

mod json;

mod catalog;

mod resolve;

mod config;

mod load;

mod runtime;

mod reload;

mod host;

pub mod testing;

#[cfg(feature = "cli")]
mod link;

#[cfg(feature = "cli")]
mod control;

#[cfg(feature = "cli")]
mod fleet;

#[cfg(feature = "cli")]
mod web;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;

#[cfg(all(fuzzing, feature = "cli"))]
#[doc(hidden)]
pub mod fuzz;

pub use catalog::Skipped;
pub use host::{Builder, Controller, Embedder, Flow, Host};
pub use load::MappedLibrary;
pub use plugyard_api::{Error, ErrorKind};
pub use runtime::{FeatureStatus, State, Status};
/// For [`Host::emit`], [`Host::call`] and [`testing::Dispatched`].
pub use serde_json;
