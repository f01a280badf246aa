//! Each problem reaches a program with its kind and its facts, by every way that there is.

use crate::support::*;

#[test]
fn a_command_that_fails_prints_its_problem_as_json_too() {
    let yard = Yard::new([probe("stats")]);
    yard.write("broken.config.toml", "\nstats.limit =");
    for (words, code, kind, facts) in [
        ("check nowhere", 1, "unreadable_folder", "\"folder\":\"nowhere\""),
        ("check plugins --feature stat", 1, "unknown_feature", "\"suggestion\":\"stats\""),
        ("run plugins --config broken", 1, "config_syntax", "\"line\":2"),
        ("config plugins --set stats.limit=x", 1, "invalid_setting", "\"key\":\"stats.limit\""),
        ("status", 1, "no_host", "{}"),
        ("status --nonsense", 2, "usage", "{}"),
    ] {
        let output = yard.cli(&format!("{words} --json")).exited(code);
        let error = &output.json()["error"];
        assert_eq!(error["kind"], kind);
        assert_has(&error["facts"], [facts]);
        assert_has(&output.stderr, [error["message"].as_str().unwrap().lines().next().unwrap()]);
    }
}

#[test]
fn a_problem_in_a_forked_environment_arrives_whole() {
    let yard = Yard::new([probe("a").lives_in("x")]);
    let host = yard.spawn(yard.command("run plugins --mode forked")).booted();
    host.wait_until(|| host.status()["features"][0]["state"] == "running");
    yard.put(probe("a").lives_in("x").on("setup", "panic"));
    let error = yard.cli("reload a --json").exited(1).json()["error"].take();
    assert_eq!(
        (&error["kind"], &error["facts"]["cause"]["kind"]),
        (&json!("start_failed"), &json!("panicked"))
    );
    let status = host.status();
    for same in [&status["skipped"][0], &status["features"][0]["problem"]] {
        assert_eq!((&same["kind"], &same["facts"]), (&error["kind"], &error["facts"]));
    }

    yard.write("default.config.toml", "a.limit =");
    host.wait_until(|| !host.status()["config_error"].is_null());
    let status = host.status();
    assert_eq!(status["problems"][0]["kind"], "config_syntax");
    assert_eq!(status["problems"][0]["message"], status["config_error"]);
}
