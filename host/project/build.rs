//! Lists the sources that `plugyard new` unpacks beside a new crate, for the binary to embed.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

/// The crates that a plugin and its tests need.
const CRATES: [&str; 9] = [
    "host",
    "host/common",
    "host/loader",
    "host/planner",
    "host/runtime",
    "plugin-api",
    "plugin-api/abi",
    "plugin-api/macros",
    "plugin-api/protocol",
];

const AT_THE_ROOT: [&str; 4] = ["Cargo.lock", "Cargo.toml", "LICENSE-APACHE", "LICENSE-MIT"];

/// What only the command needs.
const LEFT_OUT: [&str; 4] =
    ["host/src/app", "host/src/cli", "host/src/fuzz.rs", "host/src/main.rs"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let mut list = String::new();
    let of_crates =
        CRATES.iter().flat_map(|own| [format!("{own}/Cargo.toml"), format!("{own}/src")]);
    let roots = AT_THE_ROOT.map(String::from).into_iter().chain(of_crates);
    // A package has no workspace around it. It came from a registry, where the other crates are too.
    for root in roots.filter(|_| !Path::new("Cargo.toml.orig").exists()) {
        println!("cargo::rerun-if-changed=../../{root}");
        add(&mut list, &root);
    }
    let out = env::var("OUT_DIR").expect("Cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("sdk.rs"), format!("&[\n{list}]\n"))
        .expect("OUT_DIR is writable");
}

fn add(list: &mut String, name: &str) {
    let path = Path::new("../..").join(name);
    if LEFT_OUT.contains(&name) || path.file_stem().is_some_and(|stem| stem == "tests") {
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
            r#"({name:?}, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../", {name:?}))),"#
        );
    }
}
