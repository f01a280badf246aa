//! Measures each feature's time on the main thread by looking at the call stack now and then, so that
//! a call costs nothing more. Asleep while the host is idle, as the watchdog is, whose thread it uses.

use std::time::{Duration, Instant};

use crate::stack::Stack;
use crate::status::SharedStatus;

/// The pauses between two looks, in turn. They differ, so that the looks keep in step with no timer.
const PAUSES: [u64; 7] = [1_100, 4_300, 2_900, 6_100, 1_700, 5_300, 3_700];

pub(crate) struct Sampler {
    last_look: Instant,
    looks: usize,
}

impl Sampler {
    pub(crate) fn start() -> Self {
        Self { last_look: Instant::now(), looks: 0 }
    }

    pub(crate) fn pause(&self) -> Duration {
        Duration::from_micros(PAUSES[self.looks % PAUSES.len()])
    }

    /// Charges the time since the last sample to the feature that has the main thread now.
    pub(crate) fn look(&mut self, stack: &Stack, status: &SharedStatus) {
        let earlier = std::mem::replace(&mut self.last_look, Instant::now());
        stack.occupant().inspect(|label| status.add_time(label.feature, self.last_look - earlier));
        self.looks += 1;
    }
}
