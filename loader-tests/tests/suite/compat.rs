//! `plugyard compat`, on built libraries.

use crate::support::*;

fn compare(old: Plugin, new: Plugin, flags: &str) -> Output {
    let yard = Yard::new([]);
    yard.put_as("old.so", old);
    yard.put_as("new.so", new);
    yard.cli(&format!("compat plugins/old.so plugins/new.so{flags}"))
}

#[test]
fn a_contract_that_has_grown_can_replace_the_old_one() {
    let (old, new) = (|| shop("owner", 1), || shop("owner", 2).version("1.1.0"));
    assert_has(
        compare(old(), new(), "").exited(0).stdout,
        [
            "event Orders.on_placed\n  fits    `order.buyer.mail` is new: Option<String>\n  fits    `gift` is new: Option<bool>\n",
            "method Till.ring_up\n",
            "slot offers\n  fits    `value.0.buyer.mail` is new",
            "hook price\n",
            "\nowner 1.1.0 can replace 1.0.0",
        ],
    );
    let report = compare(old(), new(), " --json").exited(0).json();
    assert_eq!([&report["can_replace"], &report["hides_break"]], [true, false]);
    assert_eq!(
        report["changes"][0],
        json!({
            "area": "event", "name": "Orders.on_placed", "path": "order.buyer.mail", "kind": "added",
            "verdict": "compatible", "message": "`order.buyer.mail` is new: Option<String>",
        })
    );
}

#[test]
fn a_break_fails_the_command_unless_the_version_number_admits_it() {
    assert_has(
        compare(probe("a"), shifted("a").version("1.1.0"), "").exited(1).stdout,
        [
            "breaks  `record.parts.size` was u32, and is String",
            "method Ask.ask\n  breaks  the plugin no longer provides it",
            "`count` was u64, and is String\n          the migration takes the old state",
            "breaks  `limit` is gone",
            "a 1.1.0 cannot replace 1.0.0, and its version number hides that\nhelp: fix what breaks, or make it 2.0.0",
        ],
    );
    let admitted = compare(probe("a"), shifted("a").version("2.0.0"), "").exited(0);
    assert_has(admitted.stdout, ["a 2.0.0 cannot replace 1.0.0, as its version number says"]);
}

#[test]
fn a_setup_that_fails_or_crashes_leaves_the_rest_unknown() {
    for (step, cause) in [("fail", "a gives up"), ("abort", ABORT)] {
        let new = probe("a").on("setup", &format!("{step}; declare h"));
        let said = compare(probe("a").on("setup", "declare h"), new, "").exited(0).stdout;
        assert_has(
            said,
            [
                "hook h\n  unknown",
                "the new build's setup ended early",
                cause,
                "as far as they could be compared",
            ],
        );
    }
}

#[test]
fn the_examples_are_compared_with_todays_builds_and_leave_nothing_behind() {
    let yard = Yard::new([]);
    for name in ["http", "links", "stats", "store"] {
        yard.write("old.so", built(name));
        yard.write("new.so", built_today(name));
        let said = yard
            .cli("compat plugins/old.so plugins/new.so --set http.address=127.0.0.1:0")
            .exited(0)
            .stdout;
        assert!(said.contains("can replace") && !said.contains("ended early"), "{said}");
    }
    assert!(!yard.path("store.db").exists());
}

#[test]
fn anything_but_two_builds_of_one_plugin_is_an_error() {
    assert_has(
        compare(probe("a"), probe("b"), "").exited(1).stderr,
        ["name two builds of one plugin"],
    );
    let yard = Yard::new([probe("a")]);
    assert_has(
        yard.cli("compat plugins/a.so none.so").exited(1).stderr,
        ["none.so cannot be read"],
    );
    assert_has(
        yard.cli("compat journal plugins/a.so").exited(1).stderr,
        ["journal has no manifest"],
    );
    assert_has(yard.cli("compat --help").exited(0).stdout, ["It loads the libraries"]);
}
