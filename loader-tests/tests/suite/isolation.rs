//! `--isolate`: the same behaviour from another process, and a host that outlives it.

use crate::support::*;

fn isolating(yard: &Yard, settings: &str) -> Process {
    yard.write("plugyard.toml", settings);
    yard.spawn(yard.command("run plugins --isolate a")).booted()
}

#[test]
fn every_mechanism_gives_the_same_journal_whoever_is_isolated() {
    let owner = probe("a")
        .on("setup", "config; slots; watch; declare x; handle x -1; phase-on-thread FINISH")
        .on("x", "plus 1")
        .on("E", "dispatch-then X; lend waterfall x; lend serie x; read handlers; read map")
        .on("doneX", "get context seen; panic")
        .on("back", "lend serie y");
    let dependent = probe("b")
        .uses("a")
        .on("setup", "add B; insert k 1; add-handler h; handle-on-thread x 5")
        .on("run", "set context seen 1; call a asked; bytes 100000; dispatch E; await a:doneX")
        .on("X", "call a back")
        .on("dispose", "call a last");
    let yard = Yard::new([owner, dependent]);
    let journal = |flags: &str| {
        yard.cli(&format!("run plugins --once --strict --set a.limit=3{flags}")).exited(0);
        yard.take()
    };
    let expected = journal("");
    assert_has(
        &expected,
        ["limit: 3", "a:Added(B)", "a:6", "b:h a:[1] a:[(k,1)]", "a:doneX a:1", "a:last a:dispose"],
    );
    for flags in [" --isolate a", " --isolate b", " --isolate a --isolate b"] {
        assert_eq!(journal(flags), expected, "{flags}");
    }
}

#[test]
fn a_reload_keeps_the_state_and_even_a_crashing_build_is_rolled_back() {
    let version = |tag| probe("a").tag(tag).on("_count", "count");
    let yard = Yard::new([version("first"), probe("b").requires("a")]);
    let host = isolating(&yard, "");
    let first = host.child_of("a", None);
    host.ask("a", "_count");
    yard.put(version("crashes").on("setup", "abort"));
    host.wait_for_log(&format!("its setup failed: its process was ended by {ABORT}"));
    assert_eq!([host.ask("a", "_count"), host.count("a")], [json!("first"), json!(2)]);
    assert_eq!(host.child_of("a", None), first);

    yard.put(version("second"));
    host.wait_for_tag("a", "second");
    assert_eq!([host.count("a"), host.feature("b")["generation"].take()], [2, 1]);
    host.wait_until(|| {
        !plugyard_loader::platform::process::exists(first.to_string().parse().unwrap())
    });
}

