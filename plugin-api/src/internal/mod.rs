//! What the macros expand to, and what a host needs to link a feature in. This is not part of the public API.

pub(crate) mod cell;
mod client;
pub(crate) mod contract;
mod diagnostics;
mod entry;
pub(crate) mod future;
pub(crate) mod host_link;
pub mod lend;
pub(crate) mod lifecycle;
pub(crate) mod outcomes;
pub(crate) mod owned_descriptor;
pub mod program;
#[cfg_attr(not(feature = "tokio"), path = "no_reactor.rs")]
pub(crate) mod reactor;
mod state;

pub use client::Client;
pub use contract::{
    Contract, Events, ImplementedBy, Member, Registrar, Service, borrow, dispatch, dispatch_flat,
    dispatch_then,
};
pub use entry::{export, join, joined_len};
pub use lifecycle::{Exporter, NoConfig, Plugin, setup_with, with_feature};
pub use plugyard_abi as abi;
pub use state::{KeptState, describe, describe_migration, restore, restore_or_migrate, save};

pub use plugyard_protocol::messages::Signature;
pub use plugyard_protocol::{Decoder, Encoder, Raw, Shape, Word};
pub(crate) use plugyard_protocol::{
    Layers, MAX_PAYLOAD, MAX_STATE, PayloadError, Value, answer, check, decode, encode,
    environment_of,
};

/// The result of an async method, on its way to the caller.
pub fn succeeded(result: &impl serde::Serialize) -> Result<abi::Buffer, crate::Error> {
    Ok(encode(result)?)
}

/// The error of a service method that returns `Result<T>`, on its way to the caller.
pub fn failed(error: impl Into<crate::BoxError>) -> crate::Error {
    crate::Error::from_author(error.into())
}
