//! One running host: its registrations, its queue, calls and tasks, and the driver that carries out
//! the planner's actions.
//!
//! Plugins call back into the host from inside any call into them. So each part keeps its state in
//! `RefCell`s, and never holds a borrow across a call into a plugin or the drop of a row. A part holds
//! the parts below it, and none above; `Runtime::new` shows how they fit together.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

#![expect(missing_debug_implementations, reason = "most of these types hold functions")]

mod adapter;
mod agreement;
mod blocking;
mod by_name;
mod call;
mod calls;
mod chain;
mod clock;
mod code;
mod config;
mod controller;
mod deferred;
mod descriptors;
mod diagnostics;
mod drain;
mod driver;
mod endings;
mod engine;
mod events;
mod executor;
mod firing;
mod folders;
mod futures;
mod gateway;
mod holds;
mod hooks;
mod in_flight;
mod inbox;
mod instance;
mod interface;
mod invoker;
mod item;
mod lane;
mod libraries;
mod load;
pub mod logging;
mod mailbox;
mod notifier;
mod observe;
mod offers;
mod phases;
mod port;
mod process;
mod providers;
mod queue;
mod ready_list;
mod registry;
mod relations;
mod remote;
mod reply;
mod requests;
mod runtime;
mod sampler;
mod scheduler;
mod server;
mod slots;
mod stack;
mod start;
mod state;
mod status;
mod stop;
mod table;
mod tasks;
#[cfg(test)]
mod testing;
mod timers;
mod trace;
mod trees;
mod version;
mod waiter;
mod watchdog;

pub use by_name::{Access, ByName, Member, Parameter, PendingCall};
pub use code::Code;
pub use config::EngineConfig;
pub use controller::Controller;
pub use descriptors::{Descriptors, answer_by_number};
pub use driver::Driver;
pub use engine::{Engine, Flow, Owner, pump, run_until};
pub use events::ELSEWHERE;
pub use folders::FolderOptions;
pub use gateway::{Gateway, MAX_BACKLOG, MAX_BACKLOG_BYTES, RemoteCall};
pub use interface::record_interface;
pub use item::{Digest, RemoteItem, digest};
pub use libraries::{Isolator, LibraryOptions, Occasion};
pub use notifier::LoopNotifier;
pub use observe::{Interest, ObservedEvent};
pub use process::Process;
pub use remote::{Remote, relay};
pub use reply::{Reply, fail};
pub use runtime::{DEFAULT_TIMEOUT, Runtime, RuntimeOptions};
pub use state::{DEFAULT_CHECKPOINT, StateClaim, StateOptions};
pub use trace::TraceEntry;
