//! Which build runs, and what happens when two disagree.

use fixture_contract::BaseDispatch;

use crate::support::*;

#[test]
fn the_newest_matching_version_wins_whatever_the_file_names() {
    let yard = Yard::new([probe("app").requires("lib ^1")]);
    for (name, version) in [("z.so", "1.8.0"), ("m.so", "1.10.0"), ("a.so", "2.0.0")] {
        yard.put_as(name, probe("lib").version(version));
    }
    let plan = yard.cli("check plugins --json").exited(0).json();
    assert_eq!(
        plan["order"][0],
        json!({"id": "lib", "version": "1.10.0", "file": native("plugins/m.so")})
    );
    let host = yard.host();
    assert_eq!((host.feature("lib").version, host.status().skipped), ("1.10.0".to_owned(), vec![]));
}

#[test]
fn the_same_version_twice_is_one_plugin_with_a_warning_if_the_builds_differ() {
    let yard = Yard::new([probe("a")]);
    yard.put_as("copy.so", probe("a"));
    assert_eq!(yard.cli("check plugins").exited(0).stderr, "");
    yard.put_as("a-old.so", probe("a").tag("old"));
    assert_has(
        yard.cli("check plugins").exited(0).stderr,
        [&native("plugins/a.so and plugins/a-old.so are different builds of a 1.0.0")],
    );
    let host = yard.host();
    assert_eq!((yard.take(), host.client("a").ask("")), ("a:setup".to_owned(), Ok(String::new())));
}

#[test]
fn a_changed_nested_field_is_refused_naming_the_item_and_both_features() {
    let host = Yard::new([probe("a"), shifted("b")]).host();
    assert_eq!(host.running(), "a");
    assert_has(
        host.reason("b"),
        [
            "b 1.0.0 (b.so) and a 1.0.0 (a.so) disagree about the event `Records.on_record`",
            "`record.parts.size` is String in b, and u32 in a",
        ],
    );
}

#[test]
fn a_stale_listener_gives_way_to_the_source_of_the_events_even_if_it_comes_first() {
    let host = Yard::new([shifted("a"), heavy("source"), probe("z")]).host();
    assert_eq!(host.running(), "source z");
    assert_has(host.reason("a"), ["a 1.0.0 (a.so) and source 1.0.0 (source.so) disagree"]);
}

#[test]
fn added_events_and_methods_are_compatible_both_ways() {
    let yard = Yard::new([shifted("a")]);
    let host = yard.host();
    host.cx().dispatch_on_base().unwrap();
    assert_eq!((yard.take(), host.client("a").count()), ("a:base".to_owned(), Ok(0)));
    assert_has(
        host.client("a").ask("").unwrap_err(),
        ["a 1.0.0 (a.so) does not have the method `Ask.ask`"],
    );
}

#[test]
fn an_altered_boundary_table_is_one_readable_line() {
    let yard = Yard::new([]);
    let mut bytes = yard.bytes(&probe("a"));
    let fields = b"attach;diagnostics,describe;";
    let at = bytes.windows(fields.len()).position(|window| window == fields).unwrap();
    bytes[at..at + fields.len()].copy_from_slice(b"attach;diagnostics,descrybe;");
    yard.write("a.so", bytes);
    let mut host = yard.host();
    assert_eq!(
        host.reason("a"),
        "its boundary table differs from the host's at `FeatureTable`\nhelp: build it with an unaltered plugyard-api"
    );
    host.pump_until(|host| has_unloaded(host.status()));
    assert_eq!(yard.take(), "");
}
