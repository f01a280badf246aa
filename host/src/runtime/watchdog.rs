//! Names a feature that keeps the main thread for too long. Asleep while the host is idle.

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::Board;
use super::stack::Stack;
use crate::load::activity::Label;

/// How many looks in a row must find the same call.
const LOOKS: u32 = 4;

/// The watchdog sleeps until the next call.
const ASLEEP: u8 = 0;
/// A call has begun since it last looked. Further ones need not say so, and only read the state.
const FRESH: u8 = 1;
const SEEN: u8 = 2;

/// Tells the watchdog that the main thread moves. Dropping it ends the watch.
pub(super) struct Pulse {
    state: AtomicU8,
    alarm: Sender<()>,
}

impl Pulse {
    #[inline(always)]
    pub(super) fn beat(&self) {
        if self.state.load(Ordering::Relaxed) != FRESH {
            self.refresh();
        }
    }

    #[cold]
    fn refresh(&self) {
        if self.state.swap(FRESH, Ordering::AcqRel) == ASLEEP {
            let _ = self.alarm.try_send(());
        }
    }

    /// Fails if a call has begun since the last look.
    fn try_to_sleep(&self) -> bool {
        self.state.compare_exchange(SEEN, ASLEEP, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    }
}

/// An empty stack, with a watchdog on it.
pub(super) fn watched_stack(patience: Duration, board: Arc<Board>) -> Arc<Stack> {
    let (alarm, woken) = bounded(1);
    let stack = Stack::new(Pulse { state: ASLEEP.into(), alarm });
    let watched = Arc::downgrade(&stack);
    let spawned = thread::Builder::new()
        .name("watchdog".to_owned())
        .spawn(move || watch(&watched, &woken, patience, &board));
    if let Err(error) = spawned {
        log::warn!(target: "plugyard", "there is no watchdog: {error}");
    }
    stack
}

fn watch(stack: &Weak<Stack>, woken: &Receiver<()>, patience: Duration, board: &Board) {
    let interval = (patience / LOOKS).max(Duration::from_millis(1));
    while woken.recv().is_ok() {
        let (mut earlier, mut unchanged) = (None, 0u32);
        while woken.recv_timeout(interval) != Err(RecvTimeoutError::Disconnected)
            && let Some(stack) = stack.upgrade()
        {
            let is_fresh = stack.pulse.state.swap(SEEN, Ordering::AcqRel) == FRESH;
            let label = stack.occupant();
            let now = label.map(std::ptr::from_ref);
            if std::mem::replace(&mut earlier, now) != now || is_fresh {
                unchanged = 0;
                let was_stuck = board.lock().stuck.take();
                was_stuck.inspect(|_| board.readers.wake());
                continue;
            }
            unchanged = unchanged.saturating_add(1);
            match label {
                None if stack.is_empty() && stack.pulse.try_to_sleep() => break,
                Some(Label { feature, action }) if unchanged == LOOKS => {
                    let message = format!(
                        "{feature} has kept the main thread in {action} for over {patience:?}"
                    );
                    log::warn!(target: "plugyard", "{message}\nhelp: move slow work to `run` or `cx.spawn`");
                    board.lock().stuck = Some(message);
                    board.readers.wake();
                }
                _ => {}
            }
        }
    }
}
