//! Libraries really go, unless something can still run their code.

use std::fs;

use crate::support::*;

#[derive(Debug, PartialEq)]
struct Holdings {
    descriptors: usize,
    libraries: usize,
    free_keys: Value,
}

/// With the number of mappings and the resident KiB. Taken while the feature is disabled, so that
/// none of its threads is halfway through anything.
fn holdings(host: &Process) -> (Holdings, usize, usize) {
    let free_keys = host.count("keys");
    host.rpc("disable", json!({"id": "a"}));
    host.wait_until(|| host.status()["mapped"] == json!([]));
    let is_quiet = || {
        let names = fs::read_dir(host.proc("task"))
            .unwrap()
            .flatten()
            .map(|task| fs::read_to_string(task.path().join("comm")));
        names.flatten().filter(|name| name == "control\n").count() == 1
    };
    host.wait_until(is_quiet);
    let descriptors = fs::read_dir(host.proc("fd")).unwrap().count();
    let (maps, status) = (
        fs::read_to_string(host.proc("maps")).unwrap(),
        fs::read_to_string(host.proc("status")).unwrap(),
    );
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    host.rpc("enable", json!({"id": "a"}));
    let libraries = maps.lines().filter(|line| line.contains("plugyard-copies-")).count();
    (Holdings { descriptors, libraries, free_keys }, maps.lines().count(), resident.unwrap())
}

#[test]
fn reloading_a_plugin_with_thread_locals_threads_and_tokio_leaves_nothing_behind() {
    let yard = Yard::new([heavy("a"), heavy("keys")]);
    let host = yard.run();
    let reload = |times| {
        (0..times).for_each(|_| {
            assert_eq!(host.rpc("reload", json!({"ids": ["a"]}))[0]["state"], "running")
        })
    };
    reload(10);
    let (before, mappings_before, resident_before) = holdings(&host);
    let reloads = rounds(60, 10_000);
    reload(reloads);
    let (after, mappings_after, resident_after) = holdings(&host);
    println!(
        "{reloads} reloads: {resident_before} -> {resident_after} KiB, {mappings_before} -> {mappings_after} mappings, {after:?}"
    );
    assert_eq!(before, after);
    // glibc keeps a few stacks and arenas for reuse, how many depending on what overlapped.
    assert!(mappings_after <= mappings_before + 24);
    assert!(resident_after < resident_before + rounds(3_000, 10_000));
    assert!(yard.has_noted(&format!("a:count={},added=7", reloads + 12)));
}

#[test]
fn a_plugin_that_leaves_a_thread_running_stays_mapped_until_it_ends() {
    let yard = Yard::new([probe("a")
        .on("setup", "leak-thread linger")
        .on("linger", "await go; dispatch E")]);
    let host = yard.run();
    yard.put(probe("a").tag("new"));
    host.wait_for_tag("a", "new");
    assert_has(
        yard.cli("status").exited(0).stdout,
        ["still mapped a 1.0.0 (a.so)\n  a thread that it started is still running"],
    );
    yard.note("go");
    yard.wait_for("a:this instance of a has been stopped");
    host.wait_until(|| host.status()["mapped"] == json!([]));
}

#[test]
fn a_task_that_ignores_the_signal_keeps_its_library_and_not_the_reload() {
    let yard = Yard::new([probe("a").on("run", "await go")]);
    let mut host =
        yard.builder().stop_timeout(std::time::Duration::from_millis(10)).start().unwrap();
    yard.put(probe("a"));
    host.reload("a").unwrap();
    assert_eq!(host.status().mapped[0].reason, "a task of it has not returned");
    yard.note("go");
    host.pump_until(|host| host.status().mapped.is_empty());
}

#[test]
fn a_plugin_that_installed_a_signal_handler_stays_mapped_for_good() {
    let yard = Yard::new([heavy("a").tag("signal")]);
    let host = yard.run();
    host.rpc("disable", json!({"id": "a"}));
    host.wait_until(|| host.status()["mapped"][0]["reason"] == "it installed a signal handler");
    host.signal(rustix::process::Signal::USR2);
    assert_eq!(host.rpc("enable", json!({"id": "a"}))["state"], "running");
}

#[test]
fn a_hosts_thread_can_exit_after_its_libraries_are_gone() {
    let thread = std::thread::spawn(|| {
        let yard = Yard::new([heavy("a")]);
        let mut host = yard.host();
        host.reload("a").unwrap();
        host.pump_until(|host| host.status().mapped.is_empty());
        host.feature("a").generation
    });
    assert_eq!(thread.join().unwrap(), 2);
}

#[test]
fn a_tasks_thread_local_can_call_the_host_as_it_is_destroyed() {
    let yard = Yard::new([probe("a").on("run", "flush-at-exit")]);
    let mut host = yard.host();
    yard.wait_for("a:flushing");
    host.run_until_idle().unwrap();
    assert!(yard.has_noted("a:flushed"));
}

#[test]
fn a_plugin_that_shares_its_std_is_refused() {
    let yard = Yard::new([probe("a")]);
    let mut patchelf = std::process::Command::new("patchelf");
    Output::of(patchelf.args(["--add-needed", "libstd-0123.so"]).arg(yard.file("a.so"))).exited(0);
    assert_has(yard.host().reason("a"), ["-C prefer-dynamic"]);
}
