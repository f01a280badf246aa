//! Brings what runs into line with the plan, one action at a time.
//!
//! Whatever has changed, the answer is the same: plan, compare the plan with what runs, and stop,
//! swap or start the difference. Each refusal leads to a new plan. Boot is the case in which nothing
//! runs yet.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::AsProblem;
use plugyard_common::catalog::{Digest, LoadError, PluginFile};

use crate::action::{Action, Actions, Launch, StatusChange};
use crate::blame::{SecondChances, blame_for_swap, end_timed_retries, refuse_all};
use crate::candidates::{Build, Planned};
use crate::changes::{Changes, unneeded, unplanned};
use crate::feature::{Feature, FeatureState};
use crate::features::{Features, as_started};
use crate::folders::Folders;
use crate::input::{Failure, Observation, Outcome, SavedState, Started};
use crate::notice::Notice;
use crate::problems::FeatureError;
use crate::retry::{Cause, Trigger};
use crate::state::{HostPhase, PlannerState};
use crate::swap::{Swap, SwapProgress};

/// A feature whose setup depends on what it computes itself would otherwise never settle.
const MAX_ROUNDS: usize = 64;

/// What is done next. Unless something fails, each leads to the one below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    StopFailed,
    HashRefused,
    Plan,
    HashChosen,
    Load,
    StopUnneeded,
    Swap,
    StopUnplanned,
    Start,
    Review,
    Done,
}

/// What is known of the reason for a reconciliation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Occasion {
    /// How long the compiler took over the change that is being taken in.
    pub(crate) build_time: Option<Duration>,
    /// Whether builds are being tried again only because time has passed.
    pub(crate) is_timed_retry: bool,
}

#[derive(Debug)]
pub(crate) struct Reconciliation {
    step: Step,
    pub(crate) planned: Planned,
    changes: Changes,
    swap: Option<Swap>,
    /// The failures of that swap, until the features that it has put back have been inspected.
    failures: Vec<Failure>,
    chances: SecondChances,
    is_inspected: bool,
    /// How many plans have been carried out whole, and how many conflicts were left by the last.
    rounds: usize,
    conflicts: usize,
    /// The builds that ran each time that those with conflicts were tried again.
    retried_beside: HashSet<Vec<Digest>>,
    has_swapped: bool,
    occasion: Occasion,
}

