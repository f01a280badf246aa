//! Tells the planner what happens, and carries out its actions until it has no more.
//!
//! An action that stops features first waits for their calls to finish. The driver then returns to the
//! main loop, and whatever else the planner is to be told waits its turn.

use std::collections::{BTreeSet, VecDeque};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use plugyard_common::catalog::LoadError;
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::{CrateLibrary, Disk};
use plugyard_planner::config::{self, EffectiveSetting};
use plugyard_planner::{Action, DesiredState, Input, Page, Planner, Query, Request};
use serde_json::{Value, json};

use crate::executor::Executor;
use crate::folders::FolderOptions;
use crate::instance::Instance;
use crate::libraries::Occasion;
use crate::state::{StateStore, Writer};

/// Changes what one host runs, and answers questions about that.
pub struct Driver {
    planner: Planner,
    executor: Executor,
    /// The action that waits for a drain.
    parked: Option<Action>,
    waiting: VecDeque<Job>,
    /// Gets the reply to the request that the planner is at.
    on_reply: Option<OnReply>,
}

type OnReply = Box<dyn FnOnce(&mut Executor, Result<(), Error>)>;

/// Something that the planner is yet to be told.
enum Job {
    Input(Input),
    RunFailed(Weak<Instance>, Error),
    Request(Request, OnReply),
}

impl Driver {
    /// Reads the folders, and refuses what is plainly a mistake. Nothing starts yet.
    pub(crate) fn new(desired: DesiredState, executor: Executor) -> Result<Self, Error> {
        let planner = Planner::new(desired, executor.folders.own_settings()?);
        let mut driver =
            Self { planner, executor, parked: None, waiting: VecDeque::new(), on_reply: None };
        driver.rescan();
        driver.planner.check_options()?;
        Ok(driver)
    }

    /// Starts every feature that can run.
    pub fn boot(&mut self) -> Result<(), Error> {
        self.executor.libraries.use_cache(self.planner.query().files());
        let (reply, outcome) = crossbeam_channel::bounded(1);
        self.request(Request::Boot, move |answer| drop(reply.send(answer)));
        self.finish_change();
        self.executor.libraries.occasion = Occasion::Later;
        self.executor.status.end_boot();
        outcome.try_recv().unwrap_or(Ok(()))
    }

    /// Carries out a request. `done` gets its answer: at once, unless there are calls to wait for.
    pub fn request(&mut self, request: Request, done: impl FnOnce(Result<(), Error>) + 'static) {
        self.submit(Job::Request(request, Box::new(move |_, answer| done(answer))));
    }

