//! The commands, their output and their exit statuses, and the control socket under them.

use std::fs;
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use crate::support::*;

fn application() -> Yard {
    Yard::new([
        probe("app").requires("lib ^1").requires("?db"),
        probe("lib").requires("db >=1"),
        probe("db").service(),
    ])
}

#[test]
fn check_prints_the_plan_runs_nothing_and_fails_for_anything_skipped() {
    let yard = application();
    yard.put(probe("stats").requires("lib ^2"));
    yard.write("broken.so", "");
    assert_eq!(
        yard.cli("check plugins").exited(1).stdout,
        "db   1.0.0  db.so\nlib  1.0.0  lib.so\napp  1.0.0  app.so\n\n\
         skipped broken.so\n  it is empty\n  help: copy the library again\n\n\
         skipped stats 1.0.0 (stats.so)\n  it requires lib ^2, and the folder has lib 1.0.0 (lib.so)\n  \
         help: add a version of lib that matches, or build stats against lib 1.0.0\n\n3 to run, 2 skipped\n"
    );
    let skipped = &yard.cli("check plugins --json").exited(1).json()["skipped"];
    assert_eq!(
        [&skipped[0]["id"], &skipped[0]["file"], &skipped[1]["id"]],
        [&json!(null), &json!(native("plugins/broken.so")), &json!("stats")]
    );
    assert_eq!(yard.take(), "");
}

