//! A reminder that comes less and less often, so that a host with nothing new to do goes quiet.

use std::time::{Duration, Instant};

#[derive(Debug)]
pub(super) struct Alarm {
    due: Option<Instant>,
    delay: Duration,
    first: Duration,
    longest: Duration,
}

impl Alarm {
    pub(super) fn new(first: Duration, longest: Duration) -> Self {
        Self { due: None, delay: first, first, longest }
    }

    /// Sets it for twice as long as the last time if it `is_needed`, and otherwise resets it.
    pub(super) fn set_if(&mut self, is_needed: bool) {
        if !is_needed {
            (self.due, self.delay) = (None, self.first);
        } else if self.due.is_none() {
            self.due = Some(Instant::now() + self.delay);
            self.delay = self.longest.min(2 * self.delay);
        }
    }

    /// Makes sure that it rings by `deadline`.
    pub(super) fn set_by(&mut self, deadline: Instant) {
        self.due = Some(self.due.map_or(deadline, |due| due.min(deadline)));
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(super) fn has_rung(&mut self) -> bool {
        self.due.take_if(|due| *due <= Instant::now()).is_some()
    }
}
