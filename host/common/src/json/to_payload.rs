//! Checks JSON against a shape, and gives it the types that the shape asks for.

use std::fmt::{self, Display};

use plugyard_protocol::{RAW_JSON, Shape};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::text::{Suggestion, suggest};

/// A value that encodes as its shape's type would.
#[derive(Debug, Serialize)]
#[serde(untagged)]
#[expect(missing_docs, reason = "only `conform` makes one, and only `Serialize` reads one")]
pub enum Typed {
    Json(Value),
    Byte(u8),
    Unsigned(u128),
    Signed(i128),
    Float(f64),
    List(Vec<Typed>),
    #[serde(serialize_with = "as_map")]
    Map(Vec<(Typed, Typed)>),
}

fn as_map<S: Serializer>(entries: &[(Typed, Typed)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(entries.iter().map(|(key, value)| (key, value)))
}

/// The place where a value does not fit its shape, and why.
#[derive(Debug)]
pub struct Misfit {
    /// The keys that lead to the place.
    pub path: Vec<String>,
    /// What is wrong there.
    pub problem: String,
    /// If the last key is unknown, what may have been meant.
    pub unknown_key: Option<Suggestion>,
}

impl Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "`{}`: ", self.path.join("."))?;
        }
        f.write_str(&self.problem)
    }
}

/// Gives `value` the types of `shape`. A missing field passes, since only the type itself knows whether it has a default.
pub fn conform(value: &Value, shape: &Shape) -> Result<Typed, Misfit> {
    Place { shape, outer: None }.conform(value)
}

#[derive(Clone, Copy)]
struct Place<'a> {
    shape: &'a Shape,
    outer: Option<&'a Place<'a>>,
}

impl Place<'_> {
    fn conform(&self, value: &Value) -> Result<Typed, Misfit> {
        let typed = match (self.shape, value) {
            (Shape::Recursive(levels), _) => {
                let mut outward = std::iter::successors(self.outer, |place| place.outer);
                let same = levels.checked_sub(1).and_then(|steps| outward.nth(steps));
                return same.map_or(Ok(Typed::Json(value.clone())), |same| same.conform(value));
            }
            _ if self.shape.layout().is_some() => {
                return Err(misfit(format!(
                    "{} is lent by a plugin, and cannot be given as JSON",
                    self.shape
                )));
            }
            (Shape::Any, _)
            | (Shape::Unit | Shape::Option(_), Value::Null)
            | (Shape::Bool, Value::Bool(_))
            | (Shape::Text | Shape::Char, Value::String(_)) => Some(Typed::Json(value.clone())),
            (Shape::Option(inner), _) => {
                Some(Place { shape: inner, outer: Some(self) }.conform(value)?)
            }
            (Shape::Unsigned(_) | Shape::Signed(_) | Shape::Float(_), _) => {
                number(self.shape, value)
            }
            (Shape::List(element), Value::String(text)) if **element == Shape::Unsigned(8) => {
                Some(Typed::List(text.bytes().map(Typed::Byte).collect()))
            }
            (Shape::List(element), Value::Array(values)) => {
                Some(self.elements(values, std::iter::repeat(&**element))?)
            }
            (Shape::Tuple(shapes), Value::Array(values)) if shapes.len() == values.len() => {
                Some(self.elements(values, shapes.iter())?)
            }
            (Shape::Map(keys, values), Value::Object(entries)) => {
                let entries = entries.iter().map(|(key, value)| {
                    let typed_key = self.child(key, keys, &key.as_str().into()).or_else(|misfit| {
                        serde_json::from_str(key)
                            .map_or(Err(misfit), |json| self.child(key, keys, &json))
                    });
                    Ok((typed_key?, self.child(key, values, value)?))
                });
                Some(Typed::Map(entries.collect::<Result<_, _>>()?))
            }
            (Shape::Enum(variants), Value::String(name)) => {
                let unknown = |help| misfit(format!("unknown choice `{name}`{help}"));
                member(variants, name).map_err(unknown)?;
                Some(Typed::Json(value.clone()))
            }
            (Shape::Struct(fields), _) if fields.iter().any(|(name, _)| name == RAW_JSON) => {
                Some(Typed::Json(json!({RAW_JSON: value.to_string()})))
            }
            (Shape::Enum(_), Value::Object(entries)) if entries.len() != 1 => None,
            (Shape::Struct(members) | Shape::Enum(members), Value::Object(entries)) => {
                let entries = entries.iter().map(|(name, value)| {
                    let unknown = |help| {
                        let misfit = misfit(format!("unknown key{help}")).within(name);
                        Misfit { unknown_key: Some(help), ..misfit }
                    };
                    let shape = member(members, name).map_err(unknown)?;
                    Ok((Typed::Json(name.as_str().into()), self.child(name, shape, value)?))
                });
                Some(Typed::Map(entries.collect::<Result<_, _>>()?))
            }
            _ => None,
        };
        typed.ok_or_else(|| {
            misfit(format!("expected {}, found {}", expected(self.shape), found(value)))
        })
    }

    fn child(&self, step: impl Display, shape: &Shape, value: &Value) -> Result<Typed, Misfit> {
        Place { shape, outer: Some(self) }.conform(value).map_err(|misfit| misfit.within(step))
    }

    fn elements<'s>(
        &self,
        values: &[Value],
        shapes: impl Iterator<Item = &'s Shape>,
    ) -> Result<Typed, Misfit> {
        let each = values.iter().zip(shapes).enumerate();
        let each = each.map(|(index, (value, shape))| self.child(index, shape, value));
        each.collect::<Result<_, _>>().map(Typed::List)
    }
}

