//! Bytes to values.

use castaway::cast;
use serde::de::value::SeqDeserializer;
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer as _, IgnoredAny, IntoDeserializer,
    MapAccess as _, Visitor,
};
use serde::forward_to_deserialize_any;

use super::run::{Number, Run, each_number};
use super::{MAX_DEPTH, PayloadError, RAW_JSON, tag};

type Result<T> = std::result::Result<T, PayloadError>;

/// Reads values from bytes, one after another.
#[derive(Clone, Debug)]
pub struct Decoder<'de> {
    input: &'de [u8],
    depth: usize,
    /// The latest key of a map or struct, if it was text.
    key: &'de str,
}

impl<'de> Decoder<'de> {
    /// A decoder at the start of `input`.
    #[inline]
    pub fn new(input: &'de [u8]) -> Self {
        Self { input, depth: 0, key: "" }
    }

    /// Reads the next value.
    #[inline]
    pub fn take<T: Deserialize<'de>>(&mut self) -> Result<T> {
        T::deserialize(self)
    }

    /// Whether every value has been read.
    pub fn is_empty(&self) -> bool {
        self.input.is_empty()
    }

    /// Reads the next value if it is a list that is one run of `N`, and gives the bytes of that.
    #[inline]
    pub fn take_run<N: Number>(&mut self) -> Option<&'de [u8]> {
        let mut ahead = Decoder::new(self.input);
        let bytes = if N::TAG == tag::U8 && ahead.eat(tag::BYTES) {
            ahead.sized().ok()?
        } else {
            ahead.eat(tag::LIST).then_some(())?;
            let run =
                Run::take(&mut ahead.input).unwrap_or(Run { tag: N::TAG, ..Run::of_bytes(&[]) });
            (run.tag == N::TAG && ahead.eat(tag::END) && cfg!(target_endian = "little"))
                .then_some(run.bytes)?
        };
        self.input = ahead.input;
        Some(bytes)
    }

    /// Reads the next value if it is a `u8`.
    #[inline]
    pub fn take_byte(&mut self) -> Option<u8> {
        let (&[tag::U8, byte], rest) = self.input.split_first_chunk()? else { return None };
        self.input = rest;
        Some(byte)
    }

    /// All that has not been read.
    pub fn rest(&self) -> &'de [u8] {
        self.input
    }

    /// The next value, if it is a run and `V` is the visitor with which `std` reads a `Vec` of its numbers.
    #[inline]
    fn take_vec<V: Visitor<'de>>(&mut self) -> Option<V::Value> {
        let mut vec = None::<V::Value>;
        if const { size_of::<V>() == 0 && size_of::<V::Value>() == size_of::<Vec<u8>>() } {
            each_number!(N => {
                if let Ok(vec) = cast!(&mut vec, &mut Option<Vec<N>>) && is_stds::<V>() {
                    *vec = self.take_run::<N>().map(|bytes| bytemuck::try_cast_slice(bytes).map_or_else(|_| bytemuck::pod_collect_to_vec(bytes), <[N]>::to_vec));
                }
            });
        }
        vec
    }

    /// Steps over the next tag if it is `tag`.
    #[inline]
    fn eat(&mut self, tag: u8) -> bool {
        let found = self.input.first() == Some(&tag);
        if found {
            self.input = &self.input[1..];
        }
        found
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.input.split_first_chunk().ok_or_else(cut_short)?;
        self.input = rest;
        Ok(*bytes)
    }

    #[inline]
    fn sized(&mut self) -> Result<&'de [u8]> {
        let len = u32::from_le_bytes(self.array()?) as usize;
        self.input.split_off(..len).ok_or_else(cut_short)
    }

    #[inline]
    fn text(&mut self) -> Result<&'de str> {
        str::from_utf8(self.sized()?).map_err(PayloadError::other)
    }

    /// Reads a value that is not of the kind that was asked for. It works on a copy, so that the
    /// usual way never has to put the decoder in memory.
    #[inline(always)]
    fn unexpected<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value> {
        std::hint::cold_path();
        let mut copy = self.clone();
        let value = de::Deserializer::deserialize_any(&mut copy, visitor);
        *self = copy;
        value
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= MAX_DEPTH {
            return Err(PayloadError::other(format_args!("a value nests over {MAX_DEPTH} deep")));
        }
        self.depth += 1;
        let value = read(self);
        self.depth -= 1;
        value
    }

    /// Reads the inside of a list or map, all of which `read` must want.
    fn compound<T>(&mut self, read: impl FnOnce(&mut Items<'_, 'de>) -> Result<T>) -> Result<T> {
        self.nested(|decoder| {
            let mut items = Items { decoder, run: Run::of_bytes(&[]) };
            let value = read(&mut items)?;
            if items.run.bytes.is_empty() && items.decoder.eat(tag::END) {
                Ok(value)
            } else {
                Err(PayloadError::other("more elements than the type has room for"))
            }
        })
    }
}

