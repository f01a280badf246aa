//! Makes a plan from the files, and from the running builds whose file has changed.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use plugyard_common::catalog::PluginFile;
use plugyard_common::{AsProblem, Error, Problem};
use plugyard_protocol::manifest::{MAIN, Manifest};
use semver::Version;

use crate::action::{Action, Actions, Launch};
use crate::feature::{FeatureState, Running};
use crate::folders::GRACE;
use crate::problems::FeatureError;
use crate::resolve::{self, Candidate, Goal, Plan};
use crate::state::PlannerState;

/// A build that a plan may choose.
#[derive(Debug)]
pub(crate) struct Build {
    pub(crate) file: Rc<PluginFile>,
    /// Whether its file is gone or holds something else. The build keeps running until another can replace
    /// it.
    pub(crate) is_in_memory_only: bool,
    /// Why it cannot run, whatever else does.
    pub(crate) exclusion: Option<Problem>,
    /// The version by which it competes with others of its id.
    precedence: Version,
}

/// A plan for this environment, and the builds that its numbers stand for.
#[derive(Debug, Default)]
pub(crate) struct Planned {
    pub(crate) builds: Vec<Build>,
    pub(crate) plan: Plan,
    /// Why the environments stay as they were, if they do.
    pub(crate) layout_error: Option<Error>,
}

impl Planned {
    /// Plans for things as they are, and passes on the environments of that plan.
    pub(crate) fn new(state: &mut PlannerState, now: Instant, actions: &mut Actions) -> Self {
        let mut builds = Vec::from_iter(state.folders.catalog.plugins.iter().map(|file| Build {
            file: file.clone(),
            is_in_memory_only: false,
            exclusion: exclusion(state, file),
            precedence: file.manifest.version.clone(),
        }));
        builds.extend(in_memory_only(state, &builds, now));
        let (goal, here) = (state.goal(), &state.desired.here);
        let mut plan =
            resolve::resolve(&Vec::from_iter(builds.iter().map(Build::candidate)), &goal);

        let (manifests, mut layout_error) = (manifests(&builds), None);
        if state.desired.has_environments {
            // A feature that fails here must not take down what it has in other environments.
            let all = builds.iter().map(|own| Candidate { exclusion: None, ..own.candidate() });
            let has_exclusions = builds.iter().any(|build| build.exclusion.is_some());
            let whole = has_exclusions.then(|| resolve::resolve(&Vec::from_iter(all), &goal));
            match whole.as_ref().unwrap_or(&plan).layout(&manifests, &state.desired.choices) {
                Ok(layout) => actions.push_back(Action::Environments(layout)),
                Err(error) => layout_error = Some(error),
            }
        }
        plan.steps = plan.steps_in(&manifests, here);
        if here.name() != MAIN {
            plan.skipped.retain(|&(build, _)| here.has(manifests[build]));
            plan.passed_over.retain(|&(build, _)| here.has(manifests[build]));
        }
        Self { builds, plan, layout_error }
    }

    /// The builds that are to run, in setup order.
    pub(crate) fn chosen(&self) -> impl Iterator<Item = &Build> {
        self.plan.steps.iter().map(|step| &self.builds[step.candidate])
    }

    /// A plan of the same builds for every environment, and for another goal.
    pub(crate) fn resolve_for(&self, goal: &Goal<'_>) -> Plan {
        resolve::resolve(&Vec::from_iter(self.builds.iter().map(Build::candidate)), goal)
    }
}

impl Build {
    fn candidate(&self) -> Candidate<'_> {
        Candidate {
            file: &self.file,
            precedence: &self.precedence,
            exclusion: self.exclusion.as_ref(),
        }
    }
}

pub(crate) fn manifests(builds: &[Build]) -> Vec<&Manifest> {
    builds.iter().map(|build| &build.file.manifest).collect()
}

fn exclusion(state: &PlannerState, file: &PluginFile) -> Option<Problem> {
    if state.features.is_disabled(file.id()) {
        return Some(FeatureError::Disabled { feature: file.id() }.to_problem());
    }
    if state.folders.unsettled.contains(&file.path) {
        return Some(FeatureError::BeingWritten.to_problem());
    }
    let feature = state.features.get(file.id())?;
    if let FeatureState::Restarting(restart) = &feature.state {
        return Some(restart.problem.clone());
    }
    let refusal = feature.refusals.iter().find(|own| Some(&own.digest) == file.digest.get())?;
    Some(refusal.problem.clone())
}

/// The running builds that no usable file stands for, and that may run on for now.
fn in_memory_only(state: &mut PlannerState, files: &[Build], now: Instant) -> Vec<Build> {
    let by_place: HashMap<_, _> =
        files.iter().map(|build| ((&build.file.path, build.file.id()), build)).collect();
    let (broken, mut builds) = (&state.folders.catalog.broken, Vec::new());
    for (id, feature) in state.features.iter_mut().filter(|(_, own)| !own.is_disabled) {
        let Some(Running { launch: Launch { file, .. }, missing_since, .. }) =
            feature.running_mut()
        else {
            continue;
        };
        let (since, mut precedence) = (missing_since.take(), &file.manifest.version);
        match by_place.get(&(&file.path, id)) {
            Some(same) if Rc::ptr_eq(&same.file, file) && same.exclusion.is_none() => continue,
            // What was put in its place is meant to run, even if it is older.
            Some(new) if new.exclusion.is_none() => precedence = precedence.min(&new.precedence),
            Some(_) => {}
            None if broken.iter().any(|(path, _)| *path == file.path) => {}
            None => {
                let since = *missing_since.insert(since.unwrap_or(now));
                if !state.desired.watches || now - since >= GRACE {
                    continue;
                }
            }
        }
        let (file, precedence) = (file.clone(), precedence.clone());
        builds.push(Build { file, is_in_memory_only: true, exclusion: None, precedence });
    }
    builds
}
