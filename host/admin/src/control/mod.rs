//! The control socket: JSON-RPC 2.0, one message to a line, on a local socket for its owner only.

mod address;
mod client;
mod error;
mod server;

pub use address::{Address, claim_for_start, find_socket};
pub use client::Client;
pub use server::ControlServer;
