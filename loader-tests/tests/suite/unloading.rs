//! Libraries really go, unless something can still run their code.

use std::fs;

use object::LittleEndian;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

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
    let (maps, resident) = (fs::read_to_string(host.proc("maps")).unwrap(), host.figure("VmRSS"));
    host.rpc("enable", json!({"id": "a"}));
    let libraries = maps.lines().filter(|line| line.contains("plugyard-copies-")).count();
    (Holdings { descriptors, libraries, free_keys }, maps.lines().count(), resident)
}

#[test]
#[cfg(linux_backend)]
fn reloading_a_plugin_with_thread_locals_threads_and_tokio_leaves_nothing_behind() {
    let yard = Yard::new([heavy("a"), heavy("keys")]);
    let reloads = reloads_leave_nothing_behind(&yard.run());
    assert!(yard.has_noted(&format!("a:count={},added=7", reloads + 12)));
}

#[test]
#[cfg(linux_backend)]
fn reloading_a_plugin_with_futures_pending_leaves_nothing_behind() {
    let a = waiter("a")
        .uses("b")
        .on("setup", "listen")
        .on("background", "task b; linger")
        .on("run", "linger");
    let yard = Yard::new([a, waiter("b"), heavy("keys")]);
    let host = yard.run();
    reloads_leave_nothing_behind(&host);
    host.wait_until(|| host.feature("a")["futures"] == 2 && host.feature("b")["futures"] == 1);
}

/// Reloads the feature `a`, and returns how often.
fn reloads_leave_nothing_behind(host: &Process) -> usize {
    let reload = |times| {
        (0..times).for_each(|_| {
            assert_eq!(host.rpc("reload", json!({"ids": ["a"]}))[0]["state"], "running")
        })
    };
    reload(10);
    let (before, mappings_before, resident_before) = holdings(host);
    let reloads = rounds(60, 10_000);
    reload(reloads);
    let (after, mappings_after, resident_after) = holdings(host);
    println!(
        "{reloads} reloads: {resident_before} -> {resident_after} KiB, {mappings_before} -> {mappings_after} mappings, {after:?}"
    );
    assert_eq!(before, after);
    // glibc keeps a few stacks and arenas for reuse, how many depending on what overlapped.
    assert!(mappings_after <= mappings_before + 24);
    // qemu keeps the code that it has translated.
    let is_emulated = std::env::var_os("QEMU_LD_PREFIX").is_some();
    assert!(is_emulated || resident_after < resident_before + rounds(3_000, 10_000));
    reloads
}

#[test]
#[cfg(not(portable_backend))]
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
#[cfg(not(portable_backend))]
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
#[cfg(linux_backend)]
fn what_a_plugin_leaves_with_the_c_runtime_keeps_it_mapped() {
    let called = |name| format!("it has called `{name}`, which may have kept a pointer to it");
    let handler = || "it installed a signal handler".to_owned();
    let cases = [
        ("signal", handler()),
        ("__sysv_signal", handler()),
        ("on_exit", called("on_exit")),
        ("__cxa_atexit", called("__cxa_atexit")),
        ("timer_create", called("timer_create")),
        ("dlsym", called("dlsym")),
        ("thrd_create", "a thread that it started is still running".to_owned()),
    ];
    for (function, reason) in cases {
        let yard = Yard::new([heavy("a").tag(function)]);
        let mut host = yard.run();
        host.rpc("disable", json!({"id": "a"}));
        host.wait_until(|| host.status()["mapped"][0]["reason"] == reason);
        yard.note("go");
        if function == "thrd_create" {
            host.wait_until(|| host.status()["mapped"] == json!([]));
        } else if function.ends_with("signal") {
            host.signal(Signal::USR2);
        }
        host.signal(Signal::TERM);
        assert!(host.wait().success(), "{}", host.log());
        assert_eq!(yard.has_noted("heavy:destroyed 1"), function.ends_with("exit"));
    }
}

#[test]
#[cfg(linux_backend)]
fn a_library_is_unmapped_only_when_no_fork_is_in_its_handler() {
    let yard = Yard::new([heavy("a").tag("pthread_atfork"), heavy("b").tag("fork")]);
    let host = yard.run();
    yard.note("fork");
    yard.wait_for("heavy:preparing");
    std::thread::scope(|scope| {
        scope.spawn(|| host.rpc("disable", json!({"id": "a"})));
        host.wait_until(|| host.feature("a")["state"] != "running");
        yard.note("go");
    });
    yard.wait_for("heavy:forked");
    host.wait_until(|| host.status()["mapped"] == json!([]));
}

