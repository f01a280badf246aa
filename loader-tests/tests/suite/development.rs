//! `new` and `start`, with real Cargo, outside the checkout.
//!
//! One test, since its cold build of the SDK is the slowest thing in the suite.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// Hands out addresses that `malloc` never did, so memory that the wrong side frees ends the process.
const OWN_ALLOCATOR: &str = r#"
struct Offset;

#[global_allocator]
static ALLOCATOR: Offset = Offset;

unsafe impl std::alloc::GlobalAlloc for Offset {
    unsafe fn alloc(&self, layout: std::alloc::Layout) -> *mut u8 {
        let padded = std::alloc::Layout::from_size_align(layout.size() + 256, layout.align()).unwrap();
        unsafe { std::alloc::System.alloc(padded).add(256) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: std::alloc::Layout) {
        let padded = std::alloc::Layout::from_size_align(layout.size() + 256, layout.align()).unwrap();
        unsafe { std::alloc::System.dealloc(pointer.sub(256), padded) }
    }
}"#;

/// Is held by whoever builds in `target`.
pub(crate) static TARGET: std::sync::Mutex<()> = std::sync::Mutex::new(());

/// Shared between runs, so that only the first builds the SDK's dependencies.
pub(crate) fn target() -> &'static Path {
    Path::new(concat!(env!("CARGO_TARGET_TMPDIR"), "/development"))
}

fn cargo(yard: &Yard, words: &str) -> Output {
    let mut cargo = Command::new(env!("CARGO"));
    Output::of(
        cargo
            .args(words.split(' '))
            .current_dir(yard.path("greeter"))
            .env("CARGO_TARGET_DIR", target()),
    )
    .exited(0)
}

pub(crate) fn edit(path: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert_has(&text, [from]);
    fs::write(path, text.replace(from, to)).unwrap();
}

fn greet(host: &Process, id: &str) -> String {
    host.rpc("call", json!({"feature": id, "method": "greet", "arguments": ["you"]}))
        .as_str()
        .unwrap_or_default()
        .to_owned()
}

#[test]
fn a_new_crate_builds_passes_its_test_runs_in_another_host_and_reloads_on_save() {
    let (_turn, yard) = (TARGET.lock(), Yard::new([]));
    yard.cli("new greeter").exited(0);
    let manifest = yard.path("greeter/Cargo.toml");
    fs::write(
        &manifest,
        fs::read_to_string(&manifest).unwrap() + "\n[profile.dev]\ndebug = false\n",
    )
    .unwrap();
    let tested = cargo(&yard, "test");
    assert_has(&tested.stdout, ["1 passed"]);
    let checked =
        Output::of(yard.command("check greeter --build").env("CARGO_TARGET_DIR", target()));
    assert_has(checked.exited(0).stdout, ["libgreeter.so", "1 to run"]);
    assert!(!tested.stderr.contains("warning"), "{}", tested.stderr);
    cargo(&yard, "build");

    let host = yard.run();
    fs::copy(target().join("debug/libgreeter.so"), yard.file("greeter.so")).unwrap();
    host.wait_for_log("started greeter 0.1.0");
    assert_has(yard.cli("status").exited(0).stdout, ["greeter  0.1.0    running"]);
    assert_has(greet(&host, "greeter"), ["That makes 1."]);
    another_profile_and_allocator_take_over_the_state(&yard, &host);
    drop(host);
    yard.cli("run plugins --once --strict").exited(0);
    a_program_rebuilds_on_save_isolates_and_serves_the_dashboard(&yard);
    start_follows_the_sources(&yard);
    build_compiles_for_release_or_leaves_the_bundle_as_it_was(&yard);
    a_host_of_a_later_version_runs_the_library_as_it_was_built(&yard);
}

const LATER_HOST: &str = r#"
fn main() -> Result<(), plugyard::Error> {
    let mut host = plugyard::Host::builder().folder("../plugins").strict().start()?;
    println!("{}", host.call("greeter", "greet", &["you"].into())?);
    Ok(())
}"#;

