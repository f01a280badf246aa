//! A deserializer that walks to one place in a type and reports what the type asks for there.
//!
//! It never builds the whole value, so a type that validates its input (an address, a URL) hides
//! nothing that comes after it. Only a map's key and a tuple's earlier elements stand in the way,
//! and for those it makes up [samples](super::samples).

use std::any::type_name;
use std::cell::Cell;

use serde::Deserialize;
use serde::de::value::{BorrowedStrDeserializer, MapDeserializer};
use serde::de::{self, DeserializeSeed, Visitor};

use super::question::{Answer, Kind, Node, Question, Stop, member_of};
use super::samples::{Sample, Search};
use super::{PLAIN_DATA, Shape};
use crate::payload::RAW_JSON;

/// A sample that needs more levels than this belongs to a type that holds itself.
const MAX_SAMPLE_DEPTH: usize = 32;

/// Puts `question` to the place in `T` that `path` leads to. There is no answer if a sample on the way
/// was refused, and a `T` only for [`Question::Value`].
///
/// Without a `search` it goes no further than it did when shapes were frozen.
pub(super) fn probe<'de, T: Deserialize<'de>>(
    path: &[usize],
    question: Question<'_>,
    sample: Sample,
    search: Option<&Search>,
) -> (Option<Answer>, Option<T>) {
    let (goal, found) = (Goal::Reach(path), &Cell::new(None));
    let value = T::deserialize(Probe { goal, question, sample, search, newtype: None, found });
    (found.take(), value.ok())
}

#[derive(Clone, Copy)]
enum Goal<'a> {
    Reach(&'a [usize]),
    Sample { depth: usize },
}

#[derive(Clone, Copy)]
struct Probe<'a> {
    goal: Goal<'a>,
    question: Question<'a>,
    sample: Sample,
    search: Option<&'a Search>,
    /// The outermost newtype around this place.
    newtype: Option<&'static str>,
    found: &'a Cell<Option<Answer>>,
}

impl<'a> Probe<'a> {
    /// Gives the way on into the type's children, unless the walk ends here.
    fn enter(self, kind: Kind, identity: Option<&'static str>) -> Result<Children<'a>, Stop> {
        let names = if let Kind::Struct(names) | Kind::Enum(names) = kind { names } else { &[] };
        let sample = Goal::Sample { depth: 0 };
        let (target, goal, given) = match (self.goal, self.question) {
            (Goal::Reach([]), Question::Kind) => {
                let node = Node { kind, identity: self.newtype.or(identity) };
                self.found.set(Some(Answer::Node(node)));
                return Err(Stop::Other);
            }
            (Goal::Reach([]), Question::Value(None)) => {
                (matches!(kind, Kind::Option | Kind::List | Kind::Map).then_some(0), sample, None)
            }
            (
                Goal::Reach([]),
                Question::Member(given) | Question::Fields(given) | Question::Value(Some(given)),
            ) => (None, sample, Some(given)),
            (Goal::Reach([target, rest @ ..]), _) => (Some(*target), Goal::Reach(rest), None),
            (Goal::Sample { depth: MAX_SAMPLE_DEPTH }, _) => return Err(Stop::Other),
            (Goal::Sample { depth }, _) => (None, Goal::Sample { depth: depth + 1 }, None),
        };
        let len = match kind {
            Kind::Tuple(len, _) => len,
            Kind::Struct(fields) => given.unwrap_or(fields).len(),
            Kind::Map if self.is_building() => usize::from(target.is_some()),
            _ => target.map_or(0, |target| target + 1),
        };
        let probe = Self { goal, newtype: None, ..self };
        Ok(Children { probe, target, names, given, next: 0, len })
    }

    /// Goes into a child, with the sample that suits the child's type.
    fn visit<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        let takes_sample = match self.goal {
            Goal::Sample { .. } => true,
            Goal::Reach(path) => path.is_empty() && self.is_building(),
        };
        let Some(search) = self.search.filter(|_| takes_sample) else {
            return seed.deserialize(self);
        };
        let name = type_name::<S::Value>();
        let sample = search.sample_for(name).unwrap_or(self.sample);
        seed.deserialize(Self { sample, ..self }).map_err(|_| {
            search.note_refusal(name);
            Stop::Other
        })
    }

    fn is_building(self) -> bool {
        matches!(self.question, Question::Value(_))
    }

    /// For a child that is not on the path.
    fn aside(self) -> Self {
        Self { goal: Goal::Sample { depth: 0 }, ..self }
    }
}

macro_rules! leaves {
    ($($method:ident: $shape:expr => $visit:ident($($sample:expr)?),)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
            self.enter(Kind::Leaf($shape), None)?;
            visitor.$visit($($sample)?)
        }
    )*};
}

