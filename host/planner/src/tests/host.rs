//! A made-up runtime. It carries out actions as the real one does, and refuses any that make no sense.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use plugyard_common::catalog::{Digest, LoadError, PluginFile};
use plugyard_common::{Error, ErrorKind, error};
use plugyard_protocol::Setting;
use plugyard_protocol::manifest::Requirement;

use super::disk::{BAD_VALUE, Disk, INVALID_VALUE, Plugin, Trait, value_of};
use crate::action::{Action, Launch, LaunchKind};
use crate::config::Settings;
use crate::input::{
    ConfigDrift, Conflict, Failure, Observation, Outcome, SavedState, Started, StatePolicy,
};

#[derive(Clone)]
pub(super) struct Instance {
    pub(super) plugin: Plugin,
    pub(super) launch: Launch,
    pub(super) value: u8,
    /// Its state.
    pub(super) count: u64,
    pub(super) is_dead: bool,
}

#[derive(Default)]
pub(super) struct Host {
    pub(super) running: BTreeMap<String, Instance>,
    pub(super) is_port_taken: bool,
    /// How many retired libraries cannot be unmapped.
    pub(super) lingering: usize,
    /// Whether a service computes other settings each time that anybody looks.
    pub(super) is_restless: bool,
    pub(super) forgotten_crashes: HashSet<Digest>,
    /// What each feature has counted to, unless somebody has been told that this is lost.
    pub(super) counts: BTreeMap<String, u64>,
    /// The features whose state the current request may drop.
    pub(super) may_start_afresh: Vec<String>,
    /// Since the world last cleared them: the features that have got a new instance, and those whose
    /// old build could not be put back.
    pub(super) replaced: Vec<String>,
    pub(super) not_restored: Vec<String>,
    /// Has a value from `Begin` to `Publish`.
    settings: Option<Rc<Settings>>,
    loaded: HashMap<Digest, Plugin>,
    suspended: Option<Vec<Instance>>,
    pending: Vec<Instance>,
}

impl Host {
    pub(super) fn is_at_rest(&self) -> bool {
        self.settings.is_none() && self.suspended.is_none() && self.pending.is_empty()
    }

    pub(super) fn perform(&mut self, action: Action, disk: &mut Disk) -> Option<Outcome> {
        match action {
            Action::Scan(order) => return Some(Outcome::Scanned(disk.scan(&order).into())),
            Action::Hash(files) => {
                let hash =
                    |file: Rc<PluginFile>| (file.clone(), disk.read(&file).map(Plugin::digest));
                return Some(Outcome::Hashed(files.into_iter().map(hash).collect()));
            }
            Action::Load(builds) => {
                let each = builds.into_iter().filter_map(|(file, digest)| {
                    Some((file.clone(), self.load(&file, digest, disk).err()?))
                });
                return Some(Outcome::Loaded(each.collect()));
            }
            Action::Inspect => return Some(Outcome::Inspected(self.inspect())),
            Action::Stop(ids) => return Some(Outcome::Stopped(self.stop(ids))),
            Action::Suspend(ids, launches) => {
                return Some(Outcome::Suspended(self.suspend(ids, &launches)));
            }
            Action::SetUp(launches) => return Some(self.set_up(launches)),
            Action::Unload => return Some(Outcome::Unloaded(self.lingering)),
            Action::Begin(settings) => assert!(self.settings.replace(settings).is_none()),
            Action::Commit => self.commit(),
            Action::Abort => self.pending.clear(),
            Action::Resume => assert!(self.suspended.take().is_some() && self.pending.is_empty()),
            Action::ForgetCrashes(files) => {
                self.forgotten_crashes
                    .extend(files.iter().filter_map(|file| disk.read(file).map(Plugin::digest)));
            }
            Action::Publish(_) => {
                assert!(self.settings.take().is_some() && self.is_at_rest());
                self.loaded.clear();
            }
            Action::Environments(_) | Action::Status(_) | Action::Log(_) | Action::Reply(_) => {}
        }
        None
    }

