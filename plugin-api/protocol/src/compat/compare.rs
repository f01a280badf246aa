//! Walks a writer's type and a reader's side by side. Each rule of what fits is here.

use std::collections::HashSet;

use super::difference::{ABSENT, Change, Difference, Enclosure};
use super::graph::{IfMissing, Kind, Member, NodeId, Type, find};
use crate::Shape;

/// No payload nests as deep as a path of this many bytes leads, unless its names are very long.
const MAX_PATH: usize = 4 << 10;

impl Type {
    /// How what this type writes differs from what `reader` takes.
    pub fn differences(&self, reader: &Self) -> Vec<Difference> {
        compare("", [self, reader], false)
    }
}

/// With `is_alike`, a place that only one of them has been able to describe is taken to be the same
/// in both.
pub(super) fn compare(name: &str, [writer, reader]: [&Type; 2], is_alike: bool) -> Vec<Difference> {
    let mut walk =
        Walk { path: name.to_owned(), is_alike, seen: HashSet::new(), found: Vec::new() };
    walk.visit(Sides { writer, reader, is_reversed: false, enclosure: Enclosure::Structs }, 0, 0);
    walk.found
}

struct Walk {
    path: String,
    is_alike: bool,
    /// A type that holds itself comes to the same pair of nodes again.
    seen: HashSet<(NodeId, NodeId, bool, u8)>,
    found: Vec<Difference>,
}

#[derive(Clone, Copy)]
struct Sides<'a> {
    writer: &'a Type,
    reader: &'a Type,
    is_reversed: bool,
    enclosure: Enclosure,
}

impl<'a> Sides<'a> {
    fn inside(self, enclosure: Enclosure) -> Self {
        Self { enclosure: self.enclosure.max(enclosure), ..self }
    }

    fn written(self, member: &Member) -> &'a str {
        &self.writer.nodes[member.node].shown
    }

    fn read(self, member: &Member) -> &'a str {
        &self.reader.nodes[member.node].shown
    }
}

impl Walk {
    fn visit(&mut self, sides: Sides<'_>, written: NodeId, read: NodeId) {
        if self.path.len() > MAX_PATH
            || !self.seen.insert((written, read, sides.is_reversed, sides.enclosure as u8))
        {
            return;
        }
        let (ours, theirs) = (&sides.writer.nodes[written], &sides.reader.nodes[read]);
        let (found, choice) = ([&*ours.shown, &*theirs.shown], sides.inside(Enclosure::Choice));
        match (&ours.kind, &theirs.kind) {
            (Kind::Leaf(a), Kind::Leaf(b)) if a == b => {}
            (Kind::Leaf(Shape::Any), _) | (_, Kind::Leaf(Shape::Any)) if self.is_alike => {}
            (Kind::Leaf(a), Kind::Leaf(b)) => self.note(sides, None, found, change_of_leaf(a, b)),
            (&Kind::Option(a), &Kind::Option(b)) => self.visit(choice, a, b),
            (_, &Kind::Option(inner)) if can_become_optional(sides, &ours.kind, inner) => {
                self.note(sides, None, found, Change::MadeOptional);
                self.visit(choice, written, inner);
            }
            (&Kind::Option(inner), _) if sides.writer.nodes[inner].shown == theirs.shown => {
                self.note(sides, None, found, Change::MadeRequired);
            }
            (&Kind::List(a), &Kind::List(b)) => {
                let is_set = sides.reader.sets.contains(&read);
                self.visit(
                    sides.inside(if is_set { Enclosure::Key } else { Enclosure::Collection }),
                    a,
                    b,
                );
            }
            (Kind::Tuple(a), Kind::Tuple(b)) if a.len() == b.len() => {
                let shown = |node: &NodeId| &sides.reader.nodes[*node].shown;
                let is_array = b.len() > 1 && b.iter().all(|own| shown(own) == shown(&b[0]));
                let inside = if is_array { sides.inside(Enclosure::Collection) } else { choice };
                for (at, (&a, &b)) in a.iter().zip(b).enumerate() {
                    self.enter(&at.to_string(), inside, a, b);
                }
            }
            (&Kind::Map(a, x), &Kind::Map(b, y)) => {
                self.visit(sides.inside(Enclosure::Key), a, b);
                self.visit(sides.inside(Enclosure::Collection), x, y);
            }
            (
                Kind::Struct { fields: written, write_only, .. },
                Kind::Struct { fields: read, denies_unknown, .. },
            ) => {
                self.fields_written(sides, (written, write_only), read, *denies_unknown);
                self.fields_needed(sides, (written, write_only), read);
            }
            (Kind::Enum { variants: written, .. }, Kind::Enum { variants: read, other }) => {
                self.variants(choice, written, read, other.as_deref());
            }
            (
                &Kind::Handler { argument: a, result: x },
                &Kind::Handler { argument: b, result: y },
            ) => {
                // A call of it is no part of the value that holds it.
                let call = Sides { enclosure: Enclosure::Choice, ..sides };
                let (writer, reader, is_reversed) = (call.reader, call.writer, !call.is_reversed);
                self.enter("argument", Sides { writer, reader, is_reversed, ..call }, b, a);
                self.enter("result", call, x, y);
            }
            _ => self.note(sides, None, found, Change::Retyped),
        }
    }