impl Reconciliation {
    /// `first` is a plan to begin with, if one has just been made.
    pub(crate) fn begin(
        state: &PlannerState,
        first: Option<Planned>,
        occasion: Occasion,
        actions: &mut Actions,
    ) -> Self {
        actions.push_back(Action::Begin(state.folders.settings.clone()));
        let (changes, swap, failures, chances, is_inspected, rounds) = Default::default();
        Self {
            step: if first.is_some() { Step::HashChosen } else { Step::StopFailed },
            planned: first.unwrap_or_default(),
            changes,
            swap,
            failures,
            chances,
            is_inspected,
            rounds,
            conflicts: state.features.count_conflicts(),
            retried_beside: HashSet::new(),
            has_swapped: false,
            occasion,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.step == Step::Done
    }

    /// Takes one step. Any action that it orders has to be answered before the next.
    pub(crate) fn advance(
        &mut self,
        state: &mut PlannerState,
        now: Instant,
        actions: &mut Actions,
    ) {
        let needs_inputs = matches!(self.step, Step::Load | Step::Review) || self.swap.is_some();
        if needs_inputs && !std::mem::replace(&mut self.is_inspected, true) {
            return actions.push_back(Action::Inspect);
        }
        if let Some(Swap { launches, .. }) = self.swap.take() {
            blame_for_swap(
                &mut state.features,
                &launches,
                &self.failures,
                &mut self.chances,
                actions,
            );
        }
        self.step = match self.step {
            Step::StopFailed => {
                let failed =
                    state.features.ids_where(|own| matches!(own.state, FeatureState::Failing(..)));
                let fallen = state.with_dependents(failed);
                order(Action::Stop, state.features.ordered_ids(|id| fallen.contains(id)), actions);
                Step::HashRefused
            }
            Step::HashRefused => {
                let refused = state.features.ids_where(|feature| !feature.refusals.is_empty());
                let files = refused.iter().flat_map(|id| state.folders.builds_of(id));
                let files = files.filter(|file| !state.folders.unsettled.contains(&file.path));
                order(Action::Hash, without_digest(files), actions);
                Step::Plan
            }
            Step::Plan => {
                forget_replaced_builds(state);
                self.planned = Planned::new(state, now, actions);
                Step::HashChosen
            }
            Step::HashChosen if self.must_give_up(state) => Step::Done,
            Step::HashChosen => {
                let files = self.planned.chosen().map(|build| &build.file);
                order(Action::Hash, without_digest(files), actions);
                Step::Load
            }
            Step::Load => {
                let with_old_settings = &self.chances.with_old_settings;
                self.changes = Changes::new(state, &self.planned, with_old_settings, actions);
                order(Action::Load, self.changes.new_builds(), actions);
                Step::StopUnneeded
            }
            Step::StopUnneeded => {
                order(Action::Stop, unneeded(&state.features, &self.planned), actions);
                Step::Swap
            }
            Step::Swap => {
                let launches =
                    Some(std::mem::take(&mut self.changes.swaps)).filter(|own| !own.is_empty());
                let build_time = self.occasion.build_time;
                let begin = |own| Swap::begin(own, &state.features, build_time, now, actions);
                self.swap = launches.map(begin);
                self.has_swapped |= self.swap.is_some();
                Step::StopUnplanned
            }
            Step::StopUnplanned => {
                order(Action::Stop, unplanned(&state.features, &self.planned), actions);
                Step::Start
            }
            Step::Start => {
                self.start(&mut state.features, actions);
                Step::Review
            }
            Step::Review => match self.is_worth_another_round(&mut state.features) {
                true => Step::HashRefused,
                false => Step::Done,
            },
            Step::Done => Step::Done,
        };
    }

    pub(crate) fn on_outcome(
        &mut self,
        outcome: Outcome,
        state: &mut PlannerState,
        now: Instant,
        actions: &mut Actions,
    ) {
        let features = &mut state.features;
        self.is_inspected &= !matches!(outcome, Outcome::Stopped(_) | Outcome::SetUp(..));
        let plan_holds = match (outcome, &mut self.swap) {
            (Outcome::Hashed(digests), _) => on_hashed(digests, &mut state.folders),
            (Outcome::Loaded(failures), _) => on_loaded(failures, state),
            (Outcome::Inspected(observations), _) => return on_inspected(observations, features),
            (Outcome::Stopped(states), _) => return on_stopped(states, features, actions),
            (Outcome::Suspended(states), Some(swap)) => {
                let progress = swap.on_suspended(states, features, actions);
                self.follow_swap(progress, actions)
            }
            (Outcome::SetUp(started, failures), Some(swap)) => {
                let progress = swap.on_set_up((started, failures), features, now, actions);
                self.follow_swap(progress, actions)
            }
            (Outcome::SetUp(started, failures), None) => {
                self.on_started(started, &failures, state, now, actions);
                failures.is_empty()
            }
            (other, _) => unreachable!("no action has been ordered that gives {other:?}"),
        };
        if !plan_holds {
            self.step = Step::HashRefused;
        }
    }

    /// A strict host starts nothing more once its boot has failed.
    fn must_give_up(&self, state: &PlannerState) -> bool {
        let is_whole =
            self.planned.plan.skipped.is_empty() && state.folders.catalog.broken.is_empty();
        state.is_strict_boot() && !is_whole
    }

    /// Returns whether the plan still holds.
    fn follow_swap(&mut self, progress: SwapProgress, actions: &mut Actions) -> bool {
        let Some(result) = progress else { return true };
        actions.push_back(Action::Resume);
        self.failures = result.err().unwrap_or_default();
        self.swap.take_if(|_| self.failures.is_empty()).is_some()
    }

    fn start(&mut self, features: &mut Features, actions: &mut Actions) {
        for Launch { file, .. } in &self.changes.starts {
            let feature = features.entry(file.id());
            feature.shown = Some(file.clone());
            actions.push_back(Action::Status(StatusChange::Starting(
                file.clone(),
                feature.generation,
            )));
        }
        if !self.changes.starts.is_empty() {
            features.set_up(&mut self.changes.starts, actions);
        }
    }

    fn on_started(
        &self,
        started: Vec<Started>,
        failures: &[Failure],
        state: &mut PlannerState,
        now: Instant,
        actions: &mut Actions,
    ) {
        if state.is_strict_boot() && !failures.is_empty() {
            actions.push_back(Action::Abort);
        } else {
            let started = as_started(&self.changes.starts, started);
            let late = started.iter().filter(|_| state.phase == HostPhase::Running);
            actions.extend(late.map(|launch| Action::Log(Notice::Started(launch.file.clone()))));
            state.features.adopt(started, now, actions);
            actions.push_back(Action::Commit);
        }
        refuse_all(&mut state.features, &self.changes.starts, failures);
        if self.has_swapped && self.occasion.is_timed_retry {
            end_timed_retries(&mut state.features, failures);
        }
    }

    /// Whether a refused build has a reason to be tried again, a service has computed new settings, or
    /// a feature has become a fixture, which may not be wanted.
    fn is_worth_another_round(&mut self, features: &mut Features) -> bool {
        self.rounds += 1;
        let before = std::mem::replace(&mut self.conflicts, features.count_conflicts());
        let may_fit =
            |(_, feature): (_, &Feature)| feature.refusals.iter().any(|own| own.may_fit_now);
        let has_reason = self.conflicts > before.max(1) || features.iter().any(may_fit);
        // A try can itself reload other features and roll them back. That must not trigger another try.
        let running = features.all_running().map(|own| own.launch.digest).collect();
        let is_new = has_reason && self.retried_beside.insert(running);
        if !is_new {
            let refusals = features.iter_mut().flat_map(|(_, feature)| &mut feature.refusals);
            refusals.for_each(|refusal| refusal.may_fit_now = false);
        }
        if self.rounds == MAX_ROUNDS {
            return false;
        } else if is_new {
            features.retry(Trigger::OtherFeatures);
        } else if let Some((id, digest)) = self.chances.alone.pop() {
            features.entry(&id).refusals.retain(|refusal| refusal.digest != digest);
        } else {
            let has_become_fixture = |Build { file, is_in_memory_only, .. }: &Build| {
                let successor = features.running(file.id()).filter(|_| *is_in_memory_only);
                successor.is_some_and(|own| own.launch.file.is_fixture && !file.is_fixture)
            };
            return self.planned.builds.iter().any(has_become_fixture)
                || features.all_running().any(|own| own.is_stale(&own.launch.dependencies));
        }
        true
    }
}

/// Orders the action, unless it would have nothing to do.
fn order<T>(action: fn(Vec<T>) -> Action, items: Vec<T>, actions: &mut Actions) {
    actions.extend((!items.is_empty()).then(|| action(items)));
}

fn without_digest<'a>(files: impl Iterator<Item = &'a Rc<PluginFile>>) -> Vec<Rc<PluginFile>> {
    files.filter(|file| file.digest.get().is_none()).cloned().collect()
}