impl Misfit {
    fn within(mut self, step: impl Display) -> Self {
        self.path.insert(0, step.to_string());
        self
    }
}

fn misfit(problem: String) -> Misfit {
    Misfit { path: Vec::new(), problem, unknown_key: None }
}

/// The shape of a field or variant, or else a line of help.
fn member<'a>(members: &'a [(String, Shape)], name: &str) -> Result<&'a Shape, Suggestion> {
    let found = members.iter().find(|(known, _)| known == name).map(|(_, shape)| shape);
    found.ok_or_else(|| suggest(name, members.iter().map(|(known, _)| known.as_str())))
}

/// Text counts only for what a JSON number cannot hold: 128 bits, infinity and NaN.
fn number(shape: &Shape, value: &Value) -> Option<Typed> {
    let text = value.as_str();
    match *shape {
        Shape::Unsigned(8) => value.as_u64()?.try_into().ok().map(Typed::Byte),
        Shape::Unsigned(128) if text.is_some() => text?.parse().ok().map(Typed::Unsigned),
        Shape::Signed(128) if text.is_some() => text?.parse().ok().map(Typed::Signed),
        Shape::Float(_) if text.is_some() => {
            text?.parse().ok().filter(|float: &f64| !float.is_finite()).map(Typed::Float)
        }
        Shape::Float(_) => value.as_f64().map(Typed::Float),
        _ => {
            let (least, most) = range(shape);
            (least..=most)
                .contains(&value.as_number()?.as_i128()?)
                .then(|| Typed::Json(value.clone()))
        }
    }
}

/// The values of an integer type that JSON can hold.
fn range(shape: &Shape) -> (i128, i128) {
    match *shape {
        Shape::Unsigned(bits) => (0, (1 << bits.min(64)) - 1),
        Shape::Signed(bits @ 1..=64) => (-(1 << (bits - 1)), (1 << (bits - 1)) - 1),
        _ => (i64::MIN.into(), u64::MAX.into()),
    }
}

fn expected(shape: &Shape) -> String {
    match shape {
        Shape::Unsigned(64..) => "a whole number, 0 or more".to_owned(),
        Shape::Signed(64..) => "a whole number".to_owned(),
        Shape::Unsigned(_) | Shape::Signed(_) => {
            let (least, most) = range(shape);
            format!("a whole number from {least} to {most}")
        }
        Shape::Float(_) => "a number".to_owned(),
        Shape::Bool => "true or false".to_owned(),
        Shape::Text | Shape::Char => "a string".to_owned(),
        Shape::List(_) => "a list".to_owned(),
        Shape::Tuple(elements) => format!("a list of {}", elements.len()),
        Shape::Map(..) | Shape::Struct(_) => "a table".to_owned(),
        other => other.to_string(),
    }
}

fn found(value: &Value) -> String {
    match value {
        Value::Array(elements) => format!("a list of {}", elements.len()),
        Value::Object(_) => "a table".to_owned(),
        Value::String(text) if text.len() > 60 => "a long string".to_owned(),
        other => other.to_string(),
    }
}
