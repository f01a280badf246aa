//! All that the planner knows of one feature.

use std::rc::Rc;
use std::time::Instant;

use plugyard_common::catalog::{Digest, PluginFile};
use plugyard_common::process::Exit;
use plugyard_common::{AsProblem, Error, Problem};

use crate::action::Launch;
use crate::input::{ConfigDrift, Failure, Observation, SavedState, StatePolicy};
use crate::problems::FeatureError;
use crate::retry::{Backoff, Cause, Trigger, deserves_retry};

/// The record of one feature. It outlives the feature's instances, and its files.
#[derive(Debug, Default)]
pub(crate) struct Feature {
    pub(crate) state: FeatureState,
    /// Wanted besides the others, as a fixture may be. It stays so while it is disabled, and so
    /// keeps its environments, and its state in them.
    pub(crate) is_enabled: bool,
    pub(crate) is_disabled: bool,
    /// What its last instance has saved, until the next one is committed.
    pub(crate) saved: Option<SavedState>,
    pub(crate) generation: u64,
    pub(crate) refusals: Vec<Refusal>,
    pub(crate) backoff: Backoff,
    /// A request to reload it that has not been met yet.
    pub(crate) reload: Option<Reload>,
    /// The build that the status shows, if it shows this feature.
    pub(crate) shown: Option<Rc<PluginFile>>,
}

#[derive(Debug, Default)]
pub(crate) enum FeatureState {
    #[default]
    Stopped,
    Running(Running),
    /// Its instance has made way for another, and is put back if that fails.
    Swapping(Running),
    /// Its `run` or its process has ended, and it is yet to be stopped.
    Failing(Running, Option<Restart>),
    /// Its process has ended, and it waits to be started again.
    Restarting(Restart),
}

#[derive(Debug)]
pub(crate) struct Running {
    /// What it was started with. The file follows the real one when that is moved or touched.
    pub(crate) launch: Launch,
    pub(crate) since: Instant,
    pub(crate) missing_since: Option<Instant>,
    pub(crate) observation: Observation,
    pub(crate) declined: Option<Declined>,
}

/// What a feature is set up with, apart from its code. When it changes, it is set up again.
#[derive(Debug, PartialEq)]
pub(crate) struct NewInputs {
    config: Option<ConfigDrift>,
    pub(crate) dependencies: Option<Vec<String>>,
}

/// Inputs that a running feature was not set up again with, and the failure that is the reason.
#[derive(Debug)]
pub(crate) struct Declined {
    pub(crate) inputs: NewInputs,
    pub(crate) failure: Failure,
}

#[derive(Debug)]
pub(crate) struct Restart {
    pub(crate) at: Instant,
    pub(crate) problem: Problem,
}

/// A build that has failed, and is left out of plans until a retry rule says otherwise.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) digest: Digest,
    pub(crate) cause: Cause,
    pub(crate) problem: Problem,
    /// Whether what it was in conflict with has changed since.
    pub(crate) may_fit_now: bool,
}

#[derive(Debug)]
pub(crate) enum Reload {
    /// With the first build that a plan chose. If that is refused, the request does not fall to another.
    Wanted(StatePolicy, Option<Digest>),
    Failed(Error),
}

impl Feature {
    /// Its instance, healthy or not.
    pub(crate) fn running(&self) -> Option<&Running> {
        match &self.state {
            FeatureState::Running(own) | FeatureState::Swapping(own) => Some(own),
            FeatureState::Failing(own, _) => Some(own),
            FeatureState::Stopped | FeatureState::Restarting(_) => None,
        }
    }

    pub(crate) fn running_mut(&mut self) -> Option<&mut Running> {
        match &mut self.state {
            FeatureState::Running(own) | FeatureState::Swapping(own) => Some(own),
            FeatureState::Failing(own, _) => Some(own),
            FeatureState::Stopped | FeatureState::Restarting(_) => None,
        }
    }

    pub(crate) fn runs(&self, digest: Digest) -> bool {
        self.running().is_some_and(|running| running.launch.digest == digest)
    }

    pub(crate) fn refuse(&mut self, digest: Digest, cause: Cause, problem: Problem) {
        self.refusals.push(Refusal { digest, cause, problem, may_fit_now: false });
    }

