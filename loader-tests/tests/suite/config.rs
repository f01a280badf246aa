//! Settings, their layers and their edits; and the shared context.

use std::fs;

use plugyard_api::Caller;

use crate::support::*;

fn configured(id: &str) -> Plugin {
    probe(id).on("setup", "config").on("_count", "count")
}

#[test]
fn the_context_is_read_and_written_by_dotted_path() {
    let yard = Yard::new([
        probe("a").on("setup", "get context a.b; get context list.1; set context p.q.r 5")
    ]);
    let builder = yard
        .builder()
        .context("a", json!({"b": 2, "zero": 0, "no": false}))
        .context("list", [3, 4]);
    let host = builder.start().unwrap();
    assert_eq!(yard.take(), "a:setup a:2 a:4");
    let context = host.cx().context();
    assert_eq!(
        (context.get_or("a.zero", 9), context.get_or("a.no", true), context.get_or("a.c", 9)),
        (Ok(0), Ok(false), Ok(9))
    );
    assert_eq!(context.get("p"), Ok(json!({"q": {"r": 5}})));
    assert_has(context.get::<u8>("a.x.y").unwrap_err(), ["nothing is set at `a.x.y`"]);
    assert_has(context.get::<String>("a.b").unwrap_err(), ["`a.b`", "expected a string, found 2"]);
}

#[test]
fn two_hosts_in_one_process_share_nothing() {
    let yard = Yard::new([probe("a").on("E", "count; set context seen 1")]);
    let (first, second) = (yard.host(), yard.host());
    first.signal("E");
    assert_eq!((first.client("a").count(), second.client("a").count()), (Ok(1), Ok(0)));
    assert_eq!(second.cx().context().get_or("seen", 0), Ok(0));
    drop(first);
    assert_eq!(second.client("a").count(), Ok(0));
}

#[test]
fn features_see_what_a_service_computes_and_follow_its_reload() {
    let service = |limit| {
        probe("s")
            .service()
            .on("setup", "phase SETTINGS")
            .on("SETTINGS", &format!("set settings f.limit {limit}"))
    };
    let yard = Yard::new([
        service(5),
        configured("f").on("_set", "set settings f.limit 1"),
        probe("other"),
    ]);
    let mut host = yard.host();
    assert_has(yard.take(), ["limit: 5"]);
    assert_has(
        host.client("f").ask("_set").unwrap_err(),
        ["can only be set while `SETTINGS` fires"],
    );
    yard.put(service(6));
    host.rescan();
    assert_has(yard.take(), ["f:dispose f:setup", "limit: 6"]);
    assert_eq!(host.feature("other").generation, 1);
}

#[test]
fn later_layers_win_tables_merge_and_each_value_knows_its_origin() {
    let service = probe("s")
        .service()
        .on("setup", "phase SETTINGS")
        .on("SETTINGS", "set settings my-a.limit 4; set settings b.limit 4");
    let yard = Yard::new([configured("my-a"), configured("b"), service]);
    yard.write("default.config.toml", "[my-a]\nlimit = 2\n[my-a.server]\nports = [1, 2, 3]\naddress = '10.0.0.1'\n[b]\ngreeting = 'a'");
    yard.write("dev.config.toml", "my-a.server.ports = [4]\nb.greeting = 'b'");
    yard.write("dev.main.config.toml", "\nb.greeting = 'c'");
    let mut command = yard.command("run plugins --config dev --set my-a.greeting=007");
    command.envs([("PLUGYARD_MY_A__LIMIT", "5"), ("PLUGYARD_MY_A__GREETING", "lost")]);
    let _host = yard.spawn(command).booted();
    assert_has(
        yard.take(),
        [
            r#"my-a:Config { greeting: "007", limit: 5, server: Server { address: 10.0.0.1, ports: [4] } }"#,
        ],
    );
    let shown =
        yard.cli("config plugins").exited(0).stdout.replace(yard.path("").to_str().unwrap(), "");
    assert_has(
        shown
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .replace(std::path::MAIN_SEPARATOR, "/"),
        [
            r#"b.greeting = "c" # plugins/dev.main.config.toml:2"#,
            "b.limit = 4 # computed by s",
            "b.server.ports = [1] # default",
            r#"my-a.greeting = "007" # --set"#,
            "my-a.limit = 5 # PLUGYARD_MY_A__LIMIT",
            r#"my-a.server.address = "10.0.0.1" # plugins/default.config.toml:5"#,
            "my-a.server.ports = [4] # plugins/dev.config.toml:1",
        ],
    );
}

#[test]
fn config_shows_defaults_without_setting_anything_up() {
    let yard = Yard::new([probe("a")]);
    let leaves = yard.cli("config plugins --json --set a.limit=9").exited(0).json();
    assert_eq!(leaves[0], json!({"key": "a.greeting", "value": "hello", "origin": "default"}));
    assert_eq!(leaves[1], json!({"key": "a.limit", "value": 9, "origin": "--set"}));
    assert_eq!(yard.take(), "");
}

