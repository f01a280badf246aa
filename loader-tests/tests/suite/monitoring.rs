//! Metrics, readiness, health, and the notices to systemd.

use crate::support::*;

struct Monitored {
    host: Process,
    address: String,
}

impl Monitored {
    fn start(yard: &Yard, flags: &str) -> Self {
        let host =
            yard.spawn(yard.command(format!("run plugins --metrics 127.0.0.1:0 {flags}").trim()));
        Self { address: host.link("metrics").split('/').nth(2).unwrap().to_owned(), host }
    }

    /// The status and the body.
    fn get(&self, path: &str) -> String {
        let response =
            http(&self.address, &format!("GET {path} HTTP/1.0\r\nhost: any.example"), "");
        format!("{} {}", &response[9..12], response.split_once("\r\n\r\n").unwrap().1.trim_end())
    }

    #[track_caller]
    fn wait_for(&self, path: &str, start: &str) {
        wait_until(
            || self.get(path).starts_with(start),
            || self.get(path) + "\n" + &self.host.log(),
        );
    }

    #[track_caller]
    fn sample(&self, name: &str) -> f64 {
        let (page, lead) = (self.get("/metrics"), format!("plugyard_{name} "));
        let value = page.lines().find_map(|line| line.strip_prefix(&lead));
        value.unwrap_or_else(|| panic!("{name} is not in {page}")).parse().unwrap()
    }

