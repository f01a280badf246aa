//! Why a type does not take some settings.

use std::fmt::{self, Display};

use serde::de::{self, Expected, Unexpected};
use serde::{Deserialize, Serialize, ser};

/// Why a feature does not take its settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Misfit {
    /// The keys and positions that lead to the value at fault.
    pub path: Vec<String>,
    /// What is wrong there.
    pub problem: Problem,
}

/// What is wrong with one value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Problem {
    /// The table around it takes only these keys.
    UnknownKey(Vec<String>),
    /// It lacks this key.
    MissingKey(String),
    /// It is not what the type expects.
    Unexpected {
        /// The value, as serde names it.
        found: String,
        /// What the type would take.
        expected: String,
    },
    /// It is left out, and its default is hidden by its `Serialize`.
    HiddenDefault,
    /// The type's own words.
    Other(String),
    /// Nothing is wrong: a read in place is over.
    Finished,
}

impl Misfit {
    pub(super) fn within(mut self, step: impl Display) -> Self {
        self.path.insert(0, step.to_string());
        self
    }
}

impl From<Problem> for Misfit {
    fn from(problem: Problem) -> Self {
        Self { path: Vec::new(), problem }
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownKey(_) => f.write_str("unknown key"),
            Self::MissingKey(key) => write!(f, "missing field `{key}`"),
            Self::Unexpected { found, expected } => write!(f, "expected {expected}, found {found}"),
            Self::HiddenDefault => f.write_str(
                "it is not set, and its `Serialize` hides its default\n\
                 help: set it, or give the field `#[serde(default = \"..\")]`",
            ),
            Self::Other(message) => f.write_str(message),
            Self::Finished => Ok(()),
        }
    }
}

impl Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "`{}`: ", self.path.join("."))?;
        }
        self.problem.fmt(f)
    }
}

impl std::error::Error for Misfit {}

impl ser::Error for Misfit {
    fn custom<T: Display>(message: T) -> Self {
        Problem::Other(message.to_string()).into()
    }
}

impl de::Error for Misfit {
    fn custom<T: Display>(message: T) -> Self {
        Problem::Other(message.to_string()).into()
    }

    fn missing_field(field: &'static str) -> Self {
        Problem::MissingKey(field.to_owned()).into()
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Problem::Unexpected { found: found.to_string(), expected: expected.to_string() }.into()
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::invalid_type(found, expected)
    }
}
