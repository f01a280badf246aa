//! Names a feature that keeps the main thread for too long. Asleep while the host is idle.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use plugyard_common::AsProblem;
use plugyard_loader::activity::Label;
use serde::Serialize;

use crate::sampler::Sampler;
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

#[derive(Clone, Copy)]
pub(crate) struct WatchOptions {
    pub(crate) timeout: Duration,
    pub(crate) measures_time: bool,
}

/// An empty stack, with a watchdog on it.
pub(crate) fn watched_stack(options: WatchOptions, status: Arc<SharedStatus>) -> Arc<Stack> {
    if options.measures_time {
        status.show_times();
    }
    let (alarm, woken) = bounded(1);
    let stack = Stack::new(alarm);
    let watched = Arc::downgrade(&stack);
    let spawned = thread::Builder::new()
        .name("watchdog".to_owned())
        .spawn(move || watch(&watched, &woken, options, &status));
    if let Err(error) = spawned {
        log::warn!(target: "plugyard", "there is no watchdog: {error}");
    }
    stack
}

fn watch(stack: &Weak<Stack>, woken: &Receiver<()>, options: WatchOptions, status: &SharedStatus) {
    let WatchOptions { timeout, measures_time } = options;
    let interval = (timeout / LOOKS).max(Duration::from_millis(1));
    while woken.recv().is_ok() {
        let (mut earlier, mut unchanged) = (None, 0u32);
        let (mut sampler, mut last_look) = (measures_time.then(Sampler::start), Instant::now());
        while woken.recv_timeout(sampler.as_ref().map_or(interval, |own| own.pause().min(interval)))
            != Err(RecvTimeoutError::Disconnected)
            && let Some(stack) = stack.upgrade()
        {
            if let Some(sampler) = &mut sampler {
                sampler.look(&stack, status);
                if last_look.elapsed() < interval {
                    continue;
                }
                last_look = Instant::now();
            }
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
