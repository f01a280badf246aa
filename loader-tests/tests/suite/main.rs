//! Plugyard on real libraries, in this process where that shows as much, and otherwise as a command.

// The tests make plugins by rewriting a library, which would break its signature.
#![cfg(not(target_vendor = "apple"))]
#![cfg_attr(
    not(linux_backend),
    allow(dead_code, unused_imports, reason = "some tests are for Linux alone")
)]

mod application;
mod architecture;
mod awaiting;
#[cfg(unix)]
mod browser;
mod bundles;
mod command_line;
mod compat;
mod config;
mod descriptors;
#[cfg(unix)]
mod development;
mod draining;
mod embedding;
mod environments;
mod events;
mod files;
mod growth;
mod habits;
mod hooks;
mod isolation;
mod lending;
mod lifecycle;
mod limits;
mod logging;
mod misbehaviour;
mod monitoring;
#[cfg(unix)]
mod nats;
mod platforms;
mod problems;
mod program;
mod promises;
#[cfg(unix)]
mod rebuilding;
mod reload;
mod remote;
mod serving;
mod slots;
mod state;
mod support;
#[cfg(unix)]
mod third_party;
#[cfg(unix)]
mod trouble;
mod types;
mod unloading;
mod versions;
mod web;
