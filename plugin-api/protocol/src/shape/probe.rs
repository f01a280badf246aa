//! A deserializer that walks to one place in a type and reports what the type asks for there.
//!
//! It never builds the whole value, so a type that validates its input (an address, a URL) hides
//! nothing that comes after it. Only a map's key and a tuple's earlier elements stand in the way,
//! and for those it makes up [samples](super::samples).

use std::any::type_name;
use std::cell::Cell;

use serde::Deserialize;
use serde::de::value::{BorrowedStrDeserializer, Error, MapDeserializer};
use serde::de::{self, DeserializeSeed, Error as _, Visitor};

use super::Shape;
use super::samples::{Sample, Search};
use crate::payload::RAW_JSON;

/// A sample that needs more levels than this belongs to a type that holds itself.
const MAX_SAMPLE_DEPTH: usize = 32;

pub(super) struct Node {
    pub(super) kind: Kind,
    /// Tells one Rust type from another within this library, to notice recursion.
    pub(super) identity: Option<&'static str>,
}

pub(super) enum Kind {
    Leaf(Shape),
    Option,
    List,
    /// With the name of its Rust type.
    Tuple(usize, &'static str),
    Map,
    Struct(&'static [&'static str]),
    Enum(&'static [&'static str]),
}

/// What `T` asks for at `path`, unless a sample on the way there was refused.
/// Without a `search` it goes no further than it did when shapes were frozen.
pub(super) fn probe<'de, T: Deserialize<'de>>(
    path: &[usize],
    sample: Sample,
    search: Option<&Search>,
) -> Option<Node> {
    let found = Cell::new(None);
    let goal = Goal::Reach(path);
    drop(T::deserialize(Probe { goal, sample, search, newtype: None, found: &found }));
    found.take()
}

#[derive(Clone, Copy)]
enum Goal<'a> {
    Reach(&'a [usize]),
    Sample { depth: usize },
}

#[derive(Clone, Copy)]
struct Probe<'a> {
    goal: Goal<'a>,
    sample: Sample,
    search: Option<&'a Search>,
    /// The outermost newtype around this place.
    newtype: Option<&'static str>,
    found: &'a Cell<Option<Node>>,
}

impl<'a> Probe<'a> {
    /// Ends the walk if this is the place. Otherwise gives the way on, into the type's children.
    fn enter(self, kind: Kind, identity: Option<&'static str>) -> Result<Children<'a>, Error> {
        let (target, goal) = match self.goal {
            Goal::Reach([]) => {
                self.found.set(Some(Node { kind, identity: self.newtype.or(identity) }));
                return Err(Error::custom(""));
            }
            Goal::Sample { depth: MAX_SAMPLE_DEPTH } => return Err(Error::custom("")),
            Goal::Reach([target, rest @ ..]) => (Some(*target), Goal::Reach(rest)),
            Goal::Sample { depth } => (None, Goal::Sample { depth: depth + 1 }),
        };
        let len = match kind {
            Kind::Tuple(len, _) => len,
            Kind::Struct(fields) => fields.len(),
            _ => target.map_or(0, |target| target + 1),
        };
        let names = if let Kind::Struct(names) | Kind::Enum(names) = kind { names } else { &[] };
        Ok(Children { probe: Self { goal, newtype: None, ..self }, target, names, next: 0, len })
    }

    /// Goes into a child, with the sample that suits the child's type.
    fn visit<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        let (Some(search), Goal::Sample { .. }) = (self.search, self.goal) else {
            return seed.deserialize(self);
        };
        let name = type_name::<S::Value>();
        let sample = search.sample_for(name).unwrap_or(self.sample);
        seed.deserialize(Self { sample, ..self }).inspect_err(|_| search.note_refusal(name))
    }
}

macro_rules! leaves {
    ($($method:ident: $shape:expr => $visit:ident($($sample:expr)?),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.enter(Kind::Leaf($shape), None)?;
            visitor.$visit($($sample)?)
        }
    )*};
}

