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
//! [`Builder`] describes a host: its folders, the program's own slots, hooks and services, and its state on
//! disk. [`Host`] runs it on the current thread, and [`Controller`] reaches it from others. [`Status`] says
//! how it is doing, and [`Interface`] what the program offers to the authors of plugins.
//!
//! | Cargo feature | Adds to `Builder` |
//! |---|---|
//! | `project` | Rebuilding plugin crates on save, and verifying bundles |
//! | `cluster` | Isolated plugins, and environments in threads and child processes |
//! | `nats` | Environments on other machines |
//! | `admin` | The control socket, the dashboard, browser pages and metrics |
//! | `cli`, the default | All of those, the `plugyard` command, and the module `app` that it is made of |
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
mod facilities;
#[cfg(all(fuzzing, feature = "cli"))]
#[doc(hidden)]
pub mod fuzz;
mod host;
mod interface;
mod program;
pub mod testing;

pub use builder::Builder;
pub use controller::Controller;
pub use embedder::Embedder;
#[cfg(feature = "cluster")]
pub use facilities::member::serve_if_child;
pub use host::Host;
pub use interface::Interface;
pub use plugyard_api::{Error, ErrorKind};
#[cfg(feature = "cluster")]
pub use plugyard_cluster::Mode;
pub use plugyard_common::Problem;
pub use plugyard_common::status::{
    EnvironmentStatus, FeatureStatus, MappedLibrary, Skipped, State, Status,
};
pub use plugyard_runtime::Flow;
/// For [`Host::emit`], [`Host::call`] and [`testing::Dispatched`].
pub use serde_json;
