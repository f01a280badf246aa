//! The form in which a problem leaves the host, for a person and for a program.
//!
//! Each crate describes what can go wrong in it with enums, and decides by those. A [`Problem`] is
//! a rendering of such a value: its `Display` gives the message, and its `Serialize` the rest.

use std::fmt::{self, Display};
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Value};

use crate::{Error, ErrorKind};

/// Something that went wrong.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Problem {
    /// A name for programs to match on, such as `missing_dependency`. It never changes, but later
    /// releases add others.
    pub kind: String,
    /// What happened, why, and what to do. The wording may change.
    pub message: String,
    /// What it concerns, by name. Each kind has its own facts.
    pub facts: Map<String, Value>,
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// The problem behind an error of the host. Any other error has only its [`ErrorKind`] to go by.
impl From<&Error> for Problem {
    fn from(error: &Error) -> Self {
        let by_kind = || Self { kind: kind_name(error.kind()), ..Self::default() };
        let problem = error.detail::<Self>().cloned().unwrap_or_else(by_kind);
        Self { message: error.to_string(), ..problem }
    }
}

/// An enum of problems. It has `#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]`,
/// and its variants have named fields or none.
pub trait AsProblem: Display + Serialize {
    /// What a Rust caller can match on.
    fn error_kind(&self) -> ErrorKind {
        ErrorKind::Failed
    }

    /// Renders it.
    fn to_problem(&self) -> Problem {
        render(self, self)
    }

    /// An error from which [`Problem::from`] gets the kind and the facts back.
    fn to_error(&self) -> Error {
        attach(self.error_kind(), self.to_problem())
    }
}

/// A problem with the kind and the facts of `value`, for one whose message takes more than those.
pub fn render(value: &(impl Serialize + ?Sized), message: impl Display) -> Problem {
    let problem = serde_json::to_value(value).and_then(serde_json::from_value);
    Problem { message: message.to_string(), ..problem.unwrap_or_default() }
}

/// An error of this kind that carries `problem`.
pub fn attach(kind: ErrorKind, problem: Problem) -> Error {
    Error::new(kind, &problem).with_detail(problem)
}

/// `not_found`, for `NotFound`.
pub fn kind_name(kind: ErrorKind) -> String {
    let mut name = String::new();
    for letter in format!("{kind:?}").chars() {
        name.extend((letter.is_uppercase() && !name.is_empty()).then_some('_'));
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// Serializes a fact as it displays.
pub fn as_text<S: Serializer>(fact: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(fact)
}

/// Serializes a path, even one that is not Unicode.
pub fn as_path<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

/// Serializes a time as seconds.
pub fn as_seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

/// Serializes an error as the problem behind it.
pub fn as_problem<S: Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    Problem::from(error).serialize(serializer)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[derive(Debug, Serialize, thiserror::Error)]
    #[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
    enum Example {
        #[error("there is no {name}")]
        NoSuchThing { name: &'static str },
    }

    impl AsProblem for Example {}

    #[test]
    fn the_kind_and_the_facts_survive_an_error_and_its_rewording() {
        let error = Example::NoSuchThing { name: "a" }.to_error().with_message("b failed");
        let expected =
            json!({"kind": "no_such_thing", "message": "b failed", "facts": {"name": "a"}});
        assert_eq!(json!(Problem::from(&error)), expected);
    }

    #[test]
    fn any_other_error_goes_by_its_kind() {
        assert_eq!(Problem::from(&Error::new(ErrorKind::QueueFull, "")).kind, "queue_full");
    }
}
