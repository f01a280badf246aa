//! Requests by name, and strict hosts.

use insta::assert_snapshot;
use plugyard_common::Problem;
use plugyard_common::text::list;
use serde_json::json;

use super::disk::Trait::*;
use super::disk::{Plugin, plugin};
use super::world::{World, watching};
use crate::input::{Request, StatePolicy};
use crate::state::DesiredState;

fn strict(plugins: &[Plugin]) -> World {
    World::with(DesiredState { is_strict: true, ..watching() }, plugins)
}

#[test]
fn a_reload_takes_the_same_file_again_with_its_state_or_without() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0", &[CannotSave])]);
    world.reload("a", StatePolicy::Keep).unwrap();
    assert_eq!(
        world.reload("b", StatePolicy::Keep).unwrap_err().to_string(),
        "b is not reloaded: b cannot save"
    );
    world.reload("a b", StatePolicy::Drop).unwrap();
    assert_snapshot!(world.take(), @"
    load a
    suspend a
    set up a 1.0.0 with state
    > reloaded a 1.0.0 (a): generation 2, swapped in 0.0ns
    load b
    suspend b
    status of b: b cannot save
    load a and b
    suspend a and b
    set up a 1.0.0 and b 1.0.0
    > reloaded a 1.0.0 (a): generation 3, swapped in 0.0ns
    > reloaded b 1.0.0 (b): generation 2, swapped in 0.0ns
    ");
}

#[test]
fn a_fresh_reload_that_fails_keeps_the_state_and_does_not_fall_to_another_build() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.disk.write("a-2", Some(plugin("a 2.0.0", &[FailsSetup])));
    assert_snapshot!(world.reload("a", StatePolicy::Drop).unwrap_err(), @"
    skipped a 2.0.0 (a-2)
    a gives up
    note: the earlier build, a 1.0.0, keeps running
    ");
    assert_eq!(world.status(), "a running 1");
    assert_eq!(world.take().matches("suspend").count(), 1);
    assert!(!world.put(&[plugin("b 1.0.0", &[])]).contains("suspend"));
}

#[test]
fn disable_stops_the_dependents_first_and_enable_brings_all_back_with_their_state() {
    let mut world = World::booted(&[
        plugin("a 1.0.0", &[]),
        plugin("b 1.0.0 a*", &[]),
        plugin("c 1.0.0 b*", &[]),
    ]);
    world.request(Request::Disable("a".to_owned())).unwrap();
    assert_eq!(world.status(), "a disabled 1, b stopped 1, c stopped 1");
    assert_eq!(world.skipped(), "b dependency_skipped, c dependency_skipped");
    world.take();
    world.request(Request::Enable("a".to_owned())).unwrap();
    assert_snapshot!(world.take(), @"
    load a, b and c
    set up a 1.0.0 with state, b 1.0.0 with state and c 1.0.0 with state
    > started a 1.0.0 (a)
    > started b 1.0.0 (b)
    > started c 1.0.0 (c)
    ");
}

#[test]
fn a_build_that_has_crashed_the_host_runs_only_when_it_is_enabled() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[HasCrashed])]);
    world.set("a", 1);
    assert_eq!((world.skipped(), world.next_wake()), ("a crashed_host".to_owned(), None));
    world.request(Request::Enable("a".to_owned())).unwrap();
}

#[test]
fn select_changes_what_is_wanted_as_a_start_would() {
    let plugins = [
        plugin("a 1.0.0", &[]),
        plugin("b 1.0.0", &[]),
        plugin("c 1.0.0", &[]),
        plugin("f 1.0.0", &[Fixture]),
    ];
    let mut world = World::booted_with(
        DesiredState { disabled: ["a", "b"].map(String::from).into(), ..watching() },
        &plugins,
    );
    world.request(Request::Enable("f".to_owned())).unwrap();
    world.request(Request::Select(vec!["a".to_owned()], world.disk.settings())).unwrap();
    assert_eq!(world.status(), "a running 1, b disabled 0");
    assert_eq!(world.planner.query().named(), ["a"]);
}