#[test]
#[cfg(linux_backend)]
fn a_plugins_own_dlopen_finds_what_lies_beside_it_and_keeps_it_mapped() {
    let yard = Yard::new([heavy("a").tag("dlopen")]);
    yard.shell("echo 'int helper;' | cc -shared -x c - -o plugins/libhelper.so");
    yard.shell("patchelf --set-rpath '$ORIGIN' plugins/a.so");
    let host = yard.run();
    assert_eq!(host.rpc("reload", json!({"ids": ["a"]}))[0]["state"], "running");
    assert_has(&host.status()["mapped"][0]["reason"], ["it has called `dlopen`"]);
}

#[test]
#[cfg(linux_backend)]
fn plugins_in_any_environment_get_more_keys_than_the_process_has() {
    let yard = Yard::new([heavy("a").tag("keys").lives_in("main x y")]);
    let host = yard.run();
    let destroyed = |value| {
        yard.journal().iter().filter(|line| **line == format!("heavy:destroyed {value}")).count()
    };
    host.wait_until(|| [3, 4].map(destroyed) == [3, 3]);
    host.rpc("disable", json!({"id": "a"}));
    host.wait_until(|| [1, 2].map(destroyed) == [3, 3] && host.status()["mapped"] == json!([]));
}

#[test]
#[cfg(linux_backend)]
fn a_large_thread_local_does_not_make_a_library_the_owner_of_its_neighbours() {
    let yard = Yard::new([heavy("a"), heavy("z")]);
    let mut bytes = yard.bytes(&probe("big"));
    let header = FileHeader64::<LittleEndian>::parse(&*bytes).unwrap();
    let segments = header.program_headers(LittleEndian, &*bytes).unwrap();
    let tls = segments.iter().find(|own| own.p_type(LittleEndian) == elf::PT_TLS).unwrap();
    let size = (&raw const tls.p_memsz).addr() - bytes.as_ptr().addr();
    bytes[size..size + 8].copy_from_slice(&(128u64 << 20).to_le_bytes());
    yard.write("big.so", bytes);
    let host = yard.run();
    for _ in 0..2 {
        assert_eq!(host.rpc("reload", json!({"ids": ["big"]}))[0]["state"], "running");
        host.wait_until(|| host.status()["mapped"] == json!([]));
        assert_eq!([host.ask("a", ""), host.ask("z", "")], ["", ""]);
    }
}

#[test]
fn text_that_is_printed_without_a_newline_comes_out_at_a_reload_and_at_exit() {
    let printer = |id: &str| probe(id).on("setup", &format!("print <{id}>"));
    let yard = Yard::new([
        printer("plain"),
        printer("isolated"),
        printer("lingering").on("pre-run", "leak-thread _wait").on("_wait", "await never"),
        probe("locked").on("setup", "leak-thread _lock").on("_lock", "lock-stdout; await never"),
        probe("leaked").on("setup", "leak-thread _lock").on("_lock", "print .; lock-stdout"),
    ]);
    let mut command = yard.command("run plugins --isolate isolated");
    command.stdout(fs::File::create(yard.path("out")).unwrap());
    let mut host = yard.spawn(command).booted();
    let counts = || {
        let out = fs::read_to_string(yard.path("out")).unwrap();
        ["<plain>", "<isolated>", "<lingering>"].map(|text| out.matches(text).count())
    };
    host.rpc("reload", json!({"ids": ["plain", "isolated", "lingering", "locked", "leaked"]}));
    host.wait_until(|| counts() == [1; 3]);
    host.signal(Signal::TERM);
    assert!(host.wait().success());
    assert_eq!(counts(), [2; 3]);
}

#[test]
#[cfg(not(portable_backend))]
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
#[cfg(unix)]
fn a_plugin_that_shares_its_std_is_refused() {
    let yard = Yard::new([probe("a")]);
    let mut patchelf = std::process::Command::new("patchelf");
    Output::of(patchelf.args(["--add-needed", "libstd-0123.so"]).arg(yard.file("a.so"))).exited(0);
    assert_has(yard.host().reason("a"), ["-C prefer-dynamic"]);
}
