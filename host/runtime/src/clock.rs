//! The time by which timers fire and deadlines pass.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// It counts from the start of the host.
pub(crate) enum Clock {
    Real(Instant),
    /// It stands still until it is moved.
    Manual(Cell<Duration>),
}

impl Clock {
    pub(crate) fn real() -> Self {
        Self::Real(Instant::now())
    }

    pub(crate) fn manual() -> Self {
        Self::Manual(Cell::default())
    }

    pub(crate) fn now(&self) -> Duration {
        match self {
            Self::Real(start) => start.elapsed(),
            Self::Manual(now) => now.get(),
        }
    }

    /// When `time` comes in real time. On a manual clock it never does.
    pub(crate) fn instant(&self, time: Duration) -> Option<Instant> {
        let Self::Real(start) = self else { return None };
        start.checked_add(time)
    }

    /// Moves a manual clock on by `time`, but not past `limit`. Returns what is left of `time`.
    pub(crate) fn advance(&self, time: Duration, limit: Option<Duration>) -> Duration {
        let step = limit.map_or(time, |limit| time.min(limit.saturating_sub(self.now())));
        if let Self::Manual(now) = self {
            now.update(|now| now.saturating_add(step));
        }
        time - step
    }
}
