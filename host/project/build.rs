//! Lists the sources that `plugyard new` unpacks beside a new crate, for the binary to embed.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const CRATES: [&str; 12] = [
    "host",
    "host/admin",
    "host/cluster",
    "host/common",
    "host/loader",
    "host/planner",
    "host/project",
    "host/runtime",
    "plugin-api",
    "plugin-api/abi",
    "plugin-api/macros",
    "plugin-api/protocol",
];

const OTHERS: [&str; 6] = [
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "host/admin/assets",
    "host/project/build.rs",
];

const LEFT_OUT: [&str; 2] = ["host/src/fuzz.rs", "host/src/main.rs"];

const EXTENSIONS: [&str; 6] = [".css", ".html", ".js", ".md", ".rs", ".toml"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let mut list = String::new();
    let of_crates =
        CRATES.iter().flat_map(|own| [format!("{own}/Cargo.toml"), format!("{own}/src")]);
    let roots = OTHERS.map(String::from).into_iter().chain(of_crates);
    // A package, or an unpacked copy, has no workspace around it.
    let has_workspace =
        !Path::new("Cargo.toml.orig").exists() && Path::new("../../Cargo.toml").exists();
    for root in roots.filter(|_| has_workspace) {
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
        let sources = names.iter().filter(|inner| {
            EXTENSIONS.iter().any(|own| inner.ends_with(own)) || !inner.contains('.')
        });
        sources.for_each(|inner| add(list, &format!("{name}/{inner}")));
    } else {
        let _ = writeln!(
            list,
            r#"({name:?}, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../", {name:?}))),"#
        );
    }
}
