//! A log record with its fields and its spans, as a library sends it.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

/// A record of `log`, or an event of `tracing`. It displays on one line, apart from its own line breaks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    /// From 1 for an error to 5 for trace.
    pub level: usize,
    /// The module that it came from, unless its author has named another target.
    pub target: String,
    /// The text.
    pub message: String,
    /// Its own fields.
    pub fields: Fields,
    /// The name and the fields of each span that it is inside, outermost first.
    pub spans: Vec<(String, Fields)>,
}

/// Names and values, in the order in which they were given.
pub type Fields = Vec<(String, Field)>;

/// The value of a field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Field {
    /// A `bool`.
    Bool(bool),
    /// A signed integer.
    Signed(i64),
    /// An unsigned one.
    Unsigned(u64),
    /// A float.
    Float(f64),
    /// A string.
    Text(String),
    /// What `Debug` or `Display` has made of any other value.
    Formatted(String),
}

impl Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, fields) in &self.spans {
            f.write_str(name)?;
            if !fields.is_empty() {
                write_fields(f, "{", fields)?;
                f.write_str("}")?;
            }
            f.write_str(": ")?;
        }
        f.write_str(&self.message)?;
        write_fields(f, if self.message.is_empty() { "" } else { " " }, &self.fields)
    }
}

fn write_fields(f: &mut fmt::Formatter<'_>, mut lead: &str, fields: &Fields) -> fmt::Result {
    for (name, value) in fields {
        write!(f, "{}{name}=", std::mem::replace(&mut lead, " "))?;
        match value {
            Field::Bool(value) => write!(f, "{value}"),
            Field::Signed(value) => write!(f, "{value}"),
            Field::Unsigned(value) => write!(f, "{value}"),
            Field::Float(value) => write!(f, "{value:?}"),
            Field::Text(text) => write!(f, "{text:?}"),
            Field::Formatted(text) => f.write_str(text),
        }?;
    }
    Ok(())
}
