//! Finds the saved values that a type has no place for.
//!
//! The type's shape answers for nearly all of them. Inside a type that decides by the data, serde
//! drops values unseen, so there the saved state is compared with what the new value would save.

use std::collections::{BTreeMap, HashSet};

use crate::internal::{Shape, Value};

/// A table with more keys than this is taken for a map, and not for a flattened struct. Each name
/// costs a reading of the whole state, so its keys count as one.
const MAX_FIELDS: usize = 64;

/// Each place is named once, as in `users.*.token`. The type has `shape` and has just read `saved`.
/// `save_again` gives what the result would save, and `accepts` whether the type reads a payload.
pub(super) fn find(
    saved: &[u8],
    shape: &Shape,
    save_again: impl FnOnce() -> Option<Vec<u8>>,
    accepts: impl Fn(&[u8]) -> bool,
) -> Vec<String> {
    let mut walk = Walk::default();
    walk.visit(Value::first(saved), shape);
    if !walk.opaque.is_empty() {
        let again = save_again().unwrap_or_default();
        let mut after = Walk::default();
        after.visit(Value::first(&again), shape);
        for (path, values) in &walk.opaque {
            let is_inside = |outer: &String| path.starts_with(&format!("{outer}."));
            let is_dropped = match after.opaque.get(path) {
                _ if walk.dropped.iter().any(is_inside) => false,
                Some(kept) if kept.len() >= values.len() => false,
                Some(kept) => {
                    let (fewer, kept) = (values.len() - kept.len(), HashSet::<_>::from_iter(kept));
                    let lost = Vec::from_iter(values.iter().copied().filter(|v| !kept.contains(v)));
                    lost.len() != fewer || accepts(&Value::spoil(saved, &lost))
                }
                // It may have been taken under another name, or by a field that is not saved.
                None => accepts(&Value::spoil(saved, values)),
            };
            walk.dropped.extend(is_dropped.then(|| path.clone()));
        }
    }
    walk.dropped
}

#[derive(Default)]
struct Walk<'a> {
    path: Vec<&'a str>,
    /// The shapes around this place, outermost first.
    outer: Vec<&'a Shape>,
    dropped: Vec<String>,
    /// The named values at each place that has no known shape.
    opaque: BTreeMap<String, Vec<Value<'a>>>,
}

impl<'a> Walk<'a> {
    fn visit(&mut self, value: Value<'a>, shape: &'a Shape) {
        if let Shape::Recursive(levels) = shape {
            let Some(at) = self.outer.len().checked_sub(*levels) else { return };
            let inner = self.outer.split_off(at);
            self.visit(value, inner[0]);
            return self.outer.extend(inner);
        }
        self.outer.push(shape);
        match shape {
            Shape::Option(inner) => self.visit(value.without_some(), inner),
            Shape::List(inner) if has_members(inner) => {
                value.elements().for_each(|element| self.enter("*", element, inner));
            }
            Shape::Tuple(shapes) => {
                for (element, shape) in value.elements().zip(shapes) {
                    self.enter("*", element, shape);
                }
            }
            Shape::Struct(members) | Shape::Enum(members) => {
                let variant = value.text().map(|name| (name, value));
                for (name, value) in value.fields().chain(variant) {
                    match members.iter().find(|(known, _)| known == name) {
                        Some((_, shape)) => self.enter(name, value, shape),
                        None => self.drop(name),
                    }
                }
            }
            Shape::Map(_, inner) if inner.is_opaque() => self.list_fields(value),
            Shape::Map(keys, inner) if has_members(keys) || has_members(inner) => {
                for (key, value) in value.entries() {
                    self.enter("*", key, keys);
                    self.enter("*", value, inner);
                }
            }
            Shape::Any => self.list_fields(value),
            _ => {}
        }
        self.outer.pop();
    }

    fn enter(&mut self, step: &'a str, value: Value<'a>, shape: &'a Shape) {
        self.path.push(step);
        self.visit(value, shape);
        self.path.pop();
    }

    fn drop(&mut self, name: &str) {
        let path = [&self.path[..], &[name]].concat().join(".");
        if !self.dropped.contains(&path) {
            self.dropped.push(path);
        }
    }

    fn list_fields(&mut self, value: Value<'a>) {
        let value = value.without_some();
        let is_map = value.entries().nth(MAX_FIELDS).is_some();
        let elements = value.elements().map(|element| (None, element));
        for (name, inner) in elements.chain(value.entries().map(|(key, own)| (key.text(), own))) {
            self.path.push(name.filter(|_| !is_map).unwrap_or("*"));
            if name.is_some() && !inner.is_none() {
                self.opaque.entry(self.path.join(".")).or_default().push(inner);
            }
            self.list_fields(inner);
            self.path.pop();
        }
    }
}

/// A long list of numbers is not worth walking.
fn has_members(shape: &Shape) -> bool {
    use Shape::{Bool, Char, Float, Signed, Text, Unit, Unsigned};
    !matches!(shape, Bool | Char | Float(_) | Signed(_) | Text | Unit | Unsigned(_))
}
