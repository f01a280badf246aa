//! Reaches features in other threads, processes and machines.

mod connection;
mod hub;
pub(crate) mod isolate;
mod nats;
mod node;
mod process;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use connection::{receive, send};
pub(crate) use hub::Hub;
pub(crate) use nats::Nats;
#[cfg(fuzzing)]
pub(crate) use node::Envelope;
pub(crate) use node::{Node, Officer};
pub(crate) use process::{Child, Parent, connections_of, listen_privately};
pub(crate) use wire::Wire;
