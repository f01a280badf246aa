//! Looks inside an encoded value without knowing its type.

use std::iter;

use super::run::{self, Run};
use super::tag;
use crate::Shape;

/// A shape must stay within the nesting that a payload may have.
const MAX_SHAPE_DEPTH: usize = 48;

/// The bytes of one value. Whatever is malformed looks empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value<'a>(pub &'a [u8]);

impl<'a> Value<'a> {
    /// How deep a value that can be decoded may nest.
    pub(crate) const MAX_DEPTH: usize = super::MAX_DEPTH;

    /// The values in `payload`, one after another.
    pub fn all(mut payload: &'a [u8]) -> impl Iterator<Item = Self> {
        iter::from_fn(move || Self::take(&mut payload))
    }

    /// The first value in `payload`.
    pub fn first(mut payload: &'a [u8]) -> Self {
        Self::take(&mut payload).unwrap_or(Self(&[]))
    }

    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (mut len, mut depth) = (0, 0usize);
        loop {
            let rest = bytes.get(len..)?;
            len += Self::token_len(rest)?;
            match rest[0] {
                tag::SOME => continue,
                tag::LIST | tag::MAP | tag::STRUCT => depth += 1,
                tag::END => depth = depth.checked_sub(1)?,
                _ => {}
            }
            if depth == 0 {
                return bytes.split_off(..len).map(Self);
            }
        }
    }

    /// How long the first tag is, with the number, the text or the run that follows it.
    pub(super) fn token_len(bytes: &[u8]) -> Option<usize> {
        let length_at = |at: usize| {
            Some(at + 4 + u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
        };
        match *bytes.first()? {
            tag::TEXT | tag::BYTES | tag::RUN => length_at(1),
            tag::NUMBERS => Some(length_at(3)? + usize::from(bytes[2])),
            other => Some(1 + run::width(other).unwrap_or(0)),
        }
    }

    /// Whether it is `None`.
    pub fn is_none(self) -> bool {
        self.0 == [tag::NONE]
    }

    /// Whether it is a struct.
    pub fn is_struct(self) -> bool {
        self.0.first() == Some(&tag::STRUCT)
    }

    /// What is inside, if it is a `Some`.
    pub fn without_some(self) -> Self {
        self.0.strip_prefix(&[tag::SOME]).map_or(self, Self)
    }

    /// The text, if it is text.
    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.0.strip_prefix(&[tag::TEXT])?.get(4..)?).ok()
    }

    /// As much of its type as it shows. Text, a list or a map could be one of several, so it is opaque.
    pub fn shape(self) -> Shape {
        self.shape_within(MAX_SHAPE_DEPTH)
    }

    fn shape_within(self, depth: usize) -> Shape {
        match self.0.first().filter(|_| depth > 0) {
            Some(&(tag::FALSE | tag::TRUE)) => Shape::Bool,
            Some(&tag @ tag::U8..=tag::U128) => Shape::Unsigned(8 << (tag - tag::U8)),
            Some(&tag @ tag::I8..=tag::I128) => Shape::Signed(8 << (tag - tag::I8)),
            Some(&tag @ tag::F32..=tag::F64) => Shape::Float(32 << (tag - tag::F32)),
            Some(&tag::NONE) => Shape::Option(Shape::Any.into()),
            Some(&tag::SOME) => Shape::Option(self.without_some().shape_within(depth - 1).into()),
            Some(&tag::STRUCT) => {
                let fields =
                    self.fields().map(|(name, own)| (name.to_owned(), own.shape_within(depth - 1)));
                Shape::Struct(fields.collect())
            }
            _ => Shape::Any,
        }
    }

    /// The name of the variant, if it is an enum.
    pub(crate) fn variant(self) -> Option<&'a str> {
        self.text().or_else(|| Some(self.fields().next()?.0))
    }

    /// The empty place after a struct's last field.
    pub(crate) fn end(self) -> Self {
        let last = self.0.len().saturating_sub(1);
        Self(&self.0[last..last])
    }

    /// Those of a list. Each in a run looks empty.
    pub fn elements(self) -> impl Iterator<Item = Self> {
        self.inside(&[tag::LIST]).flat_map(|value| match Run::take(&mut { value.0 }) {
            Some(run) => iter::repeat_n(Self(&[]), run.len()),
            None => iter::repeat_n(value, 1),
        })
    }

    /// The keys and values of a map or a struct.
    pub fn entries(self) -> impl Iterator<Item = (Self, Self)> {
        let mut inside = self.inside(&[tag::MAP, tag::STRUCT]);
        iter::from_fn(move || inside.next().zip(inside.next()))
    }

    /// The entries whose key is text.
    pub fn fields(self) -> impl Iterator<Item = (&'a str, Self)> {
        self.entries().filter_map(|(key, value)| Some((key.text()?, value)))
    }

    fn inside(self, tags: &[u8]) -> impl Iterator<Item = Self> + use<'a> {
        let first = self.0.split_first().filter(|(tag, _)| tags.contains(tag));
        Self::all(first.map_or(&[][..], |(_, rest)| rest))
    }

    /// `payload`, in which each of `values` is replaced with one that no type reads.
    pub fn spoil(payload: &[u8], values: &[Self]) -> Vec<u8> {
        let spoilt = &[tag::MAP, tag::UNIT, tag::UNIT, tag::END][..];
        Self::replace(payload, values.iter().map(|&value| (value, spoilt)))
    }

    /// `payload`, with other bytes for some values. Those lie in it in order, and none inside another.
    pub(crate) fn replace<'b>(
        payload: &[u8],
        edits: impl IntoIterator<Item = (Self, &'b [u8])>,
    ) -> Vec<u8> {
        let (mut edited, mut copied) = (Vec::with_capacity(payload.len()), 0);
        for (Self(value), bytes) in edits {
            let start = value.as_ptr().addr() - payload.as_ptr().addr();
            edited.extend(payload.get(copied..start).unwrap_or_default());
            edited.extend(bytes);
            copied = start + value.len();
        }
        edited.extend(&payload[copied..]);
        edited
    }
}
