//! Plugyard on real libraries, in this process where that shows as much, and otherwise as a command.

mod application;
mod browser;
mod bundles;
mod command_line;
mod config;
mod development;
mod embedding;
mod environments;
mod events;
mod files;
mod habits;
mod hooks;
mod isolation;
mod lifecycle;
mod misbehaviour;
mod promises;
mod reload;
mod remote;
mod slots;
mod support;
mod types;
mod unloading;
mod versions;
mod web;
