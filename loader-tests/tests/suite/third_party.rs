//! A program and two plugins for it, each in a Git repository of its own, with real Cargo. The sources are in `story`.

use std::fs;
use std::process::Command;

use crate::development::{TARGET, edit, target};
use crate::support::*;

/// Runs a script that has `plugyard`, `cargo` and `commit`, and finds the sources in `$STORY`.
#[track_caller]
fn script(yard: &Yard, script: &str) -> Output {
    let functions = r#"
        plugyard() { "$PLUGYARD" "$@"; }
        commit() { git init -q; git add -A; git -c user.name=test -c user.email=test@example.com commit -qm "$1"; git tag "$1"; }
    "#;
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("{functions}{script}")]).current_dir(yard.path(""));
    shell
        .env("PLUGYARD", env!("CARGO_BIN_EXE_plugyard-under-test"))
        .env("STORY", concat!(env!("CARGO_MANIFEST_DIR"), "/story"));
    shell
        .env("CARGO_TARGET_DIR", target())
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("GIT_CONFIG_GLOBAL", "/dev/null");
    let output = Output::of(&mut shell).exited(0);
    assert!(!output.stderr.contains("was not used"), "{}", output.stderr);
    output
}

#[test]
fn a_program_runs_the_plugins_of_two_other_repositories_and_no_manifest_is_edited() {
    let (_turn, yard) = (TARGET.lock(), Yard::new([]));
    fs::remove_dir(yard.folder()).unwrap();
    // All at once, so that Cargo builds the three copies of the Plugyard crates only once.
    script(
        &yard,
        "plugyard new notes --program; plugyard new wc; plugyard new french; cd notes; plugyard new notes-contract --contract",
    );
    for name in ["notes", "wc"] {
        let files =
            script(&yard, &format!("cd {name}; cargo fmt --all --check; commit new; git ls-files"))
                .stdout;
        assert!(files.lines().count() <= 7, "{files}");
    }
    script(
        &yard,
        "cd notes; cargo run -q; cargo add -q --path notes-contract; cp $STORY/notes.rs src/main.rs
        cp $STORY/contract.rs notes-contract/src/lib.rs; commit first",
    );
    edit(
        &yard.path("notes/notes-contract/src/lib.rs"),
        "pub text: String,",
        "pub text: String, pub title: Option<String>,",
    );
    script(
        &yard,
        "cd notes; cargo build -q; commit second; cargo package -q -p notes-contract --target-dir $CARGO_TARGET_DIR/packaged",
    );
    let notes = |argument: &str| {
        script(&yard, &format!("$CARGO_TARGET_DIR/debug/notes '{argument}'")).stdout
    };
    assert_eq!(notes("there is no folder of plugins yet"), "");
    fs::write(yard.path("wc/notes.json"), notes("--interface")).unwrap();

    for (name, tag) in [("wc", "first"), ("french", "second")] {
        script(
            &yard,
            &format!(
                "cd {name}; cargo add -q notes-contract --git file://$PWD/../notes --tag {tag}
            cp $STORY/{name}.rs src/lib.rs; cargo build -q; commit done
            mkdir -p ../plugins; cp $CARGO_TARGET_DIR/debug/lib{name}.so ../plugins"
            ),
        );
        let fit = yard
            .cli(&format!("compat plugins/lib{name}.so --program wc/notes.json"))
            .exited(0)
            .stdout;
        assert_eq!(fit, format!("{name} 0.1.0 fits the program\n"));
    }
    assert_has(script(&yard, "cd wc; cargo test").stdout, ["1 passed"]);
    assert_has(yard.cli("check plugins").exited(1).stderr, ["--program"]);
    assert_has(yard.cli("check plugins --program wc/notes.json").exited(0).stdout, ["3 to run"]);

    assert_eq!(notes(" tea "), "french: thé\nwc is done\nwc: 3\n");
    assert_eq!(
        notes(""),
        "french: there is no word  (Failed, Some(NoSuchWord(\"\")))\nwc: the plugin `wc` has crashed (Panicked, None)\n"
    );
    a_change_of_the_program_that_breaks_its_plugins_is_found(&yard);
}

fn a_change_of_the_program_that_breaks_its_plugins_is_found(yard: &Yard) {
    let interface = fs::read_to_string(yard.path("wc/notes.json")).unwrap();
    for (from, to, said) in [
        ("\"text\"", "\"body\"", "body"),
        ("\"commands\"", "\"actions\"", "the program does not have it"),
        ("\"0.1.0\"", "\"0.2.0\"", "the program has notes 0.2.0"),
    ] {
        fs::write(yard.path("later.json"), interface.replace(from, to)).unwrap();
        assert_has(
            yard.cli("compat plugins/libwc.so --program later.json").exited(1).stdout,
            [said, "does not fit"],
        );
        yard.cli("compat wc/notes.json later.json").exited(i32::from(!to.contains("0.2")));
    }
    assert_has(yard.cli("check plugins --program later.json").exited(1).stdout, ["notes 0.2.0"]);
    assert_has(
        yard.cli("check plugins --program wc/Cargo.toml").exited(1).stderr,
        ["not the interface of a program"],
    );
}

const OF_THE_FIRST_RELEASE: &str = r#"[workspace]
exclude = [".plugyard-sdk"]

[workspace.dependencies]
plugyard = { path = ".plugyard-sdk/host", default-features = false }
plugyard-api = { path = ".plugyard-sdk/plugin-api" }
"#;

#[test]
fn a_clone_and_a_workspace_of_the_first_release_get_the_crates_from_the_command() {
    let yard = Yard::new([]);
    let copies = |folder: &str| {
        script(&yard, &format!("cd {folder}; cargo tree --prefix none | grep '^plugyard-api' | cut -d' ' -f3 | sort -u")).stdout
    };
    script(&yard, "plugyard new a; cd a; commit new; cd ..; git clone -q a b; plugyard sdk b/src");
    assert_eq!(copies("b"), format!("({})\n", yard.path("b/.plugyard-sdk/plugin-api").display()));
    assert_eq!(script(&yard, "cd b; git status --short -- . :!Cargo.lock").stdout, "");

    script(&yard, "mkdir old; cp -r a/.plugyard-sdk a/Cargo.lock old");
    fs::write(yard.path("old/Cargo.toml"), OF_THE_FIRST_RELEASE).unwrap();
    script(&yard, "cd old; plugyard new c");
    assert!(
        copies("old").lines().count() == 1
            && !fs::read_to_string(yard.path("old/Cargo.toml")).unwrap().contains("patch")
    );
    script(
        &yard,
        "plugyard new far --contract; plugyard sdk old; cd old; cargo add -q -p c --path ../far",
    );
    assert_eq!(copies("old").lines().count(), 1);
    assert_has(yard.cli("sdk plugins").exited(1).stderr, ["no Cargo workspace"]);
}
