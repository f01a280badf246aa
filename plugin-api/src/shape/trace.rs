//! Builds a shape by probing a type once for each place in it.

use super::Shape;
use super::probe::{Kind, Node, TEXT_SAMPLES};

/// Places past this many count as [`Shape::Any`]. Types that refer to each other can have millions.
const MAX_PLACES: usize = 10_000;

/// And so do places this far in, which keeps a shape within the nesting that a payload may have.
const MAX_DEPTH: usize = 48;

type Probe<'a> = &'a dyn Fn(&[usize], &'static str) -> Option<Node>;

pub(super) fn trace(probe: Probe<'_>) -> Shape {
    Tracer { probe, path: Vec::new(), ancestors: Vec::new(), budget: MAX_PLACES }.here()
}

struct Tracer<'a> {
    probe: Probe<'a>,
    path: Vec<usize>,
    /// The type at each step of `path`.
    ancestors: Vec<Option<&'static str>>,
    budget: usize,
}

impl Tracer<'_> {
    fn here(&mut self) -> Shape {
        if self.budget == 0 || self.path.len() == MAX_DEPTH {
            return Shape::Any;
        }
        self.budget -= 1;
        let found = TEXT_SAMPLES.iter().find_map(|sample| (self.probe)(&self.path, sample));
        let Some(Node { kind, identity }) = found else { return Shape::Any };
        let mut ancestors = self.ancestors.iter().rev();
        if let Some(index) = ancestors.position(|&outer| identity.is_some() && outer == identity) {
            return Shape::Recursive(index + 1);
        }
        self.ancestors.push(identity);
        let shape = match kind {
            Kind::Leaf(shape) => shape,
            Kind::Option => Shape::Option(self.child(0).into()),
            Kind::List => Shape::List(self.child(0).into()),
            Kind::Tuple(len) => Shape::Tuple((0..len).map(|index| self.child(index)).collect()),
            Kind::Map => Shape::Map(self.child(0).into(), self.child(1).into()),
            Kind::Struct(fields) => Shape::Struct(self.members(fields)),
            Kind::Enum(variants) => Shape::Enum(self.members(variants)),
        };
        self.ancestors.pop();
        shape
    }

    fn child(&mut self, index: usize) -> Shape {
        self.path.push(index);
        let shape = self.here();
        self.path.pop();
        shape
    }

    fn members(&mut self, names: &[&str]) -> Vec<(String, Shape)> {
        let mut sorted: Vec<_> = names.iter().zip(0..).collect();
        sorted.sort_unstable();
        sorted.into_iter().map(|(name, index)| (name.to_string(), self.child(index))).collect()
    }
}
