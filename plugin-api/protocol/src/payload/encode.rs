//! Values to bytes.

use castaway::cast;
use plugyard_abi::Sink;
use serde::ser::{self, Serialize};

use super::run::{self, Number, each_number};
use super::{MAX_DEPTH, PayloadError, Value, tag};

type Result<T = ()> = std::result::Result<T, PayloadError>;

/// Writes values into a sink, one after another.
#[derive(Debug)]
pub struct Encoder<'a, 'sink> {
    sink: &'a mut Sink<'sink>,
    depth: usize,
}

impl<'a, 'sink> Encoder<'a, 'sink> {
    /// An encoder that appends to `sink`.
    #[inline]
    pub fn new(sink: &'a mut Sink<'sink>) -> Self {
        Self { sink, depth: 0 }
    }

    /// Appends one value.
    #[inline]
    pub fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        // Serde would offer the elements one at a time.
        if const { std::mem::needs_drop::<T>() } {
            each_number!(N => {
                if let Ok(numbers) = cast!(value, &Vec<N>) {
                    return self.put_numbers(numbers);
                }
            });
        }
        value.serialize(self)
    }

    /// Appends a list of numbers, as one run if it can.
    #[inline(never)]
    pub fn put_numbers<N: Number>(&mut self, numbers: &[N]) -> Result {
        let bytes = bytemuck::cast_slice(numbers);
        match N::TAG {
            _ if numbers.is_empty() => self.put_encoded(&[tag::LIST, tag::END]),
            tag::U8 => self.push([
                &[tag::LIST, tag::RUN],
                &(bytes.len() as u32).to_le_bytes(),
                bytes,
                &[tag::END],
            ]),
            _ if run::is_enabled() => self.put_run(N::TAG, bytes),
            _ => numbers.serialize(self),
        }
    }

    /// Appends bytes, aligned so that they can be read in place as any plain type.
    pub fn put_aligned(&mut self, bytes: &[u8]) -> Result {
        if run::is_enabled() { self.put_run(tag::U8, bytes) } else { self.put_numbers(bytes) }
    }

    fn put_run(&mut self, number: u8, bytes: &[u8]) -> Result {
        let start = self.sink.written().len() + 4 + size_of::<u32>();
        let padding = start.next_multiple_of(run::ALIGNMENT) - start;
        let head = [tag::LIST, tag::NUMBERS, number, padding as u8];
        self.push([
            &head,
            &(bytes.len() as u32).to_le_bytes(),
            &[0; run::ALIGNMENT][..padding],
            bytes,
            &[tag::END],
        ])
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn put_encoded(&mut self, bytes: &[u8]) -> Result {
        self.push([bytes])
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, parts: [&[u8]; N]) -> Result {
        if self.sink.push(parts) { Ok(()) } else { Err(PayloadError::too_large(self.sink.limit())) }
    }

    /// Appends a struct whose fields are already encoded.
    pub fn put_fields(&mut self, fields: &[(&str, Value<'_>)]) -> Result {
        self.open(tag::STRUCT)?;
        for (name, value) in fields {
            self.put(name)?;
            self.put_encoded(value.0)?;
        }
        self.close()
    }

    #[inline]
    fn sized(&mut self, tag: u8, bytes: &[u8]) -> Result {
        // Every sink's limit is below `u32::MAX`, so longer bytes are refused.
        self.push([&[tag], &(bytes.len() as u32).to_le_bytes(), bytes])
    }

    fn open(&mut self, tag: u8) -> Result {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(PayloadError::other(format_args!("a value nests over {MAX_DEPTH} deep")));
        }
        self.put_encoded(&[tag])
    }

    fn close(&mut self) -> Result {
        self.depth -= 1;
        self.put_encoded(&[tag::END])
    }

    fn compound<'e>(
        &'e mut self,
        tag: u8,
        variant: Option<&str>,
    ) -> Result<Compound<'e, 'a, 'sink>> {
        if let Some(variant) = variant {
            self.open(tag::MAP)?;
            self.put(variant)?;
        }
        self.open(tag)?;
        Ok(Compound { encoder: self, in_variant: variant.is_some(), run: None })
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) => $tag:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result {
            self.push([&[tag::$tag], &value.to_le_bytes()])
        }
    )*};
}