    #[track_caller]
    fn of(&self, id: &str, name: &str) -> f64 {
        self.sample(&format!(r#"feature_{name}{{environment="main",feature="{id}"}}"#))
    }
}

#[test]
fn it_is_ready_from_the_end_of_boot_to_the_start_of_shutdown_while_every_wanted_feature_runs() {
    let a = || probe("a").on("setup", "await boot").on("dispose", "await end");
    let yard = Yard::new([
        a(),
        probe("b"),
        probe("c").requires("b"),
        probe("d").lives_in("x").on("setup", "await x"),
    ]);
    let app = Monitored::start(&yard, "--mode forked");
    app.wait_for("/readyz", "503 it is booting");
    yard.note("boot");
    app.wait_for("/readyz", "503 in `x`, it is booting");
    yard.note("x");
    app.wait_for("/readyz", "200");

    yard.write("b.so", "a broken build, for which the old one stands in");
    app.host.wait_for_log("keeps running");
    assert_eq!(app.get("/readyz"), "200 ok");
    yard.put(probe("b"));
    app.host.rpc("disable", json!({"id": "b"}));
    assert_eq!(app.get("/readyz"), "200 ok");
    for (broken, why) in [
        (yard.bytes(&probe("e").requires("none")), "503 e does not run"),
        (vec![0; 99], "503 e.so does not run"),
    ] {
        yard.write("e.so", broken);
        app.wait_for("/readyz", why);
        yard.remove("e.so");
        app.wait_for("/readyz", "200");
    }
    #[cfg(unix)]
    {
        app.host.signal(Signal::TERM);
        yard.wait_for("a:dispose");
        assert_eq!(app.get("/readyz"), "503 it is shutting down");
    }
}

#[test]
fn a_feature_that_keeps_a_main_thread_fails_the_health_check_and_is_seen_to_take_the_time() {
    let sender = probe("a").on("setup", "after 0 _wait").on("_wait", "await go");
    let yard = Yard::new([
        sender,
        probe("b"),
        probe("c").lives_in("x").on("_hang", "after 0 hang").on("hang", "await again"),
    ]);
    yard.write("plugyard.toml", "watchdog = 0.3");
    let app = Monitored::start(&yard, "");
    app.wait_for("/healthz", "503 a has kept the main thread in a timer");
    let time = |id| app.of(id, "main_thread_seconds_total");
    app.host.wait_until(|| time("a") > time("b") + 0.5);
    assert_eq!(app.sample("stuck"), 1.0);
    yard.note("go");
    app.wait_for("/healthz", "200");
    app.wait_for("/readyz", "200");
    app.host.ask("c", "_hang");
    app.wait_for("/healthz", "503 c has kept");
    yard.note("again");
}

#[test]
fn the_metrics_follow_what_happens() {
    let a = probe("a").on("_panic", "panic").on("_queue", "dispatch E; dispatch E; await go");
    let yard = Yard::new([a, probe("b").on("setup", "fail"), waiter("w")]);
    let app = Monitored::start(&yard, "");
    app.host.wait_for_log("running");
    app.host.ask("a", "_panic");
    app.host.rpc("reload", json!({"ids": ["a"]}));
    assert_eq!(
        ["generation", "reloads_total", "panics_total"].map(|name| app.of("a", name)),
        [2.0, 1.0, 1.0]
    );
    let state = |state| {
        app.sample(&format!(r#"feature_state{{environment="main",feature="a",state="{state}"}}"#))
    };
    assert_eq!(
        [state("running"), state("failed"), app.sample("ready"), app.sample("skipped_plugins")],
        [1.0, 0.0, 0.0, 1.0]
    );
    std::thread::scope(|scope| {
        scope.spawn(|| app.host.perform("w", "await go"));
        app.host.wait_until(|| app.of("w", "calls_answering") == 1.0);
        scope.spawn(|| app.host.ask("a", "_queue"));
        app.host.wait_until(|| app.sample(r#"queue_depth{environment="main"}"#) == 2.0);
        yard.note("go");
    });
}

#[test]
#[cfg(unix)]
fn promtool_accepts_the_shorteners_metrics_and_prometheus_scrapes_them() {
    let yard = Yard::new([probe("far").lives_in("pool")]);
    for name in ["http", "links", "stats", "store"] {
        yard.write(&format!("{name}.so"), built(name));
    }
    let app = Monitored::start(&yard, "--set http.address=127.0.0.1:0");
    app.wait_for("/readyz", "200");
    std::fs::write(yard.path("page"), app.get("/metrics")[4..].to_owned() + "\n").unwrap();
    yard.shell("promtool check metrics < page");

    let target = json!({"job_name": "plugyard", "scrape_interval": "200ms", "static_configs": [{"targets": [app.address]}]});
    std::fs::write(yard.path("prometheus.yml"), json!({"scrape_configs": [target]}).to_string())
        .unwrap();
    let mut command = std::process::Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:0",
    ]);
    command.current_dir(yard.path(""));
    let prometheus = yard.spawn(command);
    prometheus.wait_for_log("Server is ready");
    prometheus.wait_for_log(r#""Listening on" address="#);
    let log = prometheus.log();
    let address =
        log.split(r#""Listening on" address="#).nth(1).unwrap().split_whitespace().next().unwrap();
    let query = "GET /api/v1/query?query=plugyard_feature_state%7Bfeature=%22stats%22,state=%22running%22%7D HTTP/1.0";
    prometheus.wait_until(|| http(address, query, "").contains(r#","1"]"#));
}

#[test]
#[cfg(unix)]
fn systemd_is_told_when_all_has_booted_and_when_the_end_begins_and_its_watchdog_is_fed() {
    let yard = Yard::new([probe("a").lives_in("x").on("setup", "await boot")]);
    let socket = std::os::unix::net::UnixDatagram::bind(yard.path("notify")).unwrap();
    socket.set_nonblocking(true).unwrap();
    let next = || {
        let mut notice = [0; 64];
        socket
            .recv(&mut notice)
            .ok()
            .map(|len| String::from_utf8_lossy(&notice[..len]).into_owned())
    };
    let mut command = yard.command("run plugins --mode forked");
    command.env("NOTIFY_SOCKET", yard.path("notify")).env("WATCHDOG_USEC", "300000");
    let host = yard.spawn(command).booted();
    yard.wait_for("a@x:setup");
    assert_eq!(next(), None);
    yard.note("boot");
    for notice in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        host.wait_until(|| next().as_deref() == Some(notice));
    }
    host.signal(Signal::TERM);
    host.wait_until(|| next().as_deref() == Some("STOPPING=1"));
}

#[test]
#[cfg(unix)]
fn the_dashboard_shows_an_isolated_plugins_records_and_who_takes_the_main_thread() {
    let yard =
        Yard::new([probe("a").on("setup", "log-fields"), probe("b").on("_hang", "await go")]);
    let host = yard.spawn(yard.command("run plugins --dashboard --isolate a")).booted();
    yard.browse("load", &host, json!({"link": host.link("dashboard")}));
}
