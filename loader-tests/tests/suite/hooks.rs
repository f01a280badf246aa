//! Hooks in their four modes, and the phases of boot.

use crate::support::*;

/// Declares `x`, and fires it in the mode that a signal names.
fn owner() -> Plugin {
    let modes = ["sync", "serie", "parallel", "waterfall"].iter();
    modes.fold(probe("owner").on("setup", "declare x"), |owner, mode| {
        owner.on(&format!("_{mode}"), &format!("{mode} x"))
    })
}

fn fire(yard: &Yard, mode: &str) -> String {
    let host = yard.booted();
    host.signal(&format!("_{mode}"));
    yard.take()
}

#[test]
fn higher_priority_goes_first_and_ties_as_registered() {
    let handler = |id, priority| probe(id).on("setup", &format!("handle x {priority}"));
    let yard = Yard::new([
        owner(),
        handler("s", 0).service(),
        handler("f", 0),
        handler("g", -1),
        handler("h", 10),
        handler("i", 0),
    ]);
    assert_eq!(fire(&yard, "sync"), "h:x s:x f:x i:x g:x owner:[1,1,1,1,1]");
}

#[test]
fn serie_waits_for_a_thread_which_can_call_the_main_thread_meanwhile() {
    let a = probe("a")
        .uses("c")
        .on("setup", "handle-on-thread x 5")
        .on("x", "dispatch E; call c asked; note end");
    let yard = Yard::new([owner(), a, probe("b").on("setup", "handle x"), probe("c")]);
    let mut host = yard.booted();
    host.signal("_serie");
    host.run_until_idle().unwrap();
    assert_eq!(yard.take(), "a:x c:asked a:end b:x owner:[5,1] c:E a:E b:E owner:E");
}

#[test]
fn sync_does_not_wait_for_a_thread() {
    let a = probe("a").on("setup", "handle-on-thread x 5").on("x", "await owner:[1]; note end");
    let yard = Yard::new([owner(), a, probe("b").on("setup", "handle x")]);
    let host = yard.booted();
    host.signal("_sync");
    yard.wait_for("a:end");
    assert!(yard.take().ends_with("a:end"));
}

#[test]
fn parallel_handlers_overlap_and_their_results_come_in_launch_order() {
    let a = probe("a").on("setup", "handle-on-thread x 5").on("x", "await b:end; note end");
    let b = probe("b").on("setup", "handle-on-thread x 6").on("x", "await a:x; note end");
    assert!(fire(&Yard::new([owner(), a, b]), "parallel").ends_with("b:end a:end owner:[5,6]"));
}

#[test]
fn a_waterfall_passes_its_value_along() {
    let (a, b) = (
        probe("a").on("setup", "handle x 0").on("x", "plus 1"),
        probe("b").on("setup", "handle x 5").on("x", "times 10"),
    );
    assert_eq!(fire(&Yard::new([owner(), a, b]), "waterfall"), "b:x a:x owner:11");
    assert_eq!(fire(&Yard::new([owner()]), "waterfall"), "owner:1");
}

#[test]
fn a_hook_fired_by_a_handler_runs_inside_it() {
    let x1 = probe("a").on("setup", "handle x; declare y").on("x", "serie y; note end");
    let yard = Yard::new([owner(), x1, probe("b").on("setup", "handle x; handle y")]);
    assert_eq!(fire(&yard, "serie"), "a:x b:y a:[1] a:end b:x owner:[1,1]");
}

#[test]
fn a_handler_added_during_a_firing_runs_from_the_next() {
    let yard = Yard::new([owner(), probe("a").on("setup", "handle x").on("x", "handle x")]);
    let host = yard.booted();
    host.signal("_serie");
    host.signal("_serie");
    assert_eq!(yard.take(), "a:x owner:[1] a:x a:x owner:[1,1]");
}

#[test]
fn a_handler_needs_a_declared_hook_unless_it_is_optional_and_starts_once_there_is_one() {
    let yard = Yard::new([
        probe("a").on("setup", "handle x"),
        probe("b").on("setup", "handle x optional"),
    ]);
    let mut host = yard.host();
    assert_eq!(host.running(), "b");
    assert_has(host.reason("a"), ["a handles the hook `x`, which nobody declares"]);
    yard.put(owner());
    host.rescan();
    assert_eq!(host.running(), "a b owner");
}

#[test]
fn two_plugins_handle_each_others_hooks_and_a_hook_has_one_owner() {
    let a = probe("a").on("setup", "declare x; handle y").on("_go", "serie x");
    let b = probe("b").on("setup", "declare y; handle x").on("_go", "serie y");
    let yard = Yard::new([a, b, probe("c").on("setup", "declare x")]);
    let host = yard.booted();
    host.signal("_go");
    assert_eq!(yard.take(), "b:x a:[1] a:y b:[1]");
    assert_has(
        host.reason("c"),
        ["the hook `x` is declared twice, by a 1.0.0 (a.so) and by c 1.0.0 (c.so)"],
    );
}

