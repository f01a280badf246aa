//! Carries out what is asked for by name, and says whether it has worked.

use std::slice;

use plugyard_common::{AsProblem, Error, ErrorKind, problem};

use crate::action::{Action, Actions};
use crate::feature::Reload;
use crate::input::Request;
use crate::problems::RequestError;
use crate::report::{Reporter, concerns, with_consequence};
use crate::resolve::check_names;
use crate::state::{HostPhase, PlannerState};

/// What has to hold, after the reconciliation, for a request to have succeeded.
#[derive(Debug)]
pub(crate) enum Expectation {
    Booted,
    /// Each of these features is past this generation.
    Reloaded(Vec<(String, u64)>),
    Running(String),
    Nothing,
}

impl Expectation {
    /// Changes what is wanted as the request says. Nothing changes if it names an unknown feature.
    pub(crate) fn of(
        request: Request,
        state: &mut PlannerState,
        actions: &mut Actions,
    ) -> Result<Self, Error> {
        Ok(match request {
            Request::Boot => {
                state.phase = HostPhase::Booting;
                Self::Booted
            }
            Request::Reload(ids, policy) => {
                forget_failures(state, &ids)?;
                let each = ids.into_iter().map(|id| {
                    let feature = state.features.entry(&id);
                    feature.reload = Some(Reload::Wanted(policy, None));
                    (id, feature.generation)
                });
                Self::Reloaded(each.collect())
            }
            Request::Enable(id) => {
                forget_failures(state, slice::from_ref(&id))?;
                let feature = state.features.entry(&id);
                (feature.is_enabled, feature.is_disabled) = (true, false);
                actions.push_back(Action::ForgetCrashes(
                    state.folders.builds_of(&id).cloned().collect(),
                ));
                Self::Running(id)
            }
            Request::Disable(id) => {
                check_known(state, &id)?;
                state.features.entry(&id).is_disabled = true;
                Self::Nothing
            }
            Request::Select(named, settings) => {
                forget_failures(state, &named)?;
                for (id, feature) in state.features.iter_mut() {
                    feature.is_enabled = false;
                    feature.is_disabled &= !named.iter().any(|own| own == id);
                }
                state.desired.named = named;
                state.adopt_settings(settings, actions);
                Self::Nothing
            }
        })
    }

    /// The answer to the request, now that the reconciliation is over.
    pub(crate) fn check(self, state: &PlannerState, reporter: &Reporter) -> Result<(), Error> {
        let unmet = match self {
            Self::Booted => return reporter.strict_failure(state).map_or(Ok(()), Err),
            Self::Reloaded(features) => features.into_iter().find_map(|(id, before)| {
                let is_unchanged = state.features.get(&id)?.generation == before;
                (is_unchanged && !lives_elsewhere(state, &id)).then_some(id)
            }),
            Self::Running(id) => Some(id)
                .filter(|id| state.features.running(id).is_none() && !lives_elsewhere(state, id)),
            Self::Nothing => None,
        };
        unmet.map_or(Ok(()), |id| Err(why_not(state, reporter, &id)))
    }
}

/// Forgets why these features were refused.
fn forget_failures(state: &mut PlannerState, ids: &[String]) -> Result<(), Error> {
    ids.iter().try_for_each(|id| check_known(state, id))?;
    ids.iter().for_each(|id| state.features.entry(id).forget_failures());
    Ok(())
}

fn check_known(state: &PlannerState, id: &String) -> Result<(), Error> {
    match state.features.running(id) {
        Some(_) => Ok(()),
        None => check_names(&state.folders.catalog.plugins, [id]),
    }
}

/// Whether it has builds, and none of them has anything to run in this environment.
fn lives_elsewhere(state: &PlannerState, id: &str) -> bool {
    let running = state.features.running(id).map(|running| &running.launch.file);
    let mut builds = state.folders.builds_of(id).chain(running).peekable();
    builds.peek().is_some() && builds.all(|file| !state.desired.here.has(&file.manifest))
}

/// Why a request for `feature` to start or reload has failed.
fn why_not(state: &PlannerState, reporter: &Reporter, feature: &str) -> Error {
    let record = state.features.get(feature);
    let shown = record.and_then(|record| record.shown.as_deref());
    let skipped = reporter.skipped.iter().find(|own| concerns(own, feature, shown));
    match (skipped, record.and_then(|record| record.reload.as_ref())) {
        _ if state.features.is_disabled(feature) => RequestError::Disabled { feature }.to_error(),
        (Some(skipped), _) => {
            let problem = problem::render(skipped, with_consequence(skipped, &state.features));
            problem::attach(ErrorKind::Failed, problem)
        }
        (None, Some(Reload::Failed(cause))) => {
            RequestError::NotReloaded { feature, cause }.to_error()
        }
        (None, _) if shown.is_some() => RequestError::FileGone { feature }.to_error(),
        (None, _) => RequestError::NotWanted { feature }.to_error(),
    }
}
