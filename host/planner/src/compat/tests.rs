//! What counts as a break.

use plugyard_common::json::to_setting;
use plugyard_protocol::manifest;
use plugyard_protocol::messages::Item;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::*;

#[derive(Serialize, Deserialize)]
struct Count<T = u32> {
    count: T,
}

#[derive(Serialize, Deserialize)]
struct Both {
    count: u32,
    total: u32,
}

#[derive(Serialize, Deserialize)]
struct Total {
    total: u32,
}

fn build(version: &str) -> Interface {
    let manifest = json!({"format": 1, "id": "a", "version": version}).to_string();
    Interface {
        manifest: manifest::parse(manifest.as_bytes()).unwrap(),
        members: Vec::new(),
        failure: None,
        settings: Signature::of::<()>(),
        defaults: Setting::Null,
        state: None,
        is_first_release: false,
        migration: None,
    }
}

fn taking<A: Serialize + DeserializeOwned>(part: Part) -> Interface {
    let Item { name, signature } = Item::unary::<A, ()>("A.b");
    Interface { members: vec![InterfaceMember { name, part, signature }], ..build("1.0.0") }
}

fn keeping<S: Serialize + DeserializeOwned>() -> Interface {
    Interface { state: Some(Signature::of::<S>()), ..build("1.0.0") }
}

fn set_by<C: Serialize + DeserializeOwned>(defaults: serde_json::Value) -> Interface {
    Interface { settings: Signature::of::<C>(), defaults: to_setting(&defaults), ..build("1.0.0") }
}

/// Each change as `kind path`, with `!` after a break and `?` after one that is not known.
fn changes(old: Interface, new: Interface) -> String {
    let show = |Finding { kind, path, verdict, .. }: &Finding| {
        let mark = ["", "!", "?"][*verdict as usize];
        format!("{kind} {path}").trim_end().to_owned() + mark
    };
    Vec::from_iter(Comparison::new(&old, &new).changes.iter().map(show)).join(", ")
}

#[test]
fn a_change_breaks_or_not_by_which_way_the_value_goes() {
    for (part, mark) in [
        (Part::Provider, ""),
        (Part::Client, "!"),
        (Part::Listener, ""),
        (Part::Sender, "!"),
        (Part::SlotOwner, ""),
        (Part::Contributor, "!"),
        (Part::HookHandler, ""),
        (Part::HookOwner, "!"),
    ] {
        assert_eq!(
            changes(taking::<u32>(part), taking::<u64>(part)),
            format!("retyped value{mark}")
        );
    }
}

#[test]
fn only_what_others_rely_on_is_a_break_when_it_goes_and_a_failed_setup_hides_that() {
    assert_eq!(changes(taking::<u8>(Part::Provider), build("1.0.0")), "removed!");
    assert_eq!(changes(taking::<u8>(Part::Client), build("1.0.0")), "removed");
    assert_eq!(changes(build("1.0.0"), taking::<u8>(Part::HookOwner)), "added");
    let failed = Interface { failure: Some(String::new()), ..build("1.0.0") };
    assert_eq!(changes(taking::<u8>(Part::HookOwner), failed), "unseen?, unseen?");
}

#[test]
fn state_is_as_lenient_as_a_reload() {
    assert_eq!(changes(keeping::<Count>(), keeping::<Both>()), "added total");
    assert_eq!(changes(keeping::<Both>(), keeping::<Count>()), "removed total");
    assert_eq!(changes(keeping::<Vec<Count>>(), keeping::<Vec<Both>>()), "added total!");
    assert_eq!(changes(keeping::<Count>(), keeping::<Total>()), "removed count, added total!");
    assert_eq!(changes(keeping::<Count>(), keeping::<Count<String>>()), "retyped count!");
    assert_eq!(
        changes(keeping::<Count<serde_json::Value>>(), keeping::<Count>()),
        "retyped count?"
    );
    let migrating =
        |migration| Interface { migration: Some(migration), ..keeping::<Count<String>>() };
    assert_eq!(changes(keeping::<Count>(), migrating(Signature::of::<Count>())), "migrated count");
    assert_eq!(changes(keeping::<Count>(), migrating(Signature::of::<Total>())), "retyped count!");
}

#[test]
fn a_setting_may_come_but_not_go() {
    let (count, both) = (
        || set_by::<Count>(json!({"count": 1})),
        || set_by::<Both>(json!({"count": 2, "total": 0})),
    );
    assert_eq!(changes(count(), both()), "added total, default_changed count");
    assert_eq!(changes(both(), count()), "removed total!, default_changed count");
}

#[test]
fn a_break_is_hidden_between_versions_that_cargo_counts_as_compatible() {
    for (old, new, is_hidden, next) in [
        ("1.2.0", "1.3.0", true, "2.0.0"),
        ("1.2.0", "1.2.0", true, "2.0.0"),
        ("1.2.0", "2.0.0", false, "2.0.0"),
        ("0.2.0", "0.2.1", true, "0.3.0"),
        ("0.2.0", "0.3.0", false, "0.3.0"),
        ("0.0.1", "0.0.2", false, "0.0.2"),
    ] {
        let before = Interface { manifest: build(old).manifest, ..taking::<u8>(Part::Provider) };
        let comparison = Comparison::new(&before, &build(new));
        assert!(!comparison.can_replace && comparison.is_complete);
        assert_eq!(
            (comparison.hides_break, comparison.next_breaking_version().to_string()),
            (is_hidden, next.into())
        );
    }
}
