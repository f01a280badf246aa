//! What the macros expand to, and what the host shares with plugins. No part of the public API.

pub(crate) mod cell;
pub(crate) mod contract;
mod diagnostics;
mod entry;
pub(crate) mod lifecycle;
pub(crate) mod line;
pub mod protocol;
mod state;

pub use contract::{
    Client, Contract, Events, ImplementedBy, Member, Registrar, Service, dispatch, dispatch_then,
};
pub use entry::{Exported, join, joined_len};
pub use lifecycle::{Exporter, NoConfig, Plugin, setup_with, with_feature};
pub use plugyard_abi as abi;
pub use state::{KeptState, restore, restore_or_migrate, save};

pub use crate::error::{answer, check};
pub use crate::settings::{Layers, Misfit, Problem, Setting, Table};
pub use crate::shape::{Shape, Tracer};
pub(crate) use crate::wire::Value;
pub use crate::wire::{
    Decoder, Encoder, MAX_PAYLOAD, MAX_STATE, RAW_JSON, Raw, WireError, decode, encode,
};

/// `pool`, for the address `pool/1` or `pool`.
pub fn environment_of(address: &str) -> &str {
    address.split('/').next().unwrap_or(address)
}

/// The error of a service method that returns `Result<T>`, on its way to the caller.
pub fn failed(error: impl Into<crate::BoxError>) -> crate::Error {
    crate::Error::from_author(error.into())
}
