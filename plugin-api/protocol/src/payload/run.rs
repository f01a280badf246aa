//! Lists of numbers, which cross as one run of bytes and not value by value.

use bytemuck::Pod;

use super::{Value, tag};

/// The bytes of a run begin at a multiple of this, so that they can be read in place.
pub(super) const ALIGNMENT: usize = 16;

pub(super) fn is_enabled() -> bool {
    cfg!(target_endian = "little") && !crate::revision::is_host_of_first_release()
}

/// A number that a run can be made of.
pub trait Number: Pod + serde::Serialize + serde::de::DeserializeOwned {
    /// Its tag in a payload.
    const TAG: u8;
}

/// Expands `$body` for each type of number, which it knows as `$number`.
macro_rules! each_number {
    ($number:ident => $body:block) => {
        each_number!($number, $body, u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64)
    };
    ($number:ident, $body:block, $($type:ident)*) => {{$({
        type $number = $type;
        $body
    })*}};
}

pub(super) use each_number;

macro_rules! numbers {
    ($($type:ty: $tag:ident),*) => {$(
        impl Number for $type {
            const TAG: u8 = tag::$tag;
        }
    )*};
}

numbers!(u8: U8, u16: U16, u32: U32, u64: U64, u128: U128, i8: I8, i16: I16, i32: I32, i64: I64, i128: I128, f32: F32, f64: F64);

/// How many bytes follow this tag, if it is a number's.
pub(super) fn width(number: u8) -> Option<usize> {
    match number {
        tag::U8..=tag::U128 => Some(1 << (number - tag::U8)),
        tag::I8..=tag::I128 => Some(1 << (number - tag::I8)),
        tag::F32..=tag::F64 => Some(4 << (number - tag::F32)),
        _ => None,
    }
}

/// Some numbers of one type, without their tags.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run<'a> {
    pub(super) tag: u8,
    pub(super) width: usize,
    pub(super) bytes: &'a [u8],
}

impl<'a> Run<'a> {
    pub(super) const fn of_bytes(bytes: &'a [u8]) -> Self {
        Self { tag: tag::U8, width: 1, bytes }
    }

    /// Steps over the run that `input` begins with, if it has a whole one.
    #[inline]
    pub(super) fn take(input: &mut &'a [u8]) -> Option<Self> {
        let (tag, padding, rest) = match **input {
            [tag::RUN, ref rest @ ..] => (tag::U8, 0, rest),
            [tag::NUMBERS, tag, padding, ref rest @ ..] => (tag, padding.into(), rest),
            _ => return None,
        };
        let (len, rest) = rest.split_first_chunk()?;
        let (bytes, rest) =
            rest.get(padding..)?.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        let width = width(tag).filter(|&width| bytes.len().is_multiple_of(width))?;
        *input = rest;
        Some(Self { tag, width, bytes })
    }

    pub(super) fn len(self) -> usize {
        self.bytes.len() / self.width
    }
}

/// `payload` as the first release would have written it, if that is any different.
pub fn without_runs(payload: &[u8]) -> Option<Vec<u8>> {
    let (mut rest, mut copied, mut expanded) = (payload, 0, Vec::new());
    while let Some(len) = Value::token_len(rest) {
        let (start, mut token) = (payload.len() - rest.len(), rest.split_off(..len)?);
        if let Some(run) = (token[0] == tag::NUMBERS).then(|| Run::take(&mut token)).flatten() {
            expanded.extend(&payload[copied..start]);
            copied = start + len;
            if run.tag == tag::U8 {
                expanded.extend(
                    [&[tag::RUN][..], &(run.len() as u32).to_le_bytes(), run.bytes].concat(),
                );
            } else {
                run.bytes
                    .chunks(run.width)
                    .for_each(|number| expanded.extend([run.tag].iter().chain(number)));
            }
        }
    }
    (copied > 0).then(|| [&expanded, &payload[copied..]].concat())
}
