//! Rows that are called when their time has come.

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use super::Runtime;
use super::table::{Row, RowId};

/// A shorter period would keep the main thread from ever sleeping.
const MIN_PERIOD: Duration = Duration::from_millis(1);

enum Clock {
    Real(Instant),
    Manual(Duration),
}

pub(super) struct Timers {
    clock: Clock,
    /// By when each is due. One whose row is gone is dropped when it is next come across.
    waiting: BTreeMap<(Duration, RowId), (Weak<Row>, Option<Duration>)>,
    /// The length at which all those are swept out.
    sweep_at: usize,
}

impl Timers {
    pub(super) fn new(manual_clock: bool) -> Self {
        let clock =
            if manual_clock { Clock::Manual(Duration::ZERO) } else { Clock::Real(Instant::now()) };
        Self { clock, waiting: BTreeMap::new(), sweep_at: 0 }
    }

    pub(super) fn add(&mut self, row: &Rc<Row>, after: Duration, repeat: bool) {
        if self.waiting.len() >= self.sweep_at {
            self.waiting.retain(|_, (row, _)| row.strong_count() > 0);
            self.sweep_at = 2 * self.waiting.len() + 16;
        }
        let period = repeat.then_some(after.max(MIN_PERIOD));
        self.waiting
            .insert((self.now().saturating_add(after), row.id), (Rc::downgrade(row), period));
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

impl Runtime {
    /// Fires those that were due when this began, so that timers cannot hold up everything else.
    pub(super) fn fire_timers(&self) {
        let due = {
            let mut timers = self.timers.borrow_mut();
            let Some(now) = timers.next_due().map(|_| timers.now()) else { return };
            let later = timers.waiting.split_off(&(now, RowId::MAX));
            std::mem::replace(&mut timers.waiting, later)
        };
        for ((due, id), (timer, period)) in due {
            let Some(row) = timer.upgrade() else { continue };
            let Some(period) = period else {
                self.fire_once(&row);
                continue;
            };
            self.notify(&row, &[]);
            let mut timers = self.timers.borrow_mut();
            let (on_time, now) = (due.saturating_add(period), timers.now());
            let next = if on_time > now { on_time } else { now.saturating_add(period) };
            timers.waiting.insert((next, id), (timer, Some(period)));
        }
    }

    /// When the next timer is due in real time.
    pub(crate) fn next_timer(&self) -> Option<Instant> {
        let mut timers = self.timers.borrow_mut();
        let Clock::Real(start) = timers.clock else { return None };
        start.checked_add(timers.next_due()?)
    }

    /// Moves a manual clock on by `time`, or less if a timer is due sooner. Returns what is left.
    pub(crate) fn advance_clock(&self, time: Duration) -> Duration {
        let mut timers = self.timers.borrow_mut();
        let now = timers.now();
        let step = timers.next_due().map_or(time, |due| time.min(due.saturating_sub(now)));
        if let Clock::Manual(clock) = &mut timers.clock {
            *clock = now.saturating_add(step);
        }
        time - step
    }
}
