//! What is started, stopped and swapped when files and settings change.

use std::slice;
use std::time::Duration;

use insta::assert_snapshot;
use plugyard_common::error;
use plugyard_common::text::list;

use super::disk::Trait::*;
use super::disk::{BAD_VALUE, ConfigFile, plugin};
use super::world::{World, watching};
use crate::input::{Input, Request, StatePolicy};
use crate::resolve::Location;
use crate::state::DesiredState;

#[test]
fn boot_sets_up_in_order_and_goes_on_past_a_failure() {
    let plugins = [
        plugin("a 1.0.0 c*", &[]),
        plugin("b 1.0.0", &[FailsSetup]),
        plugin("c 1.0.0", &[]),
        plugin("d 1.0.0 b*", &[]),
    ];
    let mut world = World::with(watching(), &plugins);
    world.request(Request::Boot).unwrap();
    assert_snapshot!(world.take(), @"
    load c, a, b and d
    set up c 1.0.0, a 1.0.0, b 1.0.0 and d 1.0.0
    > skipped b 1.0.0 (b) / b gives up
    > skipped d 1.0.0 (d) / it requires b *, which is skipped / b 1.0.0 (b) does not run: b gives up
    ");
    assert_eq!(world.status(), "a running 1, b failed 0, c running 1, d stopped 0");
}

#[test]
fn a_new_build_takes_the_state_and_the_rank_of_the_old_one() {
    let mut world = World::booted(&[
        plugin("a 1.0.0", &[Listens]),
        plugin("b 1.0.0 a*", &[]),
        plugin("z 1.0.0", &[Service]),
    ]);
    world.disk.write("a", Some(plugin("a 1.1.0", &[])));
    assert_snapshot!(world.send(Input::FilesChanged(Some(Duration::from_secs(2)))), @"
    load a
    suspend a
    set up a 1.1.0 with state
    > reloaded a 1.1.0 (a): generation 2, built in 2.0s, swapped in 0.0ns
    > a no longer lists `listens(Clock)`
    ");
    assert_snapshot!(world.put(&[plugin("c 1.0.0", &[]), plugin("b 1.0.0 a* d*", &[]), plugin("d 1.0.0", &[])]), @"
    load d, b and c
    suspend b
    set up d 1.0.0 and b 1.0.0 with state
    > started d 1.0.0 (d): generation 1, swapped in 0.0ns
    > reloaded b 1.0.0 (b): generation 2, swapped in 0.0ns
    set up c 1.0.0
    > started c 1.0.0 (c)
    ");
    let ranks = world.host.running.iter().map(|(id, own)| format!("{id}{}", own.launch.rank));
    assert_eq!(list(ranks), "a2, b3, c5, d4 and z1");
    assert_eq!(world.planner.query().running(), ["z", "a", "d", "b", "c"]);
}

#[test]
fn a_file_that_is_touched_or_moved_reloads_nothing() {
    let a = plugin("a 1.0.0", &[]);
    let mut world = World::booted(slice::from_ref(&a));
    assert_eq!(world.put(slice::from_ref(&a)), "");
    world.disk.remove("a");
    world.disk.write("elsewhere", Some(a));
    assert_snapshot!(world.rescan() + &world.pass(1_000), @"> a 1.0.0 (elsewhere) has moved and keeps running; renaming a file does not disable its plugin");
}

#[test]
fn a_failed_swap_puts_the_old_build_back_and_is_not_tried_again_for_another_file() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0", &[])]);
    assert_snapshot!(world.put(&[plugin("a 1.1.0", &[FailsLate])]), @"
    load a
    suspend a
    set up a 1.1.0 with state
    abort
    set up old a 1.0.0
    > skipped a 1.1.0 (a) / a gives up late / note: the earlier build, a 1.0.0, keeps running
    ");
    assert_snapshot!(world.put(&[plugin("b 1.1.0", &[])]), @"
    load b
    suspend b
    set up b 1.1.0 with state
    > reloaded b 1.1.0 (b): generation 2, swapped in 0.0ns
    ");
    assert_eq!((world.status(), world.next_wake()), ("a running 1, b running 2".to_owned(), None));
}

#[test]
fn if_the_old_build_cannot_be_restored_its_dependents_stop_and_its_state_waits() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[NeedsPort]), plugin("b 1.0.0 a*", &[])]);
    world.host.is_port_taken = true;
    assert_snapshot!(world.put(&[plugin("a 1.1.0", &[FailsSetup])]), @"
    load a
    suspend a
    set up a 1.1.0 with state
    abort
    set up old a 1.0.0
    > the old build of a cannot be restored either: a gives up
    stop b
    > stopped b 1.0.0 (b)
    > skipped a 1.1.0 (a) / a gives up
    > skipped b 1.0.0 (b) / it requires a *, which is skipped / a 1.1.0 (a) does not run: a gives up
    ");
    assert_snapshot!(world.put(&[plugin("a 1.2.0", &[])]), @"
    load a and b
    set up a 1.2.0 with state and b 1.0.0 with state
    > started a 1.2.0 (a)
    > started b 1.0.0 (b)
    ");
}

#[test]
fn one_bad_file_does_not_hold_up_the_others_that_came_with_it() {
    let mut world = World::booted(&[
        plugin("a 1.0.0", &[Contract(1)]),
        plugin("b 1.0.0", &[Contract(1)]),
        plugin("c 1.0.0", &[]),
    ]);
    world.put(&[
        plugin("a 1.1.0", &[Contract(2)]),
        plugin("b 1.1.0", &[Contract(1)]),
        plugin("c 1.1.0", &[FailsSetup]),
    ]);
    assert_eq!(world.status(), "a running 1, b running 2, c running 1");
    assert_eq!(world.skipped(), "a conflict, c start_failed");
}

#[test]
fn files_that_only_fit_together_swap_as_one_batch_however_they_arrive() {
    let mut world =
        World::booted(&["a", "b", "c"].map(|id| plugin(&format!("{id} 1.0.0"), &[Contract(1)])));
    for id in ["b", "c"] {
        world.put(&[plugin(&format!("{id} 1.1.0"), &[Contract(2)])]);
        assert_eq!(world.status(), "a running 1, b running 1, c running 1");
    }
    world.put(&[plugin("a 1.1.0", &[Contract(2)])]);
    assert_eq!(world.status() + &world.skipped(), "a running 2, b running 2, c running 2");
}

#[test]
fn a_version_dropped_beside_is_an_upgrade_and_its_removal_a_downgrade() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a^1", &[])]);
    world.disk.write("a-1.1", Some(plugin("a 1.1.0", &[])));
    world.disk.write("a-2", Some(plugin("a 2.0.0", &[])));
    assert_snapshot!(world.rescan(), @"
    load a
    suspend a
    set up a 1.1.0 with state
    > reloaded a 1.1.0 (a-1.1): generation 2, swapped in 0.0ns
    > a 2.0.0 (a-2) is skipped, and an older version runs instead / b 1.0.0 (b) requires a ^1 / only one version of a can run, and the folder has a 2.0.0 (a-2), a 1.1.0 (a-1.1) and a 1.0.0 (a) / help: build them against the same version of a
    ");
    world.disk.remove("a-1.1");
    assert_eq!(world.rescan() + &world.pass(249), "");
    assert_snapshot!(world.pass(1), @"
    load a
    suspend a
    set up a 1.0.0 with state
    > reloaded a 1.0.0 (a): generation 3, swapped in 0.0ns
    > a 2.0.0 (a-2) is skipped, and an older version runs instead / b 1.0.0 (b) requires a ^1 / only one version of a can run, and the folder has a 2.0.0 (a-2) and a 1.0.0 (a) / help: build them against the same version of a
    ");
}

#[test]
fn overwriting_with_an_older_version_downgrades_and_with_an_unwanted_one_waits_for_the_dependent() {
    let mut world = World::booted(&[plugin("a 1.5.0", &[]), plugin("b 1.0.0 a^1", &[])]);
    world.put(&[plugin("a 1.0.0", &[])]);
    assert_snapshot!(world.put(&[plugin("a 2.0.0", &[])]), @"> skipped a 2.0.0 (a) / b 1.0.0 (b) requires a ^1 / only one version of a can run, and the folder has a 2.0.0 (a) and a 1.0.0 (a) / help: build them against the same version of a / note: the earlier build, a 1.0.0, keeps running");
    assert_snapshot!(world.put(&[plugin("b 1.0.0 a^2", &[])]), @"
    load a and b
    suspend a and b
    set up a 2.0.0 with state and b 1.0.0 with state
    > reloaded a 2.0.0 (a): generation 3, swapped in 0.0ns
    > reloaded b 1.0.0 (b): generation 2, swapped in 0.0ns
    ");
    assert_eq!(world.status(), "a running 3, b running 2");
}

#[test]
fn a_dependency_that_a_new_build_drops_stops_only_after_the_swap() {
    let fixtures = [
        plugin("a 1.0.0", &[Fixture]),
        plugin("b 1.0.0 a*", &[Fixture]),
        plugin("c 1.0.0 b*", &[]),
    ];
    let mut world = World::booted(&fixtures);
    assert!(!world.put(&[plugin("c 1.1.0", &[FailsSetup])]).contains("stop "));
    assert_snapshot!(world.put(&[plugin("c 1.2.0", &[])]), @"
    load c
    suspend c
    set up c 1.2.0 with state
    > reloaded c 1.2.0 (c): generation 2, swapped in 0.0ns
    stop a and b
    > stopped b 1.0.0 (b)
    > stopped a 1.0.0 (a)
    ");
}

#[test]
fn a_feature_that_is_no_longer_wanted_stops_before_the_swap() {
    let mut world = World::booted_with(
        DesiredState::default(),
        &[plugin("a 1.0.0", &[Contract(1)]), plugin("b 1.0.0", &[Contract(1)])],
    );
    world.disk.remove("a");
    assert_snapshot!(world.put(&[plugin("b 2.0.0", &[Contract(2)])]), @"
    load b
    stop a
    > stopped a 1.0.0 (a)
    suspend b
    set up b 2.0.0 with state
    > reloaded b 2.0.0 (b): generation 2, swapped in 0.0ns
    ");
}

#[test]
fn a_file_that_is_being_written_or_is_broken_leaves_the_old_build_running() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.disk.being_written.insert("a".to_owned());
    world.disk.write("a", None);
    assert_eq!((world.rescan(), world.skipped()), (String::new(), "a being_written".to_owned()));
    assert_eq!((world.put(&[plugin("a 1.1.0", &[])]), world.next_wake()), (String::new(), Some(5)));
    assert_eq!((world.pass(5), world.next_wake()), (String::new(), Some(10)));
    assert!(world.report.features[0].problem.is_none());
    world.disk.being_written.clear();
    assert!(world.send(Input::Refresh).contains("reloaded a 1.1.0"));
    world.disk.write("a", None);
    assert_snapshot!(world.rescan() + &world.pass(1_000) + &world.rescan(), @"> skipped a / it is cut short / note: the earlier build, a 1.1.0, keeps running");
    world.disk.remove("a");
    assert_snapshot!(world.rescan() + &world.pass(1_000), @"
    stop a
    > stopped a 1.1.0 (a)
    ");
}

#[test]
fn only_a_feature_that_minds_follows_its_optional_dependency() {
    let mut world =
        World::booted(&[plugin("b 1.0.0 ?a*", &[MindsOptional]), plugin("c 1.0.0 ?a*", &[])]);
    assert_snapshot!(world.put(&[plugin("a 1.0.0", &[])]), @"
    load a
    suspend b
    set up a 1.0.0 and b 1.0.0 with state
    > started a 1.0.0 (a): generation 1, swapped in 0.0ns
    > reloaded b 1.0.0 (b): generation 2, swapped in 0.0ns
    ");
    assert_eq!(world.host.running["b"].launch.neighbours.len(), 1);
}

#[test]
fn an_optional_dependency_that_fails_is_no_neighbour() {
    let world = World::booted(&[
        plugin("a 1.0.0", &[FailsSetup]),
        plugin("b 1.0.0 ?a* c* d*", &[]),
        plugin("c 1.0.0", &[]),
        plugin("d 1.0.0", &[Elsewhere]),
    ]);
    let b = world.planner.query().state.features.running("b").unwrap();
    assert_eq!(list(b.launch.neighbours.iter().map(|file| file.id())), "c and d");
}

#[test]
fn an_edit_of_the_settings_is_refused_for_all_that_it_touches() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0", &[])]);
    world.disk.values.insert("a".to_owned(), 1);
    assert_snapshot!(world.set("b", BAD_VALUE), @"
    suspend a and b
    set up a 1.0.0 with state and b 1.0.0 with state
    abort
    set up old a 1.0.0 and old b 1.0.0
    status of b: b gives up
    > the new settings are refused / b keeps running as it was: b gives up
    ");
    assert_eq!(world.report.config_problem.as_ref().unwrap().kind, "settings_refused");
    assert_snapshot!(world.set("b", 2), @"
    status of a: no longer b gives up
    status of b: no longer b gives up
    suspend a and b
    set up a 1.0.0 with state and b 1.0.0 with state
    > reloaded a 1.0.0 (a): generation 2, swapped in 0.0ns
    > reloaded b 1.0.0 (b): generation 2, swapped in 0.0ns
    ");
    assert!(world.report.config_problem.is_none());
}

#[test]
fn a_new_build_runs_with_the_old_settings_while_the_new_ones_are_refused() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.set("a", BAD_VALUE);
    world.put(&[plugin("a 1.1.0", &[])]);
    assert_eq!((world.status(), world.host.running["a"].value), ("a running 2".to_owned(), 0));
    world.put(&[plugin("a 1.2.0", &[FailsSetup])]);
    assert_eq!(world.skipped(), "a start_failed");
    world.put(&[plugin("a 1.3.0", &[Tolerates])]);
    assert_eq!((world.host.running["a"].value, world.report.config_problem), (BAD_VALUE, None));
}

#[test]
fn a_refused_build_does_not_hold_up_an_edit_of_anothers_settings() {
    let mut world =
        World::booted(&[plugin("a 1.0.0", &[Contract(1)]), plugin("b 1.0.0", &[Contract(1)])]);
    world.put(&[plugin("a 1.1.0", &[Contract(2)])]);
    world.set("b", 9);
    assert_eq!(
        (world.status(), world.report.config_problem),
        ("a running 1, b running 2".to_owned(), None)
    );
}

#[test]
fn a_config_file_that_is_malformed_or_briefly_gone_changes_nothing() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.set("a", 1);
    world.disk.config = ConfigFile::Malformed;
    assert_snapshot!(world.rescan(), @"> the new settings are refused / the config is malformed");
    world.disk.config = ConfigFile::Whole;
    assert_eq!((world.rescan(), &world.report.config_problem), (String::new(), &None));
    world.disk.config = ConfigFile::Gone;
    assert_eq!(world.rescan() + &world.pass(100) + &world.rescan() + &world.pass(149), "");
    assert!(world.pass(1).contains("reloaded a"));
}

#[test]
fn an_edit_of_the_hosts_own_file_is_reported_once() {
    let mut world = World::booted(&[]);
    world.disk.host_file_problem = Some((&error!(Failed, "restart the host")).into());
    assert_eq!(world.rescan() + &world.put(&[]), "> restart the host");
    assert_eq!(world.report.config_problem, world.disk.host_file_problem);
}

#[test]
fn settings_that_never_settle_are_given_up_on() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.host.is_restless = true;
    world.set("a", 1);
    assert_eq!(world.status(), "a running 65");
}

#[test]
fn a_feature_that_fails_here_keeps_its_other_environments() {
    let mut world = World::booted_with(
        DesiredState { has_environments: true, ..watching() },
        &[plugin("a 1.0.0", &[])],
    );
    assert_snapshot!(world.put(&[plugin("b 1.0.0", &[FailsToLoad]), plugin("c 1.0.0 b*", &[Elsewhere])]), @"
    environments main and x
    load b
    environments main and x
    > skipped b 1.0.0 (b) / it cannot be loaded
    > skipped c 1.0.0 (c) / it requires b *, which is skipped / b 1.0.0 (b) does not run: it cannot be loaded
    ");
}

#[test]
fn another_environment_reports_only_what_lives_there() {
    let here = Location { address: "x/1".to_owned(), candidate: None };
    let plugins = [
        plugin("a 1.0.0 z*", &[]),
        plugin("b 1.0.0 z*", &[Elsewhere]),
        plugin("c 1.0.0", &[Elsewhere]),
        plugin("d 1.0.0", &[]),
    ];
    let mut world = World::booted_with(DesiredState { here, ..watching() }, &plugins);
    world.disk.values.insert("nobody".to_owned(), 1);
    ["c", "d"].into_iter().for_each(|path| world.disk.write(path, None));
    assert!(!world.rescan().contains("nobody"));
    assert_eq!(world.skipped(), "c truncated, b missing_dependency");
    world.request(Request::Enable("a".to_owned())).unwrap();
    world.reload("a", StatePolicy::Keep).unwrap();
}

#[test]
fn a_newer_version_that_fails_falls_back_to_the_older() {
    let mut world = World::with(watching(), &[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a*", &[])]);
    world.disk.write("a-2", Some(plugin("a 2.0.0", &[FailsSetup])));
    world.rescan();
    world.request(Request::Boot).unwrap();
    assert_eq!(
        (world.status(), world.skipped()),
        ("a running 1, b running 1".into(), "a-2 start_failed".into())
    );
}

#[test]
fn a_feature_that_has_become_a_fixture_is_stopped_at_once() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a^1", &[])]);
    world.put(&[plugin("a 2.0.0", &[]), plugin("b 1.0.0", &[Fixture])]);
    assert_eq!(Vec::from_iter(world.host.running.keys()), ["a"]);
}

#[test]
fn a_cycle_of_optional_dependencies_does_not_stop_a_required_one_too_soon() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("c 1.0.0", &[])]);
    for line in ["d 2.0.0 ?c*", "a 1.0.0 d^2", "c 1.0.0 b*", "b 1.0.0 ?a*"] {
        world.put(&[plugin(line, &[])]);
    }
    world.disk.remove("d");
    world.rescan();
    assert_eq!(world.pass(1_000).lines().next(), Some("stop d and a"));
}

#[test]
fn a_file_that_turns_up_elsewhere_just_as_it_is_given_up_is_no_longer_missed() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.disk.remove("a");
    world.rescan();
    world.disk.write("moved", Some(plugin("a 1.0.0", &[])));
    world.pass(300);
    assert_eq!((&*world.status(), world.next_wake()), ("a running 1", None));
}

#[test]
fn a_scan_that_finds_nothing_new_leads_to_nothing_and_a_reload_takes_one_round() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.actions = 0;
    world.rescan();
    assert_eq!(std::mem::take(&mut world.actions), 1);
    world.put(&[plugin("a 1.1.0", &[])]);
    assert!(world.actions < 20, "{}", world.actions);
}

#[test]
fn any_new_library_gets_a_build_that_could_not_be_loaded_another_try() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[FailsToLoad])]);
    world.disk.write("native", None);
    world.disk.remove("native");
    assert_eq!(world.rescan(), "load a");
}