    /// The file may have changed since the scan. The real loader notices that by its manifest.
    fn load(&mut self, file: &PluginFile, digest: Digest, disk: &Disk) -> Result<(), LoadError> {
        let plugin = disk
            .read(file)
            .filter(|own| own.file("").manifest == file.manifest)
            .ok_or(LoadError::BeingWritten)?;
        if plugin.has(Trait::FailsToLoad) {
            return Err(LoadError::Refused((&error!(Failed, "it cannot be loaded")).into()));
        } else if plugin.has(Trait::HasCrashed)
            && !self.forgotten_crashes.contains(&plugin.digest())
        {
            return Err(LoadError::Crashed);
        }
        self.loaded.insert(digest, plugin.clone());
        Ok(())
    }

    fn inspect(&self) -> Vec<(String, Observation)> {
        let each = self.running.iter().map(|(id, instance)| {
            let config = match value_of(self.settings.as_ref().unwrap(), id) {
                _ if self.is_restless => Some(ConfigDrift::Changed(Setting::Null)),
                value if value == instance.value => None,
                INVALID_VALUE => Some(ConfigDrift::Invalid),
                value => Some(ConfigDrift::Changed(Setting::Integer(value.into()))),
            };
            (
                id.clone(),
                Observation { minds_optional: instance.plugin.has(Trait::MindsOptional), config },
            )
        });
        each.collect()
    }

    fn stop(&mut self, ids: Vec<String>) -> Vec<(String, Option<SavedState>)> {
        let states = self.take(ids);
        for (id, instance) in &self.running {
            let is_stopped =
                |edge: &&Requirement| states.iter().any(|(stopped, _)| *stopped == edge.id);
            let lost = instance.launch.file.manifest.required().find(is_stopped);
            assert!(lost.is_none(), "{id} runs on without its dependency {lost:?}");
        }
        states
    }

    fn suspend(
        &mut self,
        ids: Vec<String>,
        launches: &[Launch],
    ) -> Result<Vec<(String, Option<SavedState>)>, Failure> {
        assert!(
            self.suspended
                .replace(ids.iter().map(|id| self.running[id].clone()).collect())
                .is_none()
        );
        for Launch { file, settings, policy, .. } in launches {
            let cannot_save =
                self.running.get(file.id()).is_some_and(|old| old.plugin.has(Trait::CannotSave));
            if value_of(settings, file.id()) == INVALID_VALUE {
                return Err(failure(file.id(), ErrorKind::Failed, "has an invalid setting", None));
            } else if cannot_save && *policy == StatePolicy::Keep {
                return Err(failure(file.id(), ErrorKind::Failed, "cannot save", None));
            }
        }
        Ok(self.take(ids))
    }

    /// The real runtime logs a state that cannot be saved, so that loss is announced.
    fn take(&mut self, ids: Vec<String>) -> Vec<(String, Option<SavedState>)> {
        let each = ids.into_iter().map(|id| {
            let instance = self.running.remove(&id).expect("it runs");
            let can_save = !instance.is_dead && !instance.plugin.has(Trait::CannotSave);
            self.counts.extend((!can_save).then(|| (id.clone(), 0)));
            (id, can_save.then(|| Rc::new(instance.count.to_le_bytes()[..].into())))
        });
        each.collect()
    }