#[test]
fn a_mistake_is_told_with_its_file_line_key_and_the_nearest_name() {
    let yard = Yard::new([probe("stats")]);
    for (text, expected) in [
        (
            "[stats]\n\nlimt = 1",
            "default.config.toml:3: `stats.limt`: unknown key\n  help: did you mean `limit`?",
        ),
        (
            "[stats]\nlimit = 'x'",
            "default.config.toml:2: `stats.limit`: expected a whole number from 0 to 255, found \"x\"",
        ),
        (
            "[stats.server]\nports = [\n1,\n-1]",
            "default.config.toml:4: `stats.server.ports.1`: expected a whole number",
        ),
        (
            "[stats.server]\naddress = 'x'",
            "default.config.toml:2: `stats.server.address`: invalid IP address",
        ),
        (
            "\n[stast]\nlimit = 1",
            "default.config.toml:2: there is no feature `stast`\n  help: did you mean `stats`?",
        ),
        ("[stats]\nlimit = 1\nlimit = 2", "default.config.toml:3: duplicate key"),
        ("[stats]\ngreeting = \u{201c}hi\u{201d}", "use straight quotes"),
    ] {
        yard.write("default.config.toml", text);
        assert_has(yard.cli("run plugins --once --strict").exited(1).stderr, [expected]);
    }
    yard.write("default.config.toml", "");
    yard.write("production.config.toml", "");
    assert_has(
        yard.cli("run plugins --once --config prodution").exited(1).stderr,
        ["did you mean `production`?"],
    );
    assert_has(
        yard.cli("run plugins --once --set stast.limit=1").exited(1).stderr,
        ["--set: there is no feature `stast`"],
    );
    yard.write("plugyard.toml", "\nstrcit = true");
    assert_has(
        yard.cli("run plugins --once").exited(1).stderr,
        ["plugyard.toml:2: `strcit`", "did you mean `strict`?"],
    );
    yard.write("plugyard.toml", "[visitors]\nlimit = 1");
    assert_has(yard.cli("check plugins").exited(1).stderr, ["go in default.config.toml"]);
}

#[test]
fn a_flag_beats_the_hosts_own_file() {
    let yard = Yard::new([probe("a"), probe("b")]);
    yard.write("plugyard.toml", "features = ['a']");
    yard.cli("run plugins --once").exited(0);
    yard.cli("run plugins --once --feature b").exited(0);
    assert_eq!(yard.take(), "a:setup a:dispose b:setup b:dispose");
}

#[test]
fn files_as_people_save_them_give_the_same_result() {
    let yard = Yard::new([configured("a")]);
    let text = "[a]\ngreeting = '''Grüße\n🦀'''\n";
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| {
        format!("{mark}{text}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    for bytes in [
        text.into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r\n").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ] {
        yard.write("default.config.toml", bytes);
        drop(yard.host());
        assert_has(yard.take(), [r#"greeting: "Grüße\n🦀""#]);
    }
    yard.write("default.config.toml", b"[a]\ngreeting = 'Gr\xfc\xdfe'");
    assert_has(
        yard.builder().start().unwrap_err(),
        ["default.config.toml:2: this line is neither UTF-8 nor UTF-16"],
    );
}

#[test]
fn an_edit_sets_up_again_just_what_it_touches_and_a_bad_one_changes_nothing() {
    let yard = Yard::new([configured("a"), configured("b").requires("a"), configured("c")]);
    let mut host = yard.booted();
    host.signal("_count");
    let mut edit = |text: &str| {
        yard.write("default.config.toml", text);
        host.rescan();
        (yard.take(), host.status().config_error.unwrap_or_default())
    };
    let (noted, error) = edit("a.limit = 2\nc.limit = 1");
    assert!(
        noted.starts_with("a:dispose a:setup a:Config")
            && noted.contains("limit: 2")
            && !noted.contains("c:"),
        "{noted}"
    );
    assert_eq!(error, "");
    for (bad, expected) in
        [("a.limit = 3\nc.limit = 300", "`c.limit`"), ("a.limit = ", "default.config.toml:1")]
    {
        let (noted, error) = edit(bad);
        assert_eq!(noted, "");
        assert_has(error, [expected]);
    }
    edit("a.limit = 3\nc.limit = 300");
    let (noted, error) = edit("a.limit = 3\nc.limit = 2");
    assert_has(noted, ["a:setup", "c:setup"]);
    assert_eq!(error, "", "the part that was refused for the other's sake is taken in too");
    edit("a.limit = 2");
    let (noted, error) = edit("a.limit = 4\na.server.address = 'nowhere'");
    assert_has(error, ["default.config.toml:2", "invalid IP address"]);
    assert_eq!(noted, "", "the type's own validation is asked before anything is stopped");

    yard.put(configured("a").tag("new"));
    host.rescan();
    assert_eq!(host.client("a").ask(""), Ok("new".to_owned()), "new code runs with the old values");
    yard.write("default.config.toml", "a.limit = 5");
    host.rescan();
    assert_eq!((host.status().config_error, host.client("a").count()), (None, Ok(1)));
    assert_eq!(host.cx().settings().get("a.limit"), Ok(5));
    for (text, is_wrong) in [("a.limit = 300", true), ("a.limit = 5", false)] {
        yard.write("default.config.toml", text);
        host.rescan();
        assert_eq!(host.status().feature("a").unwrap().last_error.is_some(), is_wrong);
    }
}

#[test]
fn a_watching_host_follows_an_editor_that_saves_by_moving_the_old_file_away() {
    let yard = Yard::new([configured("a")]);
    yard.write("default.config.toml", "a.limit = 2");
    let host = yard.run();
    fs::rename(yard.file("default.config.toml"), yard.file("default.config.toml~")).unwrap();
    fs::write(yard.file("default.config.toml"), "a.limit = 3").unwrap();
    host.wait_until(|| yard.journal().iter().any(|line| line.contains("limit: 3")));
    assert!(!yard.take().contains("limit: 1"), "the defaults never showed through");
}
