//! Files that are broken, and the ways in which people put files in place.

use std::fs::{self, File, Permissions};
use std::io::{Seek, SeekFrom, Write};
#[cfg(unix)]
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::*;

#[test]
fn a_library_cut_short_anywhere_is_refused_before_it_is_opened() {
    let yard = Yard::new([probe("good")]);
    let (whole, mut rng) = (built("hello"), fastrand::Rng::with_seed(4));
    let cuts = [1, 4, 5, 6, 63, 64, 4096, whole.len() - 64, whole.len() - 1];
    for cut in cuts.into_iter().chain((0..6).map(|_| rng.usize(1..whole.len()))) {
        yard.write(&format!("cut{cut}.so"), &whole[..cut]);
    }
    let host = yard.host();
    assert_eq!((host.running(), host.status().skipped.len()), ("good".to_owned(), 15));
    host.status()
        .skipped
        .iter()
        .for_each(|skipped| assert_has(&skipped.reason, ["cut short", "help:"]));
}

#[test]
#[cfg(unix)]
fn each_kind_of_wrong_file_has_its_own_reason() {
    let yard = Yard::new([
        probe("good"),
        probe("future").with("format", 2),
        probe("long").with("padding", "x".repeat(70_000)),
    ]);
    yard.put_as("id.so", probe("../etc"));
    yard.put_as("version.so", probe("v").version("1"));
    yard.write("empty.so", "");
    yard.write("text.so", "INPUT(libfoo.so.1)");
    yard.write("README", "no library, and no failure");
    symlink("nowhere", yard.file("link.so")).unwrap();
    yard.shell("mkfifo plugins/pipe.so; mkdir plugins/folder.so");
    for (name, offset, value) in [("machine.so", 18, 243), ("class.so", 4, 1)] {
        let mut bytes = yard.bytes(&probe("other"));
        bytes[offset] = value;
        yard.write(name, bytes);
    }
    let host = yard.host();
    assert_eq!((host.running(), host.status().skipped.len()), ("good".to_owned(), 9));
    for (name, expected) in [
        ("future.so", "its manifest has format 2, and this host reads format 1"),
        ("long.so", "the limit is 65536"),
        ("id.so", "is not spelled like a package name"),
        ("version.so", "its manifest is invalid"),
        ("empty.so", "it is empty"),
        ("text.so", "not a shared library"),
        ("link.so", "broken link"),
        ("machine.so", "another architecture"),
        ("class.so", "another architecture"),
    ] {
        assert_has(host.reason(name), [expected]);
    }
}

const CONSTRUCTOR: &str = r#"#include <stdio.h>
__attribute__((constructor)) static void start(void) { fclose(fopen("constructor-ran", "w")); }"#;

#[test]
#[cfg(unix)]
fn the_code_of_a_library_that_is_no_plugin_never_runs() {
    let yard = Yard::new([]);
    fs::write(yard.path("lib.c"), CONSTRUCTOR).unwrap();
    yard.shell("cc -shared -fPIC lib.c -o plugins/libother.so");
    yard.cli("run plugins --once --strict").exited(0);
    yard.cli("check plugins").exited(0);

    let manifest = r#"__attribute__((section(".plugyard"))) const char m[] = "{\"format\":1,\"id\":\"c\",\"version\":\"1.0.0\"}";"#;
    fs::write(yard.path("manifest.c"), manifest).unwrap();
    yard.shell("cc -shared -fPIC lib.c manifest.c -o plugins/libc-plugin.so");
    assert_has(
        yard.cli("run plugins --once").exited(0).stderr,
        ["does not export the static `plugyard_entry`"],
    );
    assert!(!yard.path("constructor-ran").exists());
}

#[test]
#[cfg(not(portable_backend))]
fn a_plugin_written_slowly_is_loaded_once_and_whole() {
    let yard = Yard::new([]);
    let host = yard.run();
    let bytes = yard.bytes(&probe("a").tag("whole"));
    // As a linker does: the size and the headers first, and the code last.
    let (file, code) = (File::create(yard.file("a.so")).unwrap(), 4096..bytes.len() / 2);
    let write = |mut file: &File, range: std::ops::Range<usize>| {
        file.seek(SeekFrom::Start(range.start as u64))
            .and_then(|_| file.write_all(&bytes[range]))
            .unwrap();
    };
    write(&file, code.end..bytes.len());
    write(&file, 0..code.start);
    yard.put(probe("b").tag("later"));
    host.wait_for_tag("b", "later");
    assert_eq!(host.status()["skipped"][0]["reason"], "it is still being written");
    write(&file, code);
    drop(file);
    host.wait_for_tag("a", "whole");
    assert_eq!(yard.take(), "b:setup a:setup");
    assert!(!host.log().contains("WARN"), "{}", host.log());
}