    fn set_up(&mut self, launches: Vec<Launch>) -> Outcome {
        assert!(self.settings.is_some() && self.pending.is_empty());
        let mut failures = Vec::new();
        for mut launch in launches.iter().cloned() {
            let id = launch.file.id().to_owned();
            assert!(!self.is_there(&id), "{id} is set up twice");
            let planned = std::mem::take(&mut launch.dependencies);
            launch.dependencies = planned.iter().filter(|id| self.is_there(id)).cloned().collect();
            if launch
                .file
                .manifest
                .required()
                .any(|edge| planned.contains(&edge.id) && !self.is_there(&edge.id))
            {
                continue;
            }
            let mut old = self.suspended.iter().flatten();
            let plugin = match launch.kind {
                LaunchKind::NewBuild => self.loaded[&launch.digest].clone(),
                _ => old
                    .find(|own| own.launch.digest == launch.digest)
                    .expect("it ran")
                    .plugin
                    .clone(),
            };
            let count = launch
                .state
                .as_ref()
                .map_or(0, |own| u64::from_le_bytes(own[..].try_into().unwrap()));
            let instance = Instance {
                plugin,
                value: value_of(&launch.settings, &id),
                launch,
                count,
                is_dead: false,
            };
            match self.setup_failure(&instance) {
                Some(failure) => failures.push(failure),
                None => self.pending.push(instance),
            }
        }
        while let Some(failure) = self.pending.iter().find_map(|own| self.late_failure(own)) {
            let mut gone = vec![failure.id.clone()];
            self.pending.retain(|Instance { launch: Launch { file, .. }, .. }| {
                let falls = gone[0] == file.id()
                    || file.manifest.required().any(|edge| gone.contains(&edge.id));
                gone.extend(falls.then(|| file.id().to_owned()));
                !falls
            });
            failures.push(failure);
        }
        if launches.iter().any(|launch| launch.kind == LaunchKind::Restore) {
            self.not_restored.extend(failures.iter().map(|failure| failure.id.clone()));
        }
        let started = self.pending.iter().map(|Instance { launch, .. }| Started {
            id: launch.file.id().to_owned(),
            dependencies: launch.dependencies.clone(),
        });
        Outcome::SetUp(started.collect(), failures)
    }

    fn setup_failure(&self, Instance { plugin, value, .. }: &Instance) -> Option<Failure> {
        let contract = |plugin: &Plugin| {
            plugin.traits.iter().copied().find(|own| matches!(own, Trait::Contract(_)))
        };
        let differs = |other: &&Instance| {
            contract(plugin).zip(contract(&other.plugin)).is_some_and(|(a, b)| a != b)
        };
        let fails =
            plugin.has(Trait::FailsSetup) || plugin.has(Trait::NeedsPort) && self.is_port_taken;
        let dislikes_value =
            *value == INVALID_VALUE || *value == BAD_VALUE && !plugin.has(Trait::Tolerates);
        if let Some(other) = self.running.values().chain(&self.pending).find(differs) {
            let conflict = Some(Conflict::With(other.plugin.id().to_owned()));
            return Some(failure(plugin.id(), ErrorKind::Mismatch, "disagrees", conflict));
        }
        let kind =
            if plugin.has(Trait::PanicsInSetup) { ErrorKind::Panicked } else { ErrorKind::Failed };
        (fails || dislikes_value || kind == ErrorKind::Panicked)
            .then(|| failure(plugin.id(), kind, "gives up", None))
    }

    fn late_failure(&self, Instance { plugin, .. }: &Instance) -> Option<Failure> {
        if plugin.has(Trait::HandlesHook) && !self.is_there("a") {
            return Some(failure(
                plugin.id(),
                ErrorKind::NotFound,
                "lacks a hook",
                Some(Conflict::Missing),
            ));
        }
        plugin
            .has(Trait::FailsLate)
            .then(|| failure(plugin.id(), ErrorKind::Failed, "gives up late", None))
    }

    fn commit(&mut self) {
        for instance in std::mem::take(&mut self.pending) {
            let id = instance.plugin.id().to_owned();
            if instance.launch.kind != LaunchKind::Restore {
                self.counts.extend(
                    self.may_start_afresh.contains(&id).then(|| (id.clone(), instance.count)),
                );
                self.replaced.push(id.clone());
            }
            let expected = *self.counts.entry(id.clone()).or_default();
            assert_eq!(instance.count, expected, "{id} has lost its state unannounced");
            self.running.insert(id, instance);
        }
    }

    fn is_there(&self, id: &str) -> bool {
        self.running.contains_key(id) || self.pending.iter().any(|own| own.plugin.id() == id)
    }
}

fn failure(id: &str, kind: ErrorKind, what: &str, conflict: Option<Conflict>) -> Failure {
    Failure { id: id.to_owned(), error: Error::new(kind, format_args!("{id} {what}")), conflict }
}
