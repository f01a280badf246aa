//! The host's status, kept where any thread can read it even while the main thread is stuck.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use plugyard_common::Problem;
use plugyard_common::status::{FeatureStatus, MappedLibrary, Skipped, State, Status, starting};
use plugyard_common::sync::lock;
use plugyard_planner::{FeatureReport, Report};

use crate::load::Load;
use crate::notifier::LoopNotifier;

#[derive(Default)]
pub(crate) struct SharedStatus {
    entries: Mutex<Entries>,
    /// Is woken when the status, or what the folders hold, may have changed.
    pub(crate) readers: LoopNotifier,
    /// Counts the events that wait.
    pub(crate) queued: OnceLock<Box<dyn Fn() -> usize + Send + Sync>>,
}

#[derive(Default)]
struct Entries {
    features: BTreeMap<String, FeatureStatus>,
    /// That of each feature's latest instance.
    loads: BTreeMap<String, Weak<Load>>,
    skipped: Vec<Skipped>,
    mapped: Vec<MappedLibrary>,
    config: Option<Problem>,
    stuck: Option<Problem>,
    state: Option<Problem>,
    has_booted: bool,
    missing: Vec<String>,
    /// How long each feature has had the main thread, if that is measured.
    times: Option<BTreeMap<&'static str, Duration>>,
}

impl SharedStatus {
    pub(crate) fn snapshot(&self) -> Status {
        let Entries {
            features,
            loads,
            skipped,
            mapped,
            config,
            stuck,
            state,
            has_booted,
            missing,
            times,
        } = &*lock(&self.entries);
        let mut status = Status::default();
        status.features = features.values().cloned().collect();
        for feature in &mut status.features {
            let time_in = |times: &BTreeMap<_, Duration>| {
                times.get(&*feature.id).copied().unwrap_or_default()
            };
            feature.main_thread_seconds = times.as_ref().map(|times| time_in(times).as_secs_f64());
            let Some(load) = loads.get(&feature.id).and_then(Weak::upgrade) else { continue };
            feature.is_draining = load.is_draining.load(Relaxed);
            [feature.calls_answering, feature.calls_awaiting, feature.futures] =
                [&load.answering, &load.awaiting, &load.futures]
                    .map(|count| count.load(Relaxed) as u64);
        }
        (status.skipped, status.mapped) = (skipped.clone(), mapped.clone());
        [status.config_error, status.stuck, status.state_error] =
            [config, stuck, state].map(|own| Some(own.as_ref()?.to_string()));
        status.problems = config.iter().chain(stuck).chain(state).cloned().collect();
        status.is_booting = !has_booted;
        status.not_ready = match has_booted {
            true => missing.iter().map(|name| format!("{name} does not run")).collect(),
            false => vec!["it is booting".to_owned()],
        };
        status.queued_events = self.queued.get().map_or(0, |count| count() as u64);
        status
    }

    pub(crate) fn state_of(&self, id: &str) -> Option<State> {
        Some(lock(&self.entries).features.get(id)?.state)
    }

    /// Shows a new instance of a feature, which has had no errors so far.
    pub(crate) fn begin(&self, mut entry: FeatureStatus) {
        let features = &mut lock(&self.entries).features;
        entry.panics = features.get(&entry.id).map_or(0, |earlier| earlier.panics);
        features.insert(entry.id.clone(), entry);
    }

    pub(crate) fn show_load(&self, id: &str, load: &Arc<Load>) {
        lock(&self.entries).loads.insert(id.to_owned(), Arc::downgrade(load));
    }

    pub(crate) fn record_problem(&self, id: &str, problem: Problem) {
        self.update(id, |feature| set_problem(feature, Some(problem)));
    }

    pub(crate) fn record_panic(&self, id: &str, problem: Problem) {
        self.update(id, |feature| feature.panics += 1);
        self.record_problem(id, problem);
    }

    /// Leaves any later problem in place.
    pub(crate) fn withdraw_problem(&self, id: &str, problem: &Problem) {
        self.update(id, |feature| {
            set_problem(feature, feature.problem.clone().filter(|own| own != problem))
        });
    }

    /// Takes over what the planner says, and keeps what only the runtime knows.
    pub(crate) fn publish(&self, report: Report, environment: &str) {
        let entries = &mut *lock(&self.entries);
        let mut earlier = std::mem::take(&mut entries.features);
        for FeatureReport { file, state, generation, problem } in report.features {
            let mut entry =
                earlier.remove(file.id()).unwrap_or_else(|| starting(&file, environment));
            (entry.state, entry.generation) = (state, generation);
            entry.file = file.path.display().to_string();
            entry.pid = entry.pid.filter(|_| state == State::Running);
            let problem = problem.or(entry.problem.take());
            set_problem(&mut entry, problem);
            entries.features.insert(entry.id.clone(), entry);
        }
        (entries.skipped, entries.config) = (report.skipped, report.config_problem);
        entries.missing = report.missing;
    }

    pub(crate) fn end_boot(&self) {
        lock(&self.entries).has_booted = true;
    }

    /// From now on each feature's time on the main thread is shown.
    pub(crate) fn show_times(&self) {
        lock(&self.entries).times.get_or_insert_default();
    }

    pub(crate) fn add_time(&self, id: &'static str, time: Duration) {
        *lock(&self.entries).times.get_or_insert_default().entry(id).or_default() += time;
    }

    pub(crate) fn state_problem(&self) -> Option<Problem> {
        lock(&self.entries).state.clone()
    }

    /// Returns whether that is news.
    pub(crate) fn set_state_problem(&self, problem: Option<Problem>) -> bool {
        let is_new = std::mem::replace(&mut lock(&self.entries).state, problem.clone()) != problem;
        self.readers.wake_if(|| is_new);
        is_new
    }

    pub(crate) fn clear_features(&self) {
        lock(&self.entries).features.clear();
    }

    pub(crate) fn set_mapped(&self, mapped: Vec<MappedLibrary>) {
        lock(&self.entries).mapped = mapped;
    }

    pub(crate) fn set_stuck(&self, stuck: Option<Problem>) {
        if std::mem::replace(&mut lock(&self.entries).stuck, stuck.clone()) != stuck {
            self.readers.wake();
        }
    }

    fn update(&self, id: &str, change: impl FnOnce(&mut FeatureStatus)) {
        lock(&self.entries).features.get_mut(id).map(change);
        self.readers.wake();
    }
}

fn set_problem(feature: &mut FeatureStatus, problem: Option<Problem>) {
    (feature.last_error, feature.problem) = (problem.as_ref().map(Problem::to_string), problem);
}

#[cfg(test)]
mod tests {
    use plugyard_common::error;

    use super::*;
    use crate::testing::{inbox, instance};

    #[test]
    fn panics_outlast_an_instance_and_only_the_problem_that_is_meant_is_withdrawn() {
        let (status, a) = (SharedStatus::default(), instance("a", 0, &inbox()));
        let [first, second] =
            ["first", "second"].map(|text| Problem::from(&error!(Panicked, "{text}")));
        let entry = || status.snapshot().features.remove(0);
        status.begin(starting(&a.file, "main"));
        status.record_panic("a", second.clone());
        status.withdraw_problem("a", &first);
        assert_eq!(entry().last_error.as_deref(), Some("second"));
        status.withdraw_problem("a", &second);
        assert_eq!((entry().last_error, entry().problem), (None, None));
        status.begin(starting(&a.file, "main"));
        assert_eq!(entry().panics, 1);
    }
}
