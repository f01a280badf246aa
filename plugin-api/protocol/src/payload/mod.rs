//! The encoding of everything that crosses the boundary: arguments, results, config and state.
//!
//! A value is a tag byte and what that tag calls for. Numbers have a fixed width and text is
//! unescaped, so both are read in place. The bytes hold no pointers, and decoding trusts nothing.
//!
//! It is a format of our own because every serde type must survive it. Compact formats cannot carry
//! `untagged`, `flatten` or `skip_serializing_if`; JSON, CBOR and MessagePack turn `Some(None)`
//! into `None`. The tags are frozen, like the boundary.

mod decode;
mod encode;
mod run;
#[cfg(test)]
mod tests;
mod value;
mod words;

use std::fmt::{self, Display};

use plugyard_abi::Buffer;
use serde::{Deserialize, Serialize};

pub use decode::Decoder;
pub use encode::Encoder;
pub use run::{Number, without_runs};
pub use value::Value;
pub use words::{Word, WordTypes};

/// The most bytes that the arguments or the result of one call may take.
pub const MAX_PAYLOAD: usize = 16 << 20;

/// The most bytes that a feature's saved state may take.
pub const MAX_STATE: usize = 1 << 30;

/// serde_json's `RawValue` writes itself as a struct with this one field, and asks to be read as a
/// newtype of this name.
pub const RAW_JSON: &str = "$serde_json::private::RawValue";

/// How deep values may nest, so that neither side can be made to overflow its stack.
const MAX_DEPTH: usize = 256;

/// Numbers follow their tag in little-endian order, and lengths are `u32`.
mod tag {
    pub(super) const UNIT: u8 = 0x00;
    pub(super) const FALSE: u8 = 0x01;
    pub(super) const TRUE: u8 = 0x02;
    pub(super) const NONE: u8 = 0x03;
    /// One value follows.
    pub(super) const SOME: u8 = 0x04;
    pub(super) const U8: u8 = 0x10;
    pub(super) const U16: u8 = 0x11;
    pub(super) const U32: u8 = 0x12;
    pub(super) const U64: u8 = 0x13;
    pub(super) const U128: u8 = 0x14;
    pub(super) const I8: u8 = 0x18;
    pub(super) const I16: u8 = 0x19;
    pub(super) const I32: u8 = 0x1a;
    pub(super) const I64: u8 = 0x1b;
    pub(super) const I128: u8 = 0x1c;
    pub(super) const F32: u8 = 0x20;
    pub(super) const F64: u8 = 0x21;
    /// A length and that much UTF-8. Also a `char`, a field's name and a unit variant.
    pub(super) const TEXT: u8 = 0x30;
    /// A length and that many bytes.
    pub(super) const BYTES: u8 = 0x31;
    /// Values until `END`. Also a tuple.
    pub(super) const LIST: u8 = 0x40;
    /// Keys and values in turn, until `END`. Also a variant with data, as a map of one entry.
    pub(super) const MAP: u8 = 0x41;
    /// Like `MAP`, with field names for keys.
    pub(super) const STRUCT: u8 = 0x42;
    /// Only inside a `LIST`: a length and that many `u8` elements, without their tags.
    pub(super) const RUN: u8 = 0x43;
    /// Only inside a `LIST`: the tag of a number, a count of padding bytes, a length, the padding, and
    /// that many bytes of such numbers without their tags. The first release cannot read it.
    pub(super) const NUMBERS: u8 = 0x44;
    pub(super) const END: u8 = 0x4f;
}

/// Encodes one value, in at most [`MAX_PAYLOAD`] bytes.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Buffer, PayloadError> {
    let mut buffer = Buffer::default();
    buffer.fill(MAX_PAYLOAD, |sink| Encoder::new(sink).put(value))?;
    Ok(buffer)
}

/// Decodes the first value in `bytes`.
#[inline]
pub fn decode<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<T, PayloadError> {
    Decoder::new(bytes).take()
}

/// Bytes that are already encoded, carried inside another value.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(transparent)]
pub struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    #[inline]
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Why a value could not be encoded or decoded. Boxed, to keep the hot path's results small.
#[derive(Debug)]
pub struct PayloadError(Box<Details>);

#[derive(Debug)]
struct Details {
    problem: Problem,
    /// The fields that lead to the value at fault, innermost first.
    fields: Vec<String>,
}

#[derive(Debug)]
enum Problem {
    TooLarge { limit: usize },
    MissingField(&'static str),
    Other(String),
}

impl PayloadError {
    #[cold]
    fn new(problem: Problem) -> Self {
        Self(Box::new(Details { problem, fields: Vec::new() }))
    }

    #[cold]
    fn too_large(limit: usize) -> Self {
        Self::new(Problem::TooLarge { limit })
    }

    #[cold]
    fn other(message: impl Display) -> Self {
        Self::new(Problem::Other(message.to_string()))
    }

    #[cold]
    fn within(mut self, field: &str) -> Self {
        self.0.fields.push(field.to_owned());
        self
    }

    pub(crate) fn is_too_large(&self) -> bool {
        matches!(self.0.problem, Problem::TooLarge { .. })
    }

    /// The field that a struct lacks, if that is what is wrong.
    pub fn missing_field(&self) -> Option<&'static str> {
        match self.0.problem {
            Problem::MissingField(field) => Some(field),
            _ => None,
        }
    }

    /// The fields that lead to the value at fault, outermost first.
    pub fn path(&self) -> Vec<&str> {
        self.0.fields.iter().rev().map(String::as_str).collect()
    }
}

impl Display for PayloadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.fields.is_empty() {
            write!(f, "`{}`: ", self.path().join("."))?;
        }
        match &self.0.problem {
            Problem::TooLarge { limit } => {
                write!(f, "the payload is larger than the limit of {} MiB", limit >> 20)
            }
            Problem::MissingField(field) => write!(f, "missing field `{field}`"),
            Problem::Other(message) => f.write_str(message),
        }
    }
}

impl std::error::Error for PayloadError {}

impl serde::ser::Error for PayloadError {
    fn custom<T: Display>(message: T) -> Self {
        Self::other(message)
    }
}

impl serde::de::Error for PayloadError {
    fn custom<T: Display>(message: T) -> Self {
        Self::other(message)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(Problem::MissingField(field))
    }
}
