//! The reload transaction: what is kept, and what happens when any part of it fails.

use std::time::Duration;

use plugyard_api::Caller;

use crate::support::*;

fn counter(tag: &str) -> Plugin {
    probe("a").tag(tag).on("_count", "count")
}

#[test]
fn the_last_good_build_answers_through_any_bad_ones() {
    let yard = Yard::new([counter("good"), probe("user").uses("a").on("_use", "call a _count")]);
    let mut host = yard.host();
    let bad = [
        b"garbage".to_vec(),
        std::fs::read(if cfg!(windows) { r"C:\Windows\System32\cmd.exe" } else { "/bin/true" })
            .unwrap(),
        yard.bytes(&counter("cut"))[..9999].to_vec(),
        yard.bytes(&counter("fails").on("setup", "fail")),
        yard.bytes(&counter("panics").on("setup", "panic")),
        yard.bytes(&counter("late").on("setup", "phase FINISH").on("FINISH", "fail")),
        yard.bytes(&counter("needy").requires("missing")),
    ];
    for (count, bytes) in (1..).zip(&bad) {
        yard.write("a.so", bytes);
        host.rescan();
        host.signal("_use");
        assert_eq!(
            (host.client("a").ask(""), host.client("a").count()),
            (Ok("good".to_owned()), Ok(count))
        );
        let a = host.feature("a");
        assert_eq!(
            (a.state, a.generation, a.last_error),
            (State::Running, 1, Some(host.reason("a.so")))
        );
    }
    yard.put(counter("better"));
    host.rescan();
    host.signal("_use");
    assert_eq!(
        (host.client("a").ask(""), host.client("a").count()),
        (Ok("better".to_owned()), Ok(8))
    );
    assert_eq!(
        (
            host.feature("a").generation,
            host.feature("a").last_error,
            host.feature("user").generation
        ),
        (2, None, 1)
    );
    assert_eq!(host.status().skipped, []);
    host.pump_until(|host| has_unloaded(host.status()));
}

#[test]
fn a_plugin_that_is_bad_from_the_start_is_told_of_after_its_library_is_gone() {
    let yard = Yard::new([counter("bad").on("setup", "fail")]);
    let mut host = yard.host();
    host.pump_until(|host| has_unloaded(host.status()));
    #[cfg(linux_backend)]
    assert!(
        !std::fs::read_to_string("/proc/self/maps")
            .unwrap()
            .contains(yard.path("copies").to_str().unwrap())
    );
    assert_eq!(host.reason("a"), "its setup failed: a gives up");
    yard.put(counter("good"));
    host.rescan();
    assert_eq!((host.running(), host.feature("a").generation), ("a".to_owned(), 1));
}

#[test]
fn a_new_field_takes_its_default() {
    let yard = Yard::new([counter("")]);
    let mut host = yard.booted();
    host.signal("_count");
    yard.put(heavy("a"));
    host.rescan();
    assert_eq!(yard.take(), "a:dispose a:count=2,added=7");
}

#[test]
fn a_retyped_field_is_migrated_or_refused_and_only_fresh_resets_it() {
    let yard = Yard::new([counter("")]);
    let mut host = yard.host();
    host.call("a", "ask", &json!(["_count"])).unwrap();
    yard.put(shifted("a"));
    host.rescan();
    assert_eq!(host.call("a", "added", &json!([])), Ok(json!("1 in all")));

    yard.put(counter("no migration"));
    assert_has(
        host.reload("a").unwrap_err(),
        ["the saved state does not fit this build: `count`", "--fresh", "keeps running"],
    );
    assert_eq!(host.call("a", "added", &json!([])), Ok(json!("1 in all")));
    host.reload_fresh("a").unwrap();
    assert_eq!((host.client("a").count(), host.feature("a").generation), (Ok(0), 3));
}

#[test]
fn if_the_old_build_cannot_be_restored_either_its_state_waits_for_the_next() {
    let yard =
        Yard::new([counter("old").on("setup", "fail-unless once"), probe("b").requires("a")]);
    std::fs::write(yard.path("once"), "").unwrap();
    let mut host = yard.host();
    host.signal("_count");
    std::fs::remove_file(yard.path("once")).unwrap();
    yard.put(counter("bad").on("setup", "fail"));
    host.rescan();
    assert_eq!(host.running(), "");
    yard.put(counter("good"));
    host.rescan();
    assert_eq!((host.running(), host.client("a").count()), ("a b".to_owned(), Ok(1)));
}

#[test]
fn files_that_only_fit_together_swap_as_one_batch_however_they_arrive() {
    let yard = Yard::new([probe("a"), probe("b"), probe("c")]);
    let mut host = yard.host();
    for id in ["b", "c"] {
        yard.put(shifted(id));
        host.rescan();
        assert_has(host.reason(id), ["disagree about the event `Records.on_record`"]);
        assert_eq!((host.running(), host.feature(id).generation), ("a b c".to_owned(), 1));
    }
    yard.put(shifted("a"));
    host.rescan();
    assert_eq!(
        (["a", "b", "c"].map(|id| host.feature(id).generation), host.status().skipped),
        ([2; 3], vec![])
    );
}

#[test]
fn a_worker_that_never_pauses_loses_no_event_and_no_call_across_reloads() {
    let caller = probe("caller").uses("sink").on("run", "keep-calling sink");
    let yard = Yard::new([probe("sink"), probe("source").on("run", "stream"), caller]);
    let mut host = yard.host();
    let sink = host.client("sink");
    for round in 0..rounds(40, 1_000) {
        let before = sink.count().unwrap();
        host.pump_until(|_| sink.count().unwrap() > before);
        host.reload(["sink", "source"][round % 2]).unwrap();
    }
    host.disable("source").unwrap();
    assert_eq!(sink.count(), host.cx().context().get("next"));
    assert!(!yard.take().contains("expected"), "{:?}", yard.journal());
    assert_eq!(
        (host.feature("caller").state, host.feature("caller").generation),
        (State::Running, 1)
    );
}

