//! Write a plugin for the Plugyard host in safe, ordinary Rust.
//!
//! A plugin is a `cdylib` crate with one [`Feature`]. Its id and version are the package's.
//!
//! ```
//! use plugyard_api::prelude::*;
//! use serde::{Deserialize, Serialize};
//!
//! // Usually in a contract crate, which is all that two features share.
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
//! | To | Use |
//! |---|---|
//! | Tell everyone that something happened | [`events`] |
//! | Ask a dependency for an answer | [`service`] |
//! | Let dependents contribute values or [handlers](Handler) | [`ListSlot`], [`MapSlot`], [`OrderedSlot`] |
//! | Let others take part in a step | [`Hook`], [`phase`] |
//! | Pass large data with no copy | [`Plain`], [`LendingHook`], [`LendingHandler`] |
//! | Read settings | [`Setup::config`], [`Tree`] |
//! | Await a call, a timer or a socket | [`This`], [`Call`], [`Cx::spawn_local`], and the Cargo feature `tokio` |
//! | Keep a socket open across reloads | [`Descriptors`] |
//! | Work off the main thread, or later | [`Feature::run`], [`Cx::spawn`], [`Cx::after`] |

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

/// What a plugin's own code returns.
pub type Result<T = (), E = BoxError> = std::result::Result<T, E>;

/// What nearly every plugin imports.
pub mod prelude {
    pub use crate::{
        Caller, Change, Cx, Feature, Handle, Handler, Hook, LendingHandler, LendingHook, ListSlot,
        MapSlot, OrderedSlot, Plain, Result, Setup, Task, This, events, log, phase, plugin,
        service,
    };
}
