//! Plugins that panic, crash, hang or never stop talking.

#[cfg(unix)]
use std::os::unix::process::ExitStatusExt;

use crate::support::*;

#[test]
fn a_panic_anywhere_is_contained() {
    let yard = Yard::new([
        probe("setup").on("setup", "panic"),
        probe("phase").on("setup", "phase FINISH").on("FINISH", "panic"),
        probe("run").on("run", "panic"),
        probe("timer").on("setup", "after 0 tick").on("tick", "panic"),
        probe("task").on("setup", "spawn work").on("work", "panic"),
        probe("service").on("_go", "panic"),
        probe("dispose").on("dispose", "panic").on("drop", ""),
        probe("save").on("save", ""),
    ]);
    let mut host = yard.host();
    assert_eq!(host.client("service").ask("_go").unwrap_err().kind(), ErrorKind::Panicked);
    host.reload("dispose").unwrap();
    assert_has(
        host.reload("save").unwrap_err(),
        ["cannot save its state", "boom in save", "--fresh"],
    );
    assert!(!yard.has_noted("save:dispose"), "it was never disturbed");
    host.run_until_idle().unwrap();
    assert_eq!(host.running(), "dispose save service task timer");
    host.status().features.iter().for_each(|feature| assert_eq!(feature.panics, 1, "{feature:?}"));
    host.reload_fresh("save").unwrap();
}

#[test]
fn a_backtrace_shows_the_plugins_source_lines() {
    let yard = Yard::new([probe("a").on("setup", "dispatch E").on("E", "panic")]);
    let log =
        Output::of(yard.command("run plugins --once").env("RUST_BACKTRACE", "1")).exited(0).stderr;
    assert_has(
        &log,
        [
            "ERROR a: panicked at loader-tests/fixtures/probe/src/steps.rs:",
            "in Signals.on_signal",
            "probe/src/lib.rs:",
        ],
    );
    assert!(!log.contains("plugyard::runtime"), "the host's own frames are left out:\n{log}");
    assert_eq!(log.matches("boom").count(), 1, "{log}");
}

#[test]
fn a_crash_names_the_feature_on_its_last_line() {
    let crashes = [
        (
            probe("a").on("setup", "dispatch E").on("E", "overflow"),
            format!("({OVERFLOW}) in Signals.on_signal"),
        ),
        #[cfg(unix)]
        (probe("a").on("run", "abort"), format!("({ABORT}) in a task of run")),
        // Wine leaves such a thread too little stack for any handler, and the portable back end does not see it start.
        #[cfg(linux_backend)]
        (
            probe("a")
                .on("run", "await never")
                .on("setup", "leak-thread deep")
                .on("deep", "overflow"),
            format!("({OVERFLOW}) in a thread that it started"),
        ),
    ];
    for (plugin, expected) in crashes {
        let output = Yard::new([plugin, probe("b")]).cli("run plugins --once");
        assert!(output.code.is_none_or(|code| code < 0));
        assert_has(
            output.stderr.lines().last().unwrap(),
            ["the feature a crashed the process", &expected],
        );
    }
}

#[test]
fn a_plugin_that_ends_the_process_is_named() {
    let output = Yard::new([probe("a").on("run", "exit")]).cli("run plugins").exited(3);
    assert_has(output.stderr, ["the feature a called `exit` in a task of run"]);
}

#[test]
fn a_plugin_that_changes_the_working_directory_does_not_lose_the_host_its_folder() {
    let yard = Yard::new([probe("a").on("setup", "wander")]);
    let host = yard.run();
    yard.put(probe("a").tag("new"));
    host.wait_for_tag("a", "new");
}

#[test]
#[cfg(unix)]
fn a_build_that_crashed_in_setup_is_skipped_until_it_changes_or_is_enabled() {
    let yard = Yard::new([probe("a").on("setup", "abort"), probe("b")]);
    assert_has(
        yard.cli("run plugins --once").stderr,
        ["crashed the process (SIGABRT) in setup; the next start skips this build"],
    );
    let mut host = yard.run();
    assert_has(
        host.log(),
        ["skipped a 1.0.0 (a.so)", "this build crashed the host", "plugyard enable a", "running b"],
    );
    yard.cli("enable a").exited(1);
    assert_eq!(host.wait().signal(), Some(Signal::ABORT.as_raw()));
    let host = yard.run();
    yard.put(probe("a").tag("mended"));
    host.wait_for_tag("a", "mended");
}

