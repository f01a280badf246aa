//! Keeps things until their time has come.

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

/// A shorter period would keep the main thread from ever sleeping.
const MIN_PERIOD: Duration = Duration::from_millis(1);

enum Clock {
    Real(Instant),
    Manual(Duration),
}

pub(crate) struct Timers<T> {
    clock: Clock,
    /// By when each is due. One whose target is gone is dropped when it is next come across.
    waiting: BTreeMap<(Duration, u64), (Weak<T>, Option<Duration>)>,
    /// The length at which all those are swept out.
    sweep_at: usize,
}

/// A timer that has been taken out to be fired.
pub(crate) struct DueTimer<T> {
    pub(crate) target: Weak<T>,
    pub(crate) period: Option<Duration>,
    key: (Duration, u64),
}

impl<T> Timers<T> {
    pub(crate) fn new(manual_clock: bool) -> Self {
        let clock =
            if manual_clock { Clock::Manual(Duration::ZERO) } else { Clock::Real(Instant::now()) };
        Self { clock, waiting: BTreeMap::new(), sweep_at: 0 }
    }

    /// Of two that are due together, the one with the lower `id` comes first.
    pub(crate) fn add(&mut self, id: u64, target: &Rc<T>, after: Duration, repeat: bool) {
        if self.waiting.len() >= self.sweep_at {
            self.waiting.retain(|_, (target, _)| target.strong_count() > 0);
            self.sweep_at = 2 * self.waiting.len() + 16;
        }
        let period = repeat.then_some(after.max(MIN_PERIOD));
        self.waiting
            .insert((self.now().saturating_add(after), id), (Rc::downgrade(target), period));
    }

    /// Takes out those that are due now, so that timers cannot hold up everything else.
    pub(crate) fn take_due(&mut self) -> impl Iterator<Item = DueTimer<T>> + use<T> {
        let later =
            self.next_due().map(|_| self.now()).map(|now| self.waiting.split_off(&(now, u64::MAX)));
        let due = std::mem::replace(&mut self.waiting, later.unwrap_or_default());
        due.into_iter().map(|(key, (target, period))| DueTimer { target, period, key })
    }

    /// Puts back one that repeats. If it has fallen behind, it does not catch up.
    pub(crate) fn repeat(&mut self, DueTimer { target, period, key: (due, id) }: DueTimer<T>) {
        let Some(period) = period else { return };
        let (on_time, now) = (due.saturating_add(period), self.now());
        let next = if on_time > now { on_time } else { now.saturating_add(period) };
        self.waiting.insert((next, id), (target, Some(period)));
    }

    /// When the next timer is due in real time.
    pub(crate) fn next_wake(&mut self) -> Option<Instant> {
        let Clock::Real(start) = self.clock else { return None };
        start.checked_add(self.next_due()?)
    }

    /// Moves a manual clock on by `time`, or less if a timer is due sooner. Returns what is left.
    pub(crate) fn advance_clock(&mut self, time: Duration) -> Duration {
        let now = self.now();
        let step = self.next_due().map_or(time, |due| time.min(due.saturating_sub(now)));
        if let Clock::Manual(clock) = &mut self.clock {
            *clock = now.saturating_add(step);
        }
        time - step
    }

    fn now(&self) -> Duration {
        match self.clock {
            Clock::Real(start) => start.elapsed(),
            Clock::Manual(now) => now,
        }
    }

    fn next_due(&mut self) -> Option<Duration> {
        while self.waiting.first_key_value()?.1.0.strong_count() == 0 {
            self.waiting.pop_first();
        }
        self.waiting.keys().next().map(|(due, _)| *due)
    }
}
