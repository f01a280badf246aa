//! Lists the sources that `plugyard new` unpacks beside a new crate, for the binary to embed.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const ROOTS: [&str; 14] = [
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "host/Cargo.toml",
    "host/src",
    "plugin-api/Cargo.toml",
    "plugin-api/src",
    "plugin-api/abi/Cargo.toml",
    "plugin-api/abi/src",
    "plugin-api/macros/Cargo.toml",
    "plugin-api/macros/src",
    "plugin-api/protocol/Cargo.toml",
    "plugin-api/protocol/src",
];

/// The command line is no part of the library that a plugin's tests need.
const LEFT_OUT: [&str; 7] = [
    "host/src/cli",
    "host/src/control",
    "host/src/fleet",
    "host/src/fuzz.rs",
    "host/src/link",
    "host/src/main.rs",
    "host/src/web",
];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_CLI").is_none() {
        return;
    }
    let mut list = String::new();
    // A package has no workspace around it. It came from a registry, where the other crates are too.
    for root in ROOTS.into_iter().filter(|_| !Path::new("Cargo.toml.orig").exists()) {
        println!("cargo::rerun-if-changed=../{root}");
        add(&mut list, root);
    }
    let out = env::var("OUT_DIR").expect("Cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("sdk.rs"), format!("&[\n{list}]\n"))
        .expect("OUT_DIR is writable");
}

fn add(list: &mut String, name: &str) {
    let path = Path::new("..").join(name);
    if LEFT_OUT.contains(&name) {
        return;
    }
    if let Ok(entries) = fs::read_dir(&path) {
        let mut names: Vec<_> =
            entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        let sources = names.iter().filter(|inner| inner.ends_with(".rs") || !inner.contains('.'));
        sources.for_each(|inner| add(list, &format!("{name}/{inner}")));
    } else {
        let _ = writeln!(
            list,
            r#"({name:?}, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../", {name:?}))),"#
        );
    }
}
