//! Works with Cargo: makes new crates, builds them again on each save, and writes bundles.
//!
//! This crate is a part of `plugyard`, and its API may change with any release.

#![expect(missing_debug_implementations, reason = "some of these types hold functions")]

mod build;
mod bundle;
mod new;

pub use build::{Build, Echo, Follower, Profile, Project};
pub use bundle::{Bundle, Defaults, Draft, HOST_FILE, Held, settings_in};
pub use new::{CrateKind, create_crate, install_sdk};
