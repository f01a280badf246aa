//! Replaces running features, all of them or none.
//!
//! The old libraries stay loaded until the commit, so after any failure the old builds are set up
//! again with the state that they have just saved.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::action::{Action, Actions, Launch, LaunchKind};
use crate::blame::refuse_all;
use crate::features::{Features, as_started};
use crate::input::{Failure, SavedState, Started, StatePolicy};
use crate::notice::{Notice, SwapTimes};

#[derive(Debug)]
pub(crate) struct Swap {
    pub(crate) launches: Vec<Launch>,
    /// What the old instances were started with, in setup order.
    old: Vec<Launch>,
    /// What has failed, once the swap is being rolled back.
    failures: Option<Vec<Failure>>,
    began: Instant,
    build_time: Option<Duration>,
}

/// Whether a swap is over, and if it has failed, why.
pub(crate) type SwapProgress = Option<Result<(), Vec<Failure>>>;

impl Swap {
    pub(crate) fn begin(
        launches: Vec<Launch>,
        features: &Features,
        build_time: Option<Duration>,
        now: Instant,
        actions: &mut Actions,
    ) -> Self {
        let replaced: HashSet<_> = launches.iter().map(|launch| launch.file.id()).collect();
        let old =
            features.in_setup_order().into_iter().filter(|own| replaced.contains(own.file.id()));
        let restore = |old: &Launch| Launch {
            kind: LaunchKind::Restore,
            policy: StatePolicy::Keep,
            ..old.clone()
        };
        let old: Vec<_> = old.map(restore).collect();
        let ids = old.iter().map(|launch| launch.file.id().to_owned()).collect();
        actions.push_back(Action::Suspend(ids, launches.clone()));
        Self { launches, old, failures: None, began: now, build_time }
    }

    pub(crate) fn on_suspended(
        &mut self,
        states: Result<Vec<(String, Option<SavedState>)>, Failure>,
        features: &mut Features,
        actions: &mut Actions,
    ) -> SwapProgress {
        match states {
            Ok(states) => {
                states.into_iter().for_each(|(id, saved)| features.entry(&id).on_suspended(saved));
                features.set_up(&mut self.launches, actions);
                None
            }
            Err(failure) => Some(Err(vec![failure])),
        }
    }

    pub(crate) fn on_set_up(
        &mut self,
        (started, failures): (Vec<Started>, Vec<Failure>),
        features: &mut Features,
        now: Instant,
        actions: &mut Actions,
    ) -> SwapProgress {
        if let Some(first_failures) = self.failures.take() {
            self.finish_rollback(started, failures, features, actions);
            return Some(Err(first_failures));
        }
        if failures.is_empty() {
            self.commit(started, features, now, actions);
            return Some(Ok(()));
        }
        self.failures = Some(failures);
        actions.push_back(Action::Abort);
        features.set_up(&mut self.old, actions);
        None
    }

    fn commit(
        &self,
        started: Vec<Started>,
        features: &mut Features,
        now: Instant,
        actions: &mut Actions,
    ) {
        let started = as_started(&self.launches, started);
        let files: Vec<_> = started.iter().map(|launch| launch.file.clone()).collect();
        self.old.iter().for_each(|old| features.entry(old.file.id()).on_stopped());
        features.adopt(started, now, actions);
        actions.push_back(Action::Commit);
        for file in files {
            let (id, listens) = (file.id(), &file.manifest.contracts.listens);
            let old = self.old.iter().find(|old| old.file.id() == id);
            actions.push_back(Action::Log(Notice::Swapped {
                file: file.clone(),
                is_new: old.is_none(),
                generation: features.entry(id).generation,
                times: SwapTimes(self.build_time, now - self.began),
            }));
            // An `impl` that `#[plugin]` does not list still compiles, and is never called.
            let listened = old.iter().flat_map(|old| &old.file.manifest.contracts.listens);
            for contract in listened.filter(|contract| !listens.contains(contract)).cloned() {
                actions.push_back(Action::Log(Notice::NoLongerListens { id: id.into(), contract }));
            }
        }
    }

    /// The state of a feature that cannot even be restored waits for its next build.
    fn finish_rollback(
        &self,
        restored: Vec<Started>,
        failures: Vec<Failure>,
        features: &mut Features,
        actions: &mut Actions,
    ) {
        for old in &self.old {
            if !restored.iter().any(|own| own.id == old.file.id()) {
                features.entry(old.file.id()).on_stopped();
            }
        }
        for launch in as_started(&self.old, restored) {
            features.entry(launch.file.id()).on_restored(launch);
        }
        actions.push_back(Action::Commit);
        actions.extend(failures.iter().cloned().map(Notice::NotRestored).map(Action::Log));
        refuse_all(features, &self.old, &failures);
    }
}