#[test]
fn graph_draws_a_tree_dot_and_mermaid() {
    let yard = application();
    let draw = |format| yard.cli(&format!("graph plugins --format {format}")).exited(0).stdout;
    assert_eq!(
        draw("tree"),
        "app 1.0.0\n├── lib 1.0.0\n│   └── db 1.0.0 (service)\n└── db 1.0.0 (service) (optional)\n"
    );
    assert_has(
        draw("dot"),
        [
            "digraph",
            r#""app" -> "lib" [label="^1"];"#,
            r#""app" -> "db" [label="*", style=dashed];"#,
        ],
    );
    assert_has(
        draw("mermaid"),
        ["flowchart TD", r#"n0(["db 1.0.0"])"#, r##"n1 -->|"#gt;=1"| n0"##],
    );
}

#[test]
fn inspect_shows_what_the_macro_wrote() {
    let yard = Yard::new([]);
    yard.write("links.so", built("links"));
    assert_eq!(
        yard.cli("inspect plugins/links.so").exited(0).stdout,
        "links 1.0.0\n  tier      feature\n  requires  http ^1; store ^1\n  provides  Links\n  emits     LinkEvents\n"
    );
    assert_eq!(
        yard.cli("inspect plugins/links.so --json").exited(0).json()["requires"][1],
        json!({"id": "store", "version": "^1", "optional": false})
    );
}

#[test]
fn exit_statuses_tell_failure_from_wrong_usage() {
    let yard = Yard::new([probe("a").on("run", "fail"), probe("b")]);
    yard.cli("run plugins --once").exited(0);
    yard.cli("run plugins --once --strict --feature b").exited(0);
    assert_has(
        yard.cli("run plugins --strict").exited(1).stderr,
        ["error: the host is strict, and skipped a"],
    );
    assert_has(yard.cli("run nowhere").exited(1).stderr, ["the folder nowhere cannot be read"]);
    assert_has(yard.cli("status").exited(1).stderr, ["no host is running"]);
    for wrong in ["run", "frobnicate", "run plugins --set nonsense", "run plugins --trace loud"] {
        yard.cli(wrong).exited(2);
    }
}

#[test]
fn an_operator_drives_a_running_host() {
    let yard = Yard::new([
        probe("a").tag("answer").on("E", "count").on("bad", "panic"),
        probe("b").requires("a"),
    ]);
    let mut host = yard.run();
    yard.cli(r#"emit Signals.on_signal {"name":"E"}"#).exited(0);
    assert_eq!(yard.cli("call a count").exited(0).json(), 1);
    assert_eq!(yard.cli(r#"call a Ask.ask [""] --dir plugins"#).exited(0).json(), "answer");
    assert_eq!(yard.cli("reload a").exited(0).stdout, "a 1.0.0 is running, generation 2\n");
    yard.cli("disable a").exited(0);
    assert_eq!(
        [host.feature("a")["state"].take(), host.feature("b")["state"].take()],
        ["disabled", "stopped"]
    );
    yard.cli("enable a").exited(0);
    assert_eq!(host.count("a"), 1);
    yard.cli("reload a --fresh").exited(0);
    assert_eq!(host.count("a"), 0);
    for (words, expected) in [
        ("emit on_singal", "did you mean `on_signal`?"),
        (
            "emit on_signal",
            "the argument `name` is missing\n  note: it is Signals.on_signal(name: String)",
        ),
        ("emit on_number [-1]", "expected a whole number, 0 or more, found -1"),
        ("emit on_signal {", "the arguments are not JSON"),
        (r#"emit on_signal ["bad"]"#, "a failed in Signals.on_signal: panicked"),
        (r#"emit on_record [{"parts":[{}]}]"#, "missing field `size`"),
        ("call c count", "no feature `c` is running"),
        ("reload c", "there is no feature `c`"),
    ] {
        assert_has(yard.cli(words).exited(1).stderr, [expected]);
    }
    let a = &yard.cli("status plugins --json").exited(0).json()["features"][0];
    assert_eq!([&a["id"], &a["version"], &a["state"]], ["a", "1.0.0", "running"]);
    assert_eq!(a["file"], json!(yard.file("a.so")));
    assert_eq!([&a["generation"], &a["panics"]], [4, 1]);

    yard.take();
    host.signal(Signal::INT);
    assert!(host.wait().success() && !host.socket.exists());
    assert_eq!(yard.take(), "b:dispose a:dispose");
}

#[test]
fn the_control_socket_is_its_owners_alone_and_speaks_json_rpc() {
    let yard = Yard::new([]);
    let mut host = yard.spawn(yard.command("run plugins --control own.sock")).booted();
    host.socket = yard.path("own.sock");
    #[cfg(unix)]
    assert_eq!(fs::metadata(&host.socket).unwrap().permissions().mode() & 0o777, 0o600);
    assert_has(
        yard.cli("run plugins --control own.sock").exited(1).stderr,
        ["another host is listening"],
    );
    assert_has(
        yard.cli("run plugins --control journal").exited(1).stderr,
        ["journal exists, and is not a socket"],
    );
    let _silent = connect_at(&host.socket).unwrap();
    for (line, code) in [
        ("{", -32700),
        ("[]", -32600),
        ("7", -32600),
        (r#"{"id": 1, "method": "status"}"#, -32600),
        (r#"{"jsonrpc": "2.0", "id": 1, "method": "nope"}"#, -32601),
        (r#"{"jsonrpc": "2.0", "id": 1, "method": "reload"}"#, -32602),
    ] {
        assert_eq!(host.exchange(line)["error"]["code"], code, "{line}");
    }
    let batch = host.exchange(r#"[{"jsonrpc": "2.0", "method": "status"}, {"jsonrpc": "2.0", "id": "x", "method": "status"}]"#);
    assert_eq!(
        (batch.as_array().unwrap().len(), &batch[0]["id"], &batch[0]["result"]["features"]),
        (1, &json!("x"), &json!([]))
    );
    yard.cli("status --control own.sock").exited(0);
}

#[test]
#[cfg(unix)]
fn no_watch_waits_to_be_told() {
    let yard = Yard::new([probe("a").tag("old")]);
    let host = yard.spawn(yard.command("run plugins --no-watch")).booted();
    let threads = fs::read_dir(host.proc("task"))
        .unwrap()
        .flatten()
        .flat_map(|task| fs::read_to_string(task.path().join("comm")));
    assert!(!threads.collect::<String>().contains("watcher"));
    yard.put(probe("a").tag("new"));
    yard.cli("reload a").exited(0);
    assert_eq!(host.ask("a", ""), "new");
}

/// No thread is scheduled for a whole second, which any periodic wake-up would rule out.
#[test]
#[cfg(unix)]
fn an_idle_host_sleeps() {
    let yard = Yard::new([probe("a").on("run", "until-stop")]);
    yard.write("plugyard.toml", "watchdog = 0.2");
    let host = yard.run();
    let switches = || {
        let tasks = fs::read_dir(host.proc("task")).unwrap().flatten();
        let statuses: String =
            tasks.flat_map(|task| fs::read_to_string(task.path().join("status"))).collect();
        statuses.lines().filter(|line| line.contains("ctxt_switches")).collect::<String>()
    };
    host.wait_until(|| {
        let before = switches();
        std::thread::sleep(Duration::from_millis(1100));
        before == switches()
    });
}

#[test]
#[cfg(not(portable_backend))]
fn a_strict_host_lets_a_deployment_finish_and_ends_when_a_dependency_stays_away() {
    let yard = Yard::new([]);
    let mut host = yard.spawn(yard.command("run plugins --strict")).booted();
    let slow = fs::File::create(yard.file("lib.so")).unwrap();
    yard.put(probe("app").tag("app").requires("lib"));
    host.wait_for_log("skipped app");
    std::io::Write::write_all(&mut &slow, &yard.bytes(&probe("lib"))).unwrap();
    drop(slow);
    host.wait_for_tag("app", "app");
    yard.remove("lib.so");
    assert_eq!(host.wait().code(), Some(1));
}

#[test]
fn a_hangup_shuts_down_in_order_and_likely_slips_are_pointed_out() {
    let yard = Yard::new([probe("my-a")]);
    let mut host = yard.run();
    let second =
        Output::of(yard.command("run plugins --once").env("PLUGYARD_MY_A_LIMIT", "1")).exited(0);
    assert_has(
        second.stderr,
        ["another host is already running ", "did you mean PLUGYARD_MY_A__LIMIT?"],
    );
    for command in ["check .", "graph .", "config"] {
        assert_has(yard.cli(command).exited(0).stderr, ["there is no plugin in .", "`--build`"]);
    }
    yard.take();
    host.signal(Signal::HUP);
    assert!(host.wait().success());
    assert_eq!(yard.take(), "my-a:dispose");
}

#[test]
fn each_command_has_an_example_and_is_completed() {
    let yard = Yard::new([]);
    let completions = yard.cli("completions bash").exited(0).stdout;
    let help = yard.cli("--help").exited(0).stdout;
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = commands.take_while(|line| !line.starts_with("  help"));
    let commands = Vec::from_iter(
        commands
            .filter_map(|line| line.get(2..)?.split(' ').next())
            .filter(|name| !name.is_empty()),
    );
    assert!(commands.contains(&"run") && commands.contains(&"completions"));
    for name in commands {
        assert_has(yard.cli(&format!("{name} --help")).stdout, [&format!("\n  plugyard {name} ")]);
        assert_has(&completions, [&format!("plugyard,{name})")]);
    }
}

#[test]
#[cfg(unix)]
fn colour_is_for_a_terminal_that_wants_it() {
    let yard = Yard::new([probe("a")]);
    let check = || yard.command("check plugins");
    let on_a_terminal = |no_color: &str| {
        let line = format!("'{}' check plugins", check().get_program().display());
        let mut script = std::process::Command::new("script");
        script.args(["--quiet", "--command", &line, "/dev/null"]).current_dir(yard.path(""));
        Output::of(script.env_clear().env("TERM", "xterm").env("NO_COLOR", no_color)).stdout
    };
    assert!(on_a_terminal("").contains('\x1b'));
    assert!(!on_a_terminal("1").contains('\x1b'));
    assert!(!Output::of(check().env_remove("NO_COLOR")).stdout.contains('\x1b'));
}
