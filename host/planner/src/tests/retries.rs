//! When a build that has failed gets another try, and when the planner wakes.

use std::time::Duration;

use insta::assert_snapshot;
use plugyard_common::error;
use plugyard_common::process::Exit;
use plugyard_common::text::list;

use super::disk::Trait::*;
use super::disk::plugin;
use super::world::World;
use crate::input::{Conflict, Input, Request, StatePolicy};
use crate::retry::{Backoff, Cause, Trigger, deserves_retry};
use crate::state::DesiredState;

#[test]
fn the_rules_as_a_table() {
    let causes = [
        Cause::Load,
        Cause::Start,
        Cause::Panic,
        Cause::Conflict(Conflict::Missing),
        Cause::Run,
        Cause::Crash,
    ];
    let row = |trigger| {
        let with = |old_runs| {
            list(
                causes
                    .iter()
                    .filter(|own| deserves_retry(own, trigger, old_runs))
                    .map(|own| format!("{own:?}")),
            )
        };
        format!(
            "{trigger:?}\n  while stopped: {}\n  while the old build runs: {}",
            with(false),
            with(true)
        )
    };
    let triggers =
        [Trigger::NewSettings, Trigger::NewLibrary, Trigger::Time, Trigger::OtherFeatures];
    assert_snapshot!(triggers.map(row).join("\n"), @"
    NewSettings
      while stopped: Load, Start, Panic, Conflict(Missing) and Run
      while the old build runs: Load, Start, Panic, Conflict(Missing) and Run
    NewLibrary
      while stopped: Load, Start, Panic, Conflict(Missing), Run and Crash
      while the old build runs: Load
    Time
      while stopped: Load and Start
      while the old build runs: Load
    OtherFeatures
      while stopped: Conflict(Missing)
      while the old build runs: Conflict(Missing)
    ");
}

#[test]
fn a_failed_setup_is_tried_less_and_less_often_until_its_cause_goes() {
    let mut world = World::booted(&[]);
    world.host.is_port_taken = true;
    world.put(&[plugin("a 1.0.0", &[NeedsPort])]);
    for delay in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
        assert_eq!(world.next_wake(), Some(delay * 1_000));
        assert_eq!(world.pass(delay as u64 * 1_000), "load a\nset up a 1.0.0");
    }
    world.put(&[plugin("b 1.0.0", &[])]);
    world.host.is_port_taken = false;
    assert!(world.pass(1_000).ends_with("> started a 1.0.0 (a)"));
    assert_eq!(world.next_wake(), None);
}

#[test]
fn a_panic_and_a_failed_run_wait_for_a_change() {
    let mut world = World::booted(&[
        plugin("a 1.0.0", &[PanicsInSetup]),
        plugin("b 1.0.0", &[]),
        plugin("c 1.0.0 b*", &[]),
    ]);
    assert_snapshot!(world.send(Input::RunFailed("b".to_owned(), error!(Failed, "b is tired"))), @"
    stop b and c
    > stopped c 1.0.0 (c)
    > stopped b 1.0.0 (b)
    > skipped b 1.0.0 (b) / b is tired
    > skipped c 1.0.0 (c) / it requires b *, which is skipped / b 1.0.0 (b) does not run: b is tired
    ");
    assert_eq!(
        (world.status(), world.next_wake()),
        ("a failed 0, b failed 1, c stopped 1".to_owned(), None)
    );
    world.put(&[plugin("d 1.0.0", &[])]);
    assert_eq!(world.status(), "a failed 0, b running 2, c running 2, d running 1");
}

#[test]
fn a_refused_build_that_is_replaced_and_comes_back_gets_another_try() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.host.is_port_taken = true;
    world.put(&[plugin("a 1.1.0", &[NeedsPort])]);
    world.put(&[plugin("a 1.2.0", &[])]);
    world.host.is_port_taken = false;
    assert!(world.put(&[plugin("a 1.1.0", &[NeedsPort])]).contains("reloaded a 1.1.0"));
}

#[test]
fn a_conflict_is_tried_again_only_when_what_stood_in_the_way_has_changed() {
    let plugins = [
        plugin("a 1.0.0", &[Fixture]),
        plugin("b 1.0.0", &[Contract(1)]),
        plugin("c 1.0.0", &[Contract(2)]),
        plugin("d 1.0.0", &[]),
    ];
    let mut world = World::booted(&plugins);
    world.reload("d", StatePolicy::Keep).unwrap();
    assert!(!world.take().contains("set up c"));
    world.request(Request::Disable("b".to_owned())).unwrap();
    assert_eq!(world.status(), "b disabled 1, c running 1, d running 2");
    assert_eq!(world.put(&[plugin("d 1.1.0", &[HandlesHook])]).matches("abort").count(), 1);
    world.request(Request::Enable("a".to_owned())).unwrap();
    assert_eq!(world.status(), "a running 1, b disabled 1, c running 1, d running 3");
}

