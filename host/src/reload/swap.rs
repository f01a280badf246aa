//! The three things that can happen to features: they stop, they start, or they are swapped.

use std::rc::Rc;
use std::time::Instant;

use plugyard_api::Error;

use super::reconcile::{Change, PlanAgain, Progress};
use super::{Forced, Running, StatePolicy, Supervisor};
use crate::runtime::{Failure, Instance, Launch, Objection, Saved};

impl Supervisor {
    /// Stops the running features that are meant, and keeps their state.
    pub(super) fn stop(&mut self, is_meant: impl Fn(&str) -> bool) {
        let features = self.in_setup_order(is_meant);
        if features.is_empty() {
            return;
        }
        let states = self.runtime.park(&features);
        for (feature, state) in features.iter().zip(states).rev() {
            self.running.remove(feature.id());
            self.refusals.note_change(feature.id());
            self.parked.extend(state.map(|state| (feature.id().to_owned(), state)));
            log::info!(target: "plugyard", "stopped {}", feature.file);
        }
    }

    /// Starts features that do not run. Each stands or falls by itself.
    pub(super) fn start(&mut self, changes: &[Change]) -> Result<(), PlanAgain> {
        if changes.is_empty() {
            return Ok(());
        }
        changes.iter().for_each(|change| self.announce(&change.launch.file));
        let runtime = self.runtime.clone();
        let mut batch = runtime.start(changes.iter().map(|change| &change.launch));
        let failures = std::mem::take(&mut batch.failures);
        if self.wishes.is_strict && !self.has_booted && !failures.is_empty() {
            batch.abort();
        } else {
            self.adopt(changes, &batch.started);
            for instance in batch.started.iter().filter(|_| self.has_booted) {
                log::info!(target: "plugyard", "started {}", instance.file);
            }
            batch.commit();
        }
        self.blame_all(changes, failures)
    }

    /// Replaces running features, all of them or none.
    ///
    /// The old libraries stay loaded until the commit, so after any failure the old builds are set
    /// up again with the state that they have just saved.
    pub(super) fn swap(
        &mut self,
        changes: &[Change],
        progress: &mut Progress,
    ) -> Result<(), PlanAgain> {
        if changes.is_empty() {
            return Ok(());
        }
        let old = self.in_setup_order(|id| changes.iter().any(|change| change.id() == id));
        let runtime = self.runtime.clone();
        let members = changes.iter().map(|change| change.id().to_owned()).collect();
        let Err(failures) = runtime.holding(&old, members, || self.transact(&old, changes)) else {
            return Ok(());
        };
        for failure in failures {
            let Some(change) = changes.iter().find(|change| change.id() == failure.id) else {
                continue;
            };
            let rival = changes.iter().find(|other| {
                failure.objection == Some(Objection::From(other.id().to_owned()))
                    && !self.is_running(other)
            });
            match rival {
                // Of a build that runs and one that would like to, the second is the misfit.
                Some(rival) if self.is_running(change) => {
                    let objection = Some(Objection::From(failure.id));
                    self.blame(
                        rival.digest,
                        Failure { id: rival.id().to_owned(), objection, ..failure },
                    );
                    continue;
                }
                Some(_) => progress.outvoted.push(change.digest),
                None => {}
            }
            let has_declined =
                self.running.get(&failure.id).is_some_and(|old| old.declined.is_some());
            if self.is_running(change) {
                self.decline(changes, &failure);
            } else if !(has_declined && progress.with_old_settings.insert(change.digest)) {
                self.blame(change.digest, failure);
            }
        }
        Err(PlanAgain)
    }

    fn is_running(&self, change: &Change) -> bool {
        self.running.get(change.id()).is_some_and(|running| running.digest == change.digest)
    }

    /// A build that runs is not at fault, so its new inputs are. An edit of the settings is refused
    /// as a whole, for every feature that it touches.
    fn decline(&mut self, changes: &[Change], Failure { id, error, .. }: &Failure) {
        self.forced.remove(id);
        self.runtime.board.update(id, |feature| feature.last_error = Some(error.to_string()));
        for change in changes {
            if self.is_running(change) {
                let inputs =
                    self.differing_inputs(&self.running[change.id()], &change.launch.dependencies);
                let declined =
                    inputs.map(|inputs| (inputs, format!("{id} keeps running as it was: {error}")));
                self.running
                    .entry(change.id().to_owned())
                    .and_modify(|running| running.declined = declined);
            }
        }
    }

