//! State on disk: `--state`.

use std::fs;

use crate::promises::sample;
use crate::support::*;

const FILE: &str = "state/main/a.state";

fn counter() -> Plugin {
    probe("a").on("_count", "count")
}

fn run(yard: &Yard, flags: &str) -> Process {
    yard.spawn(yard.command(format!("run plugins --state state {flags}").trim())).booted()
}

fn stop(mut host: Process) {
    host.signal(Signal::TERM);
    assert!(host.wait().success(), "{}", host.log());
}

/// Runs a host to its orderly end, and returns its log.
fn run_once(yard: &Yard, flags: &str) -> String {
    yard.cli(format!("run plugins --state state --once {flags}").trim()).exited(0).stderr
}

/// What the probe has saved in a file.
fn stored(yard: &Yard, file: &str) -> Option<u64> {
    let bytes = fs::read(yard.path(file)).ok()?;
    let payload = bytes.splitn(3, |&byte| byte == b'\n').nth(2).unwrap();
    plugyard_protocol::decode::<Value>(payload).unwrap()["count"].as_u64()
}

#[test]
#[cfg(unix)]
fn the_shortener_keeps_its_counts_across_a_restart_and_a_kill() {
    let yard = Yard::new([]);
    for name in ["http", "links", "stats", "store"] {
        yard.write(&format!("{name}.so"), built(name));
    }
    yard.write("plugyard.toml", "state = '../state'\ncheckpoint = 0.02");
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com/&slug=a");
    app.request("GET /a", "");
    stop(app.host);

    let (app, read) =
        (Shortener::start(&yard), || fs::read(yard.path("state/main/stats.state")).unwrap());
    let earlier = read();
    assert_has(app.request("GET /stats/a", ""), [r#""visits":1"#]);
    app.request("GET /a", "");
    app.host.wait_until(|| read() != earlier);
    drop(app);
    assert_has(Shortener::start(&yard).request("GET /stats/a", ""), [r#""visits":2"#]);
}

#[test]
fn a_reload_and_a_disabling_are_on_the_disk_when_they_are_answered() {
    let yard = Yard::new([counter()]);
    for (count, method, params) in
        [(1, "reload", json!({"ids": ["a"]})), (2, "disable", json!({"id": "a"}))]
    {
        let host = run(&yard, "");
        host.ask("a", "_count");
        host.rpc(method, params);
        assert_eq!(stored(&yard, FILE), Some(count));
    }
}

#[test]
fn each_environment_saves_its_last_word_at_an_orderly_stop() {
    let a = probe("a").lives_in("main x pool").on("E", "count");
    let yard =
        Yard::new([a.on("pre-run", "count"), probe("b").requires("a").on("dispose", "dispatch E")]);
    for (runs, mode) in [(1, "same-server"), (2, "forked")] {
        run_once(&yard, &format!("--mode {mode}"));
        assert_eq!(stored(&yard, FILE), Some(2 * runs));
        for place in ["x", "pool/0", "pool/1"] {
            assert!(stored(&yard, &format!("state/{place}/a.state")) >= Some(runs), "{place}");
        }
    }
}

#[test]
fn a_last_state_that_is_not_saved_or_not_written_fails_the_host_in_any_environment() {
    let fails_with = |yard: &Yard, flags: &str, kind: &str| {
        let output =
            yard.cli(&format!("run plugins --state state --once --json {flags}")).exited(1);
        assert_has(output.stdout, [&format!("\"{kind}\"")]);
    };
    fails_with(&Yard::new([counter().on("save", "panic")]), "--log off", "state_not_saved");
    let yard = Yard::new([counter().lives_in("main x")]);
    fs::create_dir_all(yard.path("state/x/a.state.new/obstacle")).unwrap();
    for mode in ["same-server", "forked"] {
        fails_with(&yard, &format!("--mode {mode}"), "state_not_written");
    }
}

#[test]
fn a_file_that_is_damaged_or_does_not_fit_is_named_and_kept_until_it_is_mended_or_set_aside() {
    let yard = Yard::new([counter().on("pre-run", "count"), probe("b")]);
    run_once(&yard, "");
    let good = fs::read(yard.path(FILE)).unwrap();
    let misfit = plugyard_protocol::encode(&json!({"count": "many"})).unwrap();
    let misfit =
        [format!("plugyard-state 1\n{}\n", blake3::hash(&misfit)).as_bytes(), &misfit].concat();
    let cases = [
        (&good[..good.len() - 1], "is damaged"),
        (&b""[..], "is damaged"),
        (b"plugyard-state 2\n", "only a later host reads"),
        (&misfit, "does not fit this build"),
    ];
    for (number, (content, why)) in (1..).zip(cases) {
        fs::write(yard.path(FILE), content).unwrap();
        let said = run_once(&yard, "");
        assert_has(said, [&native(FILE), why, "plugyard reload a --fresh", "running b"]);
        assert_eq!(fs::read(yard.path(FILE)).unwrap(), content);

        let host = run(&yard, "--checkpoint 0.01");
        yard.cli("reload a --fresh").exited(0);
        assert_eq!(fs::read(yard.path(&format!("{FILE}.{number}.old"))).unwrap(), content);
        host.wait_until(|| stored(&yard, FILE) == Some(1));
    }
    fs::write(yard.path(FILE), "damaged").unwrap();
    let host = run(&yard, "");
    assert_eq!(host.status()["skipped"][0]["facts"]["cause"]["kind"], "damaged_state");
    fs::write(yard.path(FILE), good).unwrap();
    host.wait_until(|| host.count("a") == 2);
}

#[test]
fn the_state_that_a_build_without_keep_state_drops_is_set_aside() {
    let yard = Yard::new([probe("store").on("pre-run", "count")]);
    run_once(&yard, "");
    yard.write("store.so", built("store"));
    assert_has(run_once(&yard, ""), ["kept as", "store.state.1.old"]);
    let stored = |name| stored(&yard, &format!("state/main/{name}"));
    assert_eq!(["store.state", "store.state.1.old"].map(stored), [None, Some(1)]);
}

#[test]
fn a_folder_that_is_in_use_or_unusable_is_refused_before_anything_starts() {
    let yard = Yard::new([counter()]);
    let host = run(&yard, "");
    yard.take();
    for (folder, kind) in [("state", "state_in_use"), ("journal/below", "unusable_state_folder")] {
        let error =
            yard.cli(&format!("run plugins --once --json --state {folder}")).exited(1).json();
        assert_eq!(error["error"]["kind"], kind);
    }
    assert_has(
        yard.cli("run plugins --state other --checkpoint 0").exited(1).stderr,
        ["more than 0"],
    );
    assert_eq!(yard.take(), "");
    drop(host);
    run_once(&yard, "");
}

#[test]
fn an_isolated_plugin_that_crashes_resumes_from_its_last_checkpoint() {
    let yard = Yard::new([counter()]);
    let host = run(&yard, "--isolate a --checkpoint 0.01");
    let child = host.child_of("a", None);
    host.ask("a", "_count");
    host.wait_until(|| stored(&yard, FILE) == Some(1));
    kill_process(child, Signal::KILL).unwrap();
    host.child_of("a", Some(child));
    assert_eq!(host.count("a"), 1);
}

#[test]
fn a_kill_at_any_moment_leaves_the_last_good_value() {
    let yard = Yard::new([probe("a").on("setup", "every 1 _count").on("_count", "count")]);
    let (mut random, mut last, mut unfinished) = (fastrand::Rng::with_seed(1), 0, 0);
    for _ in 0..rounds(40, 1_000) {
        let host =
            yard.spawn(yard.command("run plugins --state state --strict --checkpoint 0.001"));
        // One kill in four may fall into the boot.
        if random.u8(..4) > 0 {
            host.wait_until(|| stored(&yard, FILE) > Some(last));
        }
        std::thread::sleep(std::time::Duration::from_micros(random.u64(..20_000)));
        let (seen, log) = (stored(&yard, FILE), host.log());
        drop(host);
        assert!(!log.contains("WARN") && !log.contains("rror"), "{log}");
        assert!(stored(&yard, FILE) >= seen && seen.unwrap_or(0) >= last);
        last = stored(&yard, FILE).unwrap_or(0);
        unfinished += usize::from(yard.path("state/main/a.state.new").exists());
    }
    println!("{unfinished} kills have left a draft, and the count has come to {last}");
    assert!(run(&yard, "--strict").count("a").as_u64() >= Some(last));
}

#[test]
#[cfg(target_os = "linux")]
fn a_disk_that_takes_nothing_more_leaves_the_last_good_value_and_is_tried_again() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let yard = Yard::new([counter()]);
    // A limit on the size of files cuts a write short as a full disk does, and needs no privileges.
    let mut command = yard.program("sh", "-c");
    let script = r#"trap '' XFSZ; exec "$0" run plugins --state state --checkpoint 0.01 --log off"#;
    command.args([script, env!("CARGO_BIN_EXE_plugyard-under-test")]);
    let mut host = yard.spawn(command);
    let (pid, is_failing) =
        (host.pid(), || host.status()["problems"][0]["kind"] == "state_not_written");
    let limit =
        |current| prlimit(Some(pid), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    host.wait_until(|| stored(&yard, FILE) == Some(0));

    limit(Some(50));
    host.ask("a", "_count");
    host.wait_until(is_failing);
    assert_eq!(stored(&yard, FILE), Some(0));
    assert_has(yard.cli("status").exited(0).stdout, ["a.state: File too large"]);
    limit(None);
    host.wait_until(|| !is_failing() && stored(&yard, FILE) == Some(1));

    limit(Some(50));
    host.ask("a", "_count");
    host.signal(Signal::TERM);
    assert_eq!((host.wait().code(), stored(&yard, FILE)), (Some(1), Some(1)));
    assert_eq!(fs::read_dir(yard.path("state/main")).unwrap().count(), 1);
}

#[test]
fn the_state_of_the_sample_is_read_and_written_alike() {
    let yard = Yard::new([counter()]);
    fs::create_dir_all(yard.path("state/main")).unwrap();
    let released = fs::read(sample("state/main/a.state")).unwrap();
    fs::write(yard.path(FILE), &released).unwrap();
    let host = run(&yard, "");
    assert_eq!(host.count("a"), 3);
    fs::remove_file(yard.path(FILE)).unwrap();
    host.rpc("reload", json!({"ids": ["a"]}));
    assert_eq!(fs::read(yard.path(FILE)).unwrap(), released);
}
