//! Runs features outside the host's main thread: in other environments, on this machine or over NATS,
//! and isolated in processes of their own.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

#![expect(missing_debug_implementations, reason = "most of these types hold functions")]

mod child_environment;
mod cluster;
mod command;
mod feed;
mod isolation;
mod link;
mod liveness;
mod member;
mod methods;
mod notification;
mod operator;
mod options;
pub mod overview;
mod supervisor;

pub use cluster::Cluster;
pub use feed::{Feed, Subscription, Topic};
pub use isolation::{Isolation, Timeouts, serve_isolated_plugin};
pub use link::IsWanted;
#[cfg(fuzzing)]
pub use link::fuzz_frames;
pub use member::serve_forked_environment;
pub use methods::{FeatureSelection, Method, method_names};
pub use notification::Notification;
pub use operator::Operator;
pub use options::{ClusterOptions, Configure, Mode};
pub use supervisor::Role;
