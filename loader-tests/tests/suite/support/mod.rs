//! What the tests are written in: a folder, the plugins to put in it, and hosts to run on it.

#[cfg(unix)]
mod nats;
mod plugin;
mod process;
mod shortener;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;
mod web;
mod yard;

use std::time::{Duration, Instant};

pub(crate) use fixture_contract::{Ask, AskClient, SignalsDispatch, Slow};
#[cfg(unix)]
pub(crate) use nats::NatsServer;
pub(crate) use plugin::{
    Plugin, built, built_today, heavy, lender, library_name, probe, shifted, shop, waiter,
};
pub(crate) use plugyard::{ErrorKind, Host, State};
pub(crate) use plugyard_loader::platform::ipc::connect_at;
pub(crate) use process::{Output, Process};
pub(crate) use serde_json::{Value, json};
pub(crate) use shortener::Shortener;
pub(crate) use system::{ABORT, OVERFLOW, Pid, Signal, has_ended, kill_process};
pub(crate) use web::http;
pub(crate) use yard::{Driven, Yard};

/// Generous, since it only ever runs out in a test that fails.
const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds. `state` is shown if it never does.
#[track_caller]
pub(crate) fn wait_until(mut condition: impl FnMut() -> bool, state: impl FnOnce() -> String) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened:\n{}", state());
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Asserts that `text` has each of `parts`.
#[track_caller]
pub(crate) fn assert_has<const N: usize>(text: impl std::fmt::Display, parts: [&str; N]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// How often a long trial goes round: `short` in the suite, and `long` under `scripts/soak`.
pub(crate) fn rounds(short: usize, long: usize) -> usize {
    if std::env::var_os("PLUGYARD_SOAK").is_some() { long } else { short }
}

/// A text that is written for Linux, with this system's separator in its paths.
pub(crate) fn native(text: &str) -> String {
    text.replace('/', std::path::MAIN_SEPARATOR_STR)
}

/// The same, with this system's ending for libraries.
pub(crate) fn suffixed(text: &str) -> String {
    text.replace(".so", std::env::consts::DLL_SUFFIX)
}

/// Whether no old build is mapped, unless only because this system never unmaps one.
pub(crate) fn has_unloaded(status: impl serde::Serialize) -> bool {
    let is_excused =
        |library: &Value| cfg!(portable_backend) && library["kind"] == "never_unmapped";
    json!(status)["mapped"].as_array().unwrap().iter().all(is_excused)
}
