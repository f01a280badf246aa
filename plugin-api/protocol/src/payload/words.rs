//! Arguments that are a few numbers, which the lane carries as words and not as a payload.

use plugyard_abi::lane::Words;

use super::{Encoder, PayloadError, run, tag};
use crate::Shape;

/// A value that fits in one word.
pub trait Word {
    /// Its bits.
    fn into_word(self) -> u64;
    /// The value that these bits stand for.
    fn from_word(word: u64) -> Self;
}

macro_rules! words {
    ($($type:ty: |$value:pat_param, $word:pat_param| $into:expr, $from:expr;)*) => {$(
        impl Word for $type {
            #[inline(always)]
            fn into_word(self) -> u64 {
                let $value = self;
                $into
            }

            #[inline(always)]
            fn from_word($word: u64) -> Self {
                $from
            }
        }
    )*};
    ($($integer:ty)*) => { words!($($integer: |value, word| value as u64, word as Self;)*); };
}

words!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);
words! {
    f32: |value, word| value.to_bits().into(), Self::from_bits(word as u32);
    f64: |value, word| value.to_bits(), Self::from_bits(word);
    bool: |value, word| value.into(), word != 0;
    (): |(), _| 0, ();
}

/// The type of each word of some arguments, and of a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WordTypes {
    /// The tag of each. `TRUE` stands for `bool`.
    parameters: [Option<u8>; size_of::<Words>() / size_of::<u64>()],
    result: u8,
}

impl WordTypes {
    /// `None` if there are too many parameters, or one of these is not a word.
    pub(crate) fn of<'a>(
        parameters: impl Iterator<Item = &'a Shape>,
        result: &Shape,
    ) -> Option<Self> {
        let mut types = Self { result: tag_of(result)?, ..Self::default() };
        for (at, shape) in parameters.enumerate() {
            *types.parameters.get_mut(at)? = Some(tag_of(shape)?);
        }
        Some(types)
    }

    /// Writes the payload that these arguments would have had.
    pub fn encode(self, words: Words, output: &mut Encoder<'_, '_>) -> Result<(), PayloadError> {
        self.parameters.into_iter().flatten().zip(words).try_for_each(|(own, word)| match own {
            tag::TRUE => output.put(&(word != 0)),
            _ => {
                output.put_encoded(&[own])?;
                output.put_encoded(&word.to_le_bytes()[..run::width(own).unwrap_or(0)])
            }
        })
    }
}

fn tag_of(shape: &Shape) -> Option<u8> {
    let sized = |first: u8, bits: u8, least: u8| first + (bits / least).ilog2() as u8;
    Some(match *shape {
        Shape::Unit => tag::UNIT,
        Shape::Bool => tag::TRUE,
        Shape::Unsigned(bits @ 8..=64) => sized(tag::U8, bits, 8),
        Shape::Signed(bits @ 8..=64) => sized(tag::I8, bits, 8),
        Shape::Float(bits @ (32 | 64)) => sized(tag::F32, bits, 32),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use plugyard_abi::Buffer;

    use super::*;
    use crate::Decoder;

    #[test]
    fn words_make_the_payload_of_their_values() {
        let shapes =
            [Shape::Signed(16), Shape::Float(32), Shape::Bool, Shape::Unit, Shape::Unsigned(64)];
        let words = [(-2i16).into_word(), 0.5f32.into_word(), true.into_word(), 0, u64::MAX];
        let (types, mut payload) =
            (WordTypes::of(shapes.iter(), &Shape::Unit).unwrap(), Buffer::default());
        payload.fill(99, |sink| types.encode(words, &mut Encoder::new(sink))).unwrap();
        let input = &mut Decoder::new(&payload);
        let values = (
            input.take().ok(),
            input.take().ok(),
            input.take().ok(),
            input.take().ok(),
            input.take().ok(),
        );
        assert_eq!(values, (Some(-2i16), Some(0.5f32), Some(true), Some(()), Some(u64::MAX)));
        assert_eq!(WordTypes::of(shapes.iter().chain(&shapes), &Shape::Unit), None);
    }
}
