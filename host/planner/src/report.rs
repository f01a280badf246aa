//! Works out what to tell the log and the status after a reconciliation.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use plugyard_common::catalog::PluginFile;
use plugyard_common::status::{Skipped, State, skipped_file, skipped_plugin};
use plugyard_common::text::file_name;
use plugyard_common::{AsProblem, Error, Problem};
use plugyard_protocol::manifest::MAIN;

use crate::action::{Action, Actions, FeatureReport, Report};
use crate::candidates::{Build, Planned};
use crate::feature::FeatureState;
use crate::features::Features;
use crate::folders::Folders;
use crate::input::Failure;
use crate::notice::Notice;
use crate::problems::{FeatureError, RequestError};
use crate::state::PlannerState;

/// What has been reported, and still holds.
#[derive(Debug, Default)]
pub(crate) struct Reporter {
    warnings: HashSet<String>,
    pub(crate) skipped: Vec<Skipped>,
}

impl Reporter {
    pub(crate) fn publish(
        &mut self,
        state: &mut PlannerState,
        planned: &Planned,
        actions: &mut Actions,
    ) {
        let refused_settings = refused_settings(state);
        let mut warnings = folder_warnings(state, planned);
        let skips = skips(state, planned, &mut warnings);
        let settled = skips.iter().filter(|skip| !skip.is_being_written);
        warnings.extend(settled.map(|skip| with_consequence(&skip.entry, &state.features)));
        warnings.extend(
            refused_settings.iter().map(|own| format!("the new settings are refused\n{own}")),
        );
        warnings.extend(state.folders.host_file_problem.iter().map(Problem::to_string));

        let features = feature_reports(state, planned, &skips);
        let missing = missing(state, &skips);
        self.skipped = skips.into_iter().map(|skip| skip.entry).collect();
        let config_problem = refused_settings.or(state.folders.host_file_problem.clone());
        let new = warnings.iter().filter(|text| !self.warnings.contains(*text));
        actions.extend(new.cloned().map(Notice::Warning).map(Action::Log));
        self.warnings = warnings.into_iter().collect();
        actions.push_back(Action::Publish(Report {
            features,
            skipped: self.skipped.clone(),
            config_problem,
            missing,
        }));
    }

    /// For a strict host, an error if anything that is wanted does not run, other than by `disable`.
    pub(crate) fn strict_failure(&self, state: &PlannerState) -> Option<Error> {
        if !state.desired.is_strict {
            return None;
        }
        let off = state.with_dependents(state.features.ids_where(|own| own.is_disabled));
        let is_down = |id: &str| state.features.running(id).is_none() && !off.contains(id);
        let is_fatal =
            |own: &&Skipped| state.is_strict_boot() || own.id.as_deref().is_some_and(is_down);
        Some(RequestError::Strict { skipped: self.skipped.iter().find(is_fatal)? }.to_error())
    }
}

/// A file that is wanted and does not run.
struct Skip {
    entry: Skipped,
    problem: Problem,
    /// Then it is likely to be whole in a moment, and nobody is warned of it.
    is_being_written: bool,
}

/// Whether it is a build of the feature `id`, or lies in the place of that feature's `file`.
pub(crate) fn concerns(skipped: &Skipped, id: &str, file: Option<&PluginFile>) -> bool {
    skipped.id.as_deref() == Some(id) || file.is_some_and(|file| file.path == *skipped.file)
}

pub(crate) fn with_consequence(skipped: &Skipped, features: &Features) -> String {
    let mut files = features.all_running().map(|running| &running.launch.file);
    match files.find(|file| concerns(skipped, file.id(), Some(file))) {
        Some(old) => format!("{skipped}\nnote: the earlier build, {}, keeps running", old.manifest),
        None => skipped.to_string(),
    }
}

/// The wanted features that do not run. A disabled feature is not wanted, and neither are its dependents.
fn missing(state: &PlannerState, skips: &[Skip]) -> Vec<String> {
    let off = state.with_dependents(state.features.ids_where(|own| own.is_disabled));
    let is_down = |id: &&String| state.features.running(id).is_none() && !off.contains(id.as_str());
    let is_gone = |id: &&String| state.folders.builds_of(id).next().is_none();
    let ids = skips
        .iter()
        .flat_map(|skip| &skip.entry.id)
        .chain(state.desired.named.iter().filter(is_gone));
    // A file whose manifest cannot be read is wanted if every feature is, unless an old build stands in.
    let is_unknown = |Skip { entry, is_being_written, .. }: &&Skip| {
        let has_old_build =
            state.features.all_running().any(|own| own.launch.file.path == *entry.file);
        entry.id.is_none() && !is_being_written && !has_old_build && entry.kind != "other_system"
    };
    let files = skips.iter().filter(|_| state.desired.named.is_empty()).filter(is_unknown);
    let files = files.map(|skip| file_name(Path::new(&skip.entry.file)).to_string());
    BTreeSet::from_iter(ids.filter(is_down).cloned().chain(files)).into_iter().collect()
}