#[test]
fn a_request_that_comes_to_nothing_says_why() {
    let mut world = World::booted(&[
        plugin("gone 1.0.0", &[]),
        plugin("off 1.0.0", &[]),
        plugin("spare 1.0.0", &[Fixture]),
    ]);
    world.request(Request::Disable("off".to_owned())).unwrap();
    world.disk.remove("gone");
    let errors = ["gone", "off", "spare", "spore"]
        .map(|id| world.reload(id, StatePolicy::Keep).unwrap_err());
    assert_snapshot!(errors.map(|error| format!("{} {error:?}", Problem::from(&error).kind)).join("\n"), @"
    file_gone Unavailable: the file of gone is gone
    disabled Unavailable: off does not run: it is disabled
    help: start it again with `plugyard enable off`
    not_wanted Unavailable: spare is not among the features that are to run
    help: start it with `plugyard enable spare`
    unknown_feature NotFound: there is no feature `spore`
    help: did you mean `spare`?
    ");
    assert!(world.request(Request::Disable("spore".to_owned())).is_err());
}

#[test]
fn mistakes_in_the_options_are_refused_before_boot() {
    let check = |desired, id: &str| {
        let mut world = World::with(desired, &[plugin("a 1.0.0", &[])]);
        world.set(id, 1);
        world.planner.check_options().map_err(|error| error.to_string())
    };
    let unknown = Err("there is no feature `b`\nhelp: did you mean `a`?".to_owned());
    assert_eq!(check(DesiredState { named: vec!["b".into()], ..watching() }, "a"), unknown);
    assert_eq!(check(DesiredState { isolated: ["b".into()].into(), ..watching() }, "a"), unknown);
    assert_eq!(check(watching(), "b"), Ok(()));
    assert!(check(DesiredState { is_strict: true, ..watching() }, "b").is_err());
}

#[test]
fn a_boot_whose_environments_make_no_sense_starts_nothing() {
    let choices = [("nowhere".to_owned(), "x".to_owned())].into();
    let mut world = World::with(
        DesiredState { choices, has_environments: true, ..watching() },
        &[plugin("a 1.0.0", &[])],
    );
    assert_eq!(
        Problem::from(&world.request(Request::Boot).unwrap_err()).kind,
        "unknown_environment"
    );
    assert_eq!(world.take(), "");
}

#[test]
fn a_strict_boot_commits_nothing_if_anything_fails() {
    for bad in [Some(plugin("b 1.0.0", &[FailsLate])), Some(plugin("b 1.0.0 z*", &[])), None] {
        let mut world = strict(&[plugin("a 1.0.0", &[])]);
        world.disk.write("b", bad);
        world.rescan();
        assert_eq!(Problem::from(&world.request(Request::Boot).unwrap_err()).kind, "strict");
        assert!(world.host.running.is_empty());
    }
}

#[test]
fn a_strict_host_excuses_what_was_disabled_and_a_bad_build_of_what_still_runs() {
    let mut world =
        strict(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a*", &[]), plugin("c 1.0.0", &[])]);
    world.request(Request::Boot).unwrap();
    world.request(Request::Disable("a".to_owned())).unwrap();
    world.put(&[plugin("c 1.1.0", &[FailsSetup])]);
    world.pass(1_000);
    assert_eq!(world.planner.strict_failure(), None);
}

#[test]
fn a_strict_host_that_watches_gives_a_deployment_time_to_finish() {
    let mut world = strict(&[]);
    world.request(Request::Boot).unwrap();
    world.disk.being_written.insert("x".to_owned());
    world.disk.write("x", None);
    world.put(&[plugin("b 1.0.0 a*", &[])]);
    world.pass(1_000);
    world.disk.remove("x");
    world.rescan();
    world.pass(249);
    assert_eq!(world.planner.strict_failure(), None);
    world.pass(1);
    assert_snapshot!(world.planner.strict_failure().unwrap(), @"
    the host is strict, and skipped b 1.0.0 (b)
    it requires a *, and the folder has no a
    help: add a to the folder
    ");
}

#[test]
fn queries_see_the_latest_plan() {
    let mut world = World::with(
        watching(),
        &[plugin("b 1.0.0", &[]), plugin("a 1.0.0 b*", &[]), plugin("f 1.0.0", &[Fixture])],
    );
    assert_eq!(list(world.planner.preview(world.now).iter().map(|file| file.id())), "a and b");
    world.request(Request::Boot).unwrap();
    let found = json!(world.planner.query().found());
    assert_eq!(
        Vec::from_iter(found.as_array().unwrap().iter().map(|own| &own["planned"])),
        [true, true, false]
    );
}

#[test]
fn a_fixture_that_is_enabled_and_then_disabled_keeps_its_environment() {
    let desired =
        DesiredState { enabled: ["a".into()].into(), has_environments: true, ..watching() };
    let mut world = World::booted_with(desired, &[plugin("a 1.0.0", &[Fixture, Elsewhere])]);
    world.request(Request::Disable("a".to_owned())).unwrap();
    assert_eq!(world.take(), "environments main and x");
}

#[test]
fn a_strict_host_that_does_not_watch_fails_at_once() {
    let mut world = World::booted_with(DesiredState { is_strict: true, ..<_>::default() }, &[]);
    world.put(&[plugin("b 1.0.0 a*", &[])]);
    assert!(world.planner.strict_failure().is_some());
}

#[test]
fn a_rollback_keeps_the_state_of_a_build_that_once_started_afresh() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.reload("a", StatePolicy::Drop).unwrap();
    world.put(&[plugin("a 1.1.0", &[FailsSetup])]);
    assert_ne!(world.host.running["a"].count, 0);
}
