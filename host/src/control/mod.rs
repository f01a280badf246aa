//! The control socket: JSON-RPC 2.0, one message to a line, on a Unix socket for its owner only.

mod address;
mod client;
mod methods;
mod rpc;
mod server;

pub(crate) use address::{Address, find};
pub(crate) use client::Client;
pub(crate) use methods::Method;
pub(crate) use server::Server;

/// Carries a method out.
type Operator = dyn Fn(Method) -> Result<serde_json::Value, plugyard_api::Error> + Send + Sync;
