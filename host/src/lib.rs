//! A host for native Rust plugins, with a stable ABI, resolved dependencies and safe hot reload.
//!
//! Use this crate to run plugins inside your own program, or to [test](testing) a plugin. To write a plugin, use `plugyard-api`.
//!
//! # Running a folder of plugins
//!
//! [`Builder`] describes a host, and [`Host`] runs it on the current thread. This one loads the plugins in a
//! folder, and reloads each when its file changes:
//!
//! ```no_run
//! let mut host = plugyard::Host::builder().folder("plugins").watch().start()?;
//! host.run()?;
//! # Ok::<(), plugyard::Error>(())
//! ```
//!
//! If your program has a loop of its own, call [`Host::pump`] in it in place of `run`. Other threads reach the host
//! through a [`Controller`].
//!
//! # Talking to the plugins
//!
//! The program can do what a feature does. It declares slots and hooks in [`Builder::setup`], provides services with
//! [`Builder::provides`], and dispatches events through [`Host::cx`]. It calls a plugin through [`Host::service`]:
//!
//! ```no_run
//! use plugyard_api::prelude::*;
//!
//! #[service]
//! trait Spelling {
//!     fn is_correct(&self, word: &str) -> bool;
//! }
//!
//! let host = plugyard::Host::builder().folder("plugins").start()?;
//! println!("{}", host.service::<dyn Spelling>()?.is_correct("tea")?);
//! # Ok::<(), plugyard::Error>(())
//! ```
//!
//! [`Host::interface`] describes what the program offers, so that other people can check their plugins against it.
//!
//! # When something goes wrong
//!
//! A plugin that cannot run does not fail [`Builder::start`], unless the host is [strict](Builder::strict). It is listed
//! in [`Status::skipped`] with the reason. The host and its plugins also report through the `log` crate, with the
//! feature's id as the target, so install a logger.
//!
//! # Cargo features
//!
//! With the default Cargo features off, this crate has no argument parser, web server or async runtime.
//!
//! | Cargo feature | Adds |
//! |---|---|
//! | `project` | Rebuilding plugin crates on save, and verifying bundles |
//! | `cluster` | Isolated plugins, and environments in threads and child processes |
//! | `nats` | Environments on other machines |
//! | `admin` | The control socket, the dashboard, browser pages and metrics |
//! | `cli`, the default | All of those, the `plugyard` command, and the module `app` that the command is made of |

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
/// The JSON types of [`Host::emit`], [`Host::call`] and [`testing::Dispatched`].
pub use serde_json;