    /// What becomes of each field that is written.
    fn fields_written(
        &mut self,
        sides: Sides<'_>,
        (written, write_only): (&[Member], &[String]),
        read: &[Member],
        denies_unknown: bool,
    ) {
        let if_unknown = if denies_unknown { Change::FieldDenied } else { Change::FieldIgnored };
        for ours in written {
            self.member(sides, ours, read, || if_unknown.clone());
        }
        if denies_unknown {
            for name in write_only.iter().filter(|name| find(read, name).is_none()) {
                self.note(sides, Some(name), ["written", ABSENT], Change::FieldDenied);
            }
        }
    }

    /// What becomes of each field that is read.
    fn fields_needed(
        &mut self,
        sides: Sides<'_>,
        (written, write_only): (&[Member], &[String]),
        read: &[Member],
    ) {
        for theirs in read.iter().filter(|own| !write_only.iter().any(|name| own.answers_to(name)))
        {
            let (name, shown) = (&*theirs.written[0], sides.read(theirs));
            // Without its attributes, a reader seems to have a field for each alias.
            let is_source = |ours: &&Member| {
                ours.written.iter().all(|name| theirs.answers_to(name))
                    || !sides.reader.is_described && ours.answers_to(name) && is_read(ours, read)
            };
            let ours = match Vec::from_iter(written.iter().filter(is_source))[..] {
                [] => ABSENT,
                // Without its attributes, a reader may have a default, and a writer's two fields may be one.
                [ours] if ours.may_be_omitted && sides.reader.is_described => "not always written",
                [_, _, ..] if sides.writer.is_described => {
                    self.note(sides, Some(name), ["two fields", shown], Change::FieldRepeated);
                    continue;
                }
                _ => continue,
            };
            let is_renamed = |ours: &&Member| !is_read(ours, read) && sides.written(ours) == shown;
            let change = match &theirs.if_missing {
                IfMissing::TakesNone | IfMissing::TakesDefault | IfMissing::HiddenBy(_)
                    if ours != ABSENT =>
                {
                    continue;
                }
                IfMissing::TakesNone | IfMissing::TakesDefault => Change::FieldDefaulted,
                IfMissing::HiddenBy(obstacle) => Change::DefaultHidden { by: obstacle.clone() },
                IfMissing::Fails => {
                    let renamed = written.iter().find(is_renamed).filter(|_| ours == ABSENT);
                    let renamed_from = renamed.and_then(|ours| {
                        ours.written.iter().find(|name| !theirs.answers_to(name)).cloned()
                    });
                    Change::FieldMissing { renamed_from }
                }
            };
            self.note(sides, Some(name), [ours, shown], change);
        }
    }

    fn variants(
        &mut self,
        sides: Sides<'_>,
        written: &[Member],
        read: &[Member],
        other: Option<&str>,
    ) {
        let is_unused = |theirs: &&Member| {
            !written.iter().flat_map(|ours| &ours.written).any(|name| theirs.answers_to(name))
        };
        for ours in written {
            let is_renamed = |theirs: &&Member| sides.read(theirs) == sides.written(ours);
            self.member(sides, ours, read, || match other {
                Some(_) => Change::VariantIgnored,
                None => {
                    let renamed = read.iter().filter(is_unused).find(is_renamed);
                    Change::VariantUnknown { renamed_to: renamed.map(|own| own.written[0].clone()) }
                }
            });
        }
        for theirs in read.iter().filter(is_unused) {
            let found = [ABSENT, as_variant(sides.read(theirs))];
            self.note(sides, Some(&theirs.written[0]), found, Change::VariantUnused);
        }
    }