#[test]
fn an_owner_reaches_its_own_handler_by_lending_itself_in_setup_too() {
    let owner = owner().on("setup", "declare x; handle x; lend waterfall x").on("x", "plus 1");
    let yard = Yard::new([owner]);
    let host = yard.host();
    assert_eq!(yard.take(), "owner:setup owner:x owner:2");
    assert_has(host.client("owner").ask("_waterfall").unwrap_err(), ["owner is busy", "cx.lend"]);
}

#[test]
fn a_failing_handler_is_named_and_ends_the_firing() {
    let yard = Yard::new([
        owner(),
        probe("a").on("setup", "handle x").on("x", "fail"),
        probe("b").on("setup", "handle x"),
    ]);
    assert_eq!(fire(&yard, "serie"), "a:x owner:a failed in x: a gives up");
}

const PHASES: [&str; 9] = [
    "INIT_SERVICES",
    "INIT_SERVICE",
    "INIT_FEATURES",
    "INIT_FEATURE",
    "START_SERVICES",
    "START_SERVICE",
    "START_FEATURES",
    "START_FEATURE",
    "FINISH",
];

#[test]
fn boot_goes_through_eleven_phases_and_a_late_plugin_through_its_own() {
    let steps: String = PHASES.iter().rev().map(|phase| format!("phase {phase};")).collect();
    let service = probe("s").service().on("setup", &format!("{steps} phase SETTINGS; phase START"));
    let yard = Yard::new([service, probe("f").on("setup", "phase FINISH")]);
    let mut host = yard.host();
    let each = |id| PHASES.map(|phase| format!("{id}:{phase}")).join(" ");
    assert_eq!(yard.take(), format!("s:setup s:START s:SETTINGS f:setup {} f:FINISH", each("s")));
    yard.put(probe("late").on("setup", &steps));
    host.rescan();
    assert_eq!(yard.take(), format!("late:setup {}", each("late")));
}

#[test]
fn the_next_phase_waits_for_every_parallel_handler() {
    let handler = |id, steps| {
        probe(id)
            .on("setup", "phase-on-thread INIT_FEATURES; phase INIT_FEATURE")
            .on("INIT_FEATURES", steps)
    };
    let yard = Yard::new([
        handler("a", "await b:end; note end"),
        handler("b", "await a:INIT_FEATURES; note end"),
    ]);
    let _host = yard.host();
    assert!(yard.take().ends_with("b:end a:end a:INIT_FEATURE b:INIT_FEATURE"));
}

#[test]
fn a_feature_cannot_handle_the_phases_before_its_setup() {
    let host = Yard::new([
        probe("a").on("setup", "phase START"),
        probe("b").on("setup", "phase SETTINGS"),
    ])
    .host();
    assert_has(host.reason("a"), ["a is a feature and handles `START`", "tier = service"]);
    assert_has(host.reason("b"), ["handles `SETTINGS`"]);
}

#[test]
fn a_failing_phase_fails_the_plugin_and_its_dependents_after_its_siblings_are_joined() {
    let handler = |id, steps| {
        probe(id)
            .on("setup", "phase-on-thread START_FEATURES; phase FINISH")
            .on("START_FEATURES", steps)
    };
    let dependent = probe("b").requires("a").on("setup", "phase FINISH");
    let yard = Yard::new([
        handler("a", "note failing; fail"),
        dependent,
        handler("c", "await a:failing; note end"),
    ]);
    let host = yard.host();
    assert!(yard.take().ends_with("c:end b:dispose a:dispose c:FINISH"));
    assert_eq!(host.running(), "c");
    assert_has(host.reason("a"), ["a failed in a task of START_FEATURES: a gives up"]);
}

#[test]
fn the_trace_nests_by_cause_and_is_printed_after_a_failed_boot_too() {
    let a = probe("a").on("setup", "declare x; phase INIT_FEATURE").on("INIT_FEATURE", "serie x");
    let yard = Yard::new([a, probe("b").on("setup", "handle x 7").on("x", "fail")]);
    let compact = yard.cli("run plugins --once --strict --trace compact").exited(1).stderr;
    assert_has(
        compact,
        [
            "TRACE setup a\nTRACE setup b\n",
            "TRACE INIT_FEATURE (serie)\nTRACE   a failed\nTRACE     x (serie)\nTRACE       b failed\n",
        ],
    );
    assert_has(
        yard.cli("run plugins --once --trace full").exited(0).stderr,
        ["TRACE       b [priority 7, ", "s] failed"],
    );
}

#[test]
fn a_call_that_arrived_with_the_one_that_fires_a_hook_is_answered_while_the_hook_waits() {
    let handler = probe("h").on("setup", "handle-on-thread x 1").on("x", "await second:answered");
    let first = probe("first").uses("owner").on("run", "note calling; call owner _serie");
    let second = probe("second")
        .uses("h")
        .on("run", "await first:calling; note calling; call h _; note answered");
    let yard = Yard::new([owner(), handler, first, second]);
    let mut host = yard.host();
    yard.wait_for("second:calling");
    host.run_until_idle().unwrap();
    assert!(yard.has_noted("owner:[1]"));
}