fn folder_warnings(state: &PlannerState, planned: &Planned) -> Vec<String> {
    // Every environment reads the same folder, so only one of them reports it.
    if state.desired.here.name() != MAIN {
        return Vec::new();
    }
    let (Folders { catalog, settings, .. }, ids) = (&state.folders, state.known_ids());
    let mut warnings = catalog.warnings.clone();
    warnings.extend(settings.unknown_features(&ids).iter().map(|(_, error)| error.to_string()));
    warnings.extend(settings.near_misses(&ids));
    let layout_error = planned.layout_error.iter();
    warnings
        .extend(layout_error.map(|error| format!("the environments stay as they are: {error}")));
    warnings
}

/// A build that has merely lost to an older version gets only a warning.
fn skips(state: &PlannerState, planned: &Planned, warnings: &mut Vec<String>) -> Vec<Skip> {
    let PlannerState { desired, folders, features, .. } = state;
    let skip = |path: &Path, problem: &Problem, entry: &dyn Fn(Problem) -> Skipped| {
        let is_being_written = folders.unsettled.contains(path);
        let problem = if is_being_written {
            FeatureError::BeingWritten.to_problem()
        } else {
            problem.clone()
        };
        Skip { entry: entry(problem.clone()), problem, is_being_written }
    };
    let skip_plugin =
        |file: &PluginFile, problem| skip(&file.path, problem, &|own| skipped_plugin(file, own));
    let is_own = |path: &PathBuf| {
        desired.here.name() == MAIN
            || features.all_running().any(|own| own.launch.file.path == *path)
    };
    let broken = folders.catalog.broken.iter().filter(|(path, _)| is_own(path));
    let mut skips: Vec<_> =
        broken.map(|(path, problem)| skip(path, problem, &|own| skipped_file(path, own))).collect();
    for (at, problem) in &planned.plan.skipped {
        let Build { file, is_in_memory_only, .. } = &planned.builds[*at];
        if !is_in_memory_only && !features.is_disabled(file.id()) {
            skips.push(skip_plugin(file, problem));
        }
    }
    for (at, problem) in &planned.plan.passed_over {
        let Build { file, is_in_memory_only, exclusion, .. } = &planned.builds[*at];
        let was_overwritten = |old: &Build| old.is_in_memory_only && old.file.path == file.path;
        if exclusion.is_some() || planned.chosen().any(was_overwritten) {
            skips.push(skip_plugin(file, problem));
        } else if !is_in_memory_only {
            warnings
                .push(format!("{file} is skipped, and an older version runs instead\n{problem}"));
        }
    }
    skips
}

/// A feature is shown while it runs, and while it has a file and a reason not to run.
fn feature_reports(
    state: &mut PlannerState,
    planned: &Planned,
    skips: &[Skip],
) -> Vec<FeatureReport> {
    for Build { file, exclusion, .. } in &planned.builds {
        if exclusion.is_some() && state.desired.here.has(&file.manifest) {
            state.features.entry(file.id()).shown.get_or_insert_with(|| file.clone());
        }
    }
    let with_file: HashSet<_> = planned.builds.iter().map(|build| build.file.id()).collect();
    let each = state.features.iter_mut().filter_map(|(id, feature)| {
        let running = feature.running().map(|running| running.launch.file.clone());
        let skip = skips.iter().find(|skip| concerns(&skip.entry, id, running.as_deref()));
        let state = match feature.state {
            _ if running.is_some() => State::Running,
            _ if feature.is_disabled => State::Disabled,
            FeatureState::Stopped if feature.refusals.is_empty() => State::Stopped,
            _ => State::Failed,
        };
        let has_reason = with_file.contains(id) && (skip.is_some() || state != State::Stopped);
        feature.shown = running.or(feature.shown.take().filter(|_| has_reason));
        let problem = skip.filter(|skip| !skip.is_being_written).map(|skip| skip.problem.clone());
        Some(FeatureReport {
            file: feature.shown.clone()?,
            state,
            generation: feature.generation,
            problem,
        })
    });
    each.collect()
}

/// Forgets declined inputs that are no longer asked for, and returns why any others are declined.
fn refused_settings(state: &mut PlannerState) -> Option<Problem> {
    for running in state.features.iter_mut().filter_map(|(_, feature)| feature.running_mut()) {
        let Some(declined) = running.declined.take() else { continue };
        let asked_for =
            declined.inputs.dependencies.as_ref().unwrap_or(&running.launch.dependencies);
        running.declined = running.differing_inputs(asked_for).map(|_| declined);
    }
    state.folders.settings_problem.clone().or_else(|| {
        let declined =
            state.features.all_running().find_map(|running| running.declined.as_ref())?;
        let Failure { id, error, .. } = &declined.failure;
        Some(FeatureError::SettingsRefused { feature: id, cause: error }.to_problem())
    })
}
