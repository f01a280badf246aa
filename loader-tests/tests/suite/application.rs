//! The link shortener, from its built libraries, over real HTTP on loopback.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

fn yard() -> Yard {
    let yard = Yard::new([]);
    for name in ["hello", "http", "links", "stats", "store"] {
        yard.write(&format!("{name}.so"), built(name));
    }
    yard
}

#[test]
fn a_link_is_created_followed_counted_and_kept() {
    let yard = yard();
    let app = Shortener::start(&yard);
    assert_has(
        app.request("POST /links", "url=https://example.com/?utm_source=x&slug=a"),
        ["201 Created"],
    );
    assert_has(
        app.request("GET /a", ""),
        ["302 Found", "location: https://example.com/?utm_source=x\r\n"],
    );
    assert_has(app.request("GET /stats/a", ""), [r#"{"slug":"a","visits":1}"#]);
    assert_has(app.request("GET /hello", ""), ["visitor 1"]);
    assert_has(app.request("GET /nothing", ""), ["404"]);

    yard.write("clean.so", built("clean_urls"));
    app.host.wait_for_log("started clean-urls");
    assert_has(
        app.request("POST /links", "url=https://example.com/?utm_source=x"),
        [r#""url":"https://example.com/""#],
    );

    app.host.rpc("reload", json!({"ids": ["store"]}));
    app.host.rpc("disable", json!({"id": "http"}));
    app.host.wait_until(|| has_unloaded(app.host.status()));
    drop(app);
    assert_has(Shortener::start(&yard).request("GET /a", ""), ["302 Found"]);
}

#[test]
fn the_shortener_serves_on_through_a_reload_of_each_of_its_plugins() {
    let yard = yard();
    let mut app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    for (visits, id) in (1..).zip(["http", "store", "links", "stats"]) {
        let generation = app.host.feature(id)["generation"].take();
        yard.write(&format!("{id}.so"), [built(id), b"another build"].concat());
        app.host.wait_until(|| app.host.feature(id)["generation"] != generation);
        // The first release's `http` does not keep its socket, and so gets another free port.
        if built("http") != built_today("http") {
            app.address = Shortener::address_of(&app.host);
        }
        assert_has(app.request("GET /a", ""), ["302 Found", "https://example.com"]);
        app.host.wait_until(|| {
            app.request("GET /stats/a", "").contains(&format!("\"visits\":{visits}"))
        });
    }
}

#[test]
fn the_database_of_a_release_still_has_its_link() {
    let yard = yard();
    std::fs::copy(crate::promises::sample("links.db"), yard.path("store.db")).unwrap();
    let answer = Shortener::start(&yard).request("GET /kept", "");
    assert_has(answer, ["302 Found", "location: https://example.com/kept\r\n"]);
}

/// Stops `wrk` after its connections have had every answer, so that its count is exact.
const UNTIL_TOLD: &str = r#"
function delay()
  if not io.open("enough") then return 0 end
  local file = io.open("last-answers", "a"); file:write("."); file:close()
  return 300000
end
function response(status)
  if status ~= 302 then print("failed with " .. status) end
end"#;

#[test]
#[cfg(unix)]
fn under_load_reloads_of_which_some_are_broken_fail_no_request_and_lose_no_visit() {
    const CONNECTIONS: u64 = 8;
    let yard = yard();
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    std::fs::write(yard.path("load.lua"), UNTIL_TOLD).unwrap();
    let mut wrk = Command::new("wrk");
    wrk.args([
        "-t1",
        &format!("-c{CONNECTIONS}"),
        "-d300s",
        "--timeout=60s",
        "-sload.lua",
        &format!("http://{}/a", app.address),
    ]);
    let wrk = wrk.current_dir(yard.path("")).stdout(Stdio::piped()).spawn().unwrap();
    let visits = || {
        app.host
            .rpc("call", json!({"feature": "stats", "method": "visits", "arguments": ["a"]}))
            .as_u64()
            .unwrap()
    };

    let reloads = rounds(20, 200);
    for round in 0..reloads {
        let (before, id) = (visits(), ["links", "stats"][round % 2]);
        app.host.wait_until(|| visits() > before + 20);
        let (file, generation) = (format!("{id}.so"), app.host.feature(id)["generation"].take());
        if round % 5 < 4 {
            yard.write(&file, [built(id), round.to_string().as_bytes()].concat());
            app.host.wait_until(|| app.host.feature(id)["generation"] != generation);
        } else {
            let failing = yard.bytes(&probe(id).tag(round).on("setup", "fail"));
            yard.write(&file, if round % 20 < 10 { &failing } else { &built(id)[..99_999] });
            app.host.wait_until(|| !app.host.feature(id)["last_error"].is_null());
        }
    }

    std::fs::write(yard.path("enough"), "").unwrap();
    app.host.wait_until(|| {
        yard.path("last-answers").metadata().is_ok_and(|file| file.len() == CONNECTIONS)
    });
    kill_process(Pid::from_child(&wrk), Signal::INT).unwrap();
    let report = String::from_utf8(wrk.wait_with_output().unwrap().stdout).unwrap();
    println!("{reloads} reloads, {} visits counted\n{report}", visits());
    assert!(
        !["failed with", "Socket errors", "Non-2xx"].iter().any(|sign| report.contains(sign)),
        "{report}"
    );
    assert_has(&report, [&format!(" {} requests in", visits())]);
}

#[test]
fn the_readme_shows_hello_as_it_is_in_under_twenty_lines() {
    let hello = include_str!("../../../plugins/hello/src/lib.rs");
    assert!(hello.lines().count() < 20);
    assert_has(include_str!("../../../README.md"), [hello]);
}

#[test]
fn the_whole_application_works_isolated() {
    let yard = yard();
    yard.write("plugyard.toml", "isolate = ['hello', 'http', 'links', 'stats', 'store']");
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    assert_has(app.request("GET /a", ""), ["302 Found"]);
    assert_has(app.request("GET /stats/a", ""), [r#""visits":1"#]);
}

#[test]
fn an_isolated_listener_is_killed_again_and_again_while_the_other_routes_keep_answering() {
    let yard = yard();
    yard.write("plugyard.toml", "isolate = ['stats']\nmax-restarts = 1000");
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    let (kills, is_over) = (rounds(5, 100), AtomicBool::new(false));
    let load = || {
        let requests = (0..10_000_000).take_while(|_| !is_over.load(Ordering::Relaxed));
        requests.inspect(|_| assert_has(app.request("GET /a", ""), ["302 Found"])).count()
    };
    std::thread::scope(|scope| {
        let clients = [scope.spawn(load), scope.spawn(load)];
        let killer = scope.spawn(|| {
            let mut child = app.host.child_of("stats", None);
            for _ in 0..kills {
                app.host.wait_until(|| {
                    app.request("GET /stats/a", "")
                        .split("visits\":")
                        .nth(1)
                        .is_some_and(|n| !n.starts_with('0'))
                });
                kill_process(child, Signal::KILL).unwrap();
                child = app.host.child_of("stats", Some(child));
            }
        });
        let killed = killer.join();
        is_over.store(true, Ordering::Relaxed);
        let served: usize = clients.into_iter().map(|client| client.join().unwrap()).sum();
        killed.unwrap();
        println!("{kills} kills, {served} redirects, none failed");
    });
    assert_eq!(app.host.feature("stats")["generation"], kills + 1);
}

#[test]
fn requests_for_qr_codes_that_come_at_once_are_all_drawn_by_the_forked_pool() {
    let yard = yard();
    yard.write("qr.so", built("qr"));
    yard.write("plugyard.toml", "[environments.painters]\nmode = 'forked'\ninstances = 3");
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                assert_has(app.request("GET /qr/a", ""), ["200 OK", "image/svg+xml", "<svg"])
            });
        }
    });
    assert_has(app.request("GET /qr/b", ""), ["404"]);
    assert_eq!(app.host.environment("painters/2")["mode"], "forked");
}

#[test]
#[cfg(unix)]
fn the_chart_moves_after_a_visit() {
    let yard = yard();
    let app = Shortener::start(&yard);
    app.request("POST /links", "url=https://example.com&slug=a");
    let input =
        json!({"link": app.host.link("`chart`"), "visit": format!("http://{}/a", app.address)});
    yard.browse("chart", &app.host, input);
}

#[test]
fn a_bundle_that_has_been_moved_serves_the_application_without_cargo() {
    let yard = yard();
    yard.write("qr.so", built("qr"));
    yard.cli("build plugins --out dist").exited(0);
    std::fs::remove_dir_all(yard.folder()).unwrap();
    std::fs::rename(yard.path("dist"), yard.path("elsewhere")).unwrap();
    let mut command = yard.command("run elsewhere --strict");
    command.env("PATH", "").env_remove("CARGO");
    let app = Shortener::start_by(&yard, command);
    app.request("POST /links", "url=https://example.com&slug=a");
    assert_has(app.request("GET /a", ""), ["302 Found"]);
    assert_has(app.request("GET /qr/a", ""), ["<svg"]);
    assert!(yard.path("elsewhere/browser/chart/stats-1.0.0.js").is_file());
}
