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

// The command is compiled into the binary too, where it can only use what is public under this name.
#[cfg(feature = "cli")]
extern crate self as plugyard;

#[cfg(feature = "cli")]
pub mod app;
mod builder;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod controller;
mod embedder;
#[cfg(all(fuzzing, feature = "cli"))]
#[doc(hidden)]
pub mod fuzz;
mod host;
pub mod testing;

pub use builder::Builder;
pub use controller::Controller;
pub use embedder::Embedder;
pub use host::Host;
pub use plugyard_api::{Error, ErrorKind};
pub use plugyard_common::Problem;
pub use plugyard_common::status::{
    EnvironmentStatus, FeatureStatus, MappedLibrary, Skipped, State, Status,
};
pub use plugyard_runtime::Flow;
/// For [`Host::emit`], [`Host::call`] and [`testing::Dispatched`].
pub use serde_json;
