//! Keeps the features' state on disk.
//!
//! A file is replaced only by the state of an instance that has taken over what the file held. If an
//! instance starts without that, the file is first given another name.

mod file;
mod folder;
mod writer;

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use folder::{DEFAULT_CHECKPOINT, StateClaim, StateOptions};
use plugyard_common::{AsProblem, Error, Problem, error};
use plugyard_planner::{Failure, Launch, SavedState, StatePolicy};
use plugyard_protocol::messages::Stage;
pub(crate) use writer::Writer;
use writer::{Change, StateError};

use crate::instance::Instance;
use crate::server::SLICE;
use crate::status::SharedStatus;
use crate::stop::Stopper;

/// The state of one environment's features.
pub(crate) struct StateStore {
    folder: PathBuf,
    _claim: StateClaim,
    pub(crate) writer: Writer,
    stopper: Rc<Stopper>,
    interval: Duration,
    /// When the next checkpoint is due, and whom the one in progress has yet to ask.
    pub(crate) next_checkpoint: Option<Instant>,
    unsaved: Vec<String>,
    /// The features whose latest save has failed, which is logged once.
    failing: HashSet<String>,
    /// Why some state has been lost at shutdown.
    last_failure: Option<Problem>,
    /// Of the features that are being set up: those that are given state, those that get it from their
    /// files, and those that are to drop it.
    given: HashSet<String>,
    from_files: HashSet<String>,
    dropping: HashSet<String>,
}

impl StateStore {
    pub(crate) fn open(
        options: &StateOptions,
        address: &str,
        stopper: Rc<Stopper>,
        status: Arc<SharedStatus>,
    ) -> Result<Self, Error> {
        let (folder, _claim) = options.claim_for(address)?;
        let writer = Writer::start(move |problem| {
            match (status.set_state_problem(problem.clone()), problem) {
                (false, _) => {}
                (true, Some(problem)) => log::error!(target: "plugyard", "{problem}"),
                (true, None) => log::info!(target: "plugyard", "state is being written again"),
            }
        });
        let writer = writer.map_err(|error| error!(Failed, "state cannot be kept: {error}"))?;
        let (interval, (unsaved, failing, given, from_files, dropping)) =
            (options.checkpoint, Default::default());
        let next_checkpoint = Instant::now().checked_add(interval);
        Ok(Self {
            folder,
            _claim,
            writer,
            stopper,
            interval,
            next_checkpoint,
            unsaved,
            failing,
            last_failure: None,
            given,
            from_files,
            dropping,
        })
    }

    /// Gives each launch that has no state from a predecessor the stored one. Removes those whose
    /// file cannot be read.
    pub(crate) fn supply(&mut self, launches: &mut Vec<Launch>) -> Vec<Failure> {
        (self.given, self.from_files, self.dropping) = Default::default();
        let mut failures = Vec::new();
        launches.retain_mut(|launch| {
            let id = launch.file.id().to_owned();
            let failure = |error: Error| {
                let help = format!(
                    "help: restore the file, or start without it by `plugyard reload {id} --fresh`"
                );
                Failure {
                    error: error.with_message(format_args!("{error}\n{help}")),
                    id,
                    conflict: None,
                }
            };
            self.supply_one(launch).map_err(|error| failures.push(failure(error))).is_ok()
        });
        failures
    }

    fn supply_one(&mut self, launch: &mut Launch) -> Result<(), Error> {
        let id = launch.file.id().to_owned();
        if launch.policy == StatePolicy::Drop {
            self.dropping.insert(id);
            return Ok(());
        }
        if launch.state.is_none() {
            let file = self.file_of(&id);
            let stored = match self.writer.latest(&file) {
                Some(Change::Write(payload)) => Some(payload.to_vec()),
                Some(Change::SetAside) => None,
                None => file::read(&file)?,
            };
            launch.state = stored.map(|payload| Rc::new(payload[..].into()));
            self.from_files.extend(launch.state.is_some().then(|| id.clone()));
        }
        self.given.extend(launch.state.is_some().then_some(id));
        Ok(())
    }

    /// Names the file in the failure of a feature that was given its content.
    pub(crate) fn name_file_in(&self, Failure { id, error, .. }: &mut Failure) {
        if self.from_files.contains(id) {
            let file = self.file_of(id);
            *error = error.with_message(format_args!(
                "{error}\nnote: its state is in {}, which is left as it is",
                file.display()
            ));
        }
    }

    /// These instances now run. The file of one that has not taken over the state is set aside.
    pub(crate) fn on_commit(&mut self, instances: &[Rc<Instance>]) {
        for instance in instances {
            let (id, keeps_state) =
                (instance.id(), || self.stopper.registry.stage(instance, Stage::Save).is_some());
            if self.dropping.contains(id)
                || self.given.contains(id) && !keeps_state() && !instance.is_dead()
            {
                self.writer.push(self.file_of(id), Change::SetAside);
                self.writer.flush();
            }
        }
    }

    /// Queues a feature's saved state for writing.
    pub(crate) fn keep(&self, id: &str, state: Option<&SavedState>) {
        if let Some(state) = state {
            self.writer.push(self.file_of(id), Change::Write(Arc::from(&state[..])));
            self.writer.flush();
        }
    }

    /// Saves a feature as the host shuts down. If that fails, so does the shutdown.
    pub(crate) fn save_finally(&mut self, feature: &Instance) {
        match self.stopper.last_save(feature) {
            Ok(state) => self.keep(feature.id(), state.as_ref()),
            Err(error) => {
                let error =
                    StateError::StateNotSaved { feature: feature.id(), error: error.to_string() };
                self.last_failure.get_or_insert(error.to_problem());
            }
        }
    }

    /// Goes on with a checkpoint, if one is due, for about one turn of the main loop.
    ///
    /// A thread can change a feature's state with no call that the host sees. So every feature is
    /// asked, and the writer passes over a value that has not changed.
    pub(crate) fn checkpoint(&mut self) {
        let began = Instant::now();
        if self.next_checkpoint.is_none_or(|due| began < due) {
            return;
        }
        if self.unsaved.is_empty() {
            self.unsaved = self.stopper.registry.instances.borrow().keys().cloned().collect();
        }
        while let Some(id) = self.unsaved.pop() {
            self.save(&id);
            if began.elapsed() >= SLICE && !self.unsaved.is_empty() {
                return;
            }
        }
        // What has failed before is tried again.
        self.writer.flush();
        self.next_checkpoint = Instant::now().checked_add(self.interval);
    }

    fn save(&mut self, id: &str) {
        // Asking a process that is behind would keep the main thread until it is killed.
        let can_answer =
            |own: &Rc<Instance>| own.process().is_none_or(|process| !process.is_behind());
        let Some(instance) = self.stopper.registry.instance(id).filter(can_answer) else { return };
        match self.stopper.save(&instance) {
            Ok(state) => {
                self.failing.remove(id);
                self.keep(id, state.as_ref());
            }
            Err(error) if !instance.is_dead() && self.failing.insert(id.to_owned()) => {
                let error = error.with_message(format_args!("its state cannot be saved: {error}"));
                self.stopper.invoker.report(&instance, &error, false);
            }
            Err(_) => {}
        }
    }

    fn file_of(&self, id: &str) -> PathBuf {
        self.folder.join(file::portable_name(id) + ".state")
    }
}

impl Drop for StateStore {
    fn drop(&mut self) {
        self.writer.close();
        if let Some(problem) = self.last_failure.take() {
            self.stopper.invoker.status.set_state_problem(Some(problem));
        }
    }
}
