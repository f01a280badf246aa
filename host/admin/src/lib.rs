//! The ways into a running host from outside: the control socket, the dashboard, the pages and the metrics.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

mod control;
mod rpc;
mod web;

pub use control::{Address, Client, ControlServer, claim_for_start, find_socket};
pub use web::{ANYWHERE_LOCAL, Listening, Pages, announce, serve_dashboard, serve_metrics};
