//! Builds a shape by probing a type once for each place in it.

use serde::{Deserialize, Serialize};

use super::attributes::{Attributes, Examiner, Names, Step};
use super::question::{Kind, Node};
use super::samples::Search;
use super::subject::Subject;
use super::{Shape, member, type_name};

/// Places past this many count as [`Shape::Any`]. Types that refer to each other can have millions.
const MAX_PLACES: usize = 10_000;

/// And so do places this far in, which keeps a shape within the nesting that a payload may have.
const MAX_DEPTH: usize = 48;

/// Is given the names of each member, and their shapes.
type Examine = fn(&Examiner<'_>, &[Names], &[(String, Shape)]) -> Attributes;

/// Learns the shapes of types.
#[derive(Debug, Default)]
pub struct Tracer {
    /// With none, it gives frozen shapes.
    search: Option<Search>,
    /// Those that it has found so far, if it looks for them.
    pub(crate) attributes: Option<Vec<Attributes>>,
    /// How many types it has traced.
    count: usize,
    /// Whether a probe has failed to get to some place.
    pub(crate) was_blocked: bool,
}

impl Tracer {
    /// Gives exactly the shapes that the first release gave, which digests are made of.
    pub(crate) fn frozen() -> Self {
        Self::default()
    }

    /// Gets past more types that validate their input.
    pub(crate) fn thorough() -> Self {
        Self { search: Some(Search::default()), ..Self::default() }
    }

    /// Is thorough, and learns the attributes of each struct and enum too.
    pub(crate) fn with_attributes() -> Self {
        Self { attributes: Some(Vec::new()), ..Self::thorough() }
    }

    /// The shape of `T`, learnt from its `Deserialize`. Its `Serialize` tells which names it writes.
    pub fn shape<'de, T: Deserialize<'de> + Serialize>(&mut self) -> Shape {
        self.trace(Subject::writable::<T>())
    }

    /// The same, for a type that is only ever read.
    pub fn shape_for_reading<'de, T: Deserialize<'de>>(&mut self) -> Shape {
        self.trace(Subject::readable::<T>())
    }

    fn trace(&mut self, subject: Subject) -> Shape {
        let ((path, steps, ancestors), place) = (Default::default(), vec![self.count]);
        self.count += 1;
        let mut walk =
            Walk { tracer: self, subject, path, place, steps, ancestors, budget: MAX_PLACES };
        walk.here().unwrap_or(Shape::Any)
    }
}

struct Walk<'a> {
    tracer: &'a mut Tracer,
    subject: Subject,
    /// The way here, as a probe counts children.
    path: Vec<usize>,
    /// The same in the shape, where members are sorted.
    place: Vec<usize>,
    /// The same in a value.
    steps: Vec<Step>,
    /// The type at each step.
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
        let found = self.subject.node(&self.path, self.tracer.search.as_ref());
        self.tracer.was_blocked |= found.is_none();
        let Node { kind, identity } = found?;
        let mut ancestors = self.ancestors.iter().rev();
        if let Some(index) = ancestors.position(|&outer| identity.is_some() && outer == identity) {
            return Some(Shape::Recursive(index + 1));
        }
        self.ancestors.push(identity);
        let shape = match kind {
            Kind::Leaf(shape) => shape,
            Kind::Option => Shape::Option(self.child(0, Step::Some).into()),
            Kind::List => {
                let name = identity.and_then(|name| name.split('<').next()).unwrap_or_default();
                self.note(Attributes { is_set: name.ends_with("Set"), ..Attributes::default() });
                Shape::List(self.child(0, Step::Element(0)).into())
            }
            Kind::Tuple(len, name) => {
                Shape::Tuple((0..len).map(|at| self.element(name, at)).collect())
            }
            Kind::Map => {
                let [key, value] = [0, 1].map(|at| self.child(at, Step::Entry(at)).into());
                Shape::Map(key, value)
            }
            Kind::Struct(names) => {
                Shape::Struct(self.members(names, |examiner, fields, shapes| {
                    examiner.of_struct(fields, |name| {
                        matches!(member(shapes, name), Some(Shape::Option(_)))
                    })
                }))
            }
            Kind::Enum(names) => {
                Shape::Enum(self.members(names, |examiner, variants, _| examiner.of_enum(variants)))
            }
        };
        self.ancestors.pop();
        Some(shape)
    }

    fn child(&mut self, index: usize, step: Step) -> Shape {
        self.try_child(index, index, step).unwrap_or(Shape::Any)
    }

    fn element(&mut self, tuple: &str, index: usize) -> Shape {
        let shape = self.try_child(index, index, Step::Element(index));
        shape.unwrap_or_else(|| match self.tracer.search {
            Some(_) => type_name::element(tuple, index),
            None => Shape::Any,
        })
    }

    fn try_child(&mut self, index: usize, position: usize, step: Step) -> Option<Shape> {
        self.path.push(index);
        self.place.push(position);
        self.steps.push(step);
        let shape = self.here();
        self.path.pop();
        self.place.pop();
        self.steps.pop();
        shape
    }

    fn members(&mut self, names: Names, examine: Examine) -> Vec<(String, Shape)> {
        let members = match self.examiner() {
            Some(examiner) => examiner.members(names),
            None => names.chunks(1).collect(),
        };
        let steps = members
            .iter()
            .enumerate()
            .flat_map(|(at, &names)| names.iter().map(move |name| (name, Step::Member(at, names))));
        let mut sorted = Vec::from_iter(steps.enumerate());
        sorted.sort_by_key(|&(_, (name, _))| name);
        let shapes = Vec::from_iter(sorted.into_iter().enumerate().map(
            |(position, (index, (name, step)))| {
                (name.to_string(), self.try_child(index, position, step).unwrap_or(Shape::Any))
            },
        ));
        if let Some(found) = self.examiner().map(|examiner| examine(&examiner, &members, &shapes)) {
            self.note(found);
        }
        shapes
    }

    fn note(&mut self, found: Attributes) {
        if let Some(all) =
            self.tracer.attributes.as_mut().filter(|_| found != Attributes::default())
        {
            all.push(Attributes { place: self.place.clone(), ..found });
        }
    }

    fn examiner(&self) -> Option<Examiner<'_>> {
        let search = self.tracer.search.as_ref().filter(|_| self.tracer.attributes.is_some())?;
        Some(Examiner { subject: self.subject, search, path: &self.path, steps: &self.steps })
    }
}
