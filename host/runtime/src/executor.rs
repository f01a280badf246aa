//! Carries out the planner's actions. It decides nothing.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use plugyard_common::catalog::{Digest, PluginFile};
use plugyard_common::status::{State, starting};
use plugyard_common::text::list;
use plugyard_loader::activity::Label;
use plugyard_loader::platform::files::is_being_written;
use plugyard_loader::{digest_of, parallel};
use plugyard_planner::resolve::{Layout, Location};
use plugyard_planner::{
    Action, Failure, Launch, Notice, Observation, Outcome, SavedState, Started, StatePolicy,
    StatusChange,
};

use crate::code::Code;
use crate::folders::FolderReader;
use crate::instance::Instance;
use crate::libraries::Libraries;
use crate::runtime::Runtime;
use crate::server::SLICE;
use crate::start::{Batch, Prepared};
use crate::state::StateStore;
use crate::status::SharedStatus;

/// Is told of each plan's environments, before any of the plan is carried out.
pub(crate) type LayoutListener = Box<dyn Fn(&Layout)>;

pub(crate) struct Executor {
    pub(crate) runtime: Rc<Runtime>,
    pub(crate) folders: FolderReader,
    pub(crate) libraries: Libraries,
    pub(crate) status: Arc<SharedStatus>,
    pub(crate) state: Option<StateStore>,
    pub(crate) on_layout: Vec<LayoutListener>,
    pub(crate) here: Location,
    /// What has been set up and is yet to be committed, in order, with its code.
    pub(crate) pending: Vec<(Rc<Instance>, Code)>,
}

impl Executor {
    pub(crate) fn perform(&mut self, action: Action) -> Option<Outcome> {
        let Self { runtime, libraries, status, .. } = self;
        match action {
            Action::Scan(order) => return Some(Outcome::Scanned(self.folders.scan(order).into())),
            Action::Hash(files) => return Some(hash(files)),
            Action::Load(builds) => return Some(self.load(builds)),
            Action::Inspect => return Some(self.inspect()),
            Action::Stop(ids) => return Some(self.stop(ids)),
            Action::Suspend(ids, launches) => {
                return Some(Outcome::Suspended(self.suspend(ids, &launches)));
            }
            Action::SetUp(launches) => return Some(self.set_up(launches)),
            Action::Unload => return Some(self.unload()),

            Action::Begin(settings) => {
                runtime.trees.settings.replace(settings);
                runtime.begin_change();
            }
            Action::Commit => self.commit(),
            Action::Abort => {
                let instances =
                    Vec::from_iter(self.pending.drain(..).map(|(instance, _)| instance));
                runtime.stopper.discard(&instances);
            }
            Action::Resume => runtime.server.scheduler.holds.release(),
            Action::Environments(layout) => self.on_layout.iter().for_each(|tell| tell(&layout)),
            Action::ForgetCrashes(files) => {
                files.iter().for_each(|file| libraries.forget_crash(file))
            }
            Action::Status(change) => self.change_status(change),
            Action::Log(notice @ Notice::Warning(_)) => log::warn!(target: "plugyard", "{notice}"),
            Action::Log(notice @ Notice::NotRestored(_)) => {
                log::error!(target: "plugyard", "{notice}")
            }
            Action::Log(notice) => log::info!(target: "plugyard", "{notice}"),
            Action::Publish(report) => {
                libraries.end_change();
                runtime.end_change();
                runtime
                    .server
                    .descriptors
                    .close_unclaimed(|id| runtime.server.registry.live(id).is_some());
                status.publish(report, &self.here.address);
            }
            // The driver has taken it.
            Action::Reply(_) => {}
        }
        None
    }

    /// Runs `load`, which loads `file`, where the watchdog and a crash report can see it.
    pub(crate) fn loading<T>(
        &mut self,
        file: &PluginFile,
        load: impl FnOnce(&mut Libraries) -> T,
    ) -> T {
        self.runtime
            .server
            .invoker
            .enter(Label::new(file.id(), "loading"), || load(&mut self.libraries))
    }

    /// Begins to drain `features`. Returns whether they have calls to finish; if so, the main loop is
    /// to go on until `finish_drain` says that it is over.
    pub(crate) fn begin_drain(&self, features: Vec<Rc<Instance>>) -> bool {
        let Runtime { server, stopper, .. } = &*self.runtime;
        let busy = features.iter().filter(|feature| feature.is_answering());
        let busy = list(busy.map(|feature| feature.id()));
        let has_calls =
            server.scheduler.drain.begin(features, Instant::now().checked_add(stopper.timeout));
        if has_calls {
            log::info!(target: "plugyard", "waiting for the calls to {busy} to finish");
            self.runtime.end_change();
        }
        has_calls
    }

    pub(crate) fn finish_drain(&self) -> bool {
        let is_over = self.runtime.server.scheduler.drain.end_if_done();
        if is_over {
            self.runtime.begin_change();
        }
        is_over
    }

    /// Runs the features until the drain is over, for when there is no main loop to return to.
    pub(crate) fn wait_for_drain(&self) {
        let server = &self.runtime.server;
        while !server.scheduler.drain.end_if_done() {
            if !server.has_work_but_orders() {
                let until =
                    server.next_timer().into_iter().chain(server.scheduler.drain.deadline()).min();
                server.sleep(&crossbeam_channel::never::<()>(), until);
            }
            server.turn(SLICE);
        }
    }

    pub(crate) fn instances(&self, ids: &[String]) -> Vec<Rc<Instance>> {
        ids.iter().filter_map(|id| self.runtime.server.registry.instance(id)).collect()
    }

