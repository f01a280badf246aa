//! What a Plugyard host and its plugins say to each other.
//!
//! Plugins use this through `plugyard-api`. The formats are frozen, but the Rust API of this crate
//! may change with any release.

pub mod compat;
mod error;
#[cfg(feature = "manifest")]
pub mod manifest;
pub mod messages;
mod payload;
pub mod record;
mod revision;
mod settings;
mod shape;
mod signature;

pub use error::{BoxError, Error, ErrorKind, answer, check, split_failure};
pub use payload::{
    Decoder, Encoder, MAX_PAYLOAD, MAX_STATE, Number, PayloadError, RAW_JSON, Raw, Value, Word,
    WordTypes, decode, encode, without_runs,
};
pub use settings::{Layers, Misfit, Problem, Setting, Table};
pub use shape::{Attributes, PLAIN_DATA, Shape, Tracer, is_probing};

/// `pool`, for the address `pool/1` or `pool`.
pub fn environment_of(address: &str) -> &str {
    address.split('/').next().unwrap_or(address)
}
pub use revision::limit_to_first_release;