    fn transact(&mut self, old: &[Rc<Instance>], changes: &[Change]) -> Result<(), Vec<Failure>> {
        let (runtime, began) = (self.runtime.clone(), Instant::now());
        let failure = |id: &str, error| vec![Failure { id: id.to_owned(), error, objection: None }];
        let mut launches: Vec<_> = changes.iter().map(|change| change.launch.clone()).collect();
        // What can be found out before anything is stopped, is.
        for Launch { file, code, settings, .. } in &launches {
            let config = runtime.config_for(&file.manifest, &code.schema, settings);
            let encoded = config.and_then(|config| config.encode(&code.schema));
            encoded.map_err(|error| failure(&file.manifest.id, error))?;
        }
        let wants_state = |id: &str| {
            let is_meant =
                |forced: &&Forced| changes.iter().any(|change| Some(change.digest) == forced.build);
            self.forced
                .get(id)
                .filter(is_meant)
                .is_none_or(|forced| forced.state == StatePolicy::Keep)
        };
        let states = runtime.hand_over(old, wants_state).map_err(|(index, error)| {
            let help =
                format!("help: drop the state with `plugyard reload {} --fresh`", old[index].id());
            failure(
                old[index].id(),
                Error::new(
                    error.kind(),
                    format_args!("the running build cannot save its state: {error}\n{help}"),
                ),
            )
        })?;
        for (feature, state) in
            old.iter().zip(&states).filter(|(feature, _)| wants_state(feature.id()))
        {
            let successor =
                launches.iter_mut().filter(|launch| launch.file.manifest.id == feature.id());
            successor.for_each(|launch| launch.state.clone_from(state));
        }

        let mut batch = runtime.start(&launches);
        if batch.failures.is_empty() {
            self.adopt(changes, &batch.started);
            batch.commit();
            for new in &batch.started {
                let old = old.iter().find(|old| old.id() == new.id());
                self.report_swap(old.map(|old| &*old.file), &new.file, began.elapsed());
            }
            return Ok(());
        }
        let failures = std::mem::take(&mut batch.failures);
        batch.abort();
        self.roll_back(old, states);
        Err(failures)
    }

    fn roll_back(&mut self, old: &[Rc<Instance>], states: Vec<Saved>) {
        let mut changes = Vec::new();
        let mut records = Vec::new();
        for (instance, state) in old.iter().zip(states) {
            let Some(record) = self.running.remove(instance.id()) else { continue };
            // Should even this fail, the state waits for the next build.
            self.parked.extend(state.clone().map(|state| (instance.id().to_owned(), state)));
            let launch = Launch {
                dependencies: instance.dependencies.clone(),
                neighbours: instance.neighbours.clone(),
                state,
                rank: Some(instance.rank),
                ..Launch::new(record.file.clone(), record.code.clone(), instance.settings.clone())
            };
            changes.push(Change { launch, digest: record.digest });
            records.push(record);
        }
        let runtime = self.runtime.clone();
        let mut batch = runtime.start(changes.iter().map(|change| &change.launch));
        for record in records {
            if let Some(instance) =
                batch.started.iter().find(|new| new.id() == record.instance.id())
            {
                self.parked.remove(instance.id());
                self.running.insert(
                    instance.id().to_owned(),
                    Running { instance: instance.clone(), ..record },
                );
            }
        }
        batch.commit();
        for failure in &batch.failures {
            log::error!(target: "plugyard", "the old build of {} cannot be restored either: {}", failure.id, failure.error);
        }
        let _ = self.blame_all(&changes, std::mem::take(&mut batch.failures));
    }

    /// Enters the instances that have `started` as running.
    fn adopt(&mut self, changes: &[Change], started: &[Rc<Instance>]) {
        let mut changes = changes.iter();
        for instance in started {
            let id = instance.id().to_owned();
            let Some(Change { launch, digest }) = changes.find(|change| change.id() == id) else {
                continue;
            };
            self.forced.remove(&id);
            self.parked.remove(&id);
            *self.generations.entry(id.clone()).or_default() += 1;
            self.announce_running(launch);
            self.refusals.note_change(&id);
            let (file, code, instance) =
                (launch.file.clone(), launch.code.clone(), instance.clone());
            self.running.insert(
                id,
                Running {
                    file,
                    digest: *digest,
                    code,
                    instance,
                    since: Instant::now(),
                    missing_since: None,
                    declined: None,
                },
            );
        }
    }

    fn blame_all(&mut self, changes: &[Change], failures: Vec<Failure>) -> Result<(), PlanAgain> {
        let mut outcome = Ok(());
        for failure in failures {
            if let Some(change) = changes.iter().find(|change| change.id() == failure.id) {
                outcome = Err(self.blame(change.digest, failure));
            }
        }
        outcome
    }
}