#[test]
fn a_setup_or_handler_that_never_returns_is_named_and_a_second_signal_exits() {
    for (trigger, place) in [("setup", "in setup"), ("E", "in Signals.on_signal")] {
        let yard = Yard::new([probe("a").on("setup", "dispatch E").on(trigger, "await never")]);
        yard.write("plugyard.toml", "watchdog = 0.2");
        let mut host = yard.spawn(yard.command("run plugins"));
        host.wait_for_log(&format!("a has kept the main thread {place}"));
        assert_has(
            yard.cli("status").exited(0).stdout,
            ["a   1.0.0", "stuck a has kept the main thread"],
        );
        host.signal(Signal::INT);
        host.wait_for_log("a second signal exits");
        host.signal(Signal::INT);
        assert_eq!(host.wait().code(), Some(130));
    }
}

#[test]
fn two_features_that_answer_each_other_for_ever_starve_nobody() {
    let ping = probe("ping").on("setup", "dispatch _ping").on("_pong", "dispatch _ping");
    let yard = Yard::new([
        ping,
        probe("pong").on("_ping", "dispatch _pong"),
        probe("other").on("E", "after 1 tick"),
    ]);
    let mut host = yard.run();
    host.wait_for_log("pong and ping keep answering each other's events");
    yard.cli("emit on_signal [\"E\"]").exited(0);
    yard.wait_for("other:tick");
    yard.put(probe("other").tag("new"));
    host.wait_for_tag("other", "new");
    host.signal(Signal::TERM);
    assert!(host.wait().success());
}

#[test]
fn a_full_queue_refuses_the_main_thread_and_drops_nothing_that_it_accepted() {
    let yard = Yard::new([probe("a").on("_go", "flood")]);
    let mut host = yard.booted();
    host.signal("_go");
    host.run_until_idle().unwrap();
    assert_eq!(
        (yard.take(), host.client("a").count()),
        ("a:accepted 65536, then QueueFull".to_owned(), Ok(65_536))
    );
}

#[test]
fn a_chain_that_comes_back_to_a_busy_feature_is_an_error_that_names_it() {
    let a = probe("a")
        .uses("b")
        .on("setup", "handle x")
        .on("_go", "call b _fire")
        .on("_lent", "lend call b _fire");
    let yard = Yard::new([a, probe("b").on("setup", "declare x").on("_fire", "serie x")]);
    let host = yard.booted();
    assert_has(
        host.client("a").ask("_go").unwrap_err(),
        ["a is busy", "a (Ask.ask) -> b (Ask.ask) -> a (x)"],
    );
    host.client("a").ask("_lent").unwrap();
    assert_eq!(yard.take(), "a:x b:[1]");
}

#[test]
fn endless_recursion_between_calls_is_an_error_and_no_overflow() {
    let host = Yard::new([probe("a").on("connect", "a").on("_again", "lend call a _again")]).host();
    assert_has(host.client("a").ask("_again").unwrap_err(), ["calls nest more than 128 deep"]);
}

#[test]
fn dispose_can_join_a_worker_that_waits_for_the_main_thread_or_for_room() {
    for (steps, expected) in
        [("call b _x", "a:this instance of a has been stopped"), ("flood", "then Unavailable")]
    {
        let yard = Yard::new([
            probe("a").uses("b").on("setup", "thread work").on("work", steps),
            probe("b"),
        ]);
        let mut host = yard.host();
        yard.wait_for("a:work");
        host.disable("a").unwrap();
        assert_has(yard.take(), [expected, "a:dispose"]);
    }
}

#[test]
fn log_and_tracing_records_are_tagged_and_stay_text() {
    let log = Yard::new([probe("a").on("setup", "log")]).cli("run plugins --once").exited(0).stderr;
    assert_has(
        log,
        [
            " INFO a: from log \\u{1b}[31m\n         INFO forged: line\n",
            " WARN a: from tracing answer=42\n",
        ],
    );
}

#[test]
fn the_kind_of_an_error_survives_each_hop_and_only_its_source_is_blamed() {
    let relay = |id, next| probe(id).uses(next).on("_go", &format!("call {next} _go"));
    let yard = Yard::new([relay("a", "b"), relay("b", "c"), probe("c").on("_go", "panic")]);
    let host = yard.host();
    assert_eq!(host.client("a").ask("_go").unwrap_err().kind(), ErrorKind::Panicked);
    assert_eq!(["a", "b", "c"].map(|id| host.feature(id).panics), [0, 0, 1]);
}