macro_rules! numbers {
    ($($method:ident: $shape:expr => $visit:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
            self.enter(Kind::Leaf($shape), None)?;
            visitor.$visit(self.sample.number() as _)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Probe<'_> {
    type Error = Stop;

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

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.enter(Kind::Leaf(Shape::Any), None)?;
        if self.sample.prefers_text() {
            visitor.visit_borrowed_str(self.sample.text())
        } else {
            visitor.visit_u8(1)
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.enter(Kind::Leaf(Shape::List(Shape::Unsigned(8).into())), None)?;
        visitor.visit_borrowed_bytes(self.sample.bytes())
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.enter(Kind::Leaf(Shape::Text), None)?;
        visitor.visit_borrowed_str(self.sample.text())
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_str(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_str(visitor)
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        if name == PLAIN_DATA {
            let layout = (&visitor as &dyn de::Expected).to_string();
            self.enter(Kind::Leaf(Shape::Struct(vec![(layout, Shape::Unit)])), None)?;
            return visitor.visit_unit();
        }
        if name == RAW_JSON && self.search.is_some() {
            self.enter(Kind::Leaf(Shape::raw_json()), None)?;
            return visitor.visit_map(MapDeserializer::new([(RAW_JSON, "1")].into_iter()));
        }
        let name = Some(type_name::<V::Value>());
        if self.newtype == name {
            return Err(Stop::Other);
        }
        visitor.visit_newtype_struct(Self { newtype: self.newtype.or(name), ..self })
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let children = self.enter(Kind::Option, None)?;
        match children.target {
            Some(_) => visitor.visit_some(children.probe),
            None => visitor.visit_none(),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_seq(self.enter(Kind::List, Some(type_name::<V::Value>()))?)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        let name = type_name::<V::Value>();
        visitor.visit_seq(self.enter(Kind::Tuple(len, name), Some(name))?)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_map(self.enter(Kind::Map, Some(type_name::<V::Value>()))?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.enter(Kind::Struct(fields), Some(type_name::<V::Value>()))?.visit_fields(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_enum(self.enter(Kind::Enum(variants), Some(type_name::<V::Value>()))?)
    }
}

/// The children of a type: the walk goes on into `target`, and any other is a sample.
struct Children<'a> {
    probe: Probe<'a>,
    target: Option<usize>,
    names: &'static [&'static str],
    /// At the end of the path, the names that the question is about.
    given: Option<&'a [&'static str]>,
    next: usize,
    len: usize,
}

impl<'a> Children<'a> {
    fn next(&mut self) -> Option<Probe<'a>> {
        let index = self.next;
        self.next += 1;
        match self.target {
            _ if index >= self.len => None,
            Some(target) if target != index => Some(self.probe.aside()),
            _ => Some(self.probe),
        }
    }

    /// A walk names the one field that it wants. A whole value has them all, in order.
    fn visit_fields<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let Probe { question, found, .. } = self.probe;
        let is_asked = self.given.is_some() && matches!(question, Question::Fields(_));
        if self.given.is_none() && (self.target.is_none() || self.probe.is_building()) {
            return visitor.visit_seq(self);
        }
        match visitor.visit_map(self) {
            Ok(_) if is_asked => found.set(Some(Answer::Lacks(None))),
            Err(Stop::MissingField(field)) if is_asked => {
                found.set(Some(Answer::Lacks(Some(field))))
            }
            other => return other,
        }
        Err(Stop::Other)
    }

    /// Names the next field, or the variant.
    fn name<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Result<S::Value, Stop> {
        let index = self.target.unwrap_or(self.probe.sample.variant(self.names.len()));
        let name = match self.given {
            Some(given) => given.get(self.next.saturating_sub(1)),
            None => self.names.get(index),
        };
        let key = seed.deserialize(BorrowedStrDeserializer::new(name.ok_or(Stop::Other)?));
        if self.given.is_some() && matches!(self.probe.question, Question::Member(_)) {
            self.probe.found.set(Some(Answer::Member(key.ok().as_ref().and_then(member_of))));
            return Err(Stop::Other);
        }
        key
    }

    fn is_map(&self) -> bool {
        self.names.is_empty() && self.given.is_none()
    }
}

impl<'de> de::SeqAccess<'de> for Children<'_> {
    type Error = Stop;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        self.next().map(|probe| probe.visit(seed)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Children<'_> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        match self.next() {
            None => Ok(None),
            Some(key) if self.is_map() => key.visit(seed).map(Some),
            Some(_) => self.name(seed).map(Some),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        let is_aside = self.is_map() && self.target == Some(0);
        if is_aside { self.probe.aside() } else { self.probe }.visit(seed)
    }

    /// A map that asks for a key and its value at once can be given the value alone.
    fn next_entry_seed<K: DeserializeSeed<'de>, S: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: S,
    ) -> Result<Option<(K::Value, S::Value)>, Stop> {
        let needs_no_key = self.probe.search.is_some() && !self.probe.is_building();
        if needs_no_key && self.is_map() && self.target == Some(1) {
            return self.next_value_seed(value).map(|_| None);
        }
        let Some(key) = self.next_key_seed(key)? else { return Ok(None) };
        Ok(Some((key, self.next_value_seed(value)?)))
    }
}

impl<'de, 'a> de::EnumAccess<'de> for Children<'a> {
    type Error = Stop;
    type Variant = Probe<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Probe<'a>), Stop> {
        Ok((self.name(seed)?, self.probe))
    }
}

impl<'de> de::VariantAccess<'de> for Probe<'_> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        <()>::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        self.visit(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_seq(self.enter(Kind::Tuple(len, ""), None)?)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.enter(Kind::Struct(fields), None)?.visit_fields(visitor)
    }
}