/// Once a library has come or changed, a refused build that is no longer there is forgotten.
fn forget_replaced_builds(PlannerState { folders, features, .. }: &mut PlannerState) {
    if std::mem::take(&mut folders.catalog.has_new_library) {
        for (id, feature) in features.iter_mut() {
            let is_there =
                |digest| folders.builds_of(id).any(|own| own.digest.get() == Some(&digest));
            feature.refusals.retain(|refusal| is_there(refusal.digest));
        }
    }
}

/// Returns whether every file has its digest.
fn on_hashed(digests: Vec<(Rc<PluginFile>, Option<Digest>)>, folders: &mut Folders) -> bool {
    for (file, digest) in &digests {
        match digest {
            Some(digest) => _ = file.digest.set(*digest),
            None => _ = folders.unsettled.insert(file.path.clone()),
        }
    }
    digests.iter().all(|(_, digest)| digest.is_some())
}

/// Returns whether every build has been loaded.
fn on_loaded(failures: Vec<(Rc<PluginFile>, LoadError)>, state: &mut PlannerState) -> bool {
    for (file, error) in &failures {
        let (cause, problem) = match error {
            LoadError::Refused(problem) => (Cause::Load, problem.clone()),
            LoadError::Crashed => {
                (Cause::Crash, FeatureError::CrashedHost { feature: file.id() }.to_problem())
            }
            LoadError::BeingWritten => {
                state.folders.unsettled.insert(file.path.clone());
                continue;
            }
        };
        if let Some(&digest) = file.digest.get() {
            state.features.entry(file.id()).refuse(digest, cause, problem);
        }
    }
    failures.is_empty()
}

fn on_inspected(observations: Vec<(String, Observation)>, features: &mut Features) {
    let mut observations = HashMap::<_, _>::from_iter(observations);
    for (id, feature) in features.iter_mut() {
        if let Some(running) = feature.running_mut() {
            running.observation = observations.remove(id).unwrap_or_default();
        }
    }
}

fn on_stopped(
    states: Vec<(String, Option<SavedState>)>,
    features: &mut Features,
    actions: &mut Actions,
) {
    features.note_changes(&Vec::from_iter(states.iter().map(|(id, _)| &**id)));
    for (id, saved) in states.into_iter().rev() {
        let feature = features.entry(&id);
        let file = feature.running().map(|running| running.launch.file.clone());
        actions.extend(file.map(Notice::Stopped).map(Action::Log));
        feature.saved = saved;
        feature.on_stopped();
    }
}
