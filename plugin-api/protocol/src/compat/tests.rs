//! The rules in their corners. `loader-tests/pairs` tries them on generated types.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::*;
use crate::messages::Item;
use crate::{Decoder, Tracer, Value, decode, encode};

trait Data: Serialize + DeserializeOwned {}

impl<T: Serialize + DeserializeOwned> Data for T {}

fn types<T: Data>() -> Types {
    Signature::of::<T>().into()
}

/// As a plugin of the first release describes it.
fn released<T: Data>() -> Types {
    Signature { refined: None, attributes: None, ..Signature::of::<T>() }.into()
}

/// Why a `W` cannot be read as an `R`, or nothing if it can.
fn refusal<W: Data, R: Data>() -> String {
    explain(types::<W>().result_for(&types::<R>()))
}

fn explain(differences: Vec<Difference>) -> String {
    first_misfit(differences).map(|own| own.explain(["w", "r"])).unwrap_or_default()
}

macro_rules! data {
    ($($item:item)*) => {$(
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

data! {
    struct Empty {}
    struct Name<T = String> { name: T }
    struct Title { title: String }
    struct Renamed { #[serde(alias = "name")] title: String }
    struct Prepared { #[serde(alias = "title")] name: String }
    struct Both { name: String, title: String }
    #[serde(deny_unknown_fields)]
    struct Strict {}
    struct Sparse { #[serde(default, skip_serializing_if = "String::is_empty")] name: String }
    struct Defaulted { #[serde(default)] name: String }
    struct Computed { #[serde(skip_deserializing)] name: String }
    struct Custom { #[serde(with = "Option")] name: Option<String> }
    enum Red { Red }
    enum Scarlet { #[serde(alias = "Red")] Scarlet }
    enum StillRed { #[serde(alias = "Scarlet")] Red }
    enum More { Red, Blue(u8) }
    enum Open { Red, #[serde(other)] Other }
}

#[test]
fn a_refusal_names_the_field_the_direction_and_the_attribute() {
    assert_eq!(
        refusal::<Vec<Empty>, Vec<Name>>(),
        "`result.name` is absent in w, and String in r\nnote: it goes from w to r\n\
         help: r needs `name`, so mark it `#[serde(default)]` or make it an `Option` there"
    );
    assert!(
        refusal::<Name, Title>().contains(r#"in r, mark `title` with `#[serde(alias = "name")]`"#)
    );
    assert!(
        refusal::<Scarlet, Red>()
            .contains(r#"in r, mark `Red` with `#[serde(alias = "Scarlet")]`"#)
    );
    assert!(refusal::<Name, Strict>().contains("remove `#[serde(deny_unknown_fields)]`"));
    assert!(refusal::<More, Red>().contains("add `Blue` or a variant marked `#[serde(other)]`"));
    assert!(refusal::<Option<u8>, u8>().contains("make it Option<u8> in r too"));
}

#[test]
fn a_name_can_change_in_two_steps_of_which_each_fits_both_ways() {
    let fields = [
        refusal::<Name, Prepared>,
        refusal::<Prepared, Name>,
        refusal::<Prepared, Renamed>,
        refusal::<Renamed, Prepared>,
    ];
    let variants = [
        refusal::<Red, StillRed>,
        refusal::<StillRed, Red>,
        refusal::<StillRed, Scarlet>,
        refusal::<Scarlet, StillRed>,
    ];
    assert_eq!([fields, variants].as_flattened().iter().map(|own| own()).collect::<String>(), "");
    assert!(refusal::<Renamed, Name>().contains("`result.name` is absent in w"));
    assert!(refusal::<Both, Renamed>().contains("`result.title` is two fields in w"));
}

#[test]
fn what_a_type_writes_counts_and_not_only_what_it_reads() {
    assert!(refusal::<Sparse, Name>().contains("is not always written in w"));
    assert!(refusal::<Sparse, Name<Option<String>>>().contains("remove `skip_serializing_if`"));
    assert!(refusal::<Computed, Strict>().contains("deny_unknown_fields"));
    assert_eq!(
        [refusal::<Sparse, Defaulted>(), refusal::<Defaulted, Name>(), refusal::<Computed, Name>()],
        [""; 3]
    );
}

#[test]
fn what_a_type_does_counts_and_not_how_it_is_declared() {
    assert!(decode::<Custom>(&encode(&Empty {}).unwrap()).is_err());
    assert!(refusal::<Empty, Custom>().contains("r needs `name`"));

    data! { struct Longer { secs: u64, nanos: u32, more: u8 } }
    assert!(refusal::<Longer, Duration>().contains("`result.more` is u8 in w, and absent in r"));
}

#[test]
fn a_type_that_accepts_no_sample_hides_only_the_defaults_after_it() {
    data! {
        #[serde(from = "String")]
        struct Code(String);
        struct Old { code: Code }
        struct Before { #[serde(default)] tags: Vec<u8>, code: Code, note: Option<u8> }
        struct After { code: Code, #[serde(default)] tags: Vec<u8> }
    }
    impl From<String> for Code {
        fn from(text: String) -> Self {
            assert!(text.starts_with("XY-"), "a panic over a sample is caught");
            Self(text)
        }
    }
    assert_eq!(
        [refusal::<Old, Before>(), refusal::<After, After>(), refusal::<After, Old>()],
        [""; 3]
    );
    assert!(refusal::<Old, After>().contains("declare it before `code`"));
}

#[test]
fn no_value_may_change() {
    let fitting = [
        refusal::<u32, i64>,
        refusal::<i32, f64>,
        refusal::<f32, f64>,
        refusal::<Vec<u8>, Vec<Option<u16>>>,
    ];
    assert_eq!(fitting.map(|own| own()), [""; 4]);
    let refused = [
        refusal::<u32, i32>,
        refusal::<i8, u64>,
        refusal::<u32, f32>,
        refusal::<f32, i64>,
        refusal::<(), Option<()>>,
        refusal::<BTreeSet<Keyed>, BTreeSet<Unkeyed>>,
        refusal::<serde_json::Value, Option<serde_json::Value>>,
        refusal::<BTreeMap<(u8, Keyed), u8>, BTreeMap<(u8, Unkeyed), u8>>,
    ];
    assert!(refused.iter().all(|own| !own().is_empty()));

    #[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Keyed {
        key: u8,
    }
    #[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
    struct Unkeyed {}
}

#[test]
fn types_that_hold_themselves_are_compared_to_the_end() {
    data! {
        struct Tree<T> { children: Vec<Tree<T>>, value: T }
        struct Unrolled<T> { children: Vec<Tree<T>>, value: u16 }
    }
    assert_eq!([refusal::<Tree<u8>, Tree<u16>>(), refusal::<Tree<u16>, Unrolled<u16>>()], [""; 2]);
    assert!(
        refusal::<Tree<u16>, Unrolled<u8>>().starts_with("`result.children.value` is u16 in w")
    );
}

#[test]
fn the_argument_of_a_handler_goes_the_other_way() {
    data! { struct Handler<A, R> { handler: u32, argument: Option<A>, result: Option<R> } }
    assert_eq!(refusal::<Handler<u16, u8>, Handler<u8, u16>>(), "");
    assert!(
        refusal::<Handler<u8, u8>, Handler<u16, u8>>()
            .starts_with("`result.argument` is u8 in w, and u16 in r\nnote: it goes from r to w")
    );
}

#[test]
fn a_last_parameter_may_come_and_go_if_it_is_an_option() {
    let taking = |names: &[&str], trace: fn(&mut Tracer) -> Vec<Shape>| {
        Types::from(Signature::new(names, false, trace))
    };
    let short = taking(&["a"], |own| vec![own.shape::<u8>(), Shape::Unit]);
    let optional =
        taking(&["a", "b"], |own| vec![own.shape::<u8>(), own.shape::<Option<u8>>(), Shape::Unit]);
    let required =
        taking(&["a", "b"], |own| vec![own.shape::<u8>(), own.shape::<u8>(), Shape::Unit]);
    assert_eq!([explain(short.call_of(&optional)), explain(optional.call_of(&short))], [""; 2]);
    for differences in [short.call_of(&required), required.call_of(&short)] {
        assert!(
            explain(differences).contains("a new parameter must come last, and be an `Option`")
        );
    }
    let arguments = encode(&1u8).unwrap();
    let mut decoder = Decoder::new(&arguments);
    assert_eq!((decoder.take::<u8>().unwrap(), decoder.take::<Option<u8>>().unwrap()), (1, None));
}

#[test]
fn a_plugin_of_the_first_release_is_judged_by_what_it_describes() {
    fn fits_itself<T: Data>() -> bool {
        [(types::<T>(), released::<T>()), (released::<T>(), types::<T>())]
            .iter()
            .all(|(writer, reader)| explain(writer.result_for(reader)).is_empty())
    }
    assert!(fits_itself::<(Renamed, Sparse, Custom, Strict, Scarlet, Open, Computed)>());
    assert!(fits_itself::<(chrono::NaiveDate, Renamed)>());
    let fits = |writer: Types, reader: Types| explain(writer.result_for(&reader)).is_empty();
    assert!(
        fits(types::<Name>(), released::<Empty>())
            && fits(types::<Empty>(), released::<Name<Option<u8>>>())
    );
    assert!(
        !fits(types::<Empty>(), released::<Defaulted>())
            && !fits(types::<More>(), released::<Open>())
    );
}

#[test]
fn what_a_handler_does_not_know_is_put_back_and_what_it_has_changed_stays() {
    data! {
        struct Outer<T, E> { some: Option<T>, cleared: Option<T>, pair: (u8, T), kind: E, changed: E }
    }
    let both = |name: &str| Both { name: name.to_owned(), title: "kept".to_owned() };
    let name = || Name { name: "new".to_owned() };
    let input = Outer {
        some: Some(both("old")),
        cleared: Some(both("old")),
        pair: (1, both("old")),
        kind: More::Blue(3),
        changed: More::Blue(4),
    };
    let output = Outer {
        some: Some(name()),
        cleared: None,
        pair: (2, name()),
        kind: Open::Other,
        changed: Open::Red,
    };
    let kept = types::<Outer<Name, Open>>()
        .result()
        .keep_unknown(&encode(&input).unwrap(), &encode(&output).unwrap());
    assert_eq!(
        decode::<Outer<Both, More>>(&kept).unwrap(),
        Outer {
            some: Some(both("new")),
            cleared: None,
            pair: (2, both("new")),
            kind: More::Blue(3),
            changed: More::Red
        }
    );
}

#[test]
fn unknown_fields_are_taken_out_at_any_depth() {
    let written = encode(&vec![Name { name: Some(Title { title: "a".to_owned() }) }]).unwrap();
    let pruned = released::<Vec<Name<Option<Strict>>>>()
        .result()
        .without_unknown_fields(Value::first(&written));
    assert_eq!(
        decode::<Vec<Name<Option<Strict>>>>(&pruned).unwrap(),
        [Name { name: Some(Strict {}) }]
    );
}

#[test]
fn a_waterfall_is_refused_where_nothing_could_be_put_back() {
    fn is_refused<Owner: Data, Handler: Data>() -> bool {
        let [owner, handler] =
            [Item::unary::<Owner, Owner>(""), Item::unary::<Handler, Handler>("")]
                .map(|own| Types::from(own.signature));
        explain(Part::HookOwner.compare(&owner, Part::HookHandler, &handler))
            .contains("a waterfall would lose")
    }
    #[derive(Default, PartialEq, Serialize, Deserialize)]
    struct Nothing {}
    #[derive(Serialize, Deserialize)]
    struct Skipping {
        #[serde(default, skip_serializing_if = "is_nothing")]
        name: Nothing,
    }
    fn is_nothing(_: &Nothing) -> bool {
        true
    }
    assert!(
        is_refused::<Vec<Defaulted>, Vec<Empty>>() && is_refused::<[Defaulted; 2], [Empty; 2]>()
    );
    assert!(
        is_refused::<BTreeMap<u8, Defaulted>, BTreeMap<u8, Empty>>()
            && is_refused::<Name<Defaulted>, Skipping>()
    );
    assert!(!is_refused::<(u8, Option<Defaulted>), (u8, Option<Empty>)>());
}

#[test]
fn a_neighbour_that_cannot_be_built_or_traced_stops_neither_an_alias_nor_a_new_field() {
    data! {
        #[serde(tag = "kind")]
        enum Tagged { One }
        struct Beside<T> { tagged: Tagged, inner: T }
        struct Dated<T> { at: (chrono::NaiveDate, u32), inner: T }
    }
    assert_eq!(refusal::<Beside<Prepared>, Beside<Name>>(), "");
    assert_eq!(explain(types::<Dated<Name>>().result_for(&released::<Dated<Empty>>())), "");
}