    /// Changes which features are wanted, and the preset, as if the host had been started so.
    pub fn select(
        &mut self,
        named: Vec<String>,
        preset: Option<String>,
        done: impl FnOnce(Result<(), Error>) + 'static,
    ) {
        let Executor { folders, here, .. } = &self.executor;
        let request = match folders.read_settings(preset.clone(), here.name()) {
            Ok(settings) => Request::Select(named, settings),
            Err(error) => return done(Err(error)),
        };
        let on_reply = move |executor: &mut Executor, answer: Result<(), Error>| {
            done(answer.inspect(|()| executor.folders.options.sources.preset = preset));
        };
        self.submit(Job::Request(request, Box::new(on_reply)));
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
        if !matches!(self.waiting.back(), Some(Job::Input(Input::Refresh))) {
            self.notify(Input::Refresh);
        }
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
                    log::warn!(target: "plugyard", "the settings of `{name}` cannot be read: {error}");
                    Error::new(kind, "the settings cannot be read; the host's log says why")
                }
            })
        })
    }

    /// The settings of the running features, as they are in effect.
    pub fn settings_in_effect(&self) -> Result<Vec<EffectiveSetting>, Error> {
        let ids = BTreeSet::from_iter(self.query().running());
        let merged = ids.iter().map(|id| Ok(self.executor.runtime.trees.settings_of(id)?.leaves()));
        Ok(merged.collect::<Result<Vec<_>, Error>>()?.concat())
    }

    /// The settings that the planned features would start with. Loads them, but sets none up.
    pub fn settings_in_plan(&mut self) -> Result<Vec<EffectiveSetting>, Error> {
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

    pub(crate) fn run_failed(&mut self, instance: Weak<Instance>, error: Error) {
        self.submit(Job::RunFailed(instance, error));
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let own = match self.parked {
            Some(_) => self.executor.runtime.server.scheduler.drain.deadline(),
            None => self.planner.next_wake(),
        };
        own.into_iter()
            .chain(self.executor.state.as_ref().and_then(|own| own.next_checkpoint))
            .min()
    }

    pub(crate) fn state_writer(&self) -> Option<Writer> {
        Some(self.executor.state.as_ref()?.writer.clone())
    }

    /// Does what has become due. Fails if a strict host is to end.
    pub(crate) fn tick(&mut self) -> Result<(), Error> {
        if self.parked.is_some() {
            self.work();
        } else if self.planner.next_wake().is_some_and(|wake| wake <= Instant::now()) {
            self.notify(Input::Timeout);
        }
        self.executor.state.iter_mut().for_each(StateStore::checkpoint);
        self.planner.strict_failure().cloned().map_or(Ok(()), Err)
    }

    /// Stops every feature, with `embedder` last, and unmaps what can be unmapped.
    pub(crate) fn shut_down(&mut self, embedder: Option<Rc<Instance>>) {
        self.waiting.clear();
        self.finish_change();
        let running = self.executor.instances(&self.query().running());
        self.executor.begin_drain(running.clone());
        self.executor.wait_for_drain();
        let Executor { runtime, folders, libraries, status, state, .. } = &mut self.executor;
        folders.watcher = None;
        runtime.begin_change();
        runtime
            .stopper
            .shut_down(&Vec::from_iter(embedder.into_iter().chain(running)), |feature| {
                state.iter_mut().for_each(|store| store.save_finally(feature))
            });
        *state = None;
        runtime.end_change();
        runtime.server.descriptors.close_unclaimed(|_| false);
        status.set_mapped(libraries.close());
        status.clear_features();
    }

    fn finish_change(&mut self) {
        while self.parked.is_some() {
            self.executor.wait_for_drain();
            self.work();
        }
    }

    /// For an input that gets no reply.
    fn notify(&mut self, input: Input) {
        self.submit(Job::Input(input));
    }

    fn submit(&mut self, job: Job) {
        self.waiting.push_back(job);
        self.work();
    }

    /// Goes on until all is done, or until it has to wait for a drain.
    fn work(&mut self) {
        if self.parked.is_some() && !self.executor.finish_drain() {
            return;
        }
        // A scan that changes nothing here may still have found new settings for a page.
        let mut may_have_changed = false;
        self.parked.take().into_iter().for_each(|action| self.perform(action));
        while let Some(action) = self.next_action() {
            may_have_changed |= matches!(action, Action::Scan(_) | Action::Publish(_));
            if let Action::Stop(ids) | Action::Suspend(ids, _) = &action
                && self.executor.begin_drain(self.executor.instances(ids))
            {
                self.parked = Some(action);
                break;
            }
            self.perform(action);
        }
        self.executor.status.readers.wake_if(|| may_have_changed);
    }

    fn next_action(&mut self) -> Option<Action> {
        loop {
            if let Some(action) = self.planner.next_action(Instant::now()) {
                return Some(action);
            }
            let input = match self.waiting.pop_front()? {
                Job::Input(input) => input,
                Job::RunFailed(instance, error) => {
                    match instance.upgrade().filter(|own| !own.is_retired()) {
                        Some(instance) => Input::RunFailed(instance.id().to_owned(), error),
                        None => continue,
                    }
                }
                Job::Request(request, on_reply) => {
                    self.on_reply = Some(on_reply);
                    Input::Request(request)
                }
            };
            for (id, exit) in self.executor.libraries.exits() {
                self.planner.handle(Input::Exited(id, exit), Instant::now());
            }
            self.planner.handle(input, Instant::now());
        }
    }

    fn perform(&mut self, action: Action) {
        if let Action::Reply(answer) = action {
            self.on_reply
                .take()
                .into_iter()
                .for_each(|done| done(&mut self.executor, answer.clone()));
        } else if let Some(outcome) = self.executor.perform(action) {
            self.planner.handle(Input::Outcome(outcome), Instant::now());
        }
    }
}
