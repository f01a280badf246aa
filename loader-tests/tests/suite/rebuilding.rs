//! `start` takes in what `cargo build` would produce now, and rests when that is nothing new.
//!
//! Cargo is real. The crates hold a manifest and no code, so they build in a moment, and the id under
//! which the host skips a library tells which build it has been given.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::*;

const SOURCE: &str = r##"
const TEXT: &str = concat!(r#"{"format": 1, "version": ""#, env!("CARGO_PKG_VERSION"), r#"", "id": ""#, WORD, r#""}"#);
#[used]
#[link_section = ".plugyard"]
static MANIFEST: [u8; TEXT.len()] = *TEXT.as_bytes().first_chunk().unwrap();
"##;

fn package(name: &str) -> String {
    format!("[package]\nname = '{name}'\nversion = '1.0.0'\nedition = '2021'\n")
}

/// A workspace, in which each crate's id is its name.
fn project(names: &[&str]) -> Yard {
    let yard = Yard::new([]);
    yard.write("Cargo.toml", format!("[workspace]\nresolver = '2'\nmembers = {names:?}"));
    yard.write("api/Cargo.toml", package("plugyard-api"));
    yard.write("api/src/lib.rs", "");
    for name in names {
        let rest = "[dependencies]\nplugyard-api.path = '../api'\n[lib]\ncrate-type = ['cdylib']\n";
        yard.write(&format!("{name}/Cargo.toml"), package(name) + rest);
        set_id(&yard, name, &format!("{name:?}"));
    }
    yard
}

fn set_id(yard: &Yard, name: &str, expression: &str) {
    yard.write(&format!("{name}/src/lib.rs"), SOURCE.replace("WORD", expression));
}

fn edit(yard: &Yard, name: &str, from: &str, to: &str) {
    yard.write(name, fs::read_to_string(yard.file(name)).unwrap().replace(from, to));
}

fn command(yard: &Yard) -> std::process::Command {
    let mut command = yard.command("start plugins --no-dashboard");
    command.env_remove("CARGO_TARGET_DIR").env("CARGO_HOME", yard.path("cargo"));
    command
}

fn start(yard: &Yard) -> Process {
    yard.spawn(command(yard)).booted()
}

#[track_caller]
fn wait_for(host: &Process, field: &str, expected: &[&str]) {
    host.wait_until(|| {
        let status = host.status();
        status["skipped"].as_array().unwrap().iter().map(|own| &own[field]).eq(expected)
    });
}

/// Waits until the journal, to which a build script adds at each run, has not grown for a while.
fn runs_until_rest(yard: &Yard, host: &Process) -> usize {
    let (mut runs, mut since) = (0, Instant::now());
    host.wait_until(|| {
        if std::mem::replace(&mut runs, yard.journal().len()) != runs {
            since = Instant::now();
        }
        since.elapsed() > Duration::from_secs(2)
    });
    runs
}

#[test]
fn any_file_that_a_build_reads_starts_one_and_status_shows_its_error() {
    let yard = project(&["a"]);
    yard.write("vendor/other/Cargo.toml", package("uses-plugyard"));
    yard.write("vendor/other/.cargo-checksum.json", "{}");
    yard.write("tools/Cargo.toml", package("unrelated"));
    let host = start(&yard);
    wait_for(&host, "id", &["a"]);
    assert!(!host.log().contains("ERROR"), "{}", host.log());
    let second = Output::of(&mut command(&yard)).exited(1).stderr;
    assert_has(second, ["another `plugyard start`", &format!("as process {}", host.pid())]);

    set_id(&yard, "a", r#"include_str!("../../words/later.txt")"#);
    host.wait_until(|| host.status()["build_error"].is_string());
    assert_has(yard.cli("status").exited(0).stdout, ["a did not build", "later.txt"]);
    for word in ["made", "edited"] {
        yard.write("words/later.txt", word);
        wait_for(&host, "id", &[word]);
    }
    assert!(host.status()["build_error"].is_null());

    set_id(&yard, "a", r#"env!("WORD")"#);
    for word in ["configured", "again"] {
        yard.write(".cargo/config.toml", format!("env.WORD = '{word}'"));
        wait_for(&host, "id", &[word]);
    }
    fs::remove_dir_all(yard.file(".cargo")).unwrap();

    yard.write("a/word.txt", "read");
    let script =
        r#"println!("cargo::rustc-env=WORD={}", std::fs::read_to_string("word.txt").unwrap())"#;
    yard.write("a/build.rs", format!("fn main() {{ {script} }}"));
    wait_for(&host, "id", &["read"]);
    yard.write("a/word.txt", "reread");
    wait_for(&host, "id", &["reread"]);
    yard.remove("a/word.txt");
    host.wait_until(|| host.status()["build_error"].to_string().contains("custom build command"));
}

#[test]
fn what_a_build_script_writes_starts_no_endless_builds() {
    let yard = project(&["a"]);
    let script = r#"fn main() {
        use std::{env, fs, io::Write};
        let mut journal = fs::File::options().append(true).open("../../journal").unwrap();
        journal.write_all(b"ran\n").unwrap();
        let now = format!("// {:?}", std::time::SystemTime::now());
        fs::write(env::var("OUT_DIR").unwrap() + "/made.rs", &now).unwrap();
        fs::write("src/made.rs", &now).unwrap();
        println!("cargo::rerun-if-changed=missing.txt");
    }"#;
    yard.write("a/build.rs", script);
    let made = r#"mod made; include!(concat!(env!("OUT_DIR"), "/made.rs")); const TEXT"#;
    edit(&yard, "a/src/lib.rs", "const TEXT", made);
    let host = start(&yard);
    let at_boot = runs_until_rest(&yard, &host);
    edit(&yard, "a/src/lib.rs", r#""a""#, r#""saved""#);
    wait_for(&host, "id", &["saved"]);
    assert!(at_boot <= 3 && runs_until_rest(&yard, &host) <= at_boot + 2);

    let before = yard.journal().len();
    yard.write("a/build.rs", script.replace("println!", "panic!"));
    host.wait_until(|| !host.status()["build_error"].is_null());
    assert!(runs_until_rest(&yard, &host) <= before + 3);
}

#[test]
fn a_version_or_a_dependency_that_is_put_back_is_built_wherever_the_target_is() {
    let yard = project(&["a"]);
    let triple = yard.shell("rustc -vV | sed -n 's/^host: //p'").stdout;
    yard.write(".cargo/config.toml", format!("build.target = '{}'", triple.trim()));
    let publish = |word: &str| {
        yard.write("../words/Cargo.toml", package("words"));
        yard.write(
            "../words/src/lib.rs",
            format!("#[macro_export] macro_rules! word {{ () => {{ {word:?} }} }}"),
        );
        yard.shell("cd words; git init -q; git add .
            git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm next");
    };
    publish("first");
    let git = format!("[dependencies]\nwords.git = 'file://{}'", yard.path("words").display());
    edit(&yard, "a/Cargo.toml", "[dependencies]", &git);
    set_id(&yard, "a", "words::word!()");
    let host = start(&yard);
    for (from, to) in [("1.0.0", "2.0.0"), ("2.0.0", "1.0.0")] {
        edit(&yard, "a/Cargo.toml", from, to);
        wait_for(&host, "version", &[to]);
    }

    let cargo = |words| {
        yard.shell(&format!(
            "cd plugins; env -u CARGO_TARGET_DIR CARGO_HOME=../cargo cargo {words}"
        ))
    };
    let lock = fs::read(yard.file("Cargo.lock")).unwrap();
    publish("second");
    cargo("update words");
    wait_for(&host, "id", &["second"]);
    yard.write("Cargo.lock", lock);
    wait_for(&host, "id", &["first"]);

    let library = host.status()["skipped"][0]["file"].take();
    cargo("clean");
    host.wait_until(|| fs::exists(library.as_str().unwrap()).unwrap());
}

#[test]
fn two_crates_with_one_library_name_are_said_to_clash() {
    let yard = project(&["a", "b"]);
    let host = start(&yard);
    edit(&yard, "b/Cargo.toml", "[lib]", "[lib]\nname = 'a'");
    host.wait_for_log("a and b have the same library name, `a`");
    edit(&yard, "a/Cargo.toml", "[lib]", "[lib]\nname = 'other'");
    host.wait_until(|| host.status()["skipped"][0]["file"].to_string().contains("libother"));
    wait_for(&host, "id", &["a", "b"]);
}

#[test]
fn no_process_of_a_build_outlives_the_host_however_that_ends() {
    let yard = project(&["a"]);
    let script = r#"fn main() {
        std::fs::write("../../pid", format!("{}\n", std::process::id())).unwrap();
        std::thread::sleep(std::time::Duration::from_secs(120));
    }"#;
    for (signal, is_first_build) in
        [(Signal::TERM, false), (Signal::TERM, true), (Signal::KILL, true)]
    {
        let mut host = if is_first_build { yard.spawn(command(&yard)) } else { start(&yard) };
        if !is_first_build {
            yard.write("a/build.rs", script);
        }
        let pid = || fs::read_to_string(yard.path("pid")).unwrap_or_default();
        host.wait_until(|| pid().ends_with('\n'));
        host.signal(signal);
        host.wait();
        host.wait_until(|| has_ended(pid().trim()));
        fs::remove_file(yard.path("pid")).unwrap();
    }
}