macro_rules! numbers {
    ($($method:ident: $shape:expr => $visit:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.enter(Kind::Leaf($shape), None)?;
            visitor.$visit(self.sample.number() as _)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Probe<'_> {
    type Error = Error;

    leaves! {
        deserialize_ignored_any: Shape::Any => visit_unit(),
        deserialize_unit: Shape::Unit => visit_unit(),
        deserialize_bool: Shape::Bool => visit_bool(true),
        deserialize_char: Shape::Char => visit_char('1'),
    }

    numbers! {
        deserialize_u8: Shape::Unsigned(8) => visit_u8,
        deserialize_u16: Shape::Unsigned(16) => visit_u16,
        deserialize_u32: Shape::Unsigned(32) => visit_u32,
        deserialize_u64: Shape::Unsigned(64) => visit_u64,
        deserialize_u128: Shape::Unsigned(128) => visit_u128,
        deserialize_i8: Shape::Signed(8) => visit_i8,
        deserialize_i16: Shape::Signed(16) => visit_i16,
        deserialize_i32: Shape::Signed(32) => visit_i32,
        deserialize_i64: Shape::Signed(64) => visit_i64,
        deserialize_i128: Shape::Signed(128) => visit_i128,
        deserialize_f32: Shape::Float(32) => visit_f32,
        deserialize_f64: Shape::Float(64) => visit_f64,
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.enter(Kind::Leaf(Shape::Any), None)?;
        if self.sample.prefers_text() {
            visitor.visit_borrowed_str(self.sample.text())
        } else {
            visitor.visit_u8(1)
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.enter(Kind::Leaf(Shape::List(Shape::Unsigned(8).into())), None)?;
        visitor.visit_borrowed_bytes(self.sample.bytes())
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.enter(Kind::Leaf(Shape::Text), None)?;
        visitor.visit_borrowed_str(self.sample.text())
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name == RAW_JSON && self.search.is_some() {
            self.enter(Kind::Leaf(Shape::raw_json()), None)?;
            return visitor.visit_map(MapDeserializer::new([(RAW_JSON, "1")].into_iter()));
        }
        let name = Some(type_name::<V::Value>());
        if self.newtype == name {
            return Err(Error::custom(""));
        }
        visitor.visit_newtype_struct(Self { newtype: self.newtype.or(name), ..self })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let children = self.enter(Kind::Option, None)?;
        match children.target {
            Some(_) => visitor.visit_some(children.probe),
            None => visitor.visit_none(),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self.enter(Kind::List, Some(type_name::<V::Value>()))?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        let name = type_name::<V::Value>();
        visitor.visit_seq(self.enter(Kind::Tuple(len, name), Some(name))?)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.enter(Kind::Map, Some(type_name::<V::Value>()))?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter(Kind::Struct(fields), Some(type_name::<V::Value>()))?.visit_fields(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.enter(Kind::Enum(variants), Some(type_name::<V::Value>()))?)
    }
}

/// The children of a type: the walk goes on into `target`, and any other is a sample.
struct Children<'a> {
    probe: Probe<'a>,
    target: Option<usize>,
    names: &'static [&'static str],
    next: usize,
    len: usize,
}

impl<'a> Children<'a> {
    fn next(&mut self) -> Option<Probe<'a>> {
        let index = self.next;
        self.next += 1;
        match self.target {
            _ if index >= self.len => None,
            Some(target) if target != index => {
                Some(Probe { goal: Goal::Sample { depth: 0 }, ..self.probe })
            }
            _ => Some(self.probe),
        }
    }

    /// A walk names the one field that it wants. A sample gives them all, in order.
    fn visit_fields<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.target {
            Some(_) => visitor.visit_map(self),
            None => visitor.visit_seq(self),
        }
    }

    fn target_name<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, Error> {
        let index = self.target.unwrap_or(self.probe.sample.variant(self.names.len()));
        let name = self.names.get(index).ok_or_else(|| Error::custom(""))?;
        seed.deserialize(BorrowedStrDeserializer::new(name))
    }
}

impl<'de> de::SeqAccess<'de> for Children<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.next().map(|probe| probe.visit(seed)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Children<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        match self.next() {
            None => Ok(None),
            Some(key) if self.names.is_empty() => key.visit(seed).map(Some),
            Some(_) => self.target_name(seed).map(Some),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.probe)
    }

    /// A map that asks for a key and its value at once can be given the value alone.
    fn next_entry_seed<K: DeserializeSeed<'de>, S: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: S,
    ) -> Result<Option<(K::Value, S::Value)>, Error> {
        if self.probe.search.is_some() && self.names.is_empty() && self.target == Some(1) {
            return self.next_value_seed(value).map(|_| None);
        }
        let Some(key) = self.next_key_seed(key)? else { return Ok(None) };
        Ok(Some((key, self.next_value_seed(value)?)))
    }
}

impl<'de, 'a> de::EnumAccess<'de> for Children<'a> {
    type Error = Error;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Probe<'a>), Error> {
        Ok((self.target_name(seed)?, self.probe))
    }
}

impl<'de> de::VariantAccess<'de> for Probe<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        <()>::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self.enter(Kind::Tuple(len, ""), None)?)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.enter(Kind::Struct(fields), None)?.visit_fields(visitor)
    }
}
