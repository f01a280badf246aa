//! `build`, and `run` on what it has built. Compiling is covered in `development`.

use std::fs;

use crate::support::*;

fn yard() -> Yard {
    let yard = Yard::new([probe("a").requires("b").on("setup", "config"), probe("b"), probe("c")]);
    yard.put_as("b-old.so", probe("b").version("0.9.0"));
    yard.put_as("fixtures/f.so", probe("f").requires("b"));
    yard.write("default.config.toml", "[c]\ngreeting = 'secret'\n");
    yard.write("big.config.toml", "a.limit = 9");
    yard.write("small.config.toml", "a.limit = 2");
    yard
}

fn manifest(yard: &Yard) -> Value {
    serde_json::from_slice(&fs::read(yard.path("dist/manifest.json")).unwrap()).unwrap()
}

fn files(yard: &Yard) -> String {
    Vec::from_iter(manifest(yard)["files"].as_object().unwrap().keys().cloned()).join(" ")
}

#[test]
fn a_bundle_runs_with_its_defaults_unless_flags_say_otherwise() {
    let yard = yard();
    yard.cli("build plugins --out dist --feature a --config big").exited(0);
    assert_eq!(
        files(&yard),
        suffixed(
            "a-1.0.0.so b-1.0.0.so big.config.toml c-1.0.0.so default.config.toml small.config.toml"
        )
    );
    assert_eq!(
        manifest(&yard)["plan"]["order"][0],
        json!({"id": "b", "version": "1.0.0", "file": suffixed("b-1.0.0.so")})
    );
    assert_eq!(yard.take(), "", "no plugin code has run");

    assert_has(yard.cli("run dist --once --strict").exited(0).stderr, ["running a and b\n"]);
    assert_has(yard.take(), ["limit: 9"]);
    assert_has(yard.cli("run dist --once --feature c").exited(0).stderr, ["running c\n"]);
    yard.cli("run dist --once --config small").exited(0);
    assert_has(yard.take(), ["limit: 2"]);
}

#[test]
fn a_single_feature_takes_only_its_own_libraries_and_settings() {
    let yard = yard();
    yard.write("plugyard.toml", "isolate = ['c']\n[environments.gone]\nmode = 'forked'");
    assert_has(
        yard.cli("build plugins --out dist --single-feature").exited(1).stderr,
        ["needs a feature"],
    );
    yard.cli("build plugins --out dist --single-feature --feature f").exited(0);
    assert!(files(&yard).starts_with(&suffixed(
        "b-1.0.0.so big.config.toml default.config.toml fixtures/f-1.0.0.so "
    )));
    assert_eq!(fs::read_to_string(yard.path("dist/default.config.toml")).unwrap(), "");
    assert_eq!(
        yard.cli("run dist --once --strict").exited(0).stderr,
        " INFO plugyard: running b and f\n"
    );
}