#[test]
fn a_crash_or_a_hang_fails_the_pending_call_and_the_feature_is_restarted() {
    let a = probe("a")
        .on("segfault", "overflow")
        .on("abort", "abort")
        .on("exit", "exit")
        .on("hang", "await never");
    let yard =
        Yard::new([a.on("run", "until-stop"), probe("b").requires("a"), probe("c").tag("c")]);
    let host = isolating(&yard, "watchdog = 1");
    let mut child = host.child_of("a", None);
    for (step, expected) in [
        ("segfault", &*format!("was ended by {OVERFLOW}")),
        ("abort", &format!("was ended by {ABORT}")),
        ("exit", "exited with status 3"),
        ("hang", "did not answer within 2s, and was killed"),
    ] {
        let failed = yard.cli(&format!(r#"call a ask ["{step}"]"#)).exited(1).stderr;
        assert_has(failed, [&format!("a failed in Ask.ask: its process {expected}")]);
        child = host.child_of("a", Some(child));
    }
    host.wait_until(|| host.feature("b")["generation"] == 5);
    assert_eq!(host.feature("c")["generation"], 1);
    assert_has(
        host.log(),
        [
            &format!("the feature a crashed the process ({OVERFLOW})"),
            "it starts again in 10ms, without any state that is not on disk",
        ],
    );
}

#[test]
fn restarts_end_at_the_limit_until_the_feature_is_enabled() {
    for trigger in ["pre-run", "run"] {
        let yard = Yard::new([probe("a").on(trigger, "abort"), probe("b").tag("b")]);
        let host = isolating(&yard, "max-restarts = 2");
        host.wait_for_log(&format!("its process was ended by {ABORT}, after 2 restarts in a row"));
        assert_eq!(
            [host.feature("a")["state"].take(), host.feature("a")["generation"].take()],
            [json!("failed"), json!(3)]
        );
        assert_eq!(host.rpc("enable", json!({"id": "a"}))["generation"], 4);
        assert_eq!(host.ask("b", ""), "b");
    }
}

#[test]
fn no_child_outlives_its_host_and_an_orderly_end_disposes_it() {
    let yard = Yard::new([probe("a").on("run", "until-stop")]);
    let mut host = isolating(&yard, "");
    let child = host.child_of("a", None);
    host.signal(Signal::TERM);
    assert!(host.wait().success() && has_ended(child) && yard.has_noted("a:dispose"));

    let host = isolating(&yard, "");
    let child = host.child_of("a", None);
    kill_process(child, Signal::STOP).unwrap();
    host.signal(Signal::KILL);
    host.wait_until(|| has_ended(child));
}

#[test]
fn a_mismatch_or_a_typo_is_refused_as_ever() {
    let yard = Yard::new([probe("first"), shifted("second")]);
    assert_has(
        yard.cli("run plugins --once --isolate second").exited(0).stderr,
        ["disagree about the event `Records.on_record`"],
    );
    assert_has(
        yard.cli("run plugins --once --isolate frist").exited(1).stderr,
        ["did you mean `first`?"],
    );
}

#[test]
fn a_child_that_hangs_while_it_talks_or_in_the_task_of_a_hook_is_killed_too() {
    let a = probe("a").on("setup", "declare h; handle-on-thread h 1").on("h", "await never");
    let yard = Yard::new([a.on("talk", "chatter").on("fire", "lend serie h")]);
    let host = isolating(&yard, "watchdog = 0.5");
    let mut child = host.child_of("a", None);
    for (name, limit) in [("talk", "1s"), ("fire", "500ms")] {
        let failed = yard.cli(&format!(r#"call a ask ["{name}"]"#)).exited(1).stderr;
        assert_has(failed, [&format!("its process did not answer within {limit}, and was killed")]);
        child = host.child_of("a", Some(child));
    }
}

#[test]
fn the_host_goes_on_while_a_child_is_slow_and_the_child_misses_nothing() {
    let a = probe("a").tag("a").on("slow", "await go; dispatch late");
    let yard = Yard::new([a, probe("b").tag("b").uses("a").on("_try", "call a _")]);
    let host = isolating(&yard, "watchdog = 100\nisolate-timeout = 0.2");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| host.ask("a", "slow"));
        yard.wait_for("a:slow");
        assert_eq!(host.ask("b", ""), "b");
        assert_has(
            yard.cli(r#"call b ask ["_try"]"#).exited(1).stderr,
            ["its process has been busy"],
        );
        for name in ["one", "two"] {
            host.rpc("emit", json!({"event": "on_signal", "arguments": [name]}));
        }
        assert!(yard.has_noted("b:two") && !yard.has_noted("a:one"));
        yard.note("go");
        assert_eq!(slow.join().unwrap(), "a");
    });
    yard.wait_for("a:late");
    let heard = yard.journal().into_iter().filter(|line| line.starts_with("a:"));
    assert_eq!(Vec::from_iter(heard).join(" "), "a:setup a:slow a:one a:two a:late");
    assert_eq!(host.feature("a")["generation"], 1);
}

#[test]
fn a_task_that_the_main_thread_waits_for_gets_the_answer_of_a_slow_child() {
    let b = probe("b").uses("a").on("setup", "declare x; handle-on-thread x 5");
    let b = b.on("x", "call a slow; note end").on("fire", "lend serie x");
    let yard = Yard::new([probe("a").on("slow", "await go"), b]);
    let mut host = isolating(&yard, "watchdog = 100\nisolate-timeout = 0.1");
    std::thread::scope(|scope| {
        scope.spawn(|| host.ask("b", "fire"));
        host.wait_until(|| host.log().contains("so the host goes on without it"));
        yard.note("go");
    });
    yard.wait_for("b:end");
    host.signal(Signal::TERM);
    assert!(host.wait().success());
}
