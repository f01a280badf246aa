//! Makes a writer's type and a reader's that differ, at some depth.

use fastrand::Rng;

use crate::model::{Member, NUMBERS, Type};

pub(crate) struct Pair {
    pub(crate) writer: Type,
    pub(crate) reader: Type,
    /// `None` if the two differ at random.
    pub(crate) must_fit: Option<bool>,
    pub(crate) name: &'static str,
}

/// Pairs take turns to come from each row of the manual's table, and to differ at random.
pub(crate) fn pair(number: usize, rng: &mut Rng) -> Pair {
    let mut pair = match number % 2 {
        0 => {
            let mut rows = rows(rng);
            rows.swap_remove(number / 2 % rows.len())
        }
        _ => at_random(rng),
    };
    for _ in 0..rng.u8(..4) {
        let (kind, id, sibling) = (rng.u8(..6), rng.u32(..), plain(rng));
        let enclose = |inner: Type| match kind {
            0 => Type::Option(inner.into()),
            1 => Type::List(inner.into()),
            2 => Type::Map(inner.into()),
            3 => Type::Tuple(vec![sibling.clone(), inner]),
            4 => enumeration(id, [Member::new("Inner", inner)], false),
            _ => structure(
                id,
                [Member::new("sibling", sibling.clone()), Member::new("inner", inner)],
                false,
            ),
        };
        (pair.writer, pair.reader) = (enclose(pair.writer), enclose(pair.reader));
    }
    pair
}

fn rows(rng: &mut Rng) -> Vec<Pair> {
    let (id, of, kept) = (rng.u32(..), plain(rng), Member::new("kept", plain(rng)));
    let member = |name| Member::new(name, of.clone());
    let optional = || Type::Option(of.clone().into());
    let aliased = |name, alias| Member { alias: Some(alias), ..member(name) };
    let with =
        |field: Option<Member>| structure(id, [kept.clone()].into_iter().chain(field), false);
    let one_of = |variant: Option<Member>, has_other| enumeration(id, variant, has_other);
    let wider = [["u8", "u16"], ["u32", "i64"], ["i8", "i32"], ["f32", "f64"], ["i32", "f64"]];
    let [narrow, wide] = wider[rng.usize(..wider.len())].map(Type::Number);
    [
        ("the writer has more", true, with(Some(member("a"))), with(None)),
        (
            "the reader denies it",
            false,
            with(Some(member("a"))),
            structure(id, [kept.clone()], true),
        ),
        ("a new option", true, with(None), with(Some(Member::new("a", optional())))),
        (
            "a new default",
            true,
            with(None),
            with(Some(Member { has_default: true, ..member("a") })),
        ),
        ("a new required field", false, with(None), with(Some(member("a")))),
        ("a field with an alias", true, with(Some(member("a"))), with(Some(aliased("b", "a")))),
        ("a field without", false, with(Some(aliased("b", "a"))), with(Some(member("a")))),
        (
            "a variant with an alias",
            true,
            one_of(Some(member("A")), false),
            one_of(Some(aliased("B", "A")), false),
        ),
        (
            "a variant without",
            false,
            one_of(Some(aliased("B", "A")), false),
            one_of(Some(member("A")), false),
        ),
        (
            "the reader has more variants",
            true,
            one_of(None, false),
            one_of(Some(member("A")), false),
        ),
        ("the reader has other", true, one_of(Some(member("A")), false), one_of(None, true)),
        (
            "the reader lacks a variant",
            false,
            one_of(Some(member("A")), false),
            one_of(None, false),
        ),
        ("wider", true, narrow.clone(), wide.clone()),
        ("narrower", false, wide, narrow),
        ("now optional", true, of.clone(), optional()),
        ("no longer optional", false, optional(), of.clone()),
        ("retyped", false, Type::Text, Type::Number("u8")),
    ]
    .map(|(name, must_fit, writer, reader)| Pair { writer, reader, must_fit: Some(must_fit), name })
    .into()
}

/// Both sides draw on the same few members, and change each a little.
fn at_random(rng: &mut Rng) -> Pair {
    let (id, is_struct, types) =
        (rng.u32(..), rng.u8(..3) > 0, [plain(rng), plain(rng), plain(rng)]);
    let names = if is_struct {
        [["a", "x"], ["b", "y"], ["c", "z"]]
    } else {
        [["A", "X"], ["B", "Y"], ["C", "Z"]]
    };
    let [writer, reader] = [(); 2].map(|()| {
        let mut members = Vec::new();
        for (mut names, of) in names.into_iter().zip(types.clone()) {
            let mut sometimes = |one_in| rng.u8(..one_in) == 0;
            names.rotate_left(sometimes(6).into());
            let (alias, is_there) = (sometimes(3).then_some(names[1]), !sometimes(5));
            let [has_default, omits_default] = [3, 5].map(|one_in| is_struct && sometimes(one_in));
            let of = match rng.u8(..12) {
                0 | 1 => Type::Option(of.into()),
                2 => plain(rng),
                3 if !is_struct => Type::Tuple(Vec::new()),
                _ => of,
            };
            members.extend(is_there.then_some(Member {
                name: names[0],
                alias,
                of,
                has_default,
                omits_default,
            }));
        }
        rng.shuffle(&mut members);
        if is_struct {
            structure(id, members, rng.u8(..5) == 0)
        } else {
            enumeration(id, members, rng.bool())
        }
    });
    Pair { writer, reader, must_fit: None, name: "at random" }
}

fn plain(rng: &mut Rng) -> Type {
    let number = Type::Number(NUMBERS[rng.usize(..NUMBERS.len())].0);
    match rng.u8(..5) {
        0 => Type::Text,
        1 => Type::List(number.into()),
        _ => number,
    }
}

fn structure(id: u32, fields: impl IntoIterator<Item = Member>, denies_unknown: bool) -> Type {
    Type::Struct { id, fields: Vec::from_iter(fields), denies_unknown }
}

fn enumeration(id: u32, variants: impl IntoIterator<Item = Member>, has_other: bool) -> Type {
    Type::Enum { id, variants: Vec::from_iter(variants), has_other }
}
