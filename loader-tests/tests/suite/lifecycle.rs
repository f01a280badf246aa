//! Setup, run and dispose, and who can reach whom.

use std::time::Duration;

use crate::support::*;

fn diamond() -> [Plugin; 4] {
    [
        probe("a").requires("b").requires("c"),
        probe("b").requires("d"),
        probe("c").requires("d"),
        probe("d"),
    ]
}

#[test]
fn a_diamond_is_set_up_depth_first_before_any_run() {
    let [a, b, c, d] = diamond();
    let yard = Yard::new([a, b, c, d.on("run", "")]);
    let mut host = yard.host();
    host.run_until_idle().unwrap();
    assert_eq!(yard.take(), "d:setup b:setup c:setup a:setup d:run");
}

#[test]
fn runs_go_in_parallel() {
    let yard = Yard::new([
        probe("a").on("run", "await b:run; note done"),
        probe("b").on("run", "await a:run; note done"),
    ]);
    let mut host = yard.host();
    host.run_until_idle().unwrap();
    assert_has(yard.take(), ["a:done", "b:done"]);
}

#[test]
fn only_declared_dependencies_are_reachable() {
    let host =
        Yard::new([probe("a").requires("b").on("connect", "c"), probe("b").uses("c"), probe("c")])
            .host();
    assert_eq!(host.running(), "b c");
    assert_has(
        host.reason("a"),
        [
            "the service `Ask` belongs to c, which is not a dependency of a",
            "requires(c = \"^1.0.0\")",
        ],
    );
}

#[test]
fn shutdown_joins_the_runs_and_then_disposes_in_reverse_past_any_error() {
    let [a, b, c, d] = diamond();
    let yard = Yard::new([
        a.on("dispose", "fail"),
        b,
        c.on("dispose", "panic"),
        d.on("run", "until-stop; note stopped"),
    ]);
    let host = yard.host();
    yard.wait_for("d:run");
    yard.take();
    drop(host);
    assert_eq!(yard.take(), "d:stopped a:dispose c:dispose b:dispose d:dispose");
}

#[test]
fn a_run_that_ignores_the_signal_is_named_and_left_behind() {
    let yard = Yard::new([probe("a").on("run", "await never")]);
    yard.write("plugyard.toml", "stop-timeout = 0.05");
    let mut host = yard.run();
    host.signal(Signal::TERM);
    assert!(host.wait().success());
    assert_has(host.log(), ["a did not stop within 50ms"]);
    assert!(yard.has_noted("a:dispose"));
}

#[test]
fn a_failed_setup_is_undone_and_its_dependents_are_never_set_up() {
    let a = probe("a").requires("d").on("setup", "add item; after 0 timer; declare h; fail");
    let d = probe("d").on("setup", "slots").on("E", "read list; declare h");
    let yard = Yard::new([a, probe("b").requires("a"), probe("c").requires("b"), d]);
    let mut host = yard.host();
    host.pump(Duration::from_secs(1)).unwrap();
    host.signal("E");
    assert_eq!(yard.take(), "d:setup a:setup d:E d:[]");
    assert_eq!((host.running(), host.feature("a").state), ("d".to_owned(), State::Failed));
    assert_has(
        host.reason("c"),
        [
            "it requires b *, which is skipped",
            "a 1.0.0 (a.so) does not run: its setup failed: a gives up",
        ],
    );
}

#[test]
fn a_failed_run_stops_the_feature_and_its_dependents_only() {
    for step in ["fail", "panic"] {
        let yard = Yard::new([probe("a").on("run", step), probe("b").requires("a"), probe("c")]);
        let mut host = yard.host();
        host.run_until_idle().unwrap();
        assert_eq!(yard.take(), "a:setup b:setup c:setup a:run b:dispose a:dispose");
        assert_eq!(
            [host.feature("a").state, host.feature("b").state],
            [State::Failed, State::Stopped]
        );
        assert_eq!(host.running(), "c");
    }
}

#[test]
fn a_declared_service_must_be_provided() {
    let host = Yard::new([heavy("a").tag("forgetful")]).host();
    assert_has(host.reason("a"), ["it declares the service `Ask`, but did not provide it"]);
}

#[test]
fn a_method_that_fails_names_itself_to_the_caller() {
    let host =
        Yard::new([probe("a").uses("b").on("_go", "call b _bad"), probe("b").on("_bad", "fail")])
            .host();
    let error = host.client("a").ask("_go").unwrap_err();
    assert_eq!(error.to_string(), "a failed in Ask.ask: b failed in Ask.ask: b gives up");
}

#[test]
fn a_feature_that_asked_for_an_optional_dependency_follows_it_with_its_state() {
    let asks = probe("asks").uses("?extra").on("setup", "clients").on("_count", "count");
    let yard = Yard::new([asks, probe("calm").requires("?extra")]);
    let mut host = yard.host();
    host.client("asks").ask("_count").unwrap();
    assert_eq!(yard.take(), "asks:setup asks:[] calm:setup");
    yard.put(probe("extra"));
    host.rescan();
    assert_eq!(yard.take(), r#"asks:dispose extra:setup asks:setup asks:["extra"]"#);
    yard.remove("extra.so");
    host.rescan();
    assert_eq!(yard.take(), "asks:dispose asks:setup asks:[] extra:dispose");
    assert_eq!(host.client("asks").count(), Ok(1));
}

#[test]
fn fixtures_run_only_when_named_required_or_enabled() {
    let yard = Yard::new([probe("a").requires("needed")]);
    yard.put_as("feature/b.so", probe("b"));
    yard.put_as("feature/deeper/unseen.so", probe("unseen"));
    yard.put_as(".hidden.so", probe("hidden"));
    yard.put_as("fixtures/needed.so", probe("needed"));
    yard.put_as("fixtures/demo/any-name", probe("demo"));
    let mut host = yard.host();
    assert_eq!(host.running(), "a b needed");
    host.enable("demo").unwrap();
    assert_eq!(host.running(), "a b demo needed");
    assert_eq!(yard.builder().only("demo").start().unwrap().running(), "demo");
    assert_has(
        yard.builder().only("dmeo").start().unwrap_err(),
        ["no feature `dmeo`", "did you mean `demo`?"],
    );
}

#[test]
fn a_task_that_a_last_event_spawns_is_waited_for() {
    let a = probe("a")
        .on("run", "until-stop; dispatch flush")
        .on("flush", "spawn work")
        .on("work", "get context x; note done");
    let yard = Yard::new([a]);
    drop(yard.builder().context("x", 1).start().unwrap());
    assert_eq!(yard.take(), "a:setup a:run a:flush a:work a:1 a:done a:dispose");
}

#[test]
fn a_strict_host_excuses_only_what_was_disabled() {
    let yard =
        Yard::new([probe("a").on("run", "await go; fail"), probe("b"), probe("c").requires("b")]);
    let mut host = yard.builder().strict().start().unwrap();
    host.disable("b").unwrap();
    host.pump(Duration::ZERO).unwrap();
    yard.note("go");
    assert_has(host.run().unwrap_err(), ["the host is strict, and skipped a"]);
}
