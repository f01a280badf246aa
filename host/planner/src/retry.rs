//! The retry rules: when a build that has failed gets another try, and when a process is restarted.

use std::time::Duration;

use crate::input::Conflict;

/// Why a build is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// It could not be loaded, which disturbed nothing.
    Load,
    /// Its setup or one of its phases returned an error.
    Start,
    /// The same on a timed retry, for which running features had to be swapped.
    DisruptiveStart,
    /// Its setup or one of its phases panicked.
    Panic,
    /// It does not fit the other features as they are.
    Conflict(Conflict),
    /// Its `run` failed, or its process keeps ending.
    Run,
    /// It ended the host's process when it was last started.
    Crash,
}

/// Something that may have mended a refused build.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    NewSettings,
    /// A plugin or a native library has been added or changed.
    NewLibrary,
    /// Some time has passed, in which a port may have come free.
    Time,
    /// A feature that stood in some build's way has changed.
    OtherFeatures,
}

/// Whether a build that was refused for `cause` is tried again after `trigger`. A request by name
/// always gets a try.
///
/// Trying is free for a feature that does not run. If its old build runs, that has to be stopped and
/// perhaps restored, so it takes a better reason.
pub(crate) fn deserves_retry(cause: &Cause, trigger: Trigger, old_build_runs: bool) -> bool {
    match (trigger, cause) {
        // Settings can be the cause of almost anything.
        (Trigger::NewSettings, cause) => *cause != Cause::Crash,
        (Trigger::NewLibrary | Trigger::Time, Cause::Load) => true,
        (Trigger::NewLibrary, _) | (Trigger::Time, Cause::Start) => !old_build_runs,
        // All of them at once, since builds that fit none of the old ones may fit each other.
        (Trigger::OtherFeatures, Cause::Conflict(_)) => true,
        (Trigger::Time | Trigger::OtherFeatures, _) => false,
    }
}

/// Counts how often in a row a process has ended early, for an isolated plugin or a forked environment.
#[derive(Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    const FIRST_DELAY: Duration = Duration::from_millis(10);
    const LONGEST_DELAY: Duration = Duration::from_millis(500);
    /// A process that has lived this long starts the count afresh.
    const HEALTHY: Duration = Duration::from_secs(1);

    /// How long to wait before restarting a process that has ended after `lifetime`. `None` if it
    /// has been restarted `limit` times in a row.
    pub fn after(&mut self, lifetime: Duration, limit: u32) -> Option<Duration> {
        self.0 = if lifetime < Self::HEALTHY { self.0.saturating_add(1) } else { 1 };
        let delay = Self::FIRST_DELAY.saturating_mul(2u32.saturating_pow(self.0 - 1));
        (self.0 <= limit).then_some(delay.min(Self::LONGEST_DELAY))
    }
}
