//! Tells systemd how the host is doing, if it has started the host with `Type=notify`.

use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

use plugyard_cluster::{Cluster, overview};
use plugyard_loader::platform::process;

/// How often to look whether the other environments have booted.
const BOOT_POLL: Duration = Duration::from_millis(20);

/// Sends one notice, if anybody listens.
pub(super) fn notify(notice: &str) {
    let sent = env::var_os("NOTIFY_SOCKET").map(|socket| process::notify_manager(&socket, notice));
    if let Some(Err(error)) = sent {
        log::warn!(target: "plugyard", "systemd cannot be told how the host is doing: {error}");
    }
}

/// Says when every environment has booted, and then feeds the watchdog while no main thread is stuck.
pub(super) fn follow(cluster: &Arc<Cluster>) {
    if env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let cluster = cluster.clone();
    thread::spawn(move || {
        while overview::status(&cluster).is_booting {
            thread::sleep(BOOT_POLL);
        }
        if !cluster.controller.is_shutting_down() {
            notify("READY=1");
        }
        let Some(timeout) = watchdog_timeout() else { return };
        while !cluster.controller.is_shutting_down() {
            if overview::stuck(&cluster).is_none() {
                notify("WATCHDOG=1");
            }
            thread::sleep(timeout / 3);
        }
    });
}

fn watchdog_timeout() -> Option<Duration> {
    let number = |name| env::var(name).ok()?.parse::<u64>().ok();
    let is_meant = number("WATCHDOG_PID").is_none_or(|own| own == u64::from(std::process::id()));
    number("WATCHDOG_USEC").filter(|&time| is_meant && time > 0).map(Duration::from_micros)
}
