//! Names a feature that keeps the main thread for too long. Asleep while the host is idle.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use plugyard_common::AsProblem;
use plugyard_loader::activity::Label;
use serde::Serialize;

use crate::stack::Stack;
use crate::status::SharedStatus;

/// How many looks in a row must find the same call.
const LOOKS: u32 = 4;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum WatchdogError {
    #[error("{feature} has kept the main thread in {action} for over {timeout:?}")]
    Stuck {
        feature: &'static str,
        action: &'static str,
        #[serde(serialize_with = "plugyard_common::problem::as_seconds")]
        timeout: Duration,
    },
}

impl AsProblem for WatchdogError {}

/// An empty stack, with a watchdog on it.
pub(crate) fn watched_stack(timeout: Duration, status: Arc<SharedStatus>) -> Arc<Stack> {
    let (alarm, woken) = bounded(1);
    let stack = Stack::new(alarm);
    let watched = Arc::downgrade(&stack);
    let spawned = thread::Builder::new()
        .name("watchdog".to_owned())
        .spawn(move || watch(&watched, &woken, timeout, &status));
    if let Err(error) = spawned {
        log::warn!(target: "plugyard", "there is no watchdog: {error}");
    }
    stack
}

fn watch(stack: &Weak<Stack>, woken: &Receiver<()>, timeout: Duration, status: &SharedStatus) {
    let interval = (timeout / LOOKS).max(Duration::from_millis(1));
    while woken.recv().is_ok() {
        let (mut earlier, mut unchanged) = (None, 0u32);
        while woken.recv_timeout(interval) != Err(RecvTimeoutError::Disconnected)
            && let Some(stack) = stack.upgrade()
        {
            let is_fresh = stack.heartbeat.look();
            let label = stack.occupant();
            let now = label.map(std::ptr::from_ref);
            if std::mem::replace(&mut earlier, now) != now || is_fresh {
                unchanged = 0;
                status.set_stuck(None);
                continue;
            }
            unchanged = unchanged.saturating_add(1);
            match label {
                None if stack.is_empty() && stack.heartbeat.try_to_sleep() => break,
                Some(Label { feature, action }) if unchanged == LOOKS => {
                    let problem = WatchdogError::Stuck { feature, action, timeout }.to_problem();
                    log::warn!(target: "plugyard", "{problem}\nhelp: move slow work to `run` or `cx.spawn`");
                    status.set_stuck(Some(problem));
                }
                _ => {}
            }
        }
    }
}
