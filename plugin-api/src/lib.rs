//! Write a plugin for the Plugyard host in safe, ordinary Rust.
//!
//! A *plugin* is a `cdylib` crate that holds one [`Feature`]. The *host* loads it, and connects it to other
//! features through *contracts*. `plugyard new NAME` makes such a crate, and `plugyard start` runs it.
//!
//! # A feature
//!
//! Implement [`Feature`], and put [`#[plugin]`](macro@plugin) on the `impl`. This feature counts the visits that
//! another one announces, and `keep_state` carries its count across reloads.
//!
//! ```
//! use plugyard_api::prelude::*;
//! use serde::{Deserialize, Serialize};
//!
//! // This belongs in a contract crate, which is all that two features share.
//! #[events]
//! pub trait LinkEvents {
//!     fn on_visited(&mut self, cx: &Cx, slug: &str) {}
//! }
//!
//! #[derive(Default, Serialize, Deserialize)]
//! struct Stats {
//!     visits: u64,
//! }
//!
//! #[plugin(requires(links = "^1"), listens(LinkEvents), keep_state)]
//! impl Feature for Stats {
//!     fn setup(_cx: &mut Setup<Self>) -> Result<Self> {
//!         Ok(Self::default())
//!     }
//! }
//!
//! impl LinkEvents for Stats {
//!     fn on_visited(&mut self, _cx: &Cx, slug: &str) {
//!         self.visits += 1;
//!         log::info!("{slug}: visit {}", self.visits);
//!     }
//! }
//! # fn main() {}
//! ```
//!
//! # Working with other features
//!
//! | To | Use |
//! |---|---|
//! | Tell everyone that something happened | [`#[events]`](macro@events) |
//! | Ask a dependency for an answer | [`#[service]`](macro@service) |
//! | Let dependents contribute values or [handlers](Handler) | [`ListSlot`], [`MapSlot`], [`OrderedSlot`] |
//! | Let others take part in a step | [`Hook`], [`phase`] |
//! | Pass large data with no copy | [`Plain`], [`LendingHook`], [`LendingHandler`] |
//! | Read settings | [`Setup::config`], [`Tree`] |
//! | Keep a socket open across reloads | [`Descriptors`] |
//!
//! # Threads and async code
//!
//! A feature runs on the host's main thread, and reaches the host through a [`Cx`]. Its methods should be quick,
//! since all features share that thread. There are three ways to do slower work:
//!
//! - To wait, write async code. It gets a [`This`] in place of `self`, and awaits a [`Call`]. With the Cargo feature
//!   `tokio`, it can use tokio's crates too.
//! - To block or compute, return a [`Task::thread`] from [`Feature::run`], or call [`Cx::spawn`]. The thread
//!   reaches the host through a [`Handle`].
//! - To act later, set a timer with [`Cx::after`] or [`Cx::every`].
//!
//! # Errors
//!
//! Your own code returns [`Result`], which takes any error. The host's functions return an [`Error`], whose
//! [`ErrorKind`] says what went wrong. The host catches a panic in a feature, and gives the caller an `Error`.
//!
//! # Testing
//!
//! The module `plugyard::testing` runs a feature on a real host inside a unit test.

mod call;
mod caller;
mod cx;
mod descriptors;
mod feature;
mod handle;
mod handler;
mod hook;
#[doc(hidden)]
pub mod internal;
mod lending;
pub mod phase;
mod plain;
mod slot;
mod task;
mod this;
mod tree;

pub use call::Call;
pub use caller::Caller;
pub use cx::{Cx, Registration};
pub use descriptors::{Descriptor, Descriptors};
pub use feature::{Feature, Setup};
pub use handle::Handle;
pub use handler::Handler;
pub use hook::Hook;
pub use internal::contract::{Events, Listener, Provider, Service};
pub use internal::lend::Lendable;
pub use lending::{LendingHandler, LendingHook};
pub use log;
pub use plain::Plain;
pub use plugyard_macros::{Plain, events, plugin, service};
pub use plugyard_protocol::{BoxError, Error, ErrorKind};
pub use slot::{Change, ListSlot, MapSlot, OrderedSlot};
pub use task::Task;
pub use this::This;
#[cfg(feature = "tokio")]
pub use tokio;
pub use tree::Tree;

/// The result of a feature's own code. `?` converts any error into it.
pub type Result<T = (), E = BoxError> = std::result::Result<T, E>;

/// The items that nearly every plugin imports.
pub mod prelude {
    pub use crate::{
        Caller, Change, Cx, Feature, Handle, Handler, Hook, LendingHandler, LendingHook, ListSlot,
        MapSlot, OrderedSlot, Plain, Result, Setup, Task, This, events, log, phase, plugin,
        service,
    };
}