#[test]
#[cfg(unix)]
fn every_way_of_deploying_runs_the_new_code_with_the_old_state() {
    let version = |tag| probe("a").tag(tag).on("_count", "count");
    let yard = Yard::new([version("first")]);
    let host = yard.run();
    let ways = [
        "cp new plugins/a.so",
        "touch -r plugins/a.so new; cp -p new plugins/a.so",
        "mv new plugins/a.so",
        "install new plugins/a.so",
        "rm plugins/a.so; cp new plugins/a.so",
        "mv plugins/a.so plugins/a.so.old; cp new plugins/a.so; rm plugins/a.so.old",
        ": > plugins/a.so; head -c 99999 new >> plugins/a.so; tail -c +100000 new >> plugins/a.so",
        "cp new hard; ln -f hard plugins/a.so",
        #[cfg(linux_backend)]
        "cp new hard",
        "mkdir one; cp new one/a; ln -s one live; ln -sf ../live/a plugins/a.so",
        "cp new one/a",
        "mkdir two; cp new two/a; ln -sfn two live",
        "mkdir next; cp new next/a.so; mv plugins previous; mv next plugins",
        "rm -r plugins; mkdir -p plugins/feature; cp new plugins/feature/renamed.so",
        "mkdir release; cp new release/a.so; mv plugins older; ln -s release plugins",
        "mkdir release2; cp new release2/a.so; ln -s release2 link; mv -T link plugins",
    ];
    for (count, way) in ways.into_iter().enumerate() {
        host.ask("a", "_count");
        fs::write(yard.path("new"), yard.bytes(&version(way))).unwrap();
        yard.shell(way);
        host.wait_for_tag("a", way);
        assert_eq!(host.count("a"), count + 1, "{way}");
    }
    assert_eq!(
        yard.cli("status plugins --json").exited(0).json()["features"][0]["generation"],
        ways.len() + 1
    );
}

#[test]
#[cfg(unix)]
fn reading_touching_or_moving_a_file_reloads_nothing() {
    let yard = Yard::new([probe("a")]);
    let host = yard.run();
    yard.shell(
        "cd plugins; cat a.so > ../same; touch a.so; chmod 700 a.so; cp ../same a.so; mv a.so moved.so",
    );
    yard.put(probe("z").tag("seen"));
    host.wait_for_tag("z", "seen");
    host.wait_until(|| host.feature("a")["file"] == json!(yard.file("moved.so")));
    assert_eq!(yard.take(), "a:setup z:setup");
}

#[test]
#[cfg(unix)]
fn the_watch_recovers_from_an_overflow() {
    let yard = Yard::new([]);
    let host = yard.run();
    let limit: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    host.signal(Signal::STOP);
    for _ in 0..limit.min(100_000) / 2 + 10 {
        fs::write(yard.file("noise"), "")
            .and_then(|()| fs::remove_file(yard.file("noise")))
            .unwrap();
    }
    yard.put_as("feature/a.so", probe("a").tag("first"));
    host.signal(Signal::CONT);
    host.wait_for_tag("a", "first");
    yard.put_as("feature/a.so", probe("a").tag("second"));
    host.wait_for_tag("a", "second");
}

#[test]
fn a_feature_starts_when_the_cause_of_its_failure_goes_even_outside_the_folder() {
    let yard = Yard::new([
        probe("a").tag("a").requires("dep"),
        probe("b").tag("b").on("setup", "fail-unless ready"),
    ]);
    let host = yard.run();
    yard.put(probe("dep"));
    host.wait_for_tag("a", "a");
    host.wait_until(|| host.feature("b")["state"] == "failed");
    fs::write(yard.path("ready"), "").unwrap();
    host.wait_for_tag("b", "b");
    assert_eq!(host.log().matches("skipped b").count(), 1, "{}", host.log());
}

