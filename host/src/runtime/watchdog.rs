//! Names a feature that keeps the main thread for too long. Asleep while the host is idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use crossbeam_utils::atomic::AtomicCell;

use super::Board;
use crate::load::activity::Label;

/// How many looks in a row must find the same call.
const LOOKS: u32 = 4;

pub(super) struct Watchdog {
    pulse: Arc<Pulse>,
    alarm: Sender<()>,
}

/// Written by the main thread alone, with plain stores.
#[derive(Default)]
struct Pulse {
    label: AtomicCell<Option<&'static Label>>,
    beats: AtomicU64,
    is_watched: AtomicBool,
}

impl Watchdog {
    pub(super) fn start(patience: Duration, board: Arc<Board>) -> Self {
        let (pulse, (alarm, woken)) = (Arc::<Pulse>::default(), bounded(1));
        let watched = pulse.clone();
        let spawned = thread::Builder::new()
            .name("watchdog".to_owned())
            .spawn(move || watch(&watched, &woken, patience, &board));
        if let Err(error) = spawned {
            log::warn!(target: "plugyard", "there is no watchdog: {error}");
        }
        Self { pulse, alarm }
    }

    /// Notes whose code the main thread is in from now on, and returns whose it was.
    #[inline]
    pub(super) fn enter(&self, label: Option<&'static Label>) -> Option<&'static Label> {
        let Pulse { label: current, beats, is_watched } = &*self.pulse;
        let outer = current.load();
        current.store(label);
        beats.store(beats.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        if !is_watched.load(Ordering::Relaxed) {
            self.rouse();
        }
        outer
    }

    #[cold]
    fn rouse(&self) {
        self.pulse.is_watched.store(true, Ordering::Relaxed);
        let _ = self.alarm.try_send(());
    }
}

fn watch(pulse: &Pulse, woken: &Receiver<()>, patience: Duration, board: &Board) {
    let interval = (patience / LOOKS).max(Duration::from_millis(1));
    while woken.recv().is_ok() {
        let (mut beats, mut unchanged) = (0, 0u32);
        while woken.recv_timeout(interval) != Err(RecvTimeoutError::Disconnected) {
            let (label, now) = (pulse.label.load(), pulse.beats.load(Ordering::Relaxed));
            if std::mem::replace(&mut beats, now) != now {
                unchanged = 0;
                let was_stuck = board.lock().stuck.take();
                was_stuck.inspect(|_| board.readers.wake());
                continue;
            }
            unchanged = unchanged.saturating_add(1);
            match label {
                // One more look after giving up the watch catches a call that began meanwhile.
                None if pulse.is_watched.swap(false, Ordering::Relaxed) => unchanged = 0,
                None => break,
                Some(Label { feature, action }) if unchanged == LOOKS => {
                    let message = format!(
                        "{feature} has kept the main thread in {action} for over {patience:?}"
                    );
                    log::warn!(target: "plugyard", "{message}\nhelp: move slow work to `run` or `cx.spawn`");
                    board.lock().stuck = Some(message);
                    board.readers.wake();
                }
                Some(_) => {}
            }
        }
    }
}
