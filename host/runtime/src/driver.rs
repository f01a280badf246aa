//! Tells the planner what happens, and has its actions carried out until it comes to rest.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::catalog::LoadError;
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::{CrateLibrary, Disk};
use plugyard_planner::config::{self, Leaf};
use plugyard_planner::{Action, DesiredState, Input, Page, Planner, Query, Request};
use serde_json::{Value, json};

use crate::executor::Executor;
use crate::folders::FolderOptions;
use crate::instance::Instance;
use crate::libraries::Occasion;

/// Changes what one host runs, and answers questions about that.
pub struct Driver {
    planner: Planner,
    executor: Executor,
}

impl Driver {
    /// Reads the folders, and refuses what is plainly a mistake. Nothing starts yet.
    pub(crate) fn new(desired: DesiredState, executor: Executor) -> Result<Self, Error> {
        let planner = Planner::new(desired, executor.folders.own_settings()?);
        let mut driver = Self { planner, executor };
        driver.rescan();
        driver.planner.check_options()?;
        Ok(driver)
    }

    /// Starts every feature that can run.
    pub fn boot(&mut self) -> Result<(), Error> {
        self.executor.libraries.use_cache(self.planner.query().files());
        let outcome = self.request(Request::Boot);
        self.executor.libraries.occasion = Occasion::Later;
        outcome
    }

    /// Carries out a request, and returns its answer.
    pub fn request(&mut self, request: Request) -> Result<(), Error> {
        self.send(Input::Request(request))
    }

    /// Changes which features are wanted, and the preset, as if the host had been started so.
    pub fn select(&mut self, named: Vec<String>, preset: Option<String>) -> Result<(), Error> {
        let Executor { folders, here, .. } = &self.executor;
        self.request(Request::Select(named, folders.read_settings(preset.clone(), here.name())?))?;
        self.executor.folders.options.sources.preset = preset;
        Ok(())
    }

    /// Takes in whatever has changed in the folders.
    pub fn rescan(&mut self) {
        self.notify(Input::FilesChanged(None));
    }

    /// Replaces the crates' libraries, which the compiler has just spent `build_time` on.
    pub fn replace_crates(&mut self, crates: &[CrateLibrary], build_time: Duration) {
        self.executor.folders.set_crates(crates);
        self.notify(Input::FilesChanged(Some(build_time)));
    }

    /// Deals with the processes that have ended, and looks now at what would be looked at later.
    pub fn refresh(&mut self) {
        self.notify(Input::Refresh);
    }

    /// Answers questions about the latest plan.
    pub fn query(&self) -> Query<'_> {
        self.planner.query()
    }

    /// Every build and every preset, and which of them are selected.
    pub fn describe(&self) -> Value {
        let (query, FolderOptions { folders, sources, .. }) =
            (self.query(), &self.executor.folders.options);
        let mut presets = config::presets(&Disk, folders);
        presets.retain(|name| !name.contains('.') && name != "default");
        let selected = json!({"features": query.named(), "config": sources.preset});
        json!({"features": query.found(), "presets": presets, "selected": selected})
    }

    /// The browser environment `name`, with this feature and preset in place of the host's.
    pub fn page(
        &self,
        name: &str,
        feature: Option<String>,
        preset: Option<String>,
    ) -> Result<Page, Error> {
        let folders = &self.executor.folders;
        let read =
            || folders.read_settings(preset.or(folders.options.sources.preset.clone()), name);
        self.query().page(name, feature, || {
            read().map_err(|error| match error.kind() {
                ErrorKind::NotFound => error,
                // It quotes the line at fault, which may be another environment's secret.
                kind => {
                    log::warn!(target: "plugyard", "`{name}` cannot have its settings: {error}");
                    Error::new(kind, "the settings cannot be read; the host's log says why")
                }
            })
        })
    }

    /// The settings of the running features, as they are in effect.
    pub fn settings_in_effect(&self) -> Result<Vec<Leaf>, Error> {
        let ids = BTreeSet::from_iter(self.query().running());
        let merged = ids.iter().map(|id| Ok(self.executor.runtime.trees.settings_of(id)?.leaves()));
        Ok(merged.collect::<Result<Vec<_>, Error>>()?.concat())
    }

    /// The settings that the planned features would start with. Loads them, but sets none up.
    pub fn settings_in_plan(&mut self) -> Result<Vec<Leaf>, Error> {
        let mut leaves = Vec::new();
        for file in self.planner.preview(Instant::now()) {
            let code = self.executor.loading(&file, |libraries| libraries.code_of(&file));
            let code = code.map_err(|error| match error {
                LoadError::Refused(problem) => {
                    error!(Failed, "{file}: {problem}").with_detail(problem)
                }
                _ => error!(Failed, "{file}: it is still being written"),
            })?;
            let merged = self.query().settings().merge(file.id(), Some(&code.schema), &[])?;
            merged.encode(&code.schema)?;
            leaves.extend(merged.leaves());
        }
        Ok(leaves)
    }

    pub(crate) fn run_failed(&mut self, instance: &Instance, error: Error) {
        if !instance.is_retired() {
            self.notify(Input::RunFailed(instance.id().to_owned(), error));
        }
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.planner.next_wake()
    }

    /// Does what has become due. Fails if a strict host is to end.
    pub(crate) fn tick(&mut self) -> Result<(), Error> {
        if self.next_wake().is_some_and(|wake| wake <= Instant::now()) {
            self.notify(Input::Timeout);
        }
        self.planner.strict_failure().cloned().map_or(Ok(()), Err)
    }

    /// Stops every feature, with `embedder` last, and unmaps what can be unmapped.
    pub(crate) fn shut_down(&mut self, embedder: Option<Rc<Instance>>) {
        let running = self.executor.instances(&self.query().running());
        let Executor { runtime, folders, libraries, status, .. } = &mut self.executor;
        folders.watcher = None;
        runtime.begin_change();
        runtime.stopper.shut_down(&Vec::from_iter(embedder.into_iter().chain(running)));
        runtime.end_change();
        status.set_mapped(libraries.close());
        status.clear_features();
    }

    /// For an input that gets no reply.
    fn notify(&mut self, input: Input) {
        drop(self.send(input));
    }

    fn send(&mut self, input: Input) -> Result<(), Error> {
        for (id, exit) in self.executor.libraries.exits() {
            self.planner.handle(Input::Exited(id, exit), Instant::now());
        }
        self.planner.handle(input, Instant::now());
        let (mut reply, mut may_have_changed) = (Ok(()), false);
        while let Some(action) = self.planner.next_action(Instant::now()) {
            // A scan that changes nothing here may still have found new settings for a page.
            may_have_changed |= matches!(action, Action::Scan(_) | Action::Publish(_));
            if let Action::Reply(answer) = action {
                reply = answer;
            } else if let Some(outcome) = self.executor.perform(action) {
                self.planner.handle(Input::Outcome(outcome), Instant::now());
            }
        }
        self.executor.status.readers.wake_if(|| may_have_changed);
        reply
    }
}
