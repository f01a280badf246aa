//! Tells the log and the status board what a reconciliation has come to.

use std::collections::HashSet;
use std::time::Duration;

use super::Supervisor;
use super::offers::{Offer, UNSETTLED};
use crate::catalog::{MAIN, Manifest, PluginFile, Skipped};
use crate::resolve::Plan;
use crate::runtime::{FeatureStatus, Launch, State};

impl Supervisor {
    /// Shows a feature on the board before its setup, which may never return.
    pub(super) fn announce(&self, file: &PluginFile) {
        let id = &file.manifest.id;
        let mut board = self.runtime.board.lock();
        let earlier = board.features.remove(id);
        let feature = FeatureStatus {
            id: id.clone(),
            version: file.manifest.version.to_string(),
            state: State::Starting,
            generation: self.generations.get(id).copied().unwrap_or(0),
            file: file.path.display().to_string(),
            environment: self.runtime.here.address.clone(),
            pid: None,
            panics: earlier.map_or(0, |earlier| earlier.panics),
            last_error: None,
        };
        board.features.insert(id.clone(), feature);
    }

    pub(super) fn announce_running(&self, Launch { file, code, .. }: &Launch) {
        self.announce(file);
        let pid = code.process.as_ref().map(|process| process.id());
        self.runtime.board.update(&file.manifest.id, |feature| {
            (feature.state, feature.pid) = (State::Running, pid)
        });
    }

    pub(super) fn report_swap(&self, old: Option<&PluginFile>, new: &PluginFile, time: Duration) {
        let Manifest { id, contracts, .. } = &new.manifest;
        let (verb, generation) =
            (if old.is_some() { "reloaded" } else { "started" }, self.generations[id]);
        let built =
            self.build_time.map(|time| format!("built in {time:.1?}, ")).unwrap_or_default();
        log::info!(target: "plugyard", "{verb} {new}: generation {generation}, {built}swapped in {time:.1?}");
        // An `impl` that `#[plugin]` does not list still compiles, and is never called.
        let listened = old.iter().flat_map(|old| &old.manifest.contracts.listens);
        for contract in listened.filter(|contract| !contracts.listens.contains(contract)) {
            log::info!(target: "plugyard", "{id} no longer lists `listens({contract})`");
        }
    }

    pub(super) fn publish(&mut self, offers: &[Offer], plan: &Plan) {
        let mut notes = self.catalog.warnings.clone();
        notes.extend(
            self.settings.strays(&self.known_ids()).into_iter().map(|(_, message)| message),
        );
        notes.extend(self.wishes.sources.near_misses(&self.known_ids()));
        notes.extend(
            self.layout_error
                .iter()
                .map(|problem| format!("the environments stay as they are: {problem}")),
        );
        // Every environment reads the same folder, and once is enough to hear of it.
        let here = self.runtime.here.clone();
        notes.retain(|_| here.name() == MAIN);
        let skipped = self.skipped(offers, plan, &mut notes);
        notes.extend(
            skipped
                .iter()
                .filter(|each| each.reason != UNSETTLED)
                .map(|each| self.with_consequence(each)),
        );
        let config_error = self.config_error();
        notes.extend(
            config_error.iter().map(|error| format!("the new settings are refused\n{error}")),
        );
        notes.extend(self.host_file_error.clone());
        let config_error = config_error.or(self.host_file_error.clone());
        for note in notes.iter().filter(|note| !self.told.contains(*note)) {
            log::warn!(target: "plugyard", "{note}");
        }
        self.told = notes.into_iter().collect();

        for offer in offers
            .iter()
            .filter(|offer| offer.ruled_out.is_some() && here.has(&offer.file.manifest))
        {
            if !self.runtime.board.lock().features.contains_key(&offer.file.manifest.id) {
                self.announce(&offer.file);
            }
        }
        let offered: HashSet<_> = offers.iter().map(|offer| &offer.file.manifest.id).collect();
        let mut board = self.runtime.board.lock();
        board.features.retain(|id, feature| {
            let running = self.running.get(id);
            let own = skipped.iter().find(|each| each.concerns(id, running.map(|_| &feature.file)));
            let error = own.map(|own| &own.reason).filter(|reason| *reason != UNSETTLED);
            feature.last_error = error.cloned().or(feature.last_error.take());
            feature.pid = feature.pid.filter(|_| running.is_some());
            feature.state = match running {
                Some(running) => {
                    feature.file = running.file.path.display().to_string();
                    State::Running
                }
                None if self.wishes.disabled.contains(id) => State::Disabled,
                None if self.refusals.has_feature(id) || self.restarts.reason(id).is_some() => {
                    State::Failed
                }
                None => State::Stopped,
            };
            running.is_some()
                || offered.contains(id) && (own.is_some() || feature.state != State::Stopped)
        });
        (board.skipped, board.config_error) = (skipped, config_error);
    }