#[test]
fn a_file_that_is_missing_altered_or_added_is_refused_by_name() {
    let yard = yard();
    let extra = yard.bytes(&probe("extra"));
    for (name, content, expected) in [
        ("a-1.0.0.so", None, "a-1.0.0.so is missing"),
        ("manifest.json", None, "manifest.json is missing"),
        ("manifest.json", Some(&b"{"[..]), "manifest.json cannot be read"),
        ("manifest.json", Some(br#"{"plugyard_bundle": 2}"#), "has format 2"),
        ("b-1.0.0.so", Some(&extra), "b-1.0.0.so has been altered"),
        ("big.config.toml", Some(b"a.limit = 8"), "big.config.toml has been altered"),
        ("extra.so", Some(&extra), "extra.so is not part of it"),
    ] {
        drop(fs::remove_dir_all(yard.path("dist")));
        yard.cli("build plugins --out dist").exited(0);
        let path = yard.path("dist").join(suffixed(name));
        content
            .map_or_else(|| fs::remove_file(&path), |content| fs::write(&path, content))
            .unwrap();
        assert_has(yard.cli("run dist --once").exited(1).stderr, [&suffixed(expected)]);
    }
    assert_eq!(yard.take(), "");
}

#[test]
fn a_build_replaces_nothing_but_what_a_build_has_written() {
    let yard = yard();
    assert_has(
        yard.cli("build plugins --out plugins").exited(1).stderr,
        ["plugins is not a bundle"],
    );
    assert_has(
        yard.cli("build plugins --out journal").exited(1).stderr,
        ["journal cannot be written"],
    );
    fs::create_dir(yard.path("dist")).unwrap();
    yard.cli("build plugins --out dist").exited(0);
    fs::write(yard.path("dist/links.db"), "precious").unwrap();
    assert_has(
        yard.cli("build plugins --out dist").exited(1).stderr,
        ["holds links.db, which no build put there"],
    );
    fs::remove_file(yard.path("dist/links.db")).unwrap();
    yard.remove("c.so");
    let host = yard.spawn(yard.command("run dist")).booted();
    assert_has(yard.cli("build plugins --out dist").exited(1).stderr, ["a host is running dist"]);
    drop(host);
    yard.cli("build plugins --out dist").exited(0);
    assert!(!yard.path(&suffixed("dist/c-1.0.0.so")).exists());
}

#[test]
#[cfg(unix)]
fn a_build_that_fails_or_is_killed_leaves_the_earlier_bundle_whole() {
    let yard = yard();
    yard.cli("build plugins --out dist").exited(0);
    let (before, draft) = (manifest(&yard), yard.path(".dist.plugyard-draft"));
    yard.put(probe("z").requires("nothing"));
    assert_has(yard.cli("build plugins --out dist").exited(1).stderr, ["skipped z"]);
    assert!(manifest(&yard) == before && !draft.exists());

    yard.put(probe("z"));
    for (name, text) in [("other.x.config.toml", "a.limit ="), ("plugyard.toml", "watchdog = -1")] {
        yard.write(name, text);
        assert_has(yard.cli("build plugins --out dist").exited(1).stderr, [name]);
        yard.remove(name);
    }
    // A build reads this file as it begins, and again just before it replaces the bundle. As a pipe
    // that is written only once, it holds the build there.
    let pipe = yard.path("dist/.plugyard-unfinished");
    yard.shell("mkfifo dist/.plugyard-unfinished").exited(0);
    let mut build = yard.spawn(yard.command("build plugins --out dist"));
    fs::write(&pipe, "").unwrap();
    build.wait_until(|| draft.join("bundle/z-1.0.0.so").exists());
    build.signal(Signal::KILL);
    assert_eq!(build.wait().code(), None, "the build has ended by itself");
    fs::remove_file(pipe).unwrap();
    assert!(manifest(&yard) == before && draft.exists());
    yard.cli("run dist --once --strict").exited(0);
    yard.cli("build plugins --out dist").exited(0);
    assert!(files(&yard).contains("z-1.0.0.so") && !draft.exists());
}

#[test]
#[cfg(unix)]
fn a_folder_that_cannot_be_replaced_is_filled_and_a_half_filled_one_is_taken_up_again() {
    let yard = yard();
    // As on a mount point, there is no way to a draft beside it, and it is not quite empty.
    yard.shell("touch .dist.plugyard-draft; mkdir -p dist/lost+found");
    yard.cli("build plugins --out dist").exited(0);
    yard.remove("c.so");
    yard.cli("build plugins --out dist").exited(0);
    assert!(!yard.path("dist/c-1.0.0.so").exists() && !yard.path("dist/.plugyard-draft").exists());
    assert_has(yard.cli("run dist --once").exited(0).stderr, ["running a and b\n"]);

    yard.shell("cd dist; rm *.so *.toml manifest.json; touch z.so; echo '[\"z.so\"]' > .plugyard-unfinished");
    assert_has(yard.cli("run dist --once").exited(1).stderr, ["manifest.json is missing"]);
    yard.cli("build plugins --out dist").exited(0);
    assert!(!yard.path("dist/z.so").exists() && yard.path("dist/lost+found").exists());
    yard.cli("run dist --once").exited(0);
}
