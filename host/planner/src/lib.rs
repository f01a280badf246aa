//! The host's decisions: which versions run, in which order, with which settings, and what is
//! started, stopped, swapped or tried again.
//!
//! Nothing here does I/O, reads a clock or writes a log. The [`Planner`] is a state machine: it takes
//! an [`Input`] and the time, and gives [`Action`]s for a driver to carry out.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

mod action;
mod alarms;
mod blame;
mod candidates;
mod changes;
pub mod compat;
pub mod config;
mod feature;
mod features;
mod folders;
mod input;
mod notice;
mod planner;
mod problems;
mod query;
mod reconcile;
mod report;
mod request;
pub mod resolve;
mod retry;
mod state;
mod swap;
#[cfg(test)]
mod tests;

pub use action::{Action, FeatureReport, Launch, LaunchKind, Report, ScanOrder, StatusChange};
pub use input::{
    ConfigDrift, Conflict, Failure, Input, Observation, Outcome, Request, SavedState, Scan,
    SettingsScan, Started, StatePolicy,
};
pub use notice::Notice;
pub use planner::Planner;
pub use query::{Found, Page, Query};
pub use retry::Backoff;
pub use state::DesiredState;
