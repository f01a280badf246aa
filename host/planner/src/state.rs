//! All that the planner decides by: what is wanted, what the folders hold, and what runs.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Instant;

use plugyard_common::Problem;
use plugyard_common::catalog::PluginFile;

use crate::action::{Action, Actions, StatusChange};
use crate::config::Settings;
use crate::features::Features;
use crate::folders::{Difference, Folders};
use crate::input::Scan;
use crate::resolve::{Goal, Location};
use crate::retry::Trigger;

/// What the embedder or the operator has asked for.
#[derive(Clone, Debug, Default)]
pub struct DesiredState {
    /// The environment that this host runs.
    pub here: Location,
    /// With any, only these features and what they require run.
    pub named: Vec<String>,
    /// The features that are wanted besides those.
    pub enabled: BTreeSet<String>,
    /// The features that are switched off from the start.
    pub disabled: BTreeSet<String>,
    /// The operator's candidate for each of some contextual environments.
    pub choices: BTreeMap<String, String>,
    /// The features that get a process of their own.
    pub isolated: BTreeSet<String>,
    /// How often in a row such a process is started again before its feature counts as failed.
    pub max_restarts: u32,
    /// Whether a feature that is skipped or fails ends the host.
    pub is_strict: bool,
    /// Whether the host follows changes to the folders by itself.
    pub watches: bool,
    /// Whether the driver is to be told the environments of each plan.
    pub has_environments: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum HostPhase {
    /// Folders are read, and nothing is started.
    #[default]
    Preparing,
    Booting,
    Running,
}

#[derive(Debug, Default)]
pub(crate) struct PlannerState {
    pub(crate) desired: DesiredState,
    pub(crate) phase: HostPhase,
    pub(crate) folders: Folders,
    pub(crate) features: Features,
}

impl PlannerState {
    pub(crate) fn new(mut desired: DesiredState, settings: Settings) -> Self {
        let mut features = Features::default();
        for id in std::mem::take(&mut desired.disabled) {
            features.entry(&id).is_disabled = true;
        }
        for id in std::mem::take(&mut desired.enabled) {
            features.entry(&id).is_enabled = true;
        }
        let folders = Folders { settings: Rc::new(settings), ..Folders::default() };
        Self { desired, phase: HostPhase::Preparing, folders, features }
    }

    /// Whether the first failure is to end the boot.
    pub(crate) fn is_strict_boot(&self) -> bool {
        self.desired.is_strict && self.phase == HostPhase::Booting
    }

    pub(crate) fn goal(&self) -> Goal<'_> {
        let mut goal = Goal::new(&self.desired.named);
        goal.named.extend(self.features.ids_where(|feature| feature.is_enabled));
        goal.running = self.features.ids_where(|feature| feature.running().is_some());
        goal
    }

    /// Takes in a scan. Returns whether the plan may have changed.
    pub(crate) fn on_scan(&mut self, scan: Scan, now: Instant, actions: &mut Actions) -> bool {
        if scan.catalog.has_new_library {
            self.features.retry(Trigger::NewLibrary);
        }
        let Difference { matters, new_settings } =
            self.folders.update(scan, self.desired.watches, now);
        if let Some(settings) = new_settings {
            self.adopt_settings(settings, actions);
        }
        matters || self.features.all_running().any(|running| running.missing_since.is_some())
    }

    pub(crate) fn adopt_settings(&mut self, settings: Settings, actions: &mut Actions) {
        (self.folders.settings, self.folders.settings_problem) = (Rc::new(settings), None);
        self.features.retry(Trigger::NewSettings);
        // An edit is refused for all that it touches, so the next one is put to all of them again.
        for (id, feature) in self.features.iter_mut() {
            if let Some(declined) = feature.running_mut().and_then(|own| own.declined.take()) {
                let problem = Problem::from(&declined.failure.error);
                actions.push_back(Action::Status(StatusChange::Recovered(id.to_owned(), problem)));
            }
        }
    }

    /// The ids of the features that have a file or run, in order.
    pub(crate) fn known_ids(&self) -> Vec<&str> {
        let mut ids = self.features.ids_where(|feature| feature.running().is_some());
        ids.extend(self.folders.catalog.plugins.iter().map(|file| file.id()));
        ids.into_iter().collect()
    }

    /// These ids, and those of the features that require one of them, directly or not.
    pub(crate) fn with_dependents<'a>(&'a self, mut ids: BTreeSet<&'a str>) -> BTreeSet<&'a str> {
        let plugins = self.folders.catalog.plugins.iter();
        let idle = plugins.filter(|file| self.features.running(file.id()).is_none());
        let running = self.features.all_running().map(|running| &running.launch.file);
        let mut rest = Vec::from_iter(idle.chain(running).take_while(|_| !ids.is_empty()));
        loop {
            let is_dependent = |file: &mut &Rc<PluginFile>| {
                file.manifest.required().any(|edge| ids.contains(&*edge.id))
            };
            let found: Vec<_> = rest.extract_if(.., is_dependent).collect();
            if found.is_empty() {
                return ids;
            }
            ids.extend(found.into_iter().map(|file| file.id()));
        }
    }
}