#[test]
fn a_refused_build_is_not_tried_again_for_being_touched_and_gives_way_to_no_other_file() {
    let mut world = World::booted(&[plugin("a 2.0.0", &[])]);
    let failing = [plugin("a 1.0.0", &[FailsSetup])];
    world.put(&failing);
    assert_eq!(world.put(&failing), "");
    world.disk.write("between", Some(plugin("a 1.5.0", &[])));
    assert_eq!(world.rescan(), "");
}

#[test]
fn a_feature_that_is_put_back_without_its_optional_dependency_is_not_set_up_once_more() {
    let mut world =
        World::booted(&[plugin("a 1.0.0", &[NeedsPort]), plugin("b 1.0.0 ?a*", &[MindsOptional])]);
    world.host.is_port_taken = true;
    world.put(&[plugin("a 1.1.0", &[NeedsPort]), plugin("b 1.1.0 ?a*", &[FailsSetup])]);
    assert_eq!(world.status(), "a failed 1, b running 1");
}

#[test]
fn settings_for_a_feature_that_is_not_there_are_warned_of_once() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    assert!(world.set("absent", 1).contains("`absent`"));
    assert!(!world.put(&[plugin("a 1.1.0", &[])]).contains("absent"));
}

#[test]
fn in_a_cycle_it_is_the_optional_dependency_that_gives_way() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0", &[])]);
    world.put(&[plugin("a 1.1.0 ?b*", &[])]);
    world.put(&[plugin("b 1.1.0 a*", &[])]);
    assert_eq!(world.planner.query().running(), ["a", "b"]);
}
