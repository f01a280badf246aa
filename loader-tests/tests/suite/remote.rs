//! Events and services between environments. One suite runs in each mode, and over NATS.

use crate::support::*;

fn application() -> Yard {
    let a = probe("a").requires("b").requires("w").on("reach", "x pool pool/0 pool/1");
    let a = a
        .on("call", "call x asked")
        .on("bad", "call x _bad")
        .on("slow", "call x hang")
        .on("later", "call-then x _; note returned");
    let a = a
        .on("mutual", "lend call x back")
        .on("stream", "spawn _numbers")
        .on("_numbers", "numbers 3000")
        .on("shout", "dispatch E");
    let a = a
        .on("each", "call pool/1 one; call pool/0 zero")
        .on("any", "call pool shared")
        .on("big", "bytes 2000000");
    let b = probe("b")
        .lives_in("main x")
        .tag("b")
        .on("reach", "main")
        .on("_bad", "fail")
        .on("back", "call main home");
    let yard = Yard::new([
        a,
        b.on("hang", "await release"),
        probe("w").lives_in("pool").on("E", "dispatch _F"),
    ]);
    yard.write("plugyard.toml", "call-timeout = 2");
    yard
}

fn suite(yard: &Yard, main: &Process) {
    let ask = |name: &str| {
        yard.take();
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": "call", "params": {"feature": "a", "method": "ask", "arguments": [name]}});
        main.exchange(&request.to_string())["error"]["message"]
            .as_str()
            .map_or_else(|| yard.take(), str::to_owned)
    };
    assert_eq!(ask("call"), "a:call b@x:asked");
    assert_has(ask("bad"), ["b failed in Ask.ask: b@x gives up"]);
    assert_eq!(ask("mutual"), "a:mutual b@x:back b:home");
    assert_eq!(ask("each"), "a:each w@pool/1:one w@pool/0:zero");
    main.wait_until(|| {
        ask("any").contains("shared")
            && yard.has_noted("w@pool/0:shared")
            && yard.has_noted("w@pool/1:shared")
    });

    assert!(ask("later").starts_with("a:later a:returned"));
    yard.wait_for("a:then=b");

    ask("shout");
    let listeners = ["a:E", "b:E", "b@x:E", "w@pool/0:E", "w@pool/1:E"];
    listeners.into_iter().for_each(|line| yard.wait_for(line));

    ask("stream");
    main.wait_until(|| main.count("a") == 3000);
    ask("shout");
    let heard = |line| yard.journal().iter().filter(|noted| *noted == line).count();
    main.wait_until(|| listeners.into_iter().all(|line| heard(line) == 2));
    assert!(
        !yard.journal().iter().any(|line| line.contains("expected")),
        "every number came, in order"
    );

    assert_has(ask("slow"), ["`x` did not answer `Ask.ask` within 2s"]);
    yard.note("release");
    assert_eq!(main.environment("main")["lost_events"], 0);
}

fn suite_in(mode: &str) {
    let yard = application();
    let mut main = yard.spawn(yard.command(&format!("run plugins --mode {mode}"))).booted();
    ["b@x:setup-x", "w@pool/0:setup", "w@pool/1:setup"]
        .into_iter()
        .for_each(|line| yard.wait_for(line));
    suite(&yard, &main);
    main.signal(Signal::TERM);
    assert!(
        main.wait().success()
            && yard.has_noted("b@x:dispose")
            && yard.has_noted("w@pool/1:dispose")
    );
}

#[test]
fn the_suite_passes_on_the_same_server() {
    suite_in("same-server");
}

#[test]
fn the_suite_passes_on_new_servers() {
    suite_in("new-server");
}

#[test]
fn the_suite_passes_forked() {
    suite_in("forked");
}

#[test]
#[cfg(unix)]
fn the_suite_passes_over_nats() {
    let yard = application();
    let server = NatsServer::start(&yard, "-1");
    let [_x, _zero, _one, main] =
        ["x", "pool/0", "pool/1", "main"].map(|name| yard.spawn(server.host(&yard, name)).booted());
    suite(&yard, &main);
    main.ask("a", "big");
    main.wait_for_log("past this NATS server's limit");
    assert_eq!(main.environment("main")["lost_events"], 1);
}

#[test]
#[cfg(unix)]
fn three_hosts_carry_on_after_one_of_them_and_then_the_server_is_killed_and_restarted() {
    let a = probe("a")
        .tag("a")
        .requires("w")
        .on("reach", "pool pool/0 pool/1")
        .on("_any", "call pool _")
        .on("_shout", "dispatch E");
    let yard =
        Yard::new([a.on("_both", "call pool/0 _; call pool/1 _"), probe("w").lives_in("pool")]);
    yard.write("plugyard.toml", "call-timeout = 1");
    let server = NatsServer::start(&yard, "-1");
    let start = |name| yard.spawn(server.host(&yard, name)).booted();
    let [zero, _one, main] = ["pool/0", "pool/1", "main"].map(start);
    let answers = |name| main.ask("a", name) == "a";
    assert!(answers("_both"));

    drop(zero);
    main.wait_until(|| !answers("_both") && answers("_any"));
    let _zero = start("pool/0");
    assert!(answers("_both"));

    let port = server.port.clone();
    drop(server);
    main.wait_until(|| main.environment("main")["up"] == false);
    assert!(answers("_shout") && !answers("_any"));
    main.wait_until(|| main.environment("main")["lost_events"] == 1);
    let _server = NatsServer::start(&yard, &port);
    main.wait_until(|| answers("_both") && answers("_shout"));
    ["w@pool/0:E", "w@pool/1:E"].into_iter().for_each(|line| yard.wait_for(line));
}