#[test]
#[cfg(unix)]
fn private_copies_fall_back_or_say_why_and_never_pile_up() {
    let yard = Yard::new([probe("a")]);
    fs::write(yard.path("file"), "").unwrap();
    assert_has(
        yard.cli("run plugins --once --copies file/x").exited(0).stderr,
        ["no place for its private copy: ", "file/x: Not a directory", "--copies"],
    );
    Output::of(yard.command("run plugins --once --strict").env("TMPDIR", "/proc/nowhere"))
        .exited(0);

    let copies = || {
        let entries = fs::read_dir(yard.path("")).unwrap().flatten();
        entries
            .filter(|entry| entry.file_name().to_string_lossy().starts_with("plugyard-copies-"))
            .count()
    };
    drop(yard.run());
    drop(yard.run());
    assert_eq!(copies(), 1, "each start clears away what the last kill left");
    let _host = yard.run();
    yard.cli("run plugins --once").exited(0);
    assert_eq!(copies(), 1, "and leaves those of a live host");
}

#[test]
#[cfg(linux_backend)]
fn a_second_start_takes_over_the_copies_of_files_that_have_not_changed() {
    let yard = Yard::new([probe("a").tag("old"), probe("b").tag("old").on("try", "count")]);
    let shelved = |id: &str| {
        let inside = |folder| fs::read_dir(folder).into_iter().flatten().flatten();
        let shelves = inside(yard.path(""))
            .filter(|own| own.file_name().to_string_lossy().contains("-shelf-"));
        let mut copies = shelves.flat_map(|shelf| inside(shelf.path()));
        copies.find(|copy| copy.file_name().to_string_lossy().starts_with(id))
    };
    // A file that has only just been written is not trusted to stay as it is.
    wait_until(
        || yard.cli("run plugins --once").code == Some(0) && shelved("b-").is_some(),
        String::new,
    );
    let kept = shelved("b-").unwrap().file_name();

    yard.put(probe("a").tag("new"));
    let mut host = yard.run();
    assert_eq!([host.ask("a", ""), host.ask("b", "try")], ["new", "old"]);
    let is_mapped =
        || fs::read_to_string(host.proc("maps")).unwrap().contains(kept.to_str().unwrap());
    assert!(is_mapped() && shelved("b-").is_none());
    host.rpc("reload", json!({"ids": ["b"]}));
    host.wait_until(|| host.status()["mapped"] == json!([]) && !is_mapped());
    host.signal(Signal::TERM);
    assert!(host.wait().success());

    fs::write(shelved("b-").unwrap().path(), "torn").unwrap();
    yard.cli("run plugins --once --strict").exited(0);
    fs::rename(yard.folder(), yard.path("moved")).unwrap();
    let _other = yard.spawn(yard.command("run moved")).booted();
    assert!(shelved("").is_none(), "a shelf goes with its folder");
}

#[test]
#[cfg(unix)]
fn native_libraries_are_found_from_where_the_plugin_lies_and_named_when_missing() {
    let yard = Yard::new([probe("a").tag("linked")]);
    fs::write(yard.path("lib.c"), CONSTRUCTOR).unwrap();
    yard.shell(
        "patchelf --add-needed libhelper.so plugins/a.so; patchelf --set-rpath '$ORIGIN/../native' plugins/a.so",
    );
    let host = yard.run();
    assert_has(
        host.log(),
        [
            "skipped a 1.0.0 (a.so)",
            "libhelper.so: cannot open shared object file",
            "help: install libhelper.so",
        ],
    );
    yard.shell("cc -shared -fPIC lib.c -o helper; mkdir native; mv helper native/libhelper.so");
    host.wait_for_tag("a", "linked");
    assert!(yard.path("constructor-ran").exists());
    assert_eq!(host.rpc("reload", json!({"ids": ["a"]}))[0]["generation"], 2);
    #[cfg(linux_backend)]
    assert_eq!(
        host.status()["mapped"][0]["reason"],
        "it links libhelper.so, which may still call it"
    );
}

#[test]
#[cfg(unix)]
fn a_folder_that_others_can_write_to_gets_a_warning() {
    let yard = Yard::new([]);
    fs::set_permissions(yard.folder(), Permissions::from_mode(0o777)).unwrap();
    for command in ["check plugins", "run plugins --once"] {
        assert_has(
            yard.cli(command).exited(0).stderr,
            ["other users can write to ", "plugins, and whoever", "chmod go-w"],
        );
    }
}
