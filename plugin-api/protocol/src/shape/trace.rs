//! Builds a shape by probing a type once for each place in it.

use serde::Deserialize;

use super::probe::{Kind, Node, probe};
use super::samples::{Sample, Search};
use super::{Shape, type_name};

/// Places past this many count as [`Shape::Any`]. Types that refer to each other can have millions.
const MAX_PLACES: usize = 10_000;

/// And so do places this far in, which keeps a shape within the nesting that a payload may have.
const MAX_DEPTH: usize = 48;

type Probe = fn(&[usize], Sample, Option<&Search>) -> Option<Node>;

/// Learns the shapes of types.
#[derive(Debug)]
pub struct Tracer {
    /// With none, it gives frozen shapes.
    search: Option<Search>,
    /// Whether a probe has failed to get to some place.
    pub(crate) was_blocked: bool,
}

impl Tracer {
    /// Gives exactly the shapes that the first release gave, which digests are made of.
    pub(crate) fn frozen() -> Self {
        Self { search: None, was_blocked: false }
    }

    /// Gets past more types that validate their input.
    pub(crate) fn thorough() -> Self {
        Self { search: Some(Search::default()), was_blocked: false }
    }

    /// The shape of `T`, learnt from its `Deserialize`.
    pub fn shape<'de, T: Deserialize<'de>>(&mut self) -> Shape {
        let (path, ancestors) = Default::default();
        let mut walk =
            Walk { tracer: self, probe: probe::<T>, path, ancestors, budget: MAX_PLACES };
        walk.here().unwrap_or(Shape::Any)
    }

    fn find(&mut self, probe: Probe, path: &[usize]) -> Option<Node> {
        let found = match &self.search {
            None => Sample::frozen().find_map(|sample| probe(path, sample, None)),
            Some(search) => loop {
                let found = probe(path, Sample::default(), Some(search));
                if !search.advance() || found.is_some() {
                    break found;
                }
            },
        };
        self.was_blocked |= found.is_none();
        found
    }
}

struct Walk<'a> {
    tracer: &'a mut Tracer,
    probe: Probe,
    path: Vec<usize>,
    /// The type at each step of `path`.
    ancestors: Vec<Option<&'static str>>,
    budget: usize,
}

impl Walk<'_> {
    /// `None` if no probe gets here.
    fn here(&mut self) -> Option<Shape> {
        if self.budget == 0 || self.path.len() == MAX_DEPTH {
            return Some(Shape::Any);
        }
        self.budget -= 1;
        let Node { kind, identity } = self.tracer.find(self.probe, &self.path)?;
        let mut ancestors = self.ancestors.iter().rev();
        if let Some(index) = ancestors.position(|&outer| identity.is_some() && outer == identity) {
            return Some(Shape::Recursive(index + 1));
        }
        self.ancestors.push(identity);
        let shape = match kind {
            Kind::Leaf(shape) => shape,
            Kind::Option => Shape::Option(self.child(0).into()),
            Kind::List => Shape::List(self.child(0).into()),
            Kind::Tuple(len, name) => {
                Shape::Tuple((0..len).map(|at| self.element(name, at)).collect())
            }
            Kind::Map => Shape::Map(self.child(0).into(), self.child(1).into()),
            Kind::Struct(fields) => Shape::Struct(self.members(fields)),
            Kind::Enum(variants) => Shape::Enum(self.members(variants)),
        };
        self.ancestors.pop();
        Some(shape)
    }

    fn child(&mut self, index: usize) -> Shape {
        self.try_child(index).unwrap_or(Shape::Any)
    }

    fn element(&mut self, tuple: &str, index: usize) -> Shape {
        self.try_child(index).unwrap_or_else(|| match self.tracer.search {
            Some(_) => type_name::element(tuple, index),
            None => Shape::Any,
        })
    }

    fn try_child(&mut self, index: usize) -> Option<Shape> {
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
