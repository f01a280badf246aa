//! The control socket: JSON-RPC 2.0, one message to a line, on a Unix socket for its owner only.

mod address;
mod client;
mod methods;
mod rpc;
mod server;

pub(crate) use address::{Address, claim_for_start, find};
pub(crate) use client::Client;
pub(crate) use methods::{Method, Selection};
use plugyard_api::Error;
pub(crate) use rpc::{MAX_MESSAGE, respond};
pub(crate) use server::Server;

use crate::runtime::Reach;

pub(crate) trait Operator: Send + Sync {
    fn perform(&self, reach: Reach, method: Method) -> Result<serde_json::Value, Error>;
}
