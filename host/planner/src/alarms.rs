//! When the planner wants to be woken. A host with nothing to retry sets no alarm.

use std::time::{Duration, Instant};

use crate::feature::FeatureState;
use crate::folders::GRACE;
use crate::input::Scan;
use crate::retry::Trigger;
use crate::state::PlannerState;

/// How often the folders are read while they cannot be watched.
const POLLING: Duration = Duration::from_secs(1);

/// A reminder that comes less and less often.
#[derive(Debug)]
pub(crate) struct Alarm {
    due: Option<Instant>,
    delay: Duration,
    first: Duration,
    longest: Duration,
}

impl Alarm {
    fn new(first: Duration, longest: Duration) -> Self {
        Self { due: None, delay: first, first, longest }
    }

    pub(crate) fn reset(&mut self) {
        (self.due, self.delay) = (None, self.first);
    }

    /// Sets it for twice as long as the last time if it `is_needed`, and otherwise resets it.
    pub(crate) fn set_if(&mut self, is_needed: bool, now: Instant) {
        if !is_needed {
            self.reset();
        } else if self.due.is_none() {
            self.due = Some(now + self.delay);
            self.delay = self.longest.min(2 * self.delay);
        }
    }

    pub(crate) fn has_rung(&mut self, now: Instant) -> bool {
        self.due.take_if(|due| *due <= now).is_some()
    }

    fn set_by(&mut self, deadline: Instant) {
        self.due = Some(self.due.map_or(deadline, |due| due.min(deadline)));
    }
}

#[derive(Debug)]
pub(crate) struct Alarms {
    scan: Alarm,
    pub(crate) retry: Alarm,
    pub(crate) unload: Alarm,
    restart: Option<Instant>,
    /// Only a scan moves this alarm. Otherwise repeated requests for the status would delay it for ever.
    poll: Option<Instant>,
    /// Since when a strict host has had a reason to end, with no file being written.
    failing_since: Option<Instant>,
}

impl Default for Alarms {
    fn default() -> Self {
        Self {
            scan: Alarm::new(Duration::from_millis(5), Duration::from_secs(5)),
            retry: Alarm::new(Duration::from_secs(1), Duration::from_secs(300)),
            unload: Alarm::new(Duration::from_millis(2), Duration::from_secs(300)),
            restart: None,
            poll: None,
            failing_since: None,
        }
    }
}

impl Alarms {
    pub(crate) fn next(&self) -> Option<Instant> {
        [self.scan.due, self.retry.due, self.unload.due, self.restart, self.poll]
            .into_iter()
            .flatten()
            .min()
    }

    pub(crate) fn on_scan(&mut self, scan: &Scan, now: Instant) {
        self.poll = scan.needs_polling.then_some(now + POLLING);
        if scan.catalog.has_new_library {
            self.retry.reset();
        }
    }

    pub(crate) fn is_time_to_scan(&mut self, now: Instant) -> bool {
        self.scan.has_rung(now) || self.poll.is_some_and(|poll| poll <= now)
    }

    /// Sets each alarm that `state` calls for.
    pub(crate) fn update(&mut self, state: &PlannerState, now: Instant) {
        let PlannerState { desired, folders, features, .. } = state;
        let restarts = features.iter().filter_map(|(_, feature)| match &feature.state {
            FeatureState::Restarting(restart) => Some(restart.at),
            _ => None,
        });
        self.restart = restarts.min();
        if !desired.watches {
            return;
        }
        self.retry.set_if(features.iter().any(|(_, feature)| feature.awaits(Trigger::Time)), now);
        // The system reports that a file is closed a moment before it stops counting the writer.
        self.scan.set_if(!folders.unsettled.is_empty() || folders.catalog.is_incomplete, now);
        let missing = features.all_running().filter_map(|running| running.missing_since);
        if let Some(since) = missing.chain(folders.settings_missing_since).min() {
            self.scan.set_by(since + GRACE);
        }
    }

    /// Whether a strict host is to end now. While files are copied one by one, some dependencies are missing
    /// for a moment. So a watching host waits until no file has been written for a while.
    pub(crate) fn is_time_to_fail(
        &mut self,
        is_failing: bool,
        state: &PlannerState,
        now: Instant,
    ) -> bool {
        let is_settled = state.folders.unsettled.is_empty();
        self.failing_since = (is_failing && is_settled).then(|| self.failing_since.unwrap_or(now));
        match self.failing_since.map(|since| since + GRACE) {
            _ if !state.desired.watches => is_failing,
            Some(deadline) if now < deadline => {
                self.scan.set_by(deadline);
                false
            }
            deadline => deadline.is_some(),
        }
    }
}
