//! The structure of a serde type, which is what two features must agree on.
//!
//! Names of types, the order of fields and wrappers such as `Box` or a newtype are no part of it.

mod attributes;
mod probe;
mod question;
mod samples;
mod subject;
mod trace;
mod type_name;

use std::fmt::{self, Display};

pub use attributes::Attributes;
use serde::{Deserialize, Serialize};
pub use subject::is_probing;
pub use trace::Tracer;

use crate::payload::RAW_JSON;

/// A type that asks to be read as a newtype of this name stands for plain data that is lent. What its
/// visitor expects is the layout, as in `&mut [f32]`.
pub const PLAIN_DATA: &str = "$plugyard::PlainData";

/// The structure of a type. Frozen, like the boundary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shape {
    /// A type that looks at the data to decide, such as an untagged enum. Checked when decoded.
    Any,
    /// `()`, a unit struct, or the data of a unit variant.
    Unit,
    /// `bool`.
    Bool,
    /// An unsigned integer of this many bits.
    Unsigned(u8),
    /// A signed integer of this many bits.
    Signed(u8),
    /// A float of this many bits.
    Float(u8),
    /// `char`.
    Char,
    /// A string.
    Text,
    /// An `Option`.
    Option(Box<Shape>),
    /// A sequence of any length. Bytes are a list of `u8`.
    List(Box<Shape>),
    /// A tuple or an array.
    Tuple(Vec<Shape>),
    /// A map's keys and values.
    Map(Box<Shape>, Box<Shape>),
    /// A struct's fields, by name.
    Struct(Vec<(String, Shape)>),
    /// An enum's variants, by name.
    Enum(Vec<(String, Shape)>),
    /// The same as the shape this many levels further out.
    Recursive(usize),
}

impl Shape {
    /// The shape of `T`, learnt from its `Deserialize`.
    pub fn of<'de, T: Deserialize<'de>>() -> Self {
        Tracer::thorough().shape_for_reading::<T>()
    }

    /// The shape of serde_json's `RawValue`.
    pub fn raw_json() -> Self {
        Self::Struct(vec![(RAW_JSON.to_owned(), Self::Text)])
    }

    /// The layout, if it stands for plain data. Its shape is a struct with a field of that name, so
    /// that any host tells two layouts apart.
    pub fn layout(&self) -> Option<&str> {
        let Self::Struct(fields) = self else { return None };
        let [(layout, Self::Unit)] = &fields[..] else { return None };
        layout.starts_with('&').then_some(layout)
    }

    /// Whether it is that of a `Handler`.
    pub fn is_handler(&self) -> bool {
        let Self::Struct(fields) = self else { return false };
        fields.iter().map(|(name, _)| name).eq(["argument", "handler", "result"])
            && matches!(
                [0, 1, 2].map(|at| &fields[at].1),
                [Self::Option(_), Self::Unsigned(32), Self::Option(_)]
            )
    }

    /// Whether the type decides by the data, so that it cannot be compared before a call.
    /// A struct with a flattened field looks like a map of such values.
    pub fn is_opaque(&self) -> bool {
        *self == Self::Any
    }

    /// The path to each place that `is_meant`, with each step led by a dot.
    pub fn places(&self, is_meant: fn(&Self) -> bool) -> Vec<String> {
        let within = |step: &dyn Display, inner: &Self| -> Vec<_> {
            inner.places(is_meant).iter().map(|rest| format!(".{step}{rest}")).collect()
        };
        match self {
            _ if is_meant(self) => vec![String::new()],
            Self::Option(inner) | Self::List(inner) => inner.places(is_meant),
            Self::Map(key, value) => [key.places(is_meant), value.places(is_meant)].concat(),
            Self::Tuple(elements) => {
                elements.iter().enumerate().flat_map(|(at, inner)| within(&at, inner)).collect()
            }
            Self::Struct(members) | Self::Enum(members) => {
                members.iter().flat_map(|(name, inner)| within(name, inner)).collect()
            }
            _ => Vec::new(),
        }
    }
}

fn member<'a>(members: &'a [(String, Shape)], name: &str) -> Option<&'a Shape> {
    members.iter().find(|(known, _)| known == name).map(|(_, shape)| shape)
}

impl Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = |members: &[(String, Shape)]| {
            members.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
        };
        match self {
            Self::Any => f.write_str("any value"),
            Self::Unit => f.write_str("()"),
            Self::Bool => f.write_str("bool"),
            Self::Unsigned(bits) => write!(f, "u{bits}"),
            Self::Signed(bits) => write!(f, "i{bits}"),
            Self::Float(bits) => write!(f, "f{bits}"),
            Self::Char => f.write_str("char"),
            Self::Text => f.write_str("String"),
            Self::Option(inner) => write!(f, "Option<{inner}>"),
            Self::List(element) => write!(f, "Vec<{element}>"),
            Self::Tuple(elements) => {
                write!(
                    f,
                    "({})",
                    elements.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
                )
            }
            Self::Map(key, value) => write!(f, "Map<{key}, {value}>"),
            _ if let Some(layout) = self.layout() => f.write_str(layout),
            _ if *self == Self::raw_json() => f.write_str("RawValue"),
            Self::Struct(fields) => write!(f, "struct {{ {} }}", names(fields)),
            Self::Enum(variants) => write!(f, "enum {{ {} }}", names(variants)),
            Self::Recursive(_) => f.write_str("Self"),
        }
    }
}

