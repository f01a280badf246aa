//! Features in processes of their own, and what happens when such a process ends.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::Supervisor;
use super::refusals::Cause;
use crate::catalog::PluginFile;
use crate::load::LoadError;
use crate::runtime::Code;

const FIRST_DELAY: Duration = Duration::from_millis(10);
const LONGEST_DELAY: Duration = Duration::from_millis(500);

/// A process that has lived this long starts the count of restarts afresh.
const HEALTHY: Duration = Duration::from_secs(1);

/// Loads features into other processes.
pub(crate) trait Isolator {
    fn ids(&self) -> &BTreeSet<String>;
    /// How often in a row a process is started again before its feature counts as failed.
    fn max_restarts(&self) -> u32;
    fn load(&self, file: &PluginFile, occasion: Occasion) -> Result<Code, LoadError>;
}

/// When a feature starts. At boot nothing is served yet, so it can be given longer.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    Boot,
    Later,
}

/// Counts how often in a row a process has ended early.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    /// How long to wait after the end of a process that began at `start`. `None` past the limit.
    pub(crate) fn after(&mut self, start: Instant, limit: u32) -> Option<Duration> {
        self.0 = if start.elapsed() < HEALTHY { self.0 + 1 } else { 1 };
        (self.0 <= limit)
            .then(|| FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.0 - 1)).min(LONGEST_DELAY))
    }
}

#[derive(Default)]
pub(super) struct Restarts {
    in_a_row: HashMap<String, Backoff>,
    /// The features that wait to be started again: until when, and why.
    resting: HashMap<String, (Instant, String)>,
}

impl Restarts {
    pub(super) fn reason(&self, id: &str) -> Option<&str> {
        self.resting.get(id).map(|(_, reason)| &**reason)
    }

    pub(super) fn next(&self) -> Option<Instant> {
        self.resting.values().map(|&(until, _)| until).min()
    }

    /// Returns whether any feature has rested for long enough.
    pub(super) fn wake(&mut self) -> bool {
        self.resting.extract_if(|_, (until, _)| *until <= Instant::now()).count() > 0
    }

    pub(super) fn forget(&mut self, id: &str) {
        self.in_a_row.remove(id);
        self.resting.remove(id);
    }
}

impl Supervisor {
    /// Stops each feature whose process has ended, and its dependents, to start them again later.
    pub(crate) fn notice_deaths(&mut self) {
        let limit = self.wishes.isolator.as_ref().map_or(0, |isolator| isolator.max_restarts());
        let mut dead = BTreeSet::new();
        for (id, running) in &self.running {
            let Some(ending) = running.code.ending() else { continue };
            if let Some(delay) =
                self.restarts.in_a_row.entry(id.clone()).or_default().after(running.since, limit)
            {
                let reason = format!(
                    "its process {ending}\nnote: it starts again in {delay:?}, without its state"
                );
                self.restarts.resting.insert(id.clone(), (Instant::now() + delay, reason));
            } else {
                let reason = format!(
                    "its process {ending}, after {limit} restarts in a row\n\
                     help: replace it, or try it again with `plugyard enable {id}`"
                );
                self.refusals.add(id, running.digest, Cause::Run, reason);
            }
            dead.insert(id.clone());
        }
        if !dead.is_empty() {
            self.stop_with_dependents(&dead);
        }
    }
}
