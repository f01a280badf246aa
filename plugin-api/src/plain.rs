//! Data that can be lent to another plugin, with no copy.

use bytemuck::Pod;
use plugyard_protocol::{Decoder, Encoder, Number, PayloadError, Raw};

/// Plain data, of which a contract can take `&[T]`, `&mut [T]`, `&T` or `&mut T` with no copy.
///
/// Numbers are plain, and so are arrays of plain data. For a struct, derive this and `bytemuck`'s
/// [`Pod`], which proves that it has no pointer, no padding and no invalid value.
///
/// Two plugins must have the very same layout: the size, the alignment, and each field's name, type
/// and offset. The second to start is refused if it has another.
///
/// ```
/// use bytemuck::{Pod, Zeroable};
/// use plugyard_api::prelude::*;
///
/// #[derive(Clone, Copy, Pod, Zeroable, Plain)]
/// #[repr(C)]
/// pub struct Particle {
///     pub position: [f32; 2],
///     pub velocity: [f32; 2],
/// }
///
/// #[service]
/// pub trait Physics {
///     fn step(&mut self, particles: &mut [Particle], seconds: f32);
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not plain data, so it cannot be lent",
    note = "only numbers, arrays of them, and structs that derive `Plain` can be `&mut` in a contract",
    note = "any other argument crosses as a copy: take it by value, and return the new one"
)]
pub trait Plain: Pod {
    /// Text that is the same for two types exactly if they are laid out alike.
    #[doc(hidden)]
    fn layout() -> String;

    /// Writes a copy, for a callee that cannot be lent it.
    #[doc(hidden)]
    fn put(items: &[Self], output: &mut Encoder<'_, '_>) -> Result<(), PayloadError> {
        output.put_aligned(bytemuck::try_cast_slice(items).unwrap_or_default())
    }

    /// The bytes of such a copy, if it is one run.
    #[doc(hidden)]
    fn take_bytes<'de>(input: &mut Decoder<'de>) -> Option<&'de [u8]> {
        input.take_run::<u8>()
    }

    /// Reads a copy that is no such run.
    #[doc(hidden)]
    fn take_each(_input: &mut Decoder<'_>) -> Result<Vec<Self>, PayloadError> {
        Err(serde::de::Error::custom("plain data was expected"))
    }
}

fn put_numbers<N: Number>(items: &[N], output: &mut Encoder<'_, '_>) -> Result<(), PayloadError> {
    match N::TAG == u8::TAG {
        true => output.put(&Raw(bytemuck::cast_slice(items))),
        false => output.put_numbers(items),
    }
}

macro_rules! numbers {
    ($($type:ident)*) => {$(
        impl Plain for $type {
            fn layout() -> String {
                stringify!($type).to_owned()
            }

            fn put(items: &[Self], output: &mut Encoder<'_, '_>) -> Result<(), PayloadError> {
                put_numbers(items, output)
            }

            fn take_bytes<'de>(input: &mut Decoder<'de>) -> Option<&'de [u8]> {
                input.take_run::<Self>()
            }

            fn take_each(input: &mut Decoder<'_>) -> Result<Vec<Self>, PayloadError> {
                input.take()
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64);

impl Plain for usize {
    fn layout() -> String {
        format!("u{}", Self::BITS)
    }
}

impl Plain for isize {
    fn layout() -> String {
        format!("i{}", Self::BITS)
    }
}

impl<T: Plain, const N: usize> Plain for [T; N] {
    fn layout() -> String {
        format!("[{}; {N}]", T::layout())
    }
}