/// Another visitor that gives a `Vec` may do something to its elements.
fn is_stds<V>() -> bool {
    let name = std::any::type_name::<V>();
    name.starts_with("serde") && name.contains("::VecVisitor<")
}

#[cold]
fn cut_short() -> PayloadError {
    PayloadError::other("the payload is cut short")
}

/// When both sides agree on a number's type, reading it is one comparison and one load.
macro_rules! numbers {
    ($($method:ident: $tag:ident => $visit:ident($type:ty),)*) => {
        $(
            #[inline(always)]
            fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
                match self.input.split_first_chunk::<{ 1 + size_of::<$type>() }>() {
                    Some((&[tag::$tag, ref bytes @ ..], rest)) => {
                        self.input = rest;
                        visitor.$visit(<$type>::from_le_bytes(*bytes))
                    }
                    _ => self.unexpected(visitor),
                }
            }
        )*

        fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.array::<1>()?[0] {
                $(tag::$tag => visitor.$visit(<$type>::from_le_bytes(self.array()?)),)*
                tag::UNIT => visitor.visit_unit(),
                tag::FALSE => visitor.visit_bool(false),
                tag::TRUE => visitor.visit_bool(true),
                tag::NONE => visitor.visit_none(),
                tag::SOME => self.nested(|decoder| visitor.visit_some(decoder)),
                tag::TEXT => visitor.visit_borrowed_str(self.text()?),
                tag::BYTES => visitor.visit_borrowed_bytes(self.sized()?),
                tag::LIST => self.compound(|items| visitor.visit_seq(items)),
                tag::MAP | tag::STRUCT => self.compound(|items| visitor.visit_map(items)),
                unknown => Err(PayloadError::other(format_args!("unknown tag {unknown:#04x}"))),
            }
        }
    };
}

impl<'de> de::Deserializer<'de> for &mut Decoder<'de> {
    type Error = PayloadError;

    numbers! {
        deserialize_u8: U8 => visit_u8(u8),
        deserialize_u16: U16 => visit_u16(u16),
        deserialize_u32: U32 => visit_u32(u32),
        deserialize_u64: U64 => visit_u64(u64),
        deserialize_u128: U128 => visit_u128(u128),
        deserialize_i8: I8 => visit_i8(i8),
        deserialize_i16: I16 => visit_i16(i16),
        deserialize_i32: I32 => visit_i32(i32),
        deserialize_i64: I64 => visit_i64(i64),
        deserialize_i128: I128 => visit_i128(i128),
        deserialize_f32: F32 => visit_f32(f32),
        deserialize_f64: F64 => visit_f64(f64),
    }

    forward_to_deserialize_any! {
        bool char string unit unit_struct tuple tuple_struct map struct identifier ignored_any
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.eat(tag::TEXT) {
            visitor.visit_borrowed_str(self.text()?)
        } else {
            self.unexpected(visitor)
        }
    }

    /// A list that holds nothing but `u8` is bytes too.
    #[inline]
    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.take_run::<u8>() {
            Some(bytes) => visitor.visit_borrowed_bytes(bytes),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_bytes(visitor)
    }

    /// And bytes are a list of `u8`.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if let Some(vec) = self.take_vec::<V>() {
            Ok(vec)
        } else if self.eat(tag::BYTES) {
            SeqDeserializer::new(self.sized()?.iter().map(|&byte| Element::new(tag::U8, &[byte])))
                .deserialize_any(visitor)
        } else {
            self.deserialize_any(visitor)
        }
    }

    /// A bare value counts as `Some`, so a value may become optional. The end of the input counts as
    /// `None`, so a call may gain a last parameter.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.eat(tag::NONE) || self.eat(tag::UNIT) || self.is_empty() && self.depth == 0 {
            return visitor.visit_none();
        }
        self.eat(tag::SOME);
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value> {
        if name == RAW_JSON {
            self.deserialize_any(visitor)
        } else {
            visitor.visit_newtype_struct(self)
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if self.eat(tag::TEXT) {
            visitor.visit_enum(UnitVariant(self.text()?))
        } else if self.eat(tag::MAP) {
            self.compound(|items| visitor.visit_enum(Variant { items, known }))
        } else {
            self.deserialize_any(visitor)
        }
    }
}