#[test]
fn a_call_from_another_thread_waits_through_the_swap() {
    for (end_of_swap, answer) in [("await queued", "new"), ("await queued; fail", "old")] {
        let slow = probe("a").tag("new").on("setup", "phase-on-thread FINISH");
        let yard = Yard::new([probe("a").tag("old")]);
        let script =
            fixture_contract::Script { journal: yard.path("journal"), ..Default::default() };
        // A thread wakes the host once its call is in the inbox, and only then does the swap go on.
        let journal = script.journal.clone();
        let on_wake = move || {
            if std::thread::current().name() == Some("caller") {
                std::fs::write(&journal, "queued\n").unwrap();
            }
        };
        let mut host = yard.builder().on_wake(on_wake).start().unwrap();
        let client = host.client("a").for_threads();
        let caller = std::thread::Builder::new().name("caller".to_owned()).spawn(move || {
            script.wait_for("a:FINISH");
            client.ask("")
        });
        let caller = caller.unwrap();
        yard.put(slow.on("FINISH", end_of_swap));
        host.rescan();
        host.pump_until(|_| caller.is_finished());
        assert_eq!(caller.join().unwrap(), Ok(answer.to_owned()));
    }
}

#[test]
fn a_handler_may_reload_or_remove_its_own_plugin() {
    let yard = Yard::new([probe("a")
        .on("R", "reload a; note returned")
        .on("D", "disable a; note returned")]);
    let mut host = yard.booted();
    for signal in ["R", "D"] {
        host.signal(signal);
        host.pump(Duration::from_secs(1)).unwrap();
    }
    assert_eq!(yard.take(), "a:R a:returned a:dispose a:setup a:D a:returned a:dispose");
}

#[test]
fn dependents_stop_before_a_removed_dependency_and_start_after_it_with_their_state() {
    let yard = Yard::new([counter("").requires("b"), probe("b").requires("c"), probe("c")]);
    let mut host = yard.booted();
    let client = host.client("a");
    for count in 1..=2 {
        host.signal("_count");
        yard.remove("c.so");
        host.rescan();
        assert_eq!(client.count().unwrap_err().kind(), ErrorKind::Unavailable);
        yard.put(probe("c"));
        host.rescan();
        assert_eq!(yard.take(), "a:dispose b:dispose c:dispose c:setup b:setup a:setup");
        assert_eq!(client.count(), Ok(count));
    }
}

#[test]
fn a_new_build_may_bring_a_new_dependency_which_then_outlasts_it() {
    let yard = Yard::new([probe("a")]);
    let mut host = yard.booted();
    yard.put(probe("a").requires("z"));
    yard.put(probe("z"));
    host.rescan();
    drop(host);
    assert_eq!(yard.take(), "a:dispose z:setup a:setup a:dispose z:dispose");
}

#[test]
fn a_call_that_would_reach_a_failing_build_through_another_feature_waits_for_the_rollback() {
    let relay = probe("relay").uses("a").on("_relay", "call a _count");
    let caller = probe("x")
        .uses("relay")
        .on("run", "await a:FINISH; note calling; call relay _relay; note answered");
    let other =
        probe("y").on("connect", "y").on("run", "await x:calling; call y _unrelated; note served");
    let yard = Yard::new([counter("old"), relay, caller, other]);
    let mut host = yard.host();
    yard.put(
        counter("new").on("setup", "phase-on-thread FINISH").on("FINISH", "await y:served; fail"),
    );
    host.rescan();
    host.pump_until(|_| yard.has_noted("x:answered"));
    assert_eq!((host.client("a").count(), host.running()), (Ok(1), "a relay x y".to_owned()));
}

#[test]
fn a_swap_answers_the_threads_that_it_waits_for() {
    let a = probe("a").on("setup", "declare x; phase FINISH").on("FINISH", "lend serie x");
    let handler = probe("h").uses("a").on("setup", "handle-on-thread x 1").on("x", "call a asked");
    let yard = Yard::new([a, handler]);
    let mut host = yard.builder().stop_timeout(Duration::MAX).start().unwrap();
    yard.take();
    host.reload("a").unwrap();
    assert_eq!(yard.take(), "a:dispose a:setup a:FINISH h:x a:asked a:[1]");
}

#[test]
fn what_a_dependent_does_in_dispose_is_in_the_state_of_its_provider() {
    let dependent = probe("b").uses("a").on("dispose", "call a _count");
    let yard = Yard::new([counter("old"), dependent.clone()]);
    let mut host = yard.host();
    yard.put(counter("new"));
    yard.put(dependent.tag("new"));
    host.rescan();
    host.disable("a").and_then(|()| host.enable("a")).unwrap();
    assert_eq!(host.client("a").count(), Ok(2));
}

#[test]
fn fresh_lets_through_a_batch_that_only_its_state_held_up() {
    let yard = Yard::new([shifted("a"), shifted("b")]);
    let host = yard.run();
    yard.put(probe("a"));
    yard.put(probe("b"));
    assert_has(yard.cli("reload a --fresh").exited(1).stderr, ["keeps running"]);
    assert_has(host.feature("b")["last_error"].to_string(), ["plugyard reload b --fresh"]);
    assert_has(yard.cli("status").exited(0).stdout, ["the earlier build keeps running"]);
    assert_has(yard.cli("reload a b --fresh").exited(0).stdout, ["a 1.0.0 is", "b 1.0.0 is"]);
    assert_eq!(
        [host.feature("a")["generation"].take(), host.feature("b")["generation"].take()],
        [2, 2]
    );
}
