//! The planner in a made-up world: scenarios for single decisions, and random histories for all of them.

#![expect(clippy::disallowed_methods, reason = "a made-up clock has to start somewhere")]

mod disk;
mod host;
mod problems;
mod reloads;
mod requests;
mod retries;
mod simulation;
mod world;

pub(crate) use disk::NoFiles;