/// The inside of a list or map.
struct Items<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    /// What is left of the current run.
    run: Run<'de>,
}

impl Items<'_, '_> {
    fn at_end(&self) -> bool {
        self.decoder.input.first() == Some(&tag::END)
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, 'de> {
    type Error = PayloadError;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        if self.run.bytes.is_empty()
            && let Some(run) = Run::take(&mut self.decoder.input)
        {
            self.run = run;
        }
        match self.run.bytes.split_off(..self.run.width) {
            Some(number) => seed.deserialize(Element::new(self.run.tag, number)).map(Some),
            None if self.at_end() => Ok(None),
            None => seed.deserialize(&mut *self.decoder).map(Some),
        }
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, 'de> {
    type Error = PayloadError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        if self.at_end() {
            return Ok(None);
        }
        let mut ahead = Decoder::new(self.decoder.input);
        let name = if ahead.eat(tag::TEXT) { ahead.text()? } else { "_" };
        let key = seed.deserialize(&mut *self.decoder)?;
        self.decoder.key = name;
        Ok(Some(key))
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value> {
        let key = self.decoder.key;
        seed.deserialize(&mut *self.decoder).map_err(|error| error.within(key))
    }
}

/// A variant with data, which is a map of one entry.
struct Variant<'a, 'b, 'de> {
    items: &'a mut Items<'b, 'de>,
    known: &'static [&'static str],
}

impl<'de> de::EnumAccess<'de> for Variant<'_, '_, 'de> {
    type Error = PayloadError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        let name = self.items.next_key_seed(seed)?;
        Ok((name.ok_or_else(|| PayloadError::other("an empty map is not a variant"))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_, 'de> {
    type Error = PayloadError;

    /// `#[serde(other)]` stands for a variant whatever its data.
    fn unit_variant(self) -> Result<()> {
        match self.known.contains(&self.items.decoder.key) {
            true => self.items.next_value(),
            false => self.items.next_value::<IgnoredAny>().map(drop),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.items.next_value_seed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        let key = self.items.decoder.key;
        self.items.decoder.deserialize_seq(visitor).map_err(|error| error.within(key))
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value> {
        let key = self.items.decoder.key;
        self.items.decoder.deserialize_any(visitor).map_err(|error| error.within(key))
    }
}

/// A variant that is only a name. Unlike serde's own, it can be read as one that holds `()`, which has
/// the same shape.
struct UnitVariant<'de>(&'de str);

impl<'de> de::EnumAccess<'de> for UnitVariant<'de> {
    type Error = PayloadError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(self.0.into_deserializer())?, self))
    }
}

impl<'de> de::VariantAccess<'de> for UnitVariant<'de> {
    type Error = PayloadError;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(&mut Decoder::new(&[tag::UNIT])).map_err(|error| error.within(self.0))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        Err(de::Error::invalid_type(de::Unexpected::UnitVariant, &visitor))
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Result<V::Value> {
        self.tuple_variant(0, visitor)
    }
}

/// One element of a run. Serde's own deserializers of numbers cannot stand for a newtype or an `Option`.
struct Element {
    tag: u8,
    bytes: [u8; 16],
}

impl Element {
    #[inline]
    fn new(tag: u8, number: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes[..number.len()].copy_from_slice(number);
        Self { tag, bytes }
    }
}

impl IntoDeserializer<'_, PayloadError> for Element {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> de::Deserializer<'de> for Element {
    type Error = PayloadError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        each_number!(N => {
            if let Some(bytes) = self.bytes.first_chunk().filter(|_| self.tag == N::TAG) {
                return IntoDeserializer::into_deserializer(N::from_le_bytes(*bytes)).deserialize_any(visitor);
            }
        });
        Err(PayloadError::other("a run has an unknown type of number"))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