#[test]
fn a_process_that_keeps_ending_is_restarted_later_each_time_up_to_the_limit() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a*", &[])]);
    assert_snapshot!(world.kill("a"), @"
    stop a and b
    > stopped b 1.0.0 (b)
    > stopped a 1.0.0 (a)
    > skipped a 1.0.0 (a) / its process was ended by SIGKILL / note: it starts again in 10ms, without any state that is not on disk
    > skipped b 1.0.0 (b) / it requires a *, which is skipped / a 1.0.0 (a) does not run: its process was ended by SIGKILL / note: it starts again in 10ms, without any state that is not on disk
    ");
    assert_eq!(
        (world.status(), world.pass(9)),
        ("a failed 1, b stopped 1".to_owned(), String::new())
    );
    assert!(world.pass(1).contains("set up a 1.0.0 and b 1.0.0 with state"));
    for delay in [20, 40] {
        world.kill("a");
        assert_eq!(world.next_wake(), Some(delay));
        world.pass(delay as u64);
    }
    world.kill("a");
    assert_eq!(
        (world.skipped(), world.next_wake()),
        ("a too_many_restarts, b dependency_skipped".to_owned(), None)
    );
    world.request(Request::Enable("a".to_owned())).unwrap();
    world.kill("a");
    assert_eq!(world.next_wake(), Some(10));
    world.request(Request::Enable("a".to_owned())).unwrap();
}

#[test]
fn a_request_does_not_wait_for_the_restart_of_a_process_that_has_only_just_ended() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[])]);
    world.host.running.get_mut("a").unwrap().is_dead = true;
    world.planner.handle(Input::Exited("a".to_owned(), Exit::Unknown), world.now);
    world.reload("a", StatePolicy::Keep).unwrap();
}

#[test]
fn a_process_that_has_lived_for_a_second_starts_the_count_afresh() {
    let (mut backoff, ms) = (Backoff::default(), Duration::from_millis);
    let delays = [0, 0, 0, 0, 0, 0, 999, 1_000].map(|lifetime| backoff.after(ms(lifetime), 9));
    assert_eq!(delays, [10, 20, 40, 80, 160, 320, 500, 10].map(|delay| Some(ms(delay))));
}

#[test]
fn folders_that_cannot_be_watched_or_read_are_looked_at_again() {
    let mut world = World::booted(&[]);
    world.disk.needs_polling = true;
    assert_eq!((world.rescan(), world.next_wake()), (String::new(), Some(1_000)));
    world.disk.write("a", Some(plugin("a 1.0.0", &[])));
    assert_eq!(world.pass(500) + &world.send(Input::Refresh), "");
    (world.disk.needs_polling, world.disk.is_incomplete) = (false, true);
    assert!(world.pass(500).contains("started a"));
    assert_eq!(world.next_wake(), Some(5));
}

#[test]
fn a_host_that_does_not_watch_wakes_only_to_unload() {
    let mut world =
        World::booted_with(DesiredState::default(), &[plugin("a 1.0.0", &[FailsToLoad])]);
    assert_eq!(world.next_wake(), None);
    world.host.lingering = 1;
    world.send(Input::Refresh);
    assert_eq!(
        (world.next_wake(), world.pass(2), world.next_wake()),
        (Some(2), String::new(), Some(4))
    );
    world.put(&[plugin("a 1.0.0", &[])]);
    assert_eq!(world.next_wake(), Some(2));
    world.host.lingering = 0;
    world.pass(2);
    assert_eq!(world.next_wake(), None);
}

#[test]
fn a_timed_retry_that_swaps_other_features_in_vain_is_not_repeated() {
    let mut world = World::booted(&[plugin("a 2.0.0", &[])]);
    world.disk.write("a-old", Some(plugin("a 1.0.0", &[])));
    world.put(&[plugin("b 1.0.0 a^1", &[FailsSetup])]);
    assert_eq!(world.status(), "a running 3, b failed 0");
    world.pass(600_000);
    assert_eq!((&*world.status(), world.next_wake()), ("a running 5, b failed 0", None));
}

#[test]
fn the_swaps_that_a_try_has_caused_are_no_reason_to_try_again_and_again() {
    let mut world = World::booted(&[plugin("b 2.0.0", &[]), plugin("c 1.0.0 b^1", &[HandlesHook])]);
    world.disk.write("b-old", Some(plugin("b 1.0.0", &[])));
    world.put(&[plugin("d 1.0.0", &[FailsToLoad])]);
    world.pass(600_000);
    assert_eq!(world.status(), "b running 5, c failed 0, d failed 0");
}
