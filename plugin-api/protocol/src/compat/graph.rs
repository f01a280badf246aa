//! A shape and its attributes in one, with recursion resolved.

use crate::Shape;
use crate::shape::Attributes;

/// All that is known of one type.
#[derive(Debug)]
pub struct Type {
    /// The whole type comes first.
    pub(super) nodes: Vec<Node>,
    /// The lists that keep only one of two equal elements.
    pub(super) sets: Vec<NodeId>,
    /// Whether its attributes are known. A plugin of the first release describes none.
    pub(super) is_described: bool,
}

/// The position of a node in its type.
pub(super) type NodeId = usize;

#[derive(Debug)]
pub(super) struct Node {
    pub(super) kind: Kind,
    /// The type here, for a message.
    pub(super) shown: String,
}

#[derive(Debug)]
pub(super) enum Kind {
    Leaf(Shape),
    Option(NodeId),
    List(NodeId),
    Tuple(Vec<NodeId>),
    Map(NodeId, NodeId),
    Struct {
        fields: Vec<Member>,
        denies_unknown: bool,
        write_only: Vec<String>,
    },
    Enum {
        variants: Vec<Member>,
        other: Option<String>,
    },
    /// A `Handler`, whose holder writes the argument and reads the result.
    Handler {
        argument: NodeId,
        result: NodeId,
    },
}

/// A field or a variant.
#[derive(Debug)]
pub(super) struct Member {
    /// Those under which it is read.
    pub(super) names: Vec<String>,
    /// The one under which it is written, or all of them if that is not known.
    pub(super) written: Vec<String>,
    pub(super) node: NodeId,
    pub(super) if_missing: IfMissing,
    pub(super) may_be_omitted: bool,
}

/// What a struct does if a field is missing.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum IfMissing {
    TakesNone,
    TakesDefault,
    Fails,
    /// It cannot be learnt, since this earlier field accepts no sample.
    HiddenBy(String),
}

impl Member {
    pub(super) fn answers_to(&self, name: &str) -> bool {
        self.names.iter().any(|own| own == name)
    }
}

/// The member that is read under `name`.
pub(super) fn find<'a>(members: &'a [Member], name: &str) -> Option<&'a Member> {
    members.iter().find(|member| member.answers_to(name))
}

impl Type {
    /// A type of which only the shape is known.
    pub fn of_shape(shape: &Shape) -> Self {
        Self::new(shape, 0, None)
    }

    /// `index` is its position among the types that `attributes` are for.
    pub(super) fn new(shape: &Shape, index: usize, attributes: Option<&[Attributes]>) -> Self {
        let (nodes, sets, ancestors, place) = Default::default();
        let mut builder =
            Builder { nodes, sets, ancestors, place, attributes: attributes.unwrap_or_default() };
        builder.add(index, shape);
        Self { nodes: builder.nodes, sets: builder.sets, is_described: attributes.is_some() }
    }

    pub(super) fn kind(&self, node: NodeId) -> &Kind {
        &self.nodes[node].kind
    }
}

struct Builder<'a> {
    nodes: Vec<Node>,
    sets: Vec<NodeId>,
    ancestors: Vec<NodeId>,
    place: Vec<usize>,
    attributes: &'a [Attributes],
}

impl Builder<'_> {
    /// Adds the child at `position` of the node that is being built.
    fn add(&mut self, position: usize, shape: &Shape) -> NodeId {
        if let Shape::Recursive(levels) = *shape
            && let Some(&same) = self.ancestors.get(self.ancestors.len().wrapping_sub(levels))
        {
            return same;
        }
        let id = self.nodes.len();
        self.nodes.push(Node { kind: Kind::Leaf(Shape::Any), shown: shape.to_string() });
        self.ancestors.push(id);
        self.place.push(position);
        self.nodes[id].kind = self.kind_of(shape);
        self.place.pop();
        self.ancestors.pop();
        id
    }

    fn kind_of(&mut self, shape: &Shape) -> Kind {
        let none = Attributes::default();
        let own = self.attributes.iter().find(|own| own.place == self.place).unwrap_or(&none);
        match shape {
            Shape::Option(inner) => Kind::Option(self.add(0, inner)),
            Shape::List(element) => {
                self.sets.extend(self.ancestors.last().filter(|_| own.is_set));
                Kind::List(self.add(0, element))
            }
            Shape::Tuple(elements) => Kind::Tuple(
                elements.iter().enumerate().map(|(at, own)| self.add(at, own)).collect(),
            ),
            Shape::Map(key, value) => Kind::Map(self.add(0, key), self.add(1, value)),
            Shape::Struct(fields) if shape.is_handler() => {
                let [argument, result] = [0, 2].map(|at| {
                    let option = self.add(at, &fields[at].1);
                    if let Kind::Option(inner) = self.nodes[option].kind { inner } else { option }
                });
                Kind::Handler { argument, result }
            }
            Shape::Struct(fields) if *shape != Shape::raw_json() && shape.layout().is_none() => {
                Kind::Struct {
                    fields: self.members(fields, own),
                    denies_unknown: own.denies_unknown_fields,
                    write_only: own.write_only.clone(),
                }
            }
            Shape::Enum(variants) => {
                Kind::Enum { variants: self.members(variants, own), other: own.other.clone() }
            }
            Shape::Recursive(_) => Kind::Leaf(Shape::Any),
            leaf => Kind::Leaf(leaf.clone()),
        }
    }

    /// A shape lists a member once for each of its names.
    fn members(&mut self, shapes: &[(String, Shape)], own: &Attributes) -> Vec<Member> {
        let mut members = Vec::new();
        for (position, (name, shape)) in shapes.iter().enumerate() {
            if find(&members, name).is_some() {
                continue;
            }
            let aliases = own.aliases.iter().find(|names| names.contains(name));
            let names = aliases.cloned().unwrap_or_else(|| vec![name.clone()]);
            let is_in = |list: &[String]| list.iter().any(|name| names.contains(name));
            let if_missing = match (shape, own.undetermined.split_first()) {
                _ if is_in(&own.required) => IfMissing::Fails,
                _ if is_in(&own.defaults) => IfMissing::TakesDefault,
                (Shape::Option(_), _) => IfMissing::TakesNone,
                (_, Some((obstacle, rest))) if is_in(rest) => IfMissing::HiddenBy(obstacle.clone()),
                _ => IfMissing::Fails,
            };
            let known = own.written.iter().find(|name| names.contains(name));
            members.push(Member {
                written: known.map_or_else(|| names.clone(), |name| vec![name.clone()]),
                node: self.add(position, shape),
                if_missing,
                may_be_omitted: is_in(&own.omitted),
                names,
            });
        }
        members
    }
}
