//! A feature that is about to stop finishes its calls, and nothing else waits for that.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use plugyard::Error;

use crate::support::*;

/// Has a waiter do these steps, for another thread.
fn begin(host: &Host, id: &str, steps: &str) -> JoinHandle<Result<String, Error>> {
    let call = host.service_of::<dyn Slow>(id).unwrap().for_threads().perform(steps);
    thread::spawn(move || call.wait())
}

fn finish(host: &mut Host, call: JoinHandle<Result<String, Error>>) -> String {
    host.pump_until(|_| call.is_finished());
    call.join().unwrap().unwrap_or_else(|error| error.to_string())
}

/// Has the host begin a reload, and returns while that is waiting.
fn ask_for_reload(host: &mut Host, id: &str) {
    plugyard_api::Caller::reload(host.cx(), id).unwrap();
    host.pump(Duration::ZERO).unwrap();
}

#[test]
fn a_call_in_progress_ends_in_the_old_build_and_a_new_one_waits_for_the_new() {
    let yard = Yard::new([waiter("a").tag("old"), probe("bystander").on("tick", "dispatch tock")]);
    let mut host = yard.booted();
    let first = begin(&host, "a", "note first; await go; count");
    host.pump_until(|_| yard.has_noted("a:first"));
    yard.put(waiter("a").tag("new"));
    ask_for_reload(&mut host, "a");
    let second = begin(&host, "a", "count");
    host.signal("tick");
    host.pump_until(|_| yard.has_noted("bystander:tock"));
    assert_eq!(host.service_of::<dyn Slow>("a").unwrap().port(), Ok(None));
    let a = host.feature("a");
    assert_eq!((a.generation, a.calls_answering, a.is_draining), (1, 1, true));

    yard.note("go");
    assert_eq!([first, second].map(|call| finish(&mut host, call)), ["old", "new"]);
    assert!(yard.has_noted("a:2"), "the state is saved after the last call");
    host.pump_until(|host| has_unloaded(host.status()));
}

#[test]
fn after_a_rollback_the_calls_that_waited_go_to_the_old_build() {
    let yard = Yard::new([waiter("a").tag("old")]);
    let mut host = yard.booted();
    let first = begin(&host, "a", "note first; await go");
    host.pump_until(|_| yard.has_noted("a:first"));
    yard.put(waiter("a").on("setup", "fail"));
    ask_for_reload(&mut host, "a");
    let second = begin(&host, "a", "");
    yard.note("go");
    assert_eq!([first, second].map(|call| finish(&mut host, call)), ["old", "old"]);
}

#[test]
fn a_call_that_has_waited_for_a_stop_is_refused_and_not_begun() {
    let yard = Yard::new([waiter("a")
        .on("background", "stopped; note told")
        .on("setup", "thread a:told")]);
    let mut host = yard.booted();
    let first = begin(&host, "a", "note first; await go");
    host.pump_until(|_| yard.has_noted("a:first"));
    plugyard_api::Caller::disable(host.cx(), "a").unwrap();
    host.pump(Duration::ZERO).unwrap();
    let mut second = host.service::<dyn Slow>().unwrap().perform("note second; linger");
    let waker = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!(std::pin::Pin::new(&mut second).poll(waker).is_pending());
    yard.note("go");
    finish(&mut host, first);
    assert_has(host.block_on(second).unwrap().unwrap_err(), ["a is not running"]);
    assert!(!yard.has_noted("a:second"));
}

#[test]
fn a_hook_that_is_fired_during_a_swap_waits_for_the_new_handler() {
    // The new build serves calls in its setup, before it has registered its handler.
    let b = |tag| waiter("b").tag(tag).requires("c").on("setup", "wait-for c; handle");
    let a = waiter("a").on("setup", "declare; fire-after c:2");
    let yard = Yard::new([a, b("old"), waiter("c")]);
    let mut host = yard.host();
    yard.put(b("new"));
    host.reload("b").unwrap();
    host.pump_until(|_| yard.journal().iter().any(|line| line.starts_with("a:fired")));
    assert!(yard.has_noted("a:fired b:new"), "{}", yard.take());
}

