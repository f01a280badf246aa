//! Decides what is to blame for a failure: the build that failed, another build, or new inputs.

use std::collections::HashSet;

use plugyard_common::catalog::Digest;
use plugyard_common::{AsProblem, Error, ErrorKind};

use crate::action::{Action, Actions, Launch, StatusChange};
use crate::feature::{Declined, Reload};
use crate::features::Features;
use crate::input::{Conflict, Failure};
use crate::problems::FeatureError;
use crate::retry::Cause;

/// The builds that get another chance within one reconciliation.
#[derive(Debug, Default)]
pub(crate) struct SecondChances {
    /// They disagreed with another new build, and so may yet fit the old ones by themselves.
    pub(crate) alone: Vec<(String, Digest)>,
    /// They failed with settings that the old build had refused too, and now get the old ones.
    pub(crate) with_old_settings: HashSet<Digest>,
}

/// Refuses the build of each failure.
pub(crate) fn refuse_all(features: &mut Features, launches: &[Launch], failures: &[Failure]) {
    for Failure { id, error, conflict } in failures {
        if let Some(launch) = launches.iter().find(|launch| launch.file.id() == id) {
            refuse(features, launch, error, conflict.clone());
        }
    }
}

/// Keeps these features from disturbing others again and again, only to fail each time.
pub(crate) fn end_timed_retries(features: &mut Features, failures: &[Failure]) {
    for failure in failures {
        let refusals = features.entry(&failure.id).refusals.iter_mut();
        refusals
            .filter(|own| own.cause == Cause::Start)
            .for_each(|own| own.cause = Cause::DisruptiveStart);
    }
}

/// Deals with the failures of a swap that has been rolled back.
pub(crate) fn blame_for_swap(
    features: &mut Features,
    launches: &[Launch],
    failures: &[Failure],
    chances: &mut SecondChances,
    actions: &mut Actions,
) {
    for failure @ Failure { id, error, conflict } in failures {
        let find = |id: &str| launches.iter().find(|launch| launch.file.id() == id);
        let Some(launch) = find(id) else { continue };
        let other = if let Some(Conflict::With(other)) = conflict { find(other) } else { None };
        let other_new_build = other.filter(|other| !runs(features, other));
        match (runs(features, launch), other_new_build) {
            // If a running build conflicts with a new one, the new one is at fault.
            (true, Some(other)) => refuse(features, other, error, Some(Conflict::With(id.clone()))),
            (true, None) => decline(features, launches, failure, actions),
            (false, other) => {
                chances.alone.extend(other.map(|_| (id.clone(), launch.digest)));
                let has_declined = features.running(id).is_some_and(|old| old.declined.is_some());
                if !(has_declined && chances.with_old_settings.insert(launch.digest)) {
                    refuse(features, launch, error, conflict.clone());
                }
            }
        }
    }
}

fn runs(features: &Features, launch: &Launch) -> bool {
    features.get(launch.file.id()).is_some_and(|feature| feature.runs(launch.digest))
}

fn refuse(features: &mut Features, launch: &Launch, error: &Error, conflict: Option<Conflict>) {
    let problem = match &conflict {
        Some(Conflict::With(other)) => FeatureError::Conflict { with: Some(other), cause: error },
        Some(Conflict::Missing) => FeatureError::Conflict { with: None, cause: error },
        None => FeatureError::StartFailed { cause: error },
    };
    let problem = problem.to_problem();
    let cause = match conflict {
        Some(conflict) => Cause::Conflict(conflict),
        None if error.direct_kind() == ErrorKind::Panicked => Cause::Panic,
        None => Cause::Start,
    };
    features.entry(launch.file.id()).refuse(launch.digest, cause, problem);
}

/// A build that runs is not at fault, so its new inputs are. An edit of the settings is refused as a
/// whole, for every feature that it touches.
fn decline(features: &mut Features, launches: &[Launch], failure: &Failure, actions: &mut Actions) {
    let Failure { id, error, .. } = failure;
    features.entry(id).reload = Some(Reload::Failed(error.clone()));
    actions.push_back(Action::Status(StatusChange::Failed(id.clone(), error.into())));
    for launch in launches {
        let running = features.entry(launch.file.id()).running_mut();
        if let Some(running) = running.filter(|own| own.launch.digest == launch.digest) {
            let inputs = running.differing_inputs(&launch.dependencies);
            running.declined = inputs.map(|inputs| Declined { inputs, failure: failure.clone() });
        }
    }
}