/// Gives the crate's own copy of Plugyard the version numbers of a later release.
fn a_host_of_a_later_version_runs_the_library_as_it_was_built(yard: &Yard) {
    let sdk = yard.path("greeter/.plugyard-sdk");
    let of_host = ["", "admin", "cluster", "common", "loader", "planner", "project", "runtime"]
        .map(|own| sdk.join("host").join(own));
    let of_api = ["", "macros", "protocol"].map(|own| sdk.join("plugin-api").join(own));
    for folder in of_host.iter().chain(&of_api) {
        let today = format!("{}\"", env!("CARGO_PKG_VERSION"));
        edit(&folder.join("Cargo.toml"), &today, "99.0.0\"");
    }
    for name in ["plugyard", "plugyard-api"] {
        let line = |version| format!(r#"{name} = {{ version = "{version}""#);
        edit(&yard.path("greeter/Cargo.toml"), &line(env!("CARGO_PKG_VERSION")), &line("99.0.0"));
    }
    edit(&sdk.join("plugin-api/abi/Cargo.toml"), "\nversion = \"1.", "\nversion = \"1.9");
    fs::write(yard.path("greeter/src/lib.rs"), "").unwrap();
    fs::create_dir(yard.path("greeter/examples")).unwrap();
    fs::write(yard.path("greeter/examples/later.rs"), LATER_HOST).unwrap();

    let later = cargo(yard, "run --example later");
    assert_has(later.stderr, ["plugyard v99.0.0", "plugyard-abi v1.9"]);
    assert_eq!(later.stdout, "\"Hello, you! That makes 1.\"\n");
}

fn build_compiles_for_release_or_leaves_the_bundle_as_it_was(yard: &Yard) {
    let build = || {
        let mut command = yard.command("build greeter --out dist");
        // Optimizing the SDK would take as long as the rest of the suite.
        Output::of(
            command.env("CARGO_TARGET_DIR", target()).env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"),
        )
    };
    assert_has(build().exited(0).stderr, ["`release` profile"]);
    edit(&yard.path("greeter/src/lib.rs"), "+= 10;", "+= nonsense;");
    assert_has(
        build().exited(1).stderr,
        ["cannot find value", "greeter did not build, so dist is as it was"],
    );
    assert_has(
        yard.cli("run dist --once --strict").exited(0).stderr,
        ["running greeter and second"],
    );
}

fn another_profile_and_allocator_take_over_the_state(yard: &Yard, host: &Process) {
    let source = yard.path("greeter/src/lib.rs");
    fs::write(&source, fs::read_to_string(&source).unwrap() + OWN_ALLOCATOR).unwrap();
    cargo(yard, "rustc -- -Copt-level=3 -Cpanic=abort -Cstrip=symbols -Cdebug-assertions=off");
    fs::copy(target().join("debug/libgreeter.so"), yard.file("greeter.so")).unwrap();
    host.wait_for_log("reloaded greeter");
    assert_has(greet(host, "greeter"), ["That makes 2."]);
    let warning = "is built with `panic = \"abort\"`, so a panic in it ends the process";
    host.wait_for_log(warning);
    assert_has(yard.cli("check plugins").exited(0).stderr, [warning]);
}

fn a_program_rebuilds_on_save_isolates_and_serves_the_dashboard(yard: &Yard) {
    let mut command = yard.program(env!("CARGO_BIN_EXE_workbench-under-test"), "greeter greeter");
    command.env("CARGO_TARGET_DIR", target());
    let host = yard.spawn(command);
    let link = host.link("dashboard");
    let (address, path) = link["http://".len()..].split_once('/').unwrap();
    assert_has(http(address, &format!("GET /{path} HTTP/1.0\r\nhost: {address}"), ""), ["200 OK"]);
    let child = host.child_of("greeter", None);
    greet(&host, "greeter");
    let source = yard.path("greeter/src/lib.rs");
    edit(&source, "\"Hello, ", "\"Hi, ");
    host.child_of("greeter", Some(child));
    assert_eq!(greet(&host, "greeter"), "Hi, you! That makes 2.");
    drop(host);
    edit(&source, "\"Hi, ", "\"Hello, ");
}

fn start_follows_the_sources(yard: &Yard) {
    let mut command = yard.command("start greeter");
    command.env("CARGO_TARGET_DIR", target());
    let host = yard.spawn(command).booted();
    let source = yard.path("greeter/src/lib.rs");
    greet(&host, "greeter");

    edit(&source, "self.greetings += 1;", "self.greetings += nonsense;");
    host.wait_for_log("greeter did not build");
    assert_has(host.log(), ["cannot find value `nonsense`"]);
    yard.browse("compiler", &host, json!({"link": host.link("dashboard")}));
    assert_eq!(greet(&host, "greeter"), "Hello, you! That makes 2.");
    edit(&source, "+= nonsense;", "+= 10;");
    host.wait_for_log("generation 2, built in ");
    assert_eq!(greet(&host, "greeter"), "Hello, you! That makes 12.");

    for (from, to) in [("0.1.0", "0.2.0"), ("0.2.0", "0.1.0")] {
        let line = |version| format!("\nversion = \"{version}\"");
        edit(&yard.path("greeter/Cargo.toml"), &line(from), &line(to));
        host.wait_until(|| host.feature("greeter")["version"] == to);
    }

    for words in ["new second", "new common --contract"] {
        Output::of(yard.command(words).current_dir(yard.path("greeter"))).exited(0);
    }
    host.wait_for_log("started second 0.1.0");
    let common = yard.path("greeter/common/src/lib.rs");
    edit(&common, "use plugyard_api", "pub const WORD: &str = \"Howdy\";\nuse plugyard_api");
    edit(
        &yard.path("greeter/second/Cargo.toml"),
        "[dependencies]",
        "[dependencies]\ncommon.path = \"../common\"",
    );
    edit(
        &yard.path("greeter/second/src/lib.rs"),
        "\"Hello, {name}! That makes {}.\",",
        "\"{} {name} {}\", common::WORD,",
    );
    host.wait_until(|| greet(&host, "second").starts_with("Howdy"));
    edit(&common, "Howdy", "Ahoy");
    host.wait_until(|| greet(&host, "second").starts_with("Ahoy"));
}

#[test]
fn new_refuses_a_bad_name_and_never_overwrites() {
    let yard = Yard::new([probe("a")]);
    for (name, expected) in [
        ("1st", "cannot be an id"),
        ("../up", "cannot be an id"),
        ("std", "is taken"),
        ("plugins", "File exists"),
    ] {
        assert_has(yard.cli(&format!("new {name}")).exited(1).stderr, [expected]);
    }
    assert!(yard.file("a.so").exists());
}
