//! Joining and leaving a real NATS server.

use std::fs;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use nkeys::KeyPair;

use crate::support::*;

fn join(yard: &Yard, server: &NatsServer, credentials: &str, variables: &[(&str, &str)]) -> Output {
    let url = format!("nats://{credentials}127.0.0.1:{}", server.port);
    let mut command = yard.command(&format!("run plugins --once --nats {url}"));
    Output::of(command.envs(variables.iter().copied()))
}

#[test]
fn a_host_that_exits_in_order_has_delivered_every_event() {
    let yard = Yard::new([probe("sender").on("run", "numbers 20000"), probe("b").lives_in("x")]);
    let server = NatsServer::start(&yard, "-1");
    for _ in 0..3 {
        let x = yard.spawn(server.host(&yard, "x")).booted();
        let said = join(&yard, &server, "secret@", &[]).exited(0).stderr;
        assert!(!said.contains("lost"), "{said}");
        x.wait_until(|| x.count("b") == 20_000);
    }
}

#[test]
fn a_host_counts_the_events_that_a_frozen_server_has_not_confirmed() {
    let yard = Yard::new([probe("a").on("_send", "numbers 7")]);
    let server = NatsServer::start(&yard, "-1");
    let mut main = yard.spawn(server.host(&yard, "main")).booted();
    server.freeze();
    main.ask("a", "_send");
    main.signal(Signal::TERM);
    assert!(main.wait().success());
    assert_has(main.log(), ["7 so far: the NATS server did not confirm them"]);
}

#[test]
fn a_password_or_a_token_in_the_url_is_percent_decoded() {
    let yard = Yard::new([]);
    for (config, credentials) in
        [("user: 'a@b', password: 'p@ss/word'", "a%40b:p%40ss%2Fword@"), ("token: 't:k'", "t%3Ak@")]
    {
        let server = NatsServer::with_config(&yard, "-1", &format!("authorization {{ {config} }}"));
        join(&yard, &server, credentials, &[]).exited(0);
        join(&yard, &server, "a:wrong@", &[]).exited(1);
    }
}

#[test]
fn an_nkey_joins_and_needs_only_the_subjects_that_the_manual_lists() {
    let a = probe("a").tag("a").requires("b").on("reach", "x").on("_use", "call x _; dispatch E");
    let (yard, user) = (Yard::new([a, probe("b").lives_in("x")]), KeyPair::new_user());
    let subjects = r#"["plugyard.all", "plugyard.call.>", "_INBOX.>"]"#;
    let permissions = format!("permissions {{ publish: {subjects}, subscribe: {subjects} }}");
    let config =
        format!("authorization {{ users: [{{ nkey: {}, {permissions} }}] }}", user.public_key());
    let server = NatsServer::with_config(&yard, "-1", &config);
    fs::write(yard.path("own.nk"), format!("{}\n{}\n", user.seed().unwrap(), user.public_key()))
        .unwrap();
    fs::write(yard.path("other.nk"), KeyPair::new_user().seed().unwrap()).unwrap();
    for (file, problem) in
        [("other.nk", "authorization"), ("journal", "no user's seed"), ("none", "NATS_NKEY, none")]
    {
        assert_has(join(&yard, &server, "", &[("NATS_NKEY", file)]).exited(1).stderr, [problem]);
    }
    let [_x, main] = ["x", "main"].map(|name| {
        let mut command =
            yard.command(&format!("run plugins --env {name} --nats 127.0.0.1:{}", server.port));
        command.env("NATS_NKEY", "own.nk");
        yard.spawn(command).booted()
    });
    assert_eq!(main.ask("a", "_use"), "a");
    yard.wait_for("b@x:E");
    assert!(!main.log().contains("WARN"), "{}", main.log());
}

/// What `nsc` would issue, with no limits.
fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let claims =
        json!({"iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_joins_if_the_account_has_signed_it() {
    let (yard, operator, account) =
        (Yard::new([]), KeyPair::new_operator(), KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1});
    let config = format!(
        "operator: {}\nresolver: MEMORY\nresolver_preload {{ {}: {} }}",
        jwt(&operator, &operator, json!({"type": "operator", "version": 2})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "version": 2, "limits": limits})),
    );
    let server = NatsServer::with_config(&yard, "-1", &config);
    for (issuer, code) in [(&account, 0), (&KeyPair::new_account(), 1)] {
        let user = KeyPair::new_user();
        let claims = json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1});
        let block =
            |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
        let file = block("NATS USER JWT", jwt(issuer, &user, claims))
            + &block("USER NKEY SEED", user.seed().unwrap());
        fs::write(yard.path("user.creds"), file).unwrap();
        join(&yard, &server, "", &[("NATS_CREDS", "user.creds")]).exited(code);
    }
}

#[test]
fn status_lists_the_other_hosts_and_shows_a_frozen_peer_and_a_silent_or_stopped_server() {
    let yard = Yard::new([probe("a").lives_in("main x y")]);
    let server = NatsServer::start(&yard, "-1");
    let [main, x, y] = ["main", "x", "y"].map(|name| yard.spawn(server.host(&yard, name)).booted());
    let wait_for = |name, up: Value| main.wait_until(|| main.environment(name)["up"] == up);
    ["x", "y"].into_iter().for_each(|name| wait_for(name, true.into()));
    assert_has(
        &main.environment("x")["address"],
        [&format!("process {}", x.pid().as_raw_nonzero())],
    );

    y.signal(Signal::TERM);
    wait_for("y", Value::Null);
    x.signal(Signal::STOP);
    wait_for("x", false.into());
    main.wait_for_log("is lost");
    let shown = yard.cli(&format!("status --control {}", main.socket.display())).exited(0).stdout;
    assert_has(shown, ["x            peer  down"]);
    x.signal(Signal::CONT);
    main.wait_for_log("is back");

    server.freeze();
    main.wait_for_log("the connection is cut");
    assert_eq!(main.environment("main")["up"], false);
    let port = server.port.clone();
    drop(server);
    main.wait_for_log("NATS: disconnected");
    let _server = NatsServer::start(&yard, &port);
    ["main", "x"].into_iter().for_each(|name| wait_for(name, true.into()));
    assert_has(main.log(), ["the host of `y`", "has left"]);
}
