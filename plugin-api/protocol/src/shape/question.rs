//! What a [probe](super::probe) can find out about a place in a type.

use std::any::type_name;
use std::fmt::{self, Display};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::Shape;

#[derive(Clone, Copy)]
pub(super) enum Question<'a> {
    /// What does the type ask for here?
    Kind,
    /// Which field or variant does this one name stand for?
    Member(&'a [&'static str]),
    /// What does the struct lack, if it is given these fields?
    Fields(&'a [&'static str]),
    /// Builds a whole value that has this place. A struct there is given just these fields. Without
    /// any, what is there is a sample that is not empty.
    ///
    /// In its path, the names of one field count as one step.
    Value(Option<&'a [&'static str]>),
}

pub(super) enum Answer {
    Node(Node),
    /// A number that the names of one member share. `None` if the name is refused, or if the type
    /// gives no such number.
    Member(Option<u64>),
    Lacks(Option<&'static str>),
}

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
    /// With every name of each field, aliases too.
    Struct(&'static [&'static str]),
    Enum(&'static [&'static str]),
}

/// Serde's derive reads a name into an enum that has a variant for each member. The keys of a
/// `Deserialize` that is written by hand could be anything.
pub(super) fn member_of<Key>(key: &Key) -> Option<u64> {
    let is_derived = type_name::<Key>().ends_with("::__Field");
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    is_derived.then(|| hasher.hash_one(std::mem::discriminant(key)))
}

/// Why a probe has ended.
#[derive(Debug)]
pub(super) enum Stop {
    MissingField(&'static str),
    Other,
}

impl Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the probe has ended")
    }
}

impl std::error::Error for Stop {}

impl serde::de::Error for Stop {
    fn custom<T: Display>(_: T) -> Self {
        Self::Other
    }

    fn missing_field(field: &'static str) -> Self {
        Self::MissingField(field)
    }
}