    /// Whether `trigger` would get one of its builds another try.
    pub(crate) fn awaits(&self, trigger: Trigger) -> bool {
        self.refusals.iter().any(|own| deserves_retry(&own.cause, trigger, self.is_healthy()))
    }

    pub(crate) fn retry(&mut self, trigger: Trigger) {
        let is_healthy = self.is_healthy();
        self.refusals.retain(|own| !deserves_retry(&own.cause, trigger, is_healthy));
    }

    /// Forgets every failure, for somebody who has asked for it by name.
    pub(crate) fn forget_failures(&mut self) {
        (self.refusals, self.backoff) = Default::default();
        self.change_state(|state| match state {
            FeatureState::Failing(running, _) => FeatureState::Failing(running, None),
            FeatureState::Restarting(_) => FeatureState::Stopped,
            other => other,
        });
    }

    pub(crate) fn on_run_failed(&mut self, cause: &Error) {
        let FeatureState::Running(running) = &self.state else { return };
        self.refuse(
            running.launch.digest,
            Cause::Run,
            FeatureError::RunFailed { cause }.to_problem(),
        );
        self.fail(None);
    }

    pub(crate) fn on_exit(&mut self, exit: &Exit, restarts: u32, now: Instant) {
        let FeatureState::Running(Running { launch, since, .. }) = &self.state else { return };
        if let Some(delay) = self.backoff.after(now - *since, restarts) {
            let problem = FeatureError::Restarting { exit, delay }.to_problem();
            return self.fail(Some(Restart { at: now + delay, problem }));
        }
        let error = FeatureError::TooManyRestarts { feature: launch.file.id(), exit, restarts };
        self.refuse(launch.digest, Cause::Run, error.to_problem());
        self.fail(None);
    }

    pub(crate) fn on_suspended(&mut self, saved: Option<SavedState>) {
        self.saved = saved;
        self.change_state(|state| match state {
            FeatureState::Running(running) => FeatureState::Swapping(running),
            other => other,
        });
    }

    /// Its instance is gone.
    pub(crate) fn on_stopped(&mut self) {
        self.change_state(|state| match state {
            FeatureState::Failing(_, Some(restart)) => FeatureState::Restarting(restart),
            _ => FeatureState::Stopped,
        });
    }

    /// A new instance has been set up, and has taken over the saved state or dropped it.
    pub(crate) fn on_started(&mut self, launch: Launch, now: Instant) {
        (self.saved, self.reload, self.shown) = (None, None, Some(launch.file.clone()));
        self.generation += 1;
        let (missing_since, observation, declined) = Default::default();
        let running = Running { launch, since: now, missing_since, observation, declined };
        self.state = FeatureState::Running(running);
    }

    /// The old build is back after a failed swap, and counts as never having stopped.
    pub(crate) fn on_restored(&mut self, launch: Launch) {
        self.saved = None;
        self.change_state(|state| match state {
            FeatureState::Swapping(running) => FeatureState::Running(Running { launch, ..running }),
            other => other,
        });
    }

    fn is_healthy(&self) -> bool {
        matches!(self.state, FeatureState::Running(_))
    }

    fn fail(&mut self, restart: Option<Restart>) {
        self.change_state(|state| match state {
            FeatureState::Running(running) => FeatureState::Failing(running, restart),
            other => other,
        });
    }

    fn change_state(&mut self, change: impl FnOnce(FeatureState) -> FeatureState) {
        self.state = change(std::mem::take(&mut self.state));
    }
}

impl Running {
    /// How it would be set up with these dependencies, if that is not how it was.
    pub(crate) fn differing_inputs(&self, dependencies: &[String]) -> Option<NewInputs> {
        let Observation { minds_optional, config } = self.observation.clone();
        let has_others = minds_optional && self.launch.dependencies != dependencies;
        let dependencies = has_others.then(|| dependencies.to_vec());
        (has_others || config.is_some()).then_some(NewInputs { config, dependencies })
    }

    /// Whether it has to be set up again. It does not for inputs that it has already declined.
    pub(crate) fn is_stale(&self, dependencies: &[String]) -> bool {
        let is_new = |inputs| self.declined.as_ref().is_none_or(|own| own.inputs != inputs);
        self.differing_inputs(dependencies).is_some_and(is_new)
    }
}
