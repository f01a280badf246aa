//! Decides whether two builds of a contract fit: can the reader decode all that the writer may send?
//!
//! Events, calls, slots, hooks, saved state and `plugyard compat` all go by the [`Difference`]s that
//! this finds.

mod compare;
mod difference;
mod graph;
mod part;
#[cfg(test)]
mod tests;
mod values;

pub use difference::{Change, Difference, Enclosure};
pub use graph::Type;
pub use part::Part;
pub use values::{Sight, UnknownMember};

use crate::Shape;
use crate::messages::Signature;

/// A [`Signature`], prepared for comparing.
#[derive(Debug)]
pub struct Types {
    signature: Signature,
    parameters: Vec<Type>,
    result: Type,
}

impl From<Signature> for Types {
    fn from(signature: Signature) -> Self {
        let attributes = signature.attributes.as_deref();
        let shapes = signature.shapes().enumerate();
        let mut parameters =
            Vec::from_iter(shapes.map(|(at, (_, shape))| Type::new(shape, at, attributes)));
        let result = parameters.pop().unwrap_or_else(|| Type::of_shape(&Shape::Unit));
        Self { signature, parameters, result }
    }
}

impl Types {
    /// What it was made from.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The type of each parameter.
    pub fn parameters(&self) -> &[Type] {
        &self.parameters
    }

    /// The type of the result.
    pub fn result(&self) -> &Type {
        &self.result
    }

    /// How many places it describes.
    pub fn size(&self) -> usize {
        self.parameters.iter().chain([&self.result]).map(|own| own.nodes.len()).sum()
    }

    /// How the arguments that this side writes differ from what `reader` takes.
    fn arguments_for(&self, reader: &Self) -> Vec<Difference> {
        let (ours, theirs) = (&self.signature.parameters, &reader.signature.parameters);
        let at = |index: usize| match (ours.get(index), theirs.get(index)) {
            (Some((name, written)), Some((_, read))) => {
                let types = [self, reader].map(|side| &side.parameters[index]);
                compare::compare(name, types, written == read || self.sees_further_than(reader))
            }
            (Some((name, written)), None) => vec![Difference::parameter(name, Some(written), None)],
            (None, Some((name, read))) => vec![Difference::parameter(name, None, Some(read))],
            (None, None) => Vec::new(),
        };
        (0..ours.len().max(theirs.len())).flat_map(at).collect()
    }

    /// How the result that this side writes differs from what `reader` takes.
    pub fn result_for(&self, reader: &Self) -> Vec<Difference> {
        let is_alike =
            self.signature.result == reader.signature.result || self.sees_further_than(reader);
        compare::compare("result", [&self.result, &reader.result], is_alike)
    }

    /// The same for a call of `callee` as a whole. The result's are reversed.
    fn call_of(&self, callee: &Self) -> Vec<Difference> {
        let result = callee.result_for(self).into_iter().map(Difference::reversed);
        self.arguments_for(callee).into_iter().chain(result).collect()
    }

    /// Whether one of the two has traced a place that the other, of the first release, could not get to.
    fn sees_further_than(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.signature, &other.signature);
        [(ours, theirs), (theirs, ours)]
            .iter()
            .any(|(one, other)| one.refined.is_some() && other.attributes.is_none())
    }

    /// Whether it gives what it takes, as the handlers of a waterfall do.
    fn passes_value_on(&self) -> bool {
        matches!(&self.signature.parameters[..], [(_, only)] if *only == self.signature.result)
    }

    /// What happens to a value that this side writes in a waterfall with the handler `next`. The host puts
    /// back what the handler does not know, but cannot tell where in a collection that belongs.
    fn waterfall_to(&self, next: &Self) -> Vec<Difference> {
        let mut differences = self.arguments_for(next);
        for difference in &mut differences {
            if difference.change.loses_data() && difference.enclosure >= Enclosure::Collection {
                difference.change = Change::LostInWaterfall;
            }
        }
        differences
    }
}

/// The first of these differences that keeps the two sides from fitting.
pub fn first_misfit(differences: Vec<Difference>) -> Option<Difference> {
    differences.into_iter().find(|difference| !difference.change.fits())
}
