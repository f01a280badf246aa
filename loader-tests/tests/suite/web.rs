//! Who may ask the dashboard and the pages what, and the control methods that they rest on.

#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// The address and the token in a link.
fn parts(link: &str) -> (&str, &str) {
    (link.split('/').nth(2).unwrap(), link.split("token=").nth(1).unwrap())
}

fn get(address: &str, path: &str, headers: &str) -> String {
    http(address, &format!("GET {path} HTTP/1.0\r\n{headers}"), "")
}

#[test]
fn each_server_wants_its_own_token_its_own_name_and_its_own_origin() {
    let yard = Yard::new([probe("a").module("page", "window", "")]);
    let host = yard.spawn(yard.command("run plugins --dashboard")).booted();
    let links = [host.link("dashboard"), host.link("`page`")];
    let [(dashboard, dashboard_token), (pages, pages_token)] = [parts(&links[0]), parts(&links[1])];
    for (address, path, token, other) in [
        (dashboard, "/?", dashboard_token, pages_token),
        (pages, "/configs?env=page&", pages_token, dashboard_token),
        (pages, "/env/page?", pages_token, dashboard_token),
    ] {
        assert!(address.starts_with("127.0.0.1:"));
        let (own, right) = (format!("host: {address}"), format!("{path}token={token}"));
        assert_has(get(address, &right, &own), ["200 OK"]);
        assert_has(get(address, &right, &format!("{own}\r\norigin: http://{address}")), ["200 OK"]);
        for wrong in
            [path.to_owned(), format!("{path}token={other}"), format!("/socket?token={other}")]
        {
            assert_has(get(address, &wrong, &own), ["401"]);
        }
        assert_has(get(address, &right, "host: rebound.example"), ["403"]);
        for path in [right, format!("/socket?token={token}")] {
            assert_has(
                get(address, &path, &format!("{own}\r\norigin: http://127.0.0.1:1")),
                ["403"],
            );
        }
    }
    assert_has(
        get(pages, &format!("/env/%3Cb%3E?token={pages_token}"), "host: localhost"),
        ["404"],
    );
}

#[test]
fn configs_holds_nothing_of_other_environments() {
    let both = probe("both").lives_in("main").module("page", "window", "");
    let yard = Yard::new([
        probe("native"),
        both,
        probe("web").module("page", "window", "").module("other", "worker", ""),
    ]);
    yard.write(
        "default.config.toml",
        "native.greeting = 'secret'\nboth.greeting = 'secret'\nweb.shared = 1",
    );
    yard.write("default.other.config.toml", "web.word = 'secret'");
    yard.write("default.page.config.toml", "both.colour = 'red'");
    yard.write("blue.page.config.toml", "both.colour = 'blue'");
    let host = yard.spawn(yard.command("run plugins --set both.greeting=secret")).booted();
    let link = host.link("`page`");
    let (address, token) = parts(&link);
    let configs =
        |query| get(address, &format!("/configs?token={token}&{query}"), "host: localhost");
    let page = configs("env=page");
    assert_has(
        &page,
        [r#""config":{"colour":"red"}"#, r#""config":{"shared":1}"#, r#""main":"process:"#],
    );
    assert!(!page.contains("secret"), "{page}");
    assert_has(configs("env=page&config=blue"), ["blue"]);
    assert!(!configs("env=page&feature=web").contains("both"));
    assert_has(configs("env=main"), ["404", "no feature runs in a browser environment `main`"]);
    assert_has(configs("env=page&config=../plugins/default"), ["404", "there is no preset"]);
    yard.write("torn.config.toml", "native.greeting = 'secret");
    let refusal = configs("env=page&config=torn");
    assert!(refusal.contains("cannot be read") && !refusal.contains("secret"), "{refusal}");
    host.wait_for_log("torn.config.toml:1");
}

#[test]
#[cfg(unix)]
fn open_takes_the_browser_to_the_dashboard_or_to_the_page_of_the_feature() {
    let yard = Yard::new([
        probe("a").module("deep", "worker", "").module("page", "window", ""),
        probe("b"),
    ]);
    yard.write("../browser", "#!/bin/sh\necho \"$1\" >> journal\n");
    std::fs::set_permissions(yard.path("browser"), PermissionsExt::from_mode(0o755)).unwrap();
    for (flags, words, end) in
        [("--feature a", "`page`", "&feature=a"), ("--feature b", "dashboard", "")]
    {
        let mut command = yard.command(&format!("run plugins --open {flags}"));
        command.env("BROWSER", yard.path("browser"));
        let host = yard.spawn(command).booted();
        yard.wait_for(&(host.link(words) + end));
    }
    assert!(!yard.run().log().contains("dashboard"));
}

#[test]
fn features_that_differ_on_the_kind_of_an_environment_are_an_error() {
    let yard = Yard::new([probe("a").module("x", "window", ""), probe("b").lives_in("x")]);
    assert_has(
        yard.cli("check plugins").exited(1).stderr,
        ["a makes the environment `x` a browser's window, and b has no module"],
    );
    yard.remove("b.so");
    assert_has(yard.cli("check plugins").exited(0).stdout, ["in x (window)"]);
    assert_has(yard.cli("run plugins --env x").exited(1).stderr, ["`x` is a browser's window"]);
}

#[test]
fn select_start_stop_and_describe_reach_every_environment() {
    let yard = Yard::new([probe("a").tag("a").lives_in("x").on("setup", "config")]);
    yard.put_as("fixtures/f.so", probe("f").tag("f").lives_in("y").on("setup", "config"));
    yard.write("big.config.toml", "a.limit = 9\nf.limit = 8");
    let host = yard.spawn(yard.command("run plugins --mode forked")).booted();
    host.wait_for_tag("a", "a");
    assert_has(
        yard.cli("describe").exited(0).stdout,
        ["call a Ask.ask(name: String) -> String remote in x", "emit Base.on_base()"],
    );

    host.rpc("stop", json!({"environment": "x"}));
    assert!(yard.has_noted("a@x:dispose") && host.environment("x")["up"] == false);
    assert_has(yard.cli("call a count").exited(1).stderr, ["`x` is not running"]);
    host.rpc("start", json!({"environment": "x"}));
    assert_eq!(host.ask("a", ""), "a");

    let refusal = host.exchange(
        r#"{"jsonrpc": "2.0", "id": 1, "method": "select", "params": {"config": "bug"}}"#,
    );
    assert_has(&refusal["error"]["message"], ["did you mean `big`?"]);
    host.rpc("select", json!({"features": ["a", "f"], "config": "big"}));
    host.wait_for_tag("f", "f");
    assert_has(yard.take(), ["limit: 9", "limit: 8"]);
    host.rpc("select", json!({}));
    assert!(host.environment("y").is_null());
}