    fn load(&mut self, builds: Vec<(Rc<PluginFile>, Digest)>) -> Outcome {
        self.libraries.stage(&builds);
        let failures = builds.into_iter().filter_map(|(file, digest)| {
            let error = self.loading(&file, |libraries| libraries.load(&file, digest)).err()?;
            Some((file, error))
        });
        Outcome::Loaded(failures.collect())
    }

    fn inspect(&self) -> Outcome {
        let instances = self.runtime.server.registry.all_instances();
        let observations = instances.iter().filter(|own| !own.is_embedder).filter_map(|instance| {
            let config = self.runtime.trees.drift(instance);
            let observation = Observation { minds_optional: instance.minds_optional.get(), config };
            (observation != Observation::default()).then(|| (instance.id().to_owned(), observation))
        });
        Outcome::Inspected(observations.collect())
    }

    fn stop(&mut self, ids: Vec<String>) -> Outcome {
        let states = self.runtime.stopper.stop(&self.instances(&ids));
        self.release_code();
        Outcome::Stopped(self.keep(ids, states))
    }

    fn suspend(
        &self,
        ids: Vec<String>,
        launches: &[Launch],
    ) -> Result<Vec<(String, Option<SavedState>)>, Failure> {
        let (Runtime { server, stopper, trees, .. }, old) = (&*self.runtime, self.instances(&ids));
        let members = launches.iter().map(|launch| launch.file.id().to_owned()).collect();
        let until = Instant::now().checked_add(stopper.timeout.saturating_mul(2));
        server.scheduler.holds.hold_for_swap(&old, members, until);
        // Each config is checked before anything is stopped.
        for launch @ Launch { file, settings, .. } in launches {
            let schema = &self.libraries.code_for(launch).schema;
            let config = trees
                .config_for(&file.manifest, schema, settings)
                .and_then(|own| own.encode(schema));
            config.map_err(|error| Failure { id: file.id().to_owned(), error, conflict: None })?;
        }
        let wants_state = |id: &str| {
            launches.iter().any(|own| own.file.id() == id && own.policy == StatePolicy::Keep)
        };
        let states = stopper.suspend(&old, wants_state)?;
        Ok(self.keep(ids, states))
    }

    /// Pairs each feature with what it has saved, and queues that for writing to the disk.
    fn keep(
        &self,
        ids: Vec<String>,
        states: Vec<Option<SavedState>>,
    ) -> Vec<(String, Option<SavedState>)> {
        let saved = Vec::from_iter(ids.into_iter().zip(states));
        if let Some(store) = &self.state {
            saved.iter().for_each(|(id, state)| store.keep(id, state.as_ref()));
        }
        saved
    }

    fn set_up(&mut self, mut launches: Vec<Launch>) -> Outcome {
        let unreadable = self.state.as_mut().map(|store| store.supply(&mut launches));
        let features =
            Vec::from_iter(launches.into_iter().map(|launch| self.libraries.prepare(launch)));
        let code_by_id = |own: &Prepared| (own.launch.file.id().to_owned(), own.code.clone());
        let mut code: HashMap<_, _> = features.iter().map(code_by_id).collect();
        let Batch { started, mut failures } = self.runtime.starter.set_up(features);
        self.state
            .iter()
            .for_each(|store| failures.iter_mut().for_each(|own| store.name_file_in(own)));
        failures.extend(unreadable.unwrap_or_default());
        let with_code =
            |instance: &Rc<Instance>| Some((instance.clone(), code.remove(instance.id())?));
        self.pending = started.iter().filter_map(with_code).collect();
        let describe = |own: &Rc<Instance>| Started {
            id: own.id().to_owned(),
            dependencies: own.dependencies.clone(),
        };
        Outcome::SetUp(started.iter().map(describe).collect(), failures)
    }

    fn commit(&mut self) {
        let mut instances = Vec::new();
        for (instance, code) in self.pending.drain(..) {
            self.libraries.keep(instance.id(), code);
            instances.push(instance);
        }
        self.release_code();
        self.state.iter_mut().for_each(|store| store.on_commit(&instances));
        self.runtime.starter.commit(&instances);
    }

    fn release_code(&mut self) {
        let instances = &self.runtime.server.registry.instances;
        self.libraries.release(|id| instances.borrow().contains_key(id));
    }

    fn unload(&mut self) -> Outcome {
        let mapped = self.libraries.unload();
        let count = mapped.len();
        self.status.set_mapped(mapped);
        Outcome::Unloaded(count)
    }

    fn change_status(&self, change: StatusChange) {
        let (file, state, generation) = match change {
            StatusChange::Starting(file, generation) => (file, State::Starting, generation),
            StatusChange::Running(file, generation) => (file, State::Running, generation),
            StatusChange::Failed(id, problem) => return self.status.record_problem(&id, problem),
            StatusChange::Recovered(id, problem) => {
                return self.status.withdraw_problem(&id, &problem);
            }
        };
        let process =
            self.runtime.server.registry.instance(file.id()).and_then(|own| own.process());
        let mut entry = starting(&file, &self.here.address);
        (entry.state, entry.generation, entry.pid) =
            (state, generation, process.map(|own| own.id()));
        self.status.begin(entry);
        self.status.readers.wake_if(|| state == State::Running);
    }
}

fn hash(files: Vec<Rc<PluginFile>>) -> Outcome {
    let paths = Vec::from_iter(files.iter().map(|file| &file.path));
    let digests =
        parallel::map(&paths, |path| (!is_being_written(path)).then(|| digest_of(path).ok())?);
    Outcome::Hashed(files.into_iter().zip(digests).collect())
}
