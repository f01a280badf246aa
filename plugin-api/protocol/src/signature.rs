//! The types of an event, a method, a slot or a hook, as one side has them.

use serde::{Deserialize, Serialize};

use crate::shape::Attributes;
use crate::{Shape, Tracer, WordTypes};

/// The types of an [`Item`](crate::messages::Item).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// In order. The names are for people and for JSON; two features need not agree on them.
    pub parameters: Vec<(String, Shape)>,
    /// What comes back.
    pub result: Shape,
    /// Whether it may cross between environments.
    pub remote: bool,
    /// The parameters and then the result once more, if more is known of them than frozen shapes
    /// can tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refined: Option<Vec<Shape>>,
    /// Those of its structs and enums. `None` from a plugin of the first release, and for types so
    /// plain that it makes no difference.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attributes: Option<Vec<Attributes>>,
    /// The positions of the parameters that it lends, or borrows, where it can.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lent: Vec<usize>,
    /// Whether its callback replies with an [`Outcome`](crate::messages::Outcome). Two features need not agree on this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_async: bool,
}

impl Signature {
    /// `trace` gives the shape of each parameter, and then that of the result.
    pub fn new(names: &[&str], remote: bool, trace: fn(&mut Tracer) -> Vec<Shape>) -> Self {
        let mut frozen = Tracer::frozen();
        let mut shapes = trace(&mut frozen);
        let is_plain = !frozen.was_blocked && shapes.iter().all(is_plain);
        let mut thorough = Tracer::with_attributes();
        let refined =
            (!is_plain).then(|| trace(&mut thorough)).filter(|refined| *refined != shapes);
        let attributes = thorough.attributes.filter(|_| !is_plain);
        let result = shapes.pop().unwrap_or(Shape::Unit);
        let parameters = names.iter().map(|&name| name.to_owned()).zip(shapes).collect();
        Self { parameters, result, remote, refined, attributes, lent: Vec::new(), is_async: false }
    }

    /// Describes one type, as the result.
    pub fn of<'de, T: Deserialize<'de> + Serialize>() -> Self {
        Self::new(&[], false, |tracer| vec![tracer.shape::<T>()])
    }

    /// The same, for a type of which only the shape is known.
    pub fn of_shape(result: Shape) -> Self {
        let (parameters, remote, refined, attributes, lent, is_async) = Default::default();
        Self { parameters, result, remote, refined, attributes, lent, is_async }
    }

    /// The same, for a type that is only ever read.
    pub fn for_reading<'de, T: Deserialize<'de>>() -> Self {
        Self::new(&[], false, |tracer| vec![tracer.shape_for_reading::<T>()])
    }

    /// The same, with the parameters at these positions lent.
    #[must_use]
    pub fn lending(self, lent: impl IntoIterator<Item = Option<usize>>) -> Self {
        Self { lent: lent.into_iter().flatten().collect(), ..self }
    }

    /// Whether `callee` borrows just what this side lends, and as the same types.
    pub fn can_lend_to(&self, callee: &Self) -> bool {
        let is_alike = |&at: &usize| {
            let [ours, theirs] =
                [self, callee].map(|own| own.parameters.get(at).map(|(_, shape)| shape));
            ours == theirs
        };
        self.lent == callee.lent && self.lent.iter().all(is_alike)
    }

    /// The types of its words, if its parameters and its result are just a few numbers.
    pub fn word_types(&self) -> Option<WordTypes> {
        WordTypes::of(self.parameters.iter().map(|(_, shape)| shape), &self.result)
    }

    /// Each parameter and then `result`, with its frozen shape.
    pub fn frozen_shapes(&self) -> impl Iterator<Item = (&str, &Shape)> {
        let parameters = self.parameters.iter().map(|(name, shape)| (&**name, shape));
        parameters.chain([("result", &self.result)])
    }

    /// The same, with all that is known of each.
    pub fn shapes(&self) -> impl Iterator<Item = (&str, &Shape)> {
        let mut refined = self.refined.iter().flatten();
        self.frozen_shapes().map(move |(name, shape)| (name, refined.next().unwrap_or(shape)))
    }

    /// Each place that `is_meant`, as in `order.lines.0`.
    pub fn places(&self, is_meant: fn(&Shape) -> bool) -> Vec<String> {
        let within = |(name, shape): (&str, &Shape)| -> Vec<_> {
            shape.places(is_meant).iter().map(|path| format!("{name}{path}")).collect()
        };
        let mut places: Vec<_> = self.shapes().flat_map(within).collect();
        places.dedup();
        places
    }
}

/// Whether it holds no struct, no enum and no `Option`.
fn is_plain(shape: &Shape) -> bool {
    match shape {
        Shape::Struct(_) | Shape::Enum(_) | Shape::Option(_) => false,
        Shape::List(element) => is_plain(element),
        Shape::Tuple(elements) => elements.iter().all(is_plain),
        Shape::Map(key, value) => is_plain(key) && is_plain(value),
        _ => true,
    }
}
