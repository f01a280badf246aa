//! Keeps things until their time has come.

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use crate::clock::Clock;

/// A shorter period would keep the main thread from ever sleeping.
const MIN_PERIOD: Duration = Duration::from_millis(1);

pub(crate) struct Timers<T> {
    clock: Rc<Clock>,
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
    pub(crate) fn new(clock: Rc<Clock>) -> Self {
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
            .insert((self.clock.now().saturating_add(after), id), (Rc::downgrade(target), period));
    }

    /// Takes out those that are due now and `may_fire`, so that timers cannot hold up everything else.
    pub(crate) fn take_due(&mut self, may_fire: impl Fn(&T) -> bool) -> Vec<DueTimer<T>> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let due = self.waiting.extract_if(..(self.clock.now(), u64::MAX), |_, (target, _)| {
            target.upgrade().is_none_or(|target| may_fire(&target))
        });
        due.map(|(key, (target, period))| DueTimer { target, period, key }).collect()
    }

    /// Puts back one that repeats. If it has fallen behind, it does not catch up.
    pub(crate) fn repeat(&mut self, DueTimer { target, period, key: (due, id) }: DueTimer<T>) {
        let Some(period) = period else { return };
        let (on_time, now) = (due.saturating_add(period), self.clock.now());
        let next = if on_time > now { on_time } else { now.saturating_add(period) };
        self.waiting.insert((next, id), (target, Some(period)));
    }

    /// When the next of those that `may_fire` is due.
    pub(crate) fn next_due(&mut self, may_fire: impl Fn(&T) -> bool) -> Option<Duration> {
        while self.waiting.first_key_value()?.1.0.strong_count() == 0 {
            self.waiting.pop_first();
        }
        let counts = |target: &Weak<T>| target.upgrade().is_some_and(|target| may_fire(&target));
        self.waiting.iter().find(|(_, (target, _))| counts(target)).map(|((due, _), _)| *due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn advance(timers: &mut Timers<char>, count: u64) -> Duration {
        let limit = timers.next_due(|_| true);
        timers.clock.advance(seconds(count), limit)
    }

    /// Fires those that are due, and returns their targets.
    fn fire(timers: &mut Timers<char>) -> String {
        let due = timers.take_due(|_| true);
        let fired = due.iter().filter_map(|timer| timer.target.upgrade()).map(|own| *own).collect();
        due.into_iter().for_each(|timer| timers.repeat(timer));
        fired
    }

    #[test]
    fn they_fire_in_order_and_a_manual_clock_stops_at_each() {
        let (mut timers, targets) =
            (Timers::new(Clock::manual().into()), ['a', 'b', 'c'].map(Rc::new));
        timers.add(2, &targets[0], seconds(4), false);
        timers.add(1, &targets[1], seconds(2), true);
        timers.add(3, &targets[2], seconds(9), false);
        assert_eq!((advance(&mut timers, 5), fire(&mut timers)), (seconds(3), "b".into()));
        assert_eq!((advance(&mut timers, 3), fire(&mut timers)), (seconds(1), "ba".into()));
        assert_eq!((advance(&mut timers, 1), fire(&mut timers)), (seconds(0), "".into()));
        assert_eq!(timers.next_due(|own| *own == 'c'), Some(seconds(9)));
    }

    #[test]
    fn one_that_has_fallen_behind_does_not_catch_up() {
        let (mut timers, target) = (Timers::new(Clock::manual().into()), Rc::new('a'));
        timers.add(1, &target, seconds(1), true);
        timers.clock.advance(seconds(10), None);
        assert_eq!((fire(&mut timers), timers.next_due(|_| true)), ("a".into(), Some(seconds(11))));
    }

    #[test]
    fn those_whose_target_is_gone_neither_wake_the_host_nor_pile_up() {
        let mut timers = Timers::new(Clock::real().into());
        (0..1_000).for_each(|id| timers.add(id, &Rc::new('a'), seconds(60), false));
        assert!(timers.waiting.len() <= 16);
        assert_eq!(timers.next_due(|_| true), None);
    }
}
