//! Offers settings to a type as the `toml` crate would, and where it can, over the type's default.
//!
//! A derived `deserialize_in_place` assigns each field as it comes, and deals with the missing ones
//! at the end. So a read that is stopped after one field changes that field and leaves the others.

use std::any::type_name;
use std::cell::RefCell;

use serde::de::value::{MapDeserializer, StrDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Error as _, Visitor};
use serde::forward_to_deserialize_any;

use super::value::DATETIME;
use super::{Misfit, Path, Problem, Setting, Table};

type Result<T> = std::result::Result<T, Misfit>;

/// How a type has taken its settings.
#[derive(Default)]
pub(super) struct Log {
    /// The places whose values were replaced whole, and not field by field.
    pub(super) replaced: Vec<Path>,
    /// The places at which the type took whatever was there, to decide later.
    pub(super) buffered: Vec<Path>,
    here: Path,
    /// The places that are yet to be read.
    open: Vec<Path>,
}

/// The default of `T` with `given` laid over it.
pub(super) fn read<T: Default + DeserializeOwned>(given: &Setting, log: &mut Log) -> Result<T> {
    let mut value = T::default();
    read_in_passes(given, log, &mut |reader| T::deserialize_in_place(reader, &mut value))?;
    Ok(value)
}

fn read_in_passes(
    given: &Setting,
    log: &mut Log,
    pass: &mut dyn FnMut(Reader<'_>) -> Result<()>,
) -> Result<()> {
    let shared = RefCell::new(Log { open: vec![Path::new()], ..Log::default() });
    let mut outcome = Ok(());
    while outcome.is_ok() {
        let Some(goal) = shared.borrow_mut().open.pop() else { break };
        shared.borrow_mut().replaced.push(goal.clone());
        outcome = pass(Reader { value: given, goal: Some(&goal), log: &shared })
            .or_else(|error| if error.problem == Problem::Finished { Ok(()) } else { Err(error) });
    }
    *log = shared.into_inner();
    outcome
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    value: &'a Setting,
    /// The way on to the one value that this pass reads. `None` inside that value.
    goal: Option<&'a [String]>,
    log: &'a RefCell<Log>,
}

impl<'a> Reader<'a> {
    fn child<T>(
        self,
        step: &str,
        value: &'a Setting,
        read: impl FnOnce(Self) -> Result<T>,
    ) -> Result<T> {
        self.log.borrow_mut().here.push(step.to_owned());
        let goal = self.goal.and_then(|goal| goal.get(1..));
        let outcome = read(Self { value, goal, ..self });
        self.log.borrow_mut().here.pop();
        outcome.map_err(|error| error.within(step))
    }

    fn visit<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let whole = Self { goal: None, ..self };
        match *self.value {
            Setting::Null => visitor.visit_unit(),
            Setting::Bool(flag) => visitor.visit_bool(flag),
            Setting::Integer(number) => match (number.try_into(), number.try_into()) {
                (Ok(signed), _) => visitor.visit_i64(signed),
                (_, Ok(unsigned)) => visitor.visit_u64(unsigned),
                _ => visitor.visit_i128(number),
            },
            Setting::Float(bits) => visitor.visit_f64(f64::from_bits(bits)),
            Setting::Text(ref text) => visitor.visit_str(text),
            Setting::Datetime(ref text) => {
                visitor.visit_map(MapDeserializer::new([(DATETIME, &**text)].into_iter()))
            }
            Setting::List(ref elements) => visitor.visit_seq(Elements(whole, elements, 0)),
            Setting::Table(ref table) => visitor.visit_map(whole.entries(table.iter().collect())),
        }
    }

    fn entries(self, entries: Vec<(&'a str, &'a Setting)>) -> Entries<'a> {
        Entries { reader: self, rest: entries.into_iter(), current: ("", &Setting::Null) }
    }

    /// Leaves each key of the table to a pass of its own.
    fn split(self, table: &Table) -> Misfit {
        let Log { replaced, open, here, .. } = &mut *self.log.borrow_mut();
        replaced.pop();
        let first = open.len();
        open.extend(table.iter().map(|(key, _)| [here, &[key.to_owned()][..]].concat()));
        open[first..].reverse();
        Problem::Finished.into()
    }
}

/// Text stands for what a number in JSON or TOML cannot hold: 128 bits, an infinity or NaN.
macro_rules! numbers_or_text {
    ($($method:ident => $visit:ident if $is_meant:expr,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let Setting::Text(text) = self.value else { return self.visit(visitor) };
            match text.parse().ok().filter($is_meant) {
                Some(number) => visitor.$visit(number),
                None => self.visit(visitor),
            }
        }
    )*};
}

