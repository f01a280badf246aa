//! What runs where.

use std::collections::BTreeSet;

use crate::support::*;

#[test]
fn a_feature_gets_its_common_setup_and_then_that_of_its_environment_with_its_preset() {
    let yard =
        Yard::new([probe("a").lives_in("x y").on("setup-x", "config").on("setup-y", "config")]);
    yard.write("default.x.config.toml", "a.limit = 7");
    yard.cli("run plugins --once --env x").exited(0);
    let noted = yard.take();
    assert!(
        noted.starts_with("a@x:setup a@x:setup-x a@x:Config") && noted.contains("limit: 7"),
        "{noted}"
    );
    yard.cli("run plugins --once").exited(0);
    assert_has(
        yard.take(),
        ["a@y:setup-y", r#"a@y:Config { greeting: "hello", limit: 1"#, "a@x:dispose"],
    );
    let _host = yard.run();
    assert_has(yard.cli("config plugins --env x").exited(0).stdout, ["a.limit = 7"]);
    assert_has(yard.cli("run plugins --env z").exited(1).stderr, ["there is no environment `z`"]);
}

#[test]
fn a_service_that_is_not_marked_remote_is_out_of_reach() {
    let yard = Yard::new([probe("a").requires("b").on("reach", "local"), probe("b").lives_in("x")]);
    assert_has(
        yard.cli("run plugins --once").exited(0).stderr,
        ["`Local.secret` in the environment `x`, out of reach", "#[service(remote)]"],
    );
}

#[test]
fn forked_is_three_processes_and_same_server_one_and_reloads_keep_state_in_each() {
    for (mode, processes, addresses) in
        [("forked", 3, 3), ("new-server", 1, 3), ("same-server", 1, 1)]
    {
        let version = |tag| probe("a").tag(tag).lives_in("x y").on("_count", "count; topology");
        let yard = Yard::new([version("old")]);
        let host = yard.spawn(yard.command(&format!("run plugins --mode {mode}"))).booted();
        host.wait_until(|| {
            host.status()["features"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|each| each["state"] == "running")
                .count()
                == 2
        });
        let distinct = |field| {
            let values = ["main", "x", "y"].map(|name| host.environment(name)[field].take());
            BTreeSet::from_iter(
                values.iter().filter(|value| !value.is_null()).map(Value::to_string),
            )
            .len()
        };
        assert_eq!([distinct("pid"), distinct("address")], [processes, addresses], "{mode}");
        host.ask("a", "_count");
        assert!(yard.has_noted("a@x:[main,x,y]"));
        yard.put(version("new"));
        host.wait_for_tag("a", "new");
        yard.cli("reload a").exited(0);
        assert_eq!(host.count("a"), 1);
        assert_has(yard.cli("status").exited(0).stdout, ["a@x", "a@y", mode]);
    }
}

#[test]
fn an_environment_comes_and_goes_with_its_features() {
    let yard = Yard::new([]);
    let host = yard.run();
    yard.put(probe("w").tag("w").lives_in("pool"));
    host.wait_for_tag("w", "w");
    assert_has(yard.cli("check plugins").exited(0).stdout, ["in pool (multi)\n  w"]);
    assert_has(yard.cli("graph plugins --format dot").exited(0).stdout, ["w 1.0.0 in pool"]);
    yard.remove("w.so");
    host.wait_until(|| host.environment("pool/1").is_null() && yard.has_noted("w@pool/1:dispose"));
}

#[test]
fn once_waits_for_every_environment_and_strict_fails_for_any() {
    let yard = Yard::new([
        probe("a").on("setup", "dispatch E"),
        probe("b").lives_in("pool").on("E", "spawn work").on("work", "dispatch done"),
    ]);
    yard.cli("run plugins --once --mode forked").exited(0);
    assert_eq!(yard.journal().iter().filter(|line| *line == "a:done").count(), 2);
    yard.put(probe("b").lives_in("x").on("setup", "fail"));
    assert_has(
        yard.cli("run plugins --strict").exited(1).stderr,
        ["error: in `x`, the host is strict, and skipped b"],
    );
}

fn declarer(default: Value) -> Plugin {
    let disk = json!([{"name": "disk", "candidates": ["one", "two"], "default": default}]);
    probe("user").with("environments", disk)
}

fn context(id: &str, candidate: &str) -> Plugin {
    probe(id)
        .service()
        .lives_in("disk")
        .with("context_of", json!({"environment": "disk", "candidate": candidate}))
}

fn chooser(id: &str, candidate: &str) -> Plugin {
    probe(id).with("chooses", json!({"disk": candidate}))
}

#[test]
fn a_dependent_or_a_flag_chooses_the_context_which_comes_first_and_goes_last() {
    let user = declarer("two".into()).on("connect", "z1");
    let yard = Yard::new([
        user,
        context("z1", "one"),
        context("z2", "two"),
        chooser("entry", "one").requires("lib"),
        chooser("lib", "two"),
    ]);
    yard.cli("run plugins --once --strict").exited(0);
    let journal = yard.journal();
    let there: Vec<_> = journal.iter().filter(|line| line.contains('@')).collect();
    assert_eq!(there, ["z1@disk:setup", "user@disk:setup", "user@disk:dispose", "z1@disk:dispose"]);
    assert_has(
        yard.cli("check plugins --choose disk=two").exited(0).stdout,
        ["in disk (as two)\n  z2, user"],
    );
    assert_has(yard.cli("check plugins --feature user").exited(0).stdout, ["z2, user"]);
}

#[test]
fn a_contextual_environment_that_is_not_in_order_is_an_error_before_anything_starts() {
    let whole = || vec![declarer("one".into()), context("c1", "one"), context("c2", "two")];
    let with = |more: Vec<Plugin>| [whole(), more].concat();
    for (plugins, expected) in [
        (
            with(vec![chooser("p", "one"), chooser("q", "two")]),
            "p chooses `one` for the environment `disk`, and q chooses `two`",
        ),
        (
            with(vec![declarer(Value::Null)]),
            "user gives the environment `disk` no default candidate",
        ),
        (with(vec![chooser("p", "three")]), "p names `three`, which is not a candidate"),
        (with(vec![context("c3", "two")]), "the context of `disk` as `two` is given by c2 and c3"),
        (whole()[..2].to_vec(), "the context of `disk` as `two` is given by nobody"),
    ] {
        let yard = Yard::new(plugins);
        for command in ["check plugins", "run plugins --once"] {
            assert_has(yard.cli(command).exited(1).stderr, [expected]);
        }
        assert_eq!(yard.take(), "");
    }
}
