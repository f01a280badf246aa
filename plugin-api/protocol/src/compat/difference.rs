//! One place where a writer's type is not the reader's.

use crate::Shape;

/// What a side has where it has nothing.
pub(super) const ABSENT: &str = "absent";

/// One place where a writer's type is not the reader's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// The steps to the place, as in `order.lines.cents`.
    pub path: String,
    /// What the writer has there.
    pub written: String,
    /// What the reader has there.
    pub read: String,
    /// What kind of change that is.
    pub change: Change,
    /// Whether the value goes the other way than the comparison as a whole, as a call's result does.
    /// Then the writer is the second of the two sides.
    pub is_reversed: bool,
    /// What the place lies inside.
    pub enclosure: Enclosure,
}

/// The kind of a [`Difference`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The reader passes over a field.
    FieldIgnored,
    /// The reader has `None` or a default for a field that is not written.
    FieldDefaulted,
    /// The reader knows a field or a variant by an alias.
    Renamed,
    /// The reader has a variant that is never written.
    VariantUnused,
    /// The reader takes a variant for its `#[serde(other)]`.
    VariantIgnored,
    /// The reader's number holds every value of the writer's.
    Widened,
    /// The reader has an `Option` of what is written.
    MadeOptional,
    /// The reader passes over a last parameter that is an `Option`.
    ParameterIgnored,
    /// The reader has `None` for a last parameter that is not written.
    ParameterDefaulted,

    /// The reader has `#[serde(deny_unknown_fields)]`, and lacks a field.
    FieldDenied,
    /// The reader needs a field that is not written, or not always.
    FieldMissing {
        /// A field of the same type that only the writer has.
        renamed_from: Option<String>,
    },
    /// The reader may have a default for a field that is not written, but that cannot be learnt.
    DefaultHidden {
        /// The earlier field that accepts no made-up value.
        by: String,
    },
    /// The writer leaves a field out if it has its default, and the reader would take that for `None`.
    OmittedBecomesNone,
    /// Two fields of the writer are names of one field of the reader.
    FieldRepeated,
    /// The reader lacks a variant.
    VariantUnknown {
        /// A variant with the same data that only the reader has.
        renamed_to: Option<String>,
    },
    /// The reader's number cannot hold every value of the writer's.
    Narrowed,
    /// The writer has an `Option` of what is read.
    MadeRequired,
    /// Only one side has a parameter, which is no `Option`.
    ParameterMissing,
    /// The reader passes over a part of a map's key or of a set's element, so two keys could become one.
    KeysCollide,
    /// A handler would drop a part of a collection's element from a value that it passes on.
    LostInWaterfall,
    /// The two types have nothing to do with each other.
    Retyped,
}

/// What a place lies inside. Of several, the later in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Enclosure {
    /// Nothing but structs, so every value has the place exactly once.
    Structs,
    /// An `Option`, a tuple or a variant.
    Choice,
    /// A list, an array, a map's value, or a field that the reader does not always write again.
    Collection,
    /// A map's key, or the element of a set.
    Key,
}

impl Change {
    /// Whether the reader can decode the value all the same.
    pub fn fits(&self) -> bool {
        use Change::*;
        self.loses_data()
            || matches!(
                self,
                FieldDefaulted
                    | Renamed
                    | VariantUnused
                    | Widened
                    | MadeOptional
                    | ParameterIgnored
                    | ParameterDefaulted
            )
    }

    /// Whether the reader decodes the value, but without a field or a variant.
    pub fn loses_data(&self) -> bool {
        matches!(self, Self::FieldIgnored | Self::VariantIgnored)
    }
}

impl Difference {
    /// A parameter that only one side has.
    pub(super) fn parameter(name: &str, written: Option<&Shape>, read: Option<&Shape>) -> Self {
        let change = match (written, read) {
            (Some(Shape::Option(_)), _) => Change::ParameterIgnored,
            (_, Some(Shape::Option(_))) => Change::ParameterDefaulted,
            _ => Change::ParameterMissing,
        };
        let [written, read] =
            [written, read].map(|own| own.map_or(ABSENT.to_owned(), Shape::to_string));
        let (path, enclosure) = (name.to_owned(), Enclosure::Structs);
        Self { path, written, read, change, is_reversed: false, enclosure }
    }