#[test]
#[cfg(unix)]
fn joining_needs_the_credentials_and_checks_the_contracts() {
    let yard = Yard::new([probe("a"), shifted("b").lives_in("x")]);
    let server = NatsServer::start(&yard, "-1");
    let stranger = yard.cli(&format!("run plugins --nats 127.0.0.1:{}", server.port)).exited(1);
    assert_has(stranger.stderr, ["NATS cannot be joined", "authorization"]);
    let hosts = ["main", "x"].map(|name| yard.spawn(server.host(&yard, name)).booted());
    hosts[0].wait_for_log("a in `main` and b in `x` disagree about `Records.on_record`");
    hosts[1].wait_for_log("b in `x` and a in `main` disagree about `Records.on_record`");
}

#[test]
fn a_call_that_is_pending_when_its_environment_dies_fails_and_the_environment_returns() {
    let a = probe("a")
        .tag("a")
        .requires("b")
        .on("reach", "x")
        .on("_die", "call x _abort")
        .on("_call", "call x _");
    let yard = Yard::new([a, probe("b").lives_in("x").on("_abort", "abort")]);
    let main = yard.spawn(yard.command("run plugins --mode forked")).booted();
    assert_has(
        yard.cli(r#"call a ask ["_die"]"#).exited(1).stderr,
        ["`x` was disconnected before it answered"],
    );
    main.wait_for_log(&format!("the environment `x` was ended by {ABORT}; it starts again"));
    main.wait_until(|| main.ask("a", "_call") == "a");
    let pid =
        main.environment("x")["pid"].as_i64().and_then(|pid| Pid::from_raw(pid as i32)).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    assert_eq!(main.ask("a", ""), "a", "a peer that reads nothing stalls nobody");
    drop(main);
    wait_until(|| has_ended(pid), String::new);
}

#[test]
#[cfg(unix)]
fn a_host_that_was_cut_off_counts_the_events_that_it_missed() {
    let yard = Yard::new([probe("a").on("_shout", "dispatch E"), probe("b").lives_in("x")]);
    let server = NatsServer::start(&yard, "-1");
    let [x, main] = ["x", "main"].map(|name| yard.spawn(server.host(&yard, name)).booted());
    main.ask("a", "_shout");
    yard.wait_for("b@x:E");

    x.signal(Signal::STOP);
    let port = server.port.clone();
    drop(server);
    main.wait_until(|| main.environment("main")["up"] == false);
    main.ask("a", "_shout");
    main.wait_until(|| main.environment("main")["lost_events"] == 1);
    let _server = NatsServer::start(&yard, &port);
    x.signal(Signal::CONT);
    x.wait_until(|| {
        !main.ask("a", "_shout").is_null() && x.log().contains("some from `main` never arrived")
    });
    assert_ne!(x.environment("x")["lost_events"], 0);
}

#[test]
#[cfg(unix)]
fn a_host_joins_over_tls_with_a_certificate_of_its_own_and_a_password() {
    let yard = Yard::new([probe("a")]);
    let mut openssl = std::process::Command::new("openssl");
    let words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key -out cert";
    Output::of(openssl.args(words.split_whitespace()).current_dir(yard.path(""))).exited(0);
    let config = "tls { cert_file: cert, key_file: key, ca_file: cert, verify: true }
        authorization { user: me, password: mine }";
    let server = NatsServer::with_config(&yard, "-1", config);
    let all =
        [("CA", "cert"), ("CERT", "cert"), ("KEY", "key"), ("USER", "me"), ("PASSWORD", "mine")];
    for left_out in ["CA", "CERT", "PASSWORD", ""] {
        let mut join =
            yard.command(&format!("run plugins --once --nats tls://127.0.0.1:{}", server.port));
        for (name, value) in all.into_iter().filter(|(name, _)| *name != left_out) {
            join.env(format!("NATS_{name}"), value);
        }
        Output::of(&mut join).exited((!left_out.is_empty()).into());
    }
}

#[test]
fn two_environments_whose_setups_call_into_each_other_both_start() {
    let worker = probe("worker").lives_in("x").requires("store").on("reach", "main");
    let app = probe("app").requires("worker").requires("store").on("reach", "x");
    let yard = Yard::new([
        probe("store"),
        worker.on("setup", "call main first"),
        app.on("setup", "call x second"),
    ]);
    yard.cli("run plugins --once --strict").exited(0);
    assert!(yard.has_noted("store:first") && yard.has_noted("worker@x:second"));
}

#[test]
fn a_call_from_an_environment_that_is_shutting_down_fails_at_once() {
    let b = probe("b").lives_in("x").requires("a").on("reach", "main").on("dispose", "call main _");
    let yard = Yard::new([probe("a"), b]);
    let stderr = yard.cli("run plugins --once").exited(0).stderr;
    assert!(!stderr.contains("did not answer") && yard.has_noted("b@x:dispose"), "{stderr}");
}

#[test]
fn an_environment_that_keeps_crashing_stays_down_until_its_plugin_is_mended() {
    let yard = Yard::new([probe("b").lives_in("x").on("setup", "abort")]);
    yard.write("plugyard.toml", "mode = 'forked'\nmax-restarts = 1");
    assert_has(yard.cli("run plugins --strict").exited(1).stderr, ["strict", "stays down"]);
    let main = yard.run();
    main.wait_for_log("and stays down");
    yard.put(probe("b").tag("mended").lives_in("x"));
    main.wait_for_tag("b", "mended");
}
