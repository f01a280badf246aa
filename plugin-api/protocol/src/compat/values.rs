//! Finds the parts of an encoded value that a type has no place for.

use super::graph::{Kind, NodeId, Type, find};
use crate::{Shape, Value};

/// What a walk over a value finds.
#[derive(Clone, Copy, Debug)]
pub enum Sight<'a> {
    /// A field that the type lacks.
    Field(UnknownMember<'a>),
    /// A variant that the type lacks.
    Variant(&'a str),
    /// A value whose type decides by the data, so that only the type knows what it takes of it.
    Opaque(Value<'a>),
}

/// A field that a type lacks.
#[derive(Clone, Copy, Debug)]
pub struct UnknownMember<'a> {
    /// Its name.
    pub name: &'a str,
    /// Its name and its value, as they are encoded.
    entry: [Value<'a>; 2],
}

impl Type {
    /// Shows `look` each part of `value` that the type does not describe, in order, with the path to
    /// what holds it. In that path an element or an entry is `*`.
    pub fn survey<'a>(&self, value: Value<'a>, look: &mut dyn FnMut(&[&'a str], Sight<'a>)) {
        Survey { of: self, path: Vec::new(), look }.visit(0, value);
    }

    /// The bytes of `value` without the fields that the type lacks.
    pub fn without_unknown_fields(&self, value: Value<'_>) -> Vec<u8> {
        let mut edits = Vec::new();
        self.survey(value, &mut |_, sight| {
            if let Sight::Field(field) = sight {
                edits.extend(field.entry.map(|part| (part, &[][..])));
            }
        });
        Value::replace(value.0, edits)
    }

    /// `output`, which the type has made of `input`, with all put back that it did not know of that.
    /// Nothing is put back into a collection.
    pub fn keep_unknown(&self, input: &[u8], output: &[u8]) -> Vec<u8> {
        let mut edits = Vec::new();
        self.put_back(0, [input, output].map(Value::first), 0, &mut edits);
        Value::replace(output, edits)
    }

    fn put_back<'a>(
        &self,
        node: NodeId,
        [input, output]: [Value<'a>; 2],
        depth: usize,
        edits: &mut Vec<(Value<'a>, &'a [u8])>,
    ) {
        let mut inner = |node, values| self.put_back(node, values, depth + 1, edits);
        match self.kind(node) {
            _ if depth > Value::MAX_DEPTH || input.is_none() || output.is_none() => {}
            &Kind::Option(node) => inner(node, [input, output].map(Value::without_some)),
            Kind::Tuple(nodes) => {
                let pairs = nodes.iter().zip(input.elements().zip(output.elements()));
                pairs.for_each(|(&node, values)| inner(node, values.into()));
            }
            Kind::Enum { variants, other: Some(other) }
                if input.variant().is_some_and(|name| find(variants, name).is_none()) =>
            {
                let is_other = |name| find(variants, name).is_some_and(|own| own.answers_to(other));
                edits.extend(output.variant().is_some_and(is_other).then_some((output, input.0)));
            }
            Kind::Struct { fields: members, .. } | Kind::Enum { variants: members, .. } => {
                for (name, after) in output.fields() {
                    let Some(member) = find(members, name) else { continue };
                    let before = input.fields().find(|(name, _)| member.answers_to(name));
                    before.into_iter().for_each(|(_, before)| inner(member.node, [before, after]));
                }
                let is_unknown = |name: &str| {
                    find(members, name).is_none() && output.fields().all(|(own, _)| own != name)
                };
                let lost = input.entries().filter(|(key, _)| key.text().is_some_and(is_unknown));
                if output.is_struct() {
                    edits.extend(lost.flat_map(<[_; 2]>::from).map(|part| (output.end(), part.0)));
                }
            }
            _ => {}
        }
    }

    /// A long list of numbers is not worth walking.
    fn has_members(&self, node: NodeId) -> bool {
        !matches!(self.kind(node), Kind::Leaf(leaf) if *leaf != Shape::Any)
    }
}

struct Survey<'s, 'a> {
    of: &'s Type,
    path: Vec<&'a str>,
    look: &'s mut dyn FnMut(&[&'a str], Sight<'a>),
}

impl<'a> Survey<'_, 'a> {
    fn visit(&mut self, mut node: NodeId, mut value: Value<'a>) {
        let of = self.of;
        // Bounded, since a type may be an `Option` of itself.
        for _ in 0..of.nodes.len() {
            let &Kind::Option(inner) = of.kind(node) else { break };
            (node, value) = (inner, value.without_some());
        }
        match of.kind(node) {
            &Kind::List(inner) if of.has_members(inner) => {
                value.elements().for_each(|element| self.enter("*", inner, element));
            }
            Kind::Tuple(nodes) => {
                nodes
                    .iter()
                    .zip(value.elements())
                    .for_each(|(&node, own)| self.enter("*", node, own));
            }
            Kind::Struct { fields, .. } => {
                for entry @ [key, inner] in value.entries().map(<[_; 2]>::from) {
                    let Some(name) = key.text() else { continue };
                    match find(fields, name) {
                        Some(field) => self.enter(name, field.node, inner),
                        None => {
                            (self.look)(&self.path, Sight::Field(UnknownMember { name, entry }))
                        }
                    }
                }
            }
            Kind::Enum { variants, .. } => {
                let Some(name) = value.variant() else { return };
                match (find(variants, name), value.fields().next()) {
                    (Some(variant), Some((_, data))) => self.enter(name, variant.node, data),
                    (Some(_), None) => {}
                    (None, _) => (self.look)(&self.path, Sight::Variant(name)),
                }
            }
            // A struct with a flattened field looks like such a map.
            &Kind::Map(_, inner) if matches!(of.kind(inner), Kind::Leaf(Shape::Any)) => {
                (self.look)(&self.path, Sight::Opaque(value));
            }
            &Kind::Map(keys, inner) if of.has_members(keys) || of.has_members(inner) => {
                for (key, value) in value.entries() {
                    self.enter("*", keys, key);
                    self.enter("*", inner, value);
                }
            }
            Kind::Leaf(Shape::Any) => (self.look)(&self.path, Sight::Opaque(value)),
            _ => {}
        }
    }

    fn enter(&mut self, step: &'a str, node: NodeId, value: Value<'a>) {
        if self.path.len() < Value::MAX_DEPTH {
            self.path.push(step);
            self.visit(node, value);
            self.path.pop();
        }
    }
}
