//! Shows a value as settings, and notes which of its keys name a variant.

use std::any::type_name;

use serde::ser::{self, Error as _, Serialize};

use super::value::{DATETIME, Source};
use super::{Misfit, Setting, Table};

type Result<T = Setting> = std::result::Result<T, Misfit>;

/// Null for a value that settings cannot express.
pub(super) fn write<T: Serialize + ?Sized>(value: &T) -> Setting {
    value.serialize(Writer { is_variant: &mut false }).unwrap_or_default()
}

struct Writer<'a> {
    /// Set if the value is a variant without fields, which is written as any text is.
    is_variant: &'a mut bool,
}

macro_rules! scalars {
    ($($method:ident($($value:ident: $type:ty),*) => $setting:expr,)*) => {$(
        fn $method(self, $($value: $type),*) -> Result {
            Ok($setting)
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($argument:tt: $type:ty),*) => $source:ident, $variant:expr;)*) => {$(
        fn $method(self, $($argument: $type),*) -> Result<Compound> {
            let mut table = Table::default();
            table.source = Source::$source;
            Ok(Compound { table, variant: $variant, ..Compound::default() })
        }
    )*};
}

impl ser::Serializer for Writer<'_> {
    type Ok = Setting;
    type Error = Misfit;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    scalars! {
        serialize_bool(value: bool) => Setting::Bool(value),
        serialize_u8(value: u8) => Setting::Integer(value.into()),
        serialize_u16(value: u16) => Setting::Integer(value.into()),
        serialize_u32(value: u32) => Setting::Integer(value.into()),
        serialize_u64(value: u64) => Setting::Integer(value.into()),
        serialize_i8(value: i8) => Setting::Integer(value.into()),
        serialize_i16(value: i16) => Setting::Integer(value.into()),
        serialize_i32(value: i32) => Setting::Integer(value.into()),
        serialize_i64(value: i64) => Setting::Integer(value.into()),
        serialize_i128(value: i128) => Setting::Integer(value),
        serialize_u128(value: u128) => Setting::Text(value.to_string()),
        serialize_f32(value: f32) => Setting::float(value.into()),
        serialize_f64(value: f64) => Setting::float(value),
        serialize_char(value: char) => Setting::Text(value.into()),
        serialize_str(value: &str) => Setting::Text(value.into()),
        serialize_bytes(value: &[u8]) => Setting::List(value.iter().map(write).collect()),
        serialize_none() => Setting::Null,
        serialize_unit() => Setting::Null,
        serialize_unit_struct(_name: &str) => Setting::Null,
    }

    compounds! {
        serialize_seq(_: Option<usize>) => Map, None;
        serialize_tuple(_: usize) => Map, None;
        serialize_tuple_struct(_: &str, _: usize) => Map, None;
        serialize_tuple_variant(_: &str, _: u32, name: &'static str, _: usize) => Map, Some(name);
        serialize_map(_: Option<usize>) => Map, None;
        serialize_struct(_: &str, _: usize) => Struct, None;
        serialize_struct_variant(_: &str, _: u32, name: &'static str, _: usize) => Struct, Some(name);
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result {
        *self.is_variant = true;
        Ok(write(variant))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result {
        Ok(in_variant(Some(variant), write(value)))
    }
}

fn in_variant(variant: Option<&str>, value: Setting) -> Setting {
    let Some(variant) = variant else { return value };
    let mut table = Table::default();
    table.source = Source::Variant;
    *table.entry(variant) = value;
    Setting::Table(table)
}

#[derive(Default)]
struct Compound {
    elements: Vec<Setting>,
    table: Table,
    /// The key of a map whose value is yet to come.
    key: String,
    variant: Option<&'static str>,
}

impl Compound {
    /// No field can have the type `str`, so such a value is a tag that serde has added.
    fn field<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) {
        let name = type_name::<T>();
        if name == "str" || name.ends_with("::AdjacentlyTaggedEnumVariant") {
            self.table.tags.push(key.to_owned());
        }
        let is_variant = &mut false;
        *self.table.entry(key) = value.serialize(Writer { is_variant }).unwrap_or_default();
        self.table.variants.extend(is_variant.then(|| key.to_owned()));
    }

    fn into_table(self) -> Result {
        Ok(match self.table.get(DATETIME) {
            Some(Setting::Text(text)) => Setting::Datetime(text.clone()),
            _ => in_variant(self.variant, Setting::Table(self.table)),
        })
    }
}

macro_rules! lists {
    ($($kind:ident: $method:ident),*) => {$(
        impl ser::$kind for Compound {
            type Ok = Setting;
            type Error = Misfit;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
                self.elements.push(write(value));
                Ok(())
            }

            fn end(self) -> Result {
                Ok(in_variant(self.variant, Setting::List(self.elements)))
            }
        }
    )*};
}

lists!(SerializeSeq: serialize_element, SerializeTuple: serialize_element,
    SerializeTupleStruct: serialize_field, SerializeTupleVariant: serialize_field);

macro_rules! structs {
    ($($kind:ident),*) => {$(
        impl ser::$kind for Compound {
            type Ok = Setting;
            type Error = Misfit;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result<()> {
                self.field(key, value);
                Ok(())
            }

            fn end(self) -> Result {
                self.into_table()
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Compound {
    type Ok = Setting;
    type Error = Misfit;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.key = match write(key) {
            Setting::Text(text) => text,
            Setting::Integer(number) => number.to_string(),
            Setting::Bool(flag) => flag.to_string(),
            _ => return Err(Misfit::custom("a key of a table is text")),
        };
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let key = std::mem::take(&mut self.key);
        self.field(&key, value);
        Ok(())
    }

    fn end(self) -> Result {
        self.into_table()
    }
}