#[test]
fn a_chain_that_comes_back_to_a_draining_feature_gets_through() {
    // The hook of `b` leads back to `a`. With `task`, the host does not see where a call comes from.
    for way in ["call", "task"] {
        let a = |tag| waiter("a").tag(tag).uses("b").on("setup", "handle");
        let yard = Yard::new([a("old"), waiter("b").on("setup", "declare")]);
        let mut host = yard.builder().stop_timeout(Duration::MAX).start().unwrap();
        let call = begin(&host, "a", &format!("note first; await go; {way} b; fire; sleep 1"));
        host.pump_until(|_| yard.has_noted("a:first"));
        yard.put(a("new"));
        ask_for_reload(&mut host, "a");
        yard.note("go");
        assert_eq!(finish(&mut host, call), "a:old");
        host.pump_until(|host| host.feature("a").generation == 2);
    }
}

#[test]
fn a_chain_that_comes_back_through_another_environment_gets_through() {
    let a = waiter("a").tag("a").lives_in("main x").on("setup", "reach x; reach main");
    let yard = Yard::new([a]);
    yard.write("plugyard.toml", "stop-timeout = 600\ncall-timeout = 600");
    let host = yard.run();
    thread::scope(|scope| {
        let call =
            scope.spawn(|| host.perform("a", "note first; await go; call x; call main; sleep 1"));
        yard.wait_for("a:first");
        scope.spawn(|| host.rpc("reload", json!({"ids": ["a"]})));
        host.wait_for_log("waiting for the calls to a to finish");
        yard.note("go");
        assert_eq!(call.join().unwrap(), "a");
    });
}

#[test]
fn a_firing_calls_a_handler_once_although_its_feature_is_reloaded_before_its_turn() {
    let handler = |id, tag| waiter(id).tag(tag).on("setup", "handle");
    let yard =
        Yard::new([waiter("a").on("setup", "declare"), handler("b", "old"), handler("c", "old")]);
    let mut host = yard.booted();
    let call = begin(&host, "a", "fire; count; await go");
    host.pump_until(|_| yard.has_noted("b:1"));
    yard.put(handler("c", "new"));
    host.reload("c").unwrap();
    yard.note("go");
    assert_eq!(finish(&mut host, call), "b:old c:new");
}

#[test]
fn past_the_stop_timeout_the_caller_is_told_why_and_the_library_still_goes() {
    let yard =
        Yard::new([waiter("a").on("background", "guard background; stopped; note told; linger")]);
    let mut host = yard.builder().stop_timeout(Duration::from_millis(20)).start().unwrap();
    let call = begin(&host, "a", "guard dropped; note first; linger");
    host.pump_until(|_| yard.has_noted("a:first"));
    yard.take();
    host.reload("a").unwrap();
    assert_eq!(yard.take(), "a:told a:background a:dropped");
    assert_eq!(
        finish(&mut host, call),
        "a was stopped before it had answered Slow.perform, which did not finish within the `stop-timeout` of 20ms"
    );
    host.pump_until(|host| has_unloaded(host.status()));
}

#[test]
fn a_stop_waits_for_calls_too_and_further_requests_take_their_turn() {
    let yard = Yard::new([waiter("a").tag("a"), waiter("b").tag("b")]);
    let host = yard.run();
    thread::scope(|scope| {
        let call = scope.spawn(|| host.perform("a", "note waits; await go"));
        yard.wait_for("a:waits");
        let disable = scope.spawn(|| host.rpc("disable", json!({"id": "a"})));
        host.wait_for_log("waiting for the calls to a to finish");
        let enable = scope.spawn(|| host.rpc("enable", json!({"id": "a"})));
        assert_eq!(host.perform("b", "sleep 1"), "b");
        yard.note("go");
        assert_eq!(
            [disable, enable].map(|own| own.join().unwrap()["state"].take()),
            ["disabled", "running"]
        );
        assert_eq!(call.join().unwrap(), "a");
    });
}

#[test]
fn a_shutdown_waits_for_calls_too() {
    let a = waiter("a").uses("b").on("background", "call b; note waits; await go; note done");
    let yard = Yard::new([a, waiter("b")]);
    let mut host = yard.run();
    yard.wait_for("b:waits");
    host.signal(Signal::TERM);
    host.wait_for_log("waiting for the calls to b to finish");
    yard.note("go");
    assert!(host.wait().success() && yard.has_noted("b:done"));
}

#[test]
fn while_a_reload_waits_for_a_thread_the_features_that_cannot_reach_it_get_timers_and_events() {
    let ticker = probe("ticker").on("_begin", "after 20 late").on("late", "dispatch tick");
    let yard = Yard::new([waiter("slow").on("setup", "thread ticker:tick"), ticker]);
    let mut host = yard.builder().stop_timeout(Duration::MAX).start().unwrap();
    host.client("ticker").ask("_begin").unwrap();
    host.reload("slow").unwrap();
    assert_eq!(host.feature("slow").generation, 2);
}
