//! Looks inside an encoded value without knowing its type.

use std::iter;

use super::tag;

/// The bytes of one value. Whatever is malformed looks empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value<'a>(pub &'a [u8]);

impl<'a> Value<'a> {
    /// The first value in `payload`.
    pub fn first(mut payload: &'a [u8]) -> Self {
        Self::take(&mut payload).unwrap_or(Self(&[]))
    }

    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (mut len, mut depth) = (0, 0usize);
        loop {
            let tag = *bytes.get(len)?;
            len += 1;
            match tag {
                tag::SOME => continue,
                tag::LIST | tag::MAP | tag::STRUCT => depth += 1,
                tag::END => depth = depth.checked_sub(1)?,
                tag::TEXT | tag::BYTES | tag::RUN => {
                    len += 4 + u32::from_le_bytes(*bytes.get(len..)?.first_chunk()?) as usize;
                }
                tag::U8..=tag::U128 => len += 1 << (tag - tag::U8),
                tag::I8..=tag::I128 => len += 1 << (tag - tag::I8),
                tag::F32 => len += 4,
                tag::F64 => len += 8,
                _ => {}
            }
            if depth == 0 {
                return bytes.split_off(..len).map(Self);
            }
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

    /// Those of a list. Each in a run of `u8` looks empty.
    pub fn elements(self) -> impl Iterator<Item = Self> {
        self.inside(&[tag::LIST]).flat_map(|value| match value.0 {
            [tag::RUN, _, _, _, _, run @ ..] => iter::repeat_n(Self(&[]), run.len()),
            _ => iter::repeat_n(value, 1),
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
        let mut rest = first.map_or(&[][..], |(_, rest)| rest);
        iter::from_fn(move || Self::take(&mut rest))
    }

    /// `payload`, in which each of `values` is replaced with one that no type reads.
    /// They lie in it in order, and none inside another.
    pub fn spoil(payload: &[u8], values: &[Self]) -> Vec<u8> {
        let (mut spoilt, mut copied) = (Vec::new(), 0);
        for Self(value) in values {
            let start = value.as_ptr().addr() - payload.as_ptr().addr();
            spoilt.extend(payload.get(copied..start).unwrap_or_default());
            spoilt.extend([tag::MAP, tag::UNIT, tag::UNIT, tag::END]);
            copied = start + value.len();
        }
        spoilt.extend(&payload[copied..]);
        spoilt
    }
}