#[cfg(test)]
#[expect(dead_code, reason = "these types are only ever described")]
mod tests {
    use std::collections::HashMap;
    use std::net::IpAddr;
    use std::num::NonZeroU8;

    use chrono::{DateTime, NaiveDate, Utc};
    use serde::de::DeserializeOwned;
    use serde_json::value::RawValue;
    use uuid::Uuid;

    use super::*;
    use crate::compat::{Difference, Type};

    #[derive(Deserialize)]
    struct Outer<T> {
        address: IpAddr,
        by_address: HashMap<IpAddr, (NonZeroU8, Choice<T>)>,
        children: Vec<Outer<T>>,
    }

    #[derive(Deserialize)]
    enum Choice<T> {
        Nothing,
        Pair(u8, u8),
        Named { inner: Option<Box<T>> },
    }

    /// The first place where the two differ, and what each has there.
    fn difference<'de, A: Deserialize<'de>, B: Deserialize<'de>>() -> (String, [String; 2]) {
        let [a, b] = [Shape::of::<A>(), Shape::of::<B>()].map(|shape| Type::of_shape(&shape));
        let Difference { path, written, read, .. } =
            a.differences(&b).into_iter().find(|own| !own.is_opaque()).unwrap();
        (path, [written, read])
    }

    #[test]
    fn a_change_is_found_behind_validated_types_and_inside_variants() {
        let (path, found) = difference::<Outer<u32>, Outer<&str>>();
        assert_eq!(path, ".by_address.1.Named.inner");
        assert_eq!(found, ["u32", "String"]);
    }

    /// Accepts no text that anybody could guess.
    #[derive(Deserialize, PartialEq, Eq, Hash)]
    #[serde(try_from = "String")]
    struct Code;

    impl TryFrom<String> for Code {
        type Error = &'static str;

        fn try_from(text: String) -> Result<Self, Self::Error> {
            (text == "XY-42").then_some(Self).ok_or("no code")
        }
    }

    #[test]
    fn no_type_that_validates_its_input_hides_a_neighbour() {
        #[derive(Deserialize)]
        struct Line<T>(DateTime<Utc>, Uuid, NaiveDate, IpAddr, Choice<T>);

        fn path<A: DeserializeOwned, B: DeserializeOwned>() -> String {
            let (path, found) = difference::<A, B>();
            assert_eq!(found, ["u32", "u64"]);
            path
        }
        assert_eq!(path::<HashMap<NaiveDate, u32>, HashMap<NaiveDate, u64>>(), "");
        assert_eq!(path::<HashMap<Code, (u8, u32)>, HashMap<Code, (u8, u64)>>(), ".1");
        assert_eq!(path::<Line<u32>, Line<u64>>(), ".4.Named.inner");
        assert_eq!(path::<(Line<u8>, u32), (Line<u8>, u64)>(), ".1");
        assert_eq!(path::<(Code, Vec<(bool, u32)>), (Code, Vec<(bool, u64)>)>(), ".1.1");
        assert_eq!(path::<(Box<RawValue>, u32), (Box<RawValue>, u64)>(), ".1");
    }

    #[test]
    fn a_frozen_shape_stops_where_it_always_has_and_what_stays_hidden_is_listed() {
        let frozen = Tracer::frozen().shape_for_reading::<(DateTime<Utc>, Uuid, u32)>();
        assert_eq!(frozen, Shape::Tuple(vec![Shape::Text, Shape::Text, Shape::Any]));
        let shape = Shape::of::<(Code, Choice<u8>, u8, serde_json::Value)>();
        assert_eq!(shape.places(Shape::is_opaque), [".1", ".3"]);
    }

    #[test]
    fn a_type_that_holds_itself_is_finite() {
        let Shape::Struct(fields) = Shape::of::<Outer<()>>() else { panic!("not a struct") };
        assert_eq!(member(&fields, "children"), Some(&Shape::List(Shape::Recursive(2).into())));
    }

    #[test]
    fn one_generic_type_inside_itself_is_no_recursion() {
        let (path, _) = difference::<Choice<Choice<u8>>, Choice<Choice<i8>>>();
        assert_eq!(path, ".Named.inner.Named.inner");
    }

    #[test]
    fn ownership_names_and_field_order_do_not_count() {
        #[derive(Deserialize)]
        struct Owned {
            text: String,
            bytes: Wrapper,
        }
        #[derive(Deserialize)]
        struct Wrapper(Vec<u8>);
        #[derive(Deserialize)]
        struct Borrowed<'a> {
            bytes: &'a [u8],
            text: &'a str,
        }
        assert_eq!(Shape::of::<Owned>(), Shape::of::<Borrowed<'_>>());
    }
}