macro_rules! forward {
    ($target:ident: $($method:ident($($unused:ty),*)),*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Misfit;

    forward!(visit: deserialize_bool(), deserialize_i8(), deserialize_i16(), deserialize_i32(),
        deserialize_i64(), deserialize_char(), deserialize_bytes(), deserialize_byte_buf(),
        deserialize_unit(), deserialize_unit_struct(&'static str), deserialize_seq(),
        deserialize_tuple(usize), deserialize_tuple_struct(&'static str, usize), deserialize_map(),
        deserialize_identifier(), deserialize_ignored_any());
    forward!(deserialize_u64: deserialize_u8(), deserialize_u16(), deserialize_u32());
    forward!(deserialize_f64: deserialize_f32());
    forward!(deserialize_str: deserialize_string());

    numbers_or_text! {
        deserialize_u128 => visit_u128 if |_| true,
        deserialize_i128 => visit_i128 if |_| true,
        deserialize_f64 => visit_f64 if |float: &f64| !float.is_finite(),
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let here = self.log.borrow().here.clone();
        self.log.borrow_mut().buffered.push(here);
        self.visit(visitor)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match *self.value {
            Setting::Integer(number) if let Ok(number) = number.try_into() => {
                visitor.visit_u64(number)
            }
            _ => self.visit(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.value {
            Setting::Datetime(text) => visitor.visit_str(text),
            _ => self.visit(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.value {
            Setting::Null => visitor.visit_none(),
            _ => visitor.visit_some(Self { goal: None, ..self }),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let Setting::Table(table) = self.value else { return self.visit(visitor) };
        if let Some((unknown, _)) = table.iter().find(|(key, _)| !fields.contains(key)) {
            let known = fields.iter().map(|&field| field.to_owned()).collect();
            return Err(Misfit::from(Problem::UnknownKey(known)).within(unknown));
        }
        let is_in_place =
            size_of::<V::Value>() == 0 && type_name::<V>().contains("::deserialize_in_place::");
        match self.goal.filter(|_| is_in_place) {
            None => self.visit(visitor),
            Some([]) => Err(self.split(table)),
            Some([next, ..]) => {
                visitor.visit_map(self.entries(table.iter().filter(|own| own.0 == next).collect()))
            }
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let whole = Self { goal: None, ..self };
        match self.value {
            Setting::Text(name) => visitor.visit_enum(StrDeserializer::new(name)),
            Setting::Table(table) if let [(name, value)] = Vec::from_iter(table.iter())[..] => {
                visitor.visit_enum(Variant(whole, name, value))
            }
            other => {
                Err(Misfit::invalid_type(other.unexpected(), &"a string, or a table of one key"))
            }
        }
    }
}

/// A list, and how much of it has been read.
struct Elements<'a>(Reader<'a>, &'a [Setting], usize);

impl<'de> de::SeqAccess<'de> for Elements<'_> {
    type Error = Misfit;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Self(reader, elements, index) = *self;
        let Some(element) = elements.get(index) else { return Ok(None) };
        self.2 += 1;
        reader.child(&index.to_string(), element, |own| seed.deserialize(own)).map(Some)
    }
}

struct Entries<'a> {
    reader: Reader<'a>,
    rest: std::vec::IntoIter<(&'a str, &'a Setting)>,
    current: (&'a str, &'a Setting),
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Misfit;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let Some((key, value)) = self.rest.next() else {
            return self.reader.goal.map_or(Ok(None), |_| Err(Problem::Finished.into()));
        };
        self.current = (key, value);
        seed.deserialize(Key(key)).map(Some).map_err(|error| error.within(key))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.reader.child(self.current.0, self.current.1, |own| seed.deserialize(own))
    }
}

/// The name of a variant, and its data.
struct Variant<'a>(Reader<'a>, &'a str, &'a Setting);

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Misfit;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(Key(self.1)).map_err(|error| error.within(self.1))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Misfit;

    fn unit_variant(self) -> Result<()> {
        match self.2 {
            Setting::Null => Ok(()),
            Setting::List(elements) if elements.is_empty() => Ok(()),
            Setting::Table(table) if table.iter().len() == 0 => Ok(()),
            other => {
                Err(Misfit::invalid_type(other.unexpected(), &"an empty table").within(self.1))
            }
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        self.0.child(self.1, self.2, |own| seed.deserialize(own))
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.0.child(self.1, self.2, |own| own.visit(visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let read = |own| de::Deserializer::deserialize_struct(own, "", fields, visitor);
        self.0.child(self.1, self.2, read)
    }
}

/// A key is text, which a map may want as a number.
struct Key<'a>(&'a str);

macro_rules! parsed_keys {
    ($($method:ident => $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.0.parse() {
                Ok(value) => visitor.$visit(value),
                Err(_) => visitor.visit_str(self.0),
            }
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Key<'_> {
    type Error = Misfit;

    parsed_keys!(deserialize_bool => visit_bool, deserialize_u8 => visit_u64,
        deserialize_u16 => visit_u64, deserialize_u32 => visit_u64, deserialize_u64 => visit_u64,
        deserialize_u128 => visit_u128, deserialize_i8 => visit_i64, deserialize_i16 => visit_i64,
        deserialize_i32 => visit_i64, deserialize_i64 => visit_i64, deserialize_i128 => visit_i128,
        deserialize_f32 => visit_f64, deserialize_f64 => visit_f64);

    forward_to_deserialize_any! {
        char str string bytes byte_buf option unit unit_struct seq tuple tuple_struct map struct
        identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_str(self.0)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_enum(StrDeserializer::new(self.0))
    }
}
