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

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// Fires those that are due, and returns their targets.
    fn fire(timers: &mut Timers<char>) -> String {
        let due: Vec<_> = timers.take_due().collect();
        let fired = due.iter().filter_map(|timer| timer.target.upgrade()).map(|own| *own).collect();
        due.into_iter().for_each(|timer| timers.repeat(timer));
        fired
    }

    #[test]
    fn they_fire_in_order_and_a_manual_clock_stops_at_each() {
        let (mut timers, targets) = (Timers::new(true), ['a', 'b', 'c'].map(Rc::new));
        timers.add(2, &targets[0], seconds(4), false);
        timers.add(1, &targets[1], seconds(2), true);
        timers.add(3, &targets[2], seconds(9), false);
        assert_eq!((timers.advance_clock(seconds(5)), fire(&mut timers)), (seconds(3), "b".into()));
        assert_eq!(
            (timers.advance_clock(seconds(3)), fire(&mut timers)),
            (seconds(1), "ba".into())
        );
        assert_eq!((timers.advance_clock(seconds(1)), fire(&mut timers)), (seconds(0), "".into()));
        assert_eq!(timers.next_wake(), None);
    }

    #[test]
    fn one_that_has_fallen_behind_does_not_catch_up() {
        let (mut timers, target) = (Timers::new(true), Rc::new('a'));
        timers.add(1, &target, seconds(1), true);
        timers.clock = Clock::Manual(seconds(10));
        assert_eq!((fire(&mut timers), timers.next_due()), ("a".into(), Some(seconds(11))));
    }

    #[test]
    fn those_whose_target_is_gone_neither_wake_the_host_nor_pile_up() {
        let mut timers = Timers::new(false);
        (0..1_000).for_each(|id| timers.add(id, &Rc::new('a'), seconds(60), false));
        assert!(timers.waiting.len() <= 16);
        assert_eq!(timers.next_wake(), None);
    }
}
