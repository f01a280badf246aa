//! Finds the saved values that a type has no place for.
//!
//! The type's shape answers for nearly all of them. Inside a type that decides by the data, serde
//! drops values unseen, so there the saved state is compared with what the new value would save.

use std::collections::{BTreeMap, HashSet};

use plugyard_protocol::compat::{Sight, Type};

use crate::internal::Value;

/// A table with more keys than this is taken for a map, and not for a flattened struct. Each name
/// costs a reading of the whole state, so its keys count as one.
const MAX_FIELDS: usize = 64;

/// Each place is named once, as in `users.*.token`. The type is `reader`, and has just read `saved`.
/// `save_again` gives what the result would save, and `accepts` whether the type reads a payload.
pub(super) fn find(
    saved: &[u8],
    reader: &Type,
    save_again: impl FnOnce() -> Option<Vec<u8>>,
    accepts: impl Fn(&[u8]) -> bool,
) -> Vec<String> {
    let mut walk = Walk::over(saved, reader);
    if !walk.opaque.is_empty() {
        let again = save_again().unwrap_or_default();
        let after = Walk::over(&again, reader);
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
    dropped: Vec<String>,
    /// The named values at each place that has no known shape.
    opaque: BTreeMap<String, Vec<Value<'a>>>,
}

impl<'a> Walk<'a> {
    fn over(payload: &'a [u8], reader: &Type) -> Self {
        let mut walk = Self::default();
        reader.survey(Value::first(payload), &mut |path, sight| {
            path.clone_into(&mut walk.path);
            match sight {
                Sight::Field(field) => walk.drop(field.name),
                Sight::Variant(name) => walk.drop(name),
                Sight::Opaque(value) => walk.list_fields(value),
            }
        });
        walk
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