    /// Every file that is wanted and does not run. A build that merely lost is only noted.
    fn skipped(&self, offers: &[Offer], plan: &Plan, notes: &mut Vec<String>) -> Vec<Skipped> {
        let is_own = |path: &std::path::PathBuf| {
            self.runtime.here.name() == MAIN
                || self.running.values().any(|running| running.file.path == *path)
        };
        let broken =
            self.catalog.broken.iter().filter(|(path, _)| is_own(path)).map(|(path, reason)| {
                Skipped::file(
                    path,
                    if self.unsettled.contains(path) { UNSETTLED } else { reason }.to_owned(),
                )
            });
        let mut skipped: Vec<_> = broken.collect();
        let remnants =
            plan.steps.iter().map(|step| &offers[step.candidate]).filter(|offer| offer.is_remnant);
        let remnants: Vec<_> = remnants.map(|offer| &offer.file.path).collect();
        for (offer, reason) in plan.skipped.iter().map(|(at, reason)| (&offers[*at], reason)) {
            skipped.extend(
                (!offer.is_remnant && !self.wishes.disabled.contains(&offer.file.manifest.id))
                    .then(|| Skipped::plugin(&offer.file, reason.clone())),
            );
        }
        for (offer, reason) in plan.passed_over.iter().map(|(at, reason)| (&offers[*at], reason)) {
            if offer.ruled_out.is_some() || remnants.contains(&&offer.file.path) {
                skipped.push(Skipped::plugin(&offer.file, reason.clone()));
            } else if !offer.is_remnant {
                notes.push(format!("{} is passed over for an older version\n{reason}", offer.file));
            }
        }
        skipped
    }

    pub(super) fn with_consequence(&self, skipped: &Skipped) -> String {
        let is_affected = |(id, running): &(&String, &super::Running)| {
            skipped.concerns(id, Some(&running.file.path))
        };
        match self.running.iter().find(is_affected) {
            Some((_, running)) => format!(
                "{skipped}\nnote: the earlier build, {}, keeps running",
                running.file.manifest
            ),
            None => skipped.to_string(),
        }
    }

    /// Forgets declined inputs that are no longer on offer, and returns why any others are.
    fn config_error(&mut self) -> Option<String> {
        let declined = self.running.iter().filter(|(_, running)| running.declined.is_some());
        let is_over = |running: &super::Running| {
            let dependencies =
                running.declined.as_ref().and_then(|(inputs, _)| inputs.dependencies.as_ref());
            self.differing_inputs(running, dependencies.unwrap_or(&running.instance.dependencies))
                .is_none()
        };
        let over: Vec<_> =
            declined.filter(|(_, running)| is_over(running)).map(|(id, _)| id.clone()).collect();
        for id in over {
            self.running.entry(id).and_modify(|running| running.declined = None);
        }
        let declined =
            self.running.values().find_map(|running| Some(running.declined.as_ref()?.1.clone()));
        self.settings_error.clone().or(declined)
    }
}