impl<'e, 'a, 'sink> ser::Serializer for &'e mut Encoder<'a, 'sink> {
    type Ok = ();
    type Error = PayloadError;
    type SerializeSeq = Compound<'e, 'a, 'sink>;
    type SerializeTuple = Self::SerializeSeq;
    type SerializeTupleStruct = Self::SerializeSeq;
    type SerializeTupleVariant = Self::SerializeSeq;
    type SerializeMap = Self::SerializeSeq;
    type SerializeStruct = Self::SerializeSeq;
    type SerializeStructVariant = Self::SerializeSeq;

    numbers! {
        serialize_u8(u8) => U8,
        serialize_u16(u16) => U16,
        serialize_u32(u32) => U32,
        serialize_u64(u64) => U64,
        serialize_u128(u128) => U128,
        serialize_i8(i8) => I8,
        serialize_i16(i16) => I16,
        serialize_i32(i32) => I32,
        serialize_i64(i64) => I64,
        serialize_i128(i128) => I128,
        serialize_f32(f32) => F32,
        serialize_f64(f64) => F64,
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result {
        self.put_encoded(&[if value { tag::TRUE } else { tag::FALSE }])
    }

    fn serialize_char(self, value: char) -> Result {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result {
        self.sized(tag::TEXT, value.as_bytes())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.sized(tag::BYTES, value)
    }

    #[inline]
    fn serialize_none(self) -> Result {
        self.put_encoded(&[tag::NONE])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        self.open(tag::SOME)?;
        self.put(value)?;
        self.depth -= 1;
        Ok(())
    }

    #[inline]
    fn serialize_unit(self) -> Result {
        self.put_encoded(&[tag::UNIT])
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result {
        self.serialize_str(variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        self.put(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result {
        self.open(tag::MAP)?;
        self.put(variant)?;
        self.put(value)?;
        self.close()
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self::SerializeSeq> {
        self.compound(tag::LIST, None)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self::SerializeSeq> {
        self.compound(tag::LIST, None)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Self::SerializeSeq> {
        self.compound(tag::LIST, None)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self::SerializeSeq> {
        self.compound(tag::LIST, Some(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self::SerializeSeq> {
        self.compound(tag::MAP, None)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Self::SerializeSeq> {
        self.compound(tag::STRUCT, None)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Self::SerializeSeq> {
        self.compound(tag::STRUCT, Some(variant))
    }
}

/// A list, map or struct that is being written.
#[derive(Debug)]
pub struct Compound<'e, 'a, 'sink> {
    encoder: &'e mut Encoder<'a, 'sink>,
    in_variant: bool,
    /// Where the bytes of the current run start, while the latest element is a `u8`.
    run: Option<usize>,
}

impl Compound<'_, '_, '_> {
    /// Packs the `u8` elements of any list, which lets it be borrowed as `&[u8]`.
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let start = self.encoder.sink.written().len();
        self.encoder.put(value)?;
        let Some(&[tag::U8, byte]) = self.encoder.sink.written().get(start..) else {
            self.run = None;
            return Ok(());
        };
        self.encoder.sink.truncate(start);
        if self.run.is_none() {
            self.encoder.sized(tag::RUN, &[])?;
        }
        let run = *self.run.get_or_insert(self.encoder.sink.written().len());
        self.encoder.put_encoded(&[byte])?;
        let (header, bytes) = self.encoder.sink.written().split_at_mut(run);
        header[run - size_of::<u32>()..].copy_from_slice(&(bytes.len() as u32).to_le_bytes());
        Ok(())
    }

    fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Result {
        self.encoder.put(name)?;
        self.encoder.put(value)
    }

    fn finish(self) -> Result {
        if self.in_variant {
            self.encoder.close()?;
        }
        self.encoder.close()
    }
}

macro_rules! compounds {
    ($($kind:ident: $method:ident($($name:ident)?) => $target:ident,)*) => {$(
        impl ser::$kind for Compound<'_, '_, '_> {
            type Ok = ();
            type Error = PayloadError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Result {
                self.$target($($name,)? value)
            }

            fn end(self) -> Result {
                self.finish()
            }
        }
    )*};
}

compounds! {
    SerializeSeq: serialize_element() => element,
    SerializeTuple: serialize_element() => element,
    SerializeTupleStruct: serialize_field() => element,
    SerializeTupleVariant: serialize_field() => element,
    SerializeStruct: serialize_field(name) => field,
    SerializeStructVariant: serialize_field(name) => field,
}

impl ser::SerializeMap for Compound<'_, '_, '_> {
    type Ok = ();
    type Error = PayloadError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.encoder.put(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        self.encoder.put(value)
    }

    fn end(self) -> Result {
        self.finish()
    }
}