    /// Compares a field or a variant that is written with the one that it is read as.
    fn member(
        &mut self,
        sides: Sides<'_>,
        ours: &Member,
        read: &[Member],
        if_unknown: impl Fn() -> Change,
    ) {
        for name in &ours.written {
            let Some(theirs) = find(read, name) else {
                let (change, mut shown) = (if_unknown(), sides.written(ours));
                if matches!(change, Change::VariantIgnored | Change::VariantUnknown { .. }) {
                    shown = as_variant(shown);
                }
                self.note(sides, Some(name), [shown, ABSENT], change);
                continue;
            };
            if !theirs.written.contains(name) && ours.written.len() == 1 {
                let found = [name, &theirs.written[0]].map(|name| format!("`{name}`"));
                self.note(sides, Some(name), [&found[0], &found[1]], Change::Renamed);
            }
            let is_option =
                |of: &Type, member: &Member| matches!(of.kind(member.node), Kind::Option(_));
            if ours.may_be_omitted
                && !is_option(sides.writer, ours)
                && is_option(sides.reader, theirs)
            {
                self.note(
                    sides,
                    Some(name),
                    [sides.written(ours), sides.read(theirs)],
                    Change::OmittedBecomesNone,
                );
            }
            let may_vanish = theirs.may_be_omitted && !is_option(sides.reader, theirs);
            let inside = if may_vanish { sides.inside(Enclosure::Collection) } else { sides };
            self.enter(name, inside, ours.node, theirs.node);
        }
    }

    fn enter(&mut self, step: &str, sides: Sides<'_>, written: NodeId, read: NodeId) {
        let len = self.path.len();
        self.path.extend([".", step]);
        self.visit(sides, written, read);
        self.path.truncate(len);
    }

    fn note(
        &mut self,
        sides: Sides<'_>,
        step: Option<&str>,
        [written, read]: [&str; 2],
        change: Change,
    ) {
        let Sides { is_reversed, enclosure, .. } = sides;
        let is_in_key = enclosure == Enclosure::Key;
        self.found.push(Difference {
            path: step.map_or_else(|| self.path.clone(), |step| format!("{}.{step}", self.path)),
            written: written.to_owned(),
            read: read.to_owned(),
            change: if is_in_key && change.loses_data() { Change::KeysCollide } else { change },
            is_reversed,
            enclosure,
        });
    }
}

fn is_read(member: &Member, read: &[Member]) -> bool {
    member.written.iter().all(|name| find(read, name).is_some())
}

/// `()` would tell a person little of a variant that has no data.
fn as_variant(data: &str) -> &str {
    if data == "()" { "a variant" } else { data }
}

/// Whether an `Option` of `inner` would read a bare value as `Some`.
fn can_become_optional(sides: Sides<'_>, written: &Kind, inner: NodeId) -> bool {
    match (written, sides.reader.kind(inner)) {
        // These may be written as what an `Option` reads as `None`.
        (Kind::Leaf(Shape::Unit | Shape::Any), _) => false,
        // The first release cannot read an element of a run of bytes so.
        (Kind::Leaf(Shape::Unsigned(8)), _) if !sides.reader.is_described => false,
        (Kind::Leaf(a), Kind::Leaf(b)) => a == b || change_of_leaf(a, b) == Change::Widened,
        (_, Kind::Option(inner)) if !matches!(sides.reader.kind(*inner), Kind::Option(_)) => {
            can_become_optional(sides, written, *inner)
        }
        (_, read) => std::mem::discriminant(written) == std::mem::discriminant(read),
    }
}

fn change_of_leaf(written: &Shape, read: &Shape) -> Change {
    use Shape::{Float, Signed, Unsigned};
    let holds_all = match (written, read) {
        (Unsigned(a), Unsigned(b) | Signed(b)) | (Signed(a), Signed(b)) | (Float(a), Float(b)) => {
            a < b
        }
        // A float holds every whole number of half its width.
        (Unsigned(a) | Signed(a), Float(b)) => *a <= b / 2,
        _ => return Change::Retyped,
    };
    if holds_all { Change::Widened } else { Change::Narrowed }
}
