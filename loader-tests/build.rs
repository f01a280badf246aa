//! Names the host's back end, so that a test can say which it is for.

use std::env;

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
}
