//! Names the host's back end for the tests, and turns the manual's recipes into doctests.

use std::path::Path;
use std::{env, fs};

const RECIPES: [&str; 4] = ["game-loop", "tutorial", "web-service", "your-program"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(linux_backend, portable_backend)");
    let is = |key: &str, value: &str| {
        env::var(format!("CARGO_CFG_TARGET_{key}")).is_ok_and(|own| own == value)
    };
    if is("OS", "linux") && is("ENV", "gnu") && env::var_os("CARGO_FEATURE_PORTABLE").is_none() {
        println!("cargo::rustc-cfg=linux_backend");
    } else if !is("OS", "windows") {
        println!("cargo::rustc-cfg=portable_backend");
    }

    let mut tests = String::new();
    for page in RECIPES.map(|name| format!("../docs/{name}.md")) {
        println!("cargo::rerun-if-changed={page}");
        // A packaged crate has no manual beside it.
        tests.extend(fs::read_to_string(page).map(|text| as_one_test(&text)));
    }
    let out = env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("recipes.md"), tests).expect("OUT_DIR is writable");
}

/// Each block of a recipe is the source of one crate, and the contract comes first. Here each becomes a module.
fn as_one_test(page: &str) -> String {
    let blocks = page.split("```rust").skip(1);
    let mut files = blocks.filter_map(|rest| Some(rest.split("```").next()?.split_once('\n')?.1));
    let contract = files.next().expect("a recipe has code");
    let folder = contract.strip_prefix("// ").and_then(|path| path.split('/').next());
    let name = folder.expect("a block begins with its path").replace('-', "_");
    let mut test = format!("```no_run\nmod {name} {{\n{contract}}}\n");
    for (number, file) in files.enumerate() {
        test += &format!("mod file{number} {{\nuse super::{name};\n{file}}}\n");
    }
    test + "fn main() {}\n```\n"
}