    /// The same, as a comparison the other way round has it.
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { is_reversed: !self.is_reversed, ..self }
    }

    /// Of the comparison's two `sides`, the writer and then the reader.
    pub fn writer_and_reader<T>(&self, [first, second]: [T; 2]) -> [T; 2] {
        if self.is_reversed { [second, first] } else { [first, second] }
    }

    /// What the first and the second side of the comparison have.
    pub fn found(&self) -> [&str; 2] {
        self.writer_and_reader([&self.written, &self.read])
    }

    /// Whether one side has a type there that decides by the data, and so may read the other's.
    pub fn is_opaque(&self) -> bool {
        self.found().contains(&&*Shape::Any.to_string()) && self.change == Change::Retyped
    }

    /// Whether the first and the second side have the place at all.
    pub fn has(&self) -> [bool; 2] {
        self.found().map(|own| own != ABSENT)
    }

    /// Says what each of the two `sides` has, which of them writes it, and what to do.
    pub fn explain(&self, sides @ [first, second]: [&str; 2]) -> String {
        let ([here, there], [writer, reader]) = (self.found(), self.writer_and_reader(sides));
        let remedy = self.remedy(sides);
        format!(
            "`{}` is {here} in {first}, and {there} in {second}\n\
             note: it goes from {writer} to {reader}\n\
             help: {}",
            self.path,
            remedy.as_deref().unwrap_or("build both against the same version of their contract"),
        )
    }

    /// What would make the two `sides` fit, or `None` if they do or if no attribute would.
    pub fn remedy(&self, sides: [&str; 2]) -> Option<String> {
        let [writer, reader] = self.writer_and_reader(sides);
        let name = self.path.rsplit('.').next().unwrap_or_default();
        let default = "mark it `#[serde(default)]` or make it an `Option`";
        Some(match &self.change {
            Change::FieldDenied => {
                format!("in {reader}, add `{name}` or remove `#[serde(deny_unknown_fields)]`")
            }
            Change::FieldMissing { renamed_from: Some(old) } => format!(
                "in {reader}, mark `{name}` with `#[serde(alias = \"{old}\")]` if it was renamed; if not, {default}"
            ),
            Change::FieldMissing { renamed_from: None } => {
                format!("{reader} needs `{name}`, so {default} there")
            }
            Change::DefaultHidden { by } => format!(
                "in {reader}, make `{name}` an `Option`, or mark it `#[serde(default)]` and declare it before `{by}`, which hides the defaults after it"
            ),
            Change::OmittedBecomesNone => format!(
                "in {writer}, remove `skip_serializing_if` from `{name}`, or {reader} would read its default as `None`"
            ),
            Change::FieldRepeated => format!("in {reader}, remove `#[serde(alias)]` from `{name}`"),
            Change::VariantUnknown { renamed_to: Some(new) } => format!(
                "in {reader}, mark `{new}` with `#[serde(alias = \"{name}\")]` if it was renamed; if not, add `{name}` or a variant marked `#[serde(other)]`"
            ),
            Change::VariantUnknown { renamed_to: None } => {
                format!("in {reader}, add `{name}` or a variant marked `#[serde(other)]`")
            }
            Change::Narrowed | Change::MadeRequired => {
                format!("make it {} in {reader} too", self.written)
            }
            Change::ParameterMissing => {
                "a new parameter must come last, and be an `Option`".to_owned()
            }
            Change::KeysCollide => {
                format!("add `{name}` in {reader}, or two keys of a map or a set could become one")
            }
            Change::LostInWaterfall => format!(
                "add `{name}` in {reader}, or a waterfall would lose what {writer} puts there, since it lies in a collection or in a field that is skipped"
            ),
            _ => return None,
        })
    }
}
