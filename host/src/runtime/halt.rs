//! Stops features: signal, wait, save, dispose, retire.

use std::rc::Rc;

use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_protocol::MAX_STATE;
use plugyard_protocol::messages::Stage;

use super::events::BATCH;
use super::instance::{Instance, Phase};
use super::table::Row;
use super::{Runtime, port};

/// How many events may follow from the backlog at shutdown, so that an endless chain still ends.
const LAST_EVENTS: usize = 1 << 20;

/// What a feature has saved, if it keeps state.
pub(crate) type Saved = Option<Rc<Buffer>>;

impl Instance {
    pub(super) fn stage(&self, stage: Stage) -> Option<Rc<Row>> {
        let rows = self.rows.borrow();
        rows.values().find(|row| row.entry.stage == Some(stage) && !self.is_dead()).cloned()
    }
}

/// Each method takes features in setup order, and disposes them in reverse.
impl Runtime {
    /// Stops features that are about to be replaced, and returns their state.
    ///
    /// If one cannot save, none is disturbed, and the error comes with its position. Events that are
    /// dispatched while they stop wait for their successors.
    pub(crate) fn hand_over(
        &self,
        features: &[Rc<Instance>],
        wants_state: impl Fn(&str) -> bool,
    ) -> Result<Vec<Saved>, (usize, Error)> {
        self.deliver_backlog(BATCH);
        let trial = features.iter().enumerate().map(|(index, feature)| match self.save(feature) {
            Err(error) if wants_state(feature.id()) => Err((index, error)),
            saved => Ok(saved.unwrap_or_default()),
        });
        let mut states = trial.collect::<Result<Vec<_>, _>>()?;
        let mut may_have_changed = self.stop_tasks(features);
        if self.holds_events_private_to(features) {
            self.deliver_backlog(BATCH);
            may_have_changed = true;
        }
        for (feature, state) in features.iter().zip(&mut states).rev() {
            if may_have_changed {
                *state = self.last_save(feature).or(state.take());
            }
            self.dispose(feature);
            may_have_changed = true;
        }
        Ok(states)
    }

    /// Stops features that have no successor for now, and returns their state.
    pub(crate) fn park(&self, features: &[Rc<Instance>]) -> Vec<Saved> {
        self.deliver_backlog(BATCH);
        self.stop_tasks(features);
        self.deliver_backlog(BATCH);
        let mut states = vec![None; features.len()];
        for (feature, state) in features.iter().zip(&mut states).rev() {
            *state = self.last_save(feature);
            self.dispose(feature);
        }
        states
    }

    /// Stops the whole application. What one feature dispatches as it goes reaches those still left.
    pub(crate) fn shut_down(&self, features: &[Rc<Instance>]) {
        self.deliver_backlog(BATCH);
        self.stop_tasks(features);
        self.deliver_backlog(LAST_EVENTS);
        let left = self.drop_events();
        if left > 0 {
            log::warn!(target: "plugyard", "events still cause more events; the last {left} are dropped");
        }
        for feature in features.iter().rev() {
            self.dispose(feature);
            self.deliver_backlog(if left > 0 { 0 } else { BATCH });
        }
    }

    /// Undoes features that were never committed.
    pub(super) fn discard(&self, features: &[Rc<Instance>]) {
        self.stop_tasks(features);
        features.iter().rev().for_each(|feature| self.dispose(feature));
    }

    /// Signals the features and waits for their tasks. Returns whether there were any.
    fn stop_tasks(&self, features: &[Rc<Instance>]) -> bool {
        for feature in features.iter().rev() {
            feature.phase.set(Phase::Stopping);
            feature.stage(Stage::Stop).iter().for_each(|row| self.notify(row, &[]));
            feature.release_senders();
        }
        self.wait_for_stopping()
    }

    fn save(&self, feature: &Instance) -> Result<Saved, Error> {
        feature
            .stage(Stage::Save)
            .map(|row| self.invoke_for(&row, &[], MAX_STATE).map(Rc::new))
            .transpose()
    }

    /// Comes after the disposal of its dependents, which may have called it one last time.
    fn last_save(&self, feature: &Instance) -> Saved {
        self.wait_for_stopping();
        self.save(feature).inspect_err(|error| log::error!(target: feature.id(), "{error}")).ok()?
    }

    fn dispose(&self, feature: &Rc<Instance>) {
        // A last event, or `dispose` itself, may spawn another task.
        self.wait_for_stopping();
        // So that `dispose` can join a thread that is waiting for this one.
        feature.close_link();
        feature.stage(Stage::Dispose).iter().for_each(|row| self.notify(row, &[]));
        self.wait_for_stopping();
        feature.phase.set(Phase::Retired);
        port::close(feature);
        self.instances.borrow_mut().remove(feature.id());
        self.trees.borrow_mut().forget(feature.id());
        // Dropping a row drops a callback, which is code of the plugin.
        self.enter(feature.label("dispose"), || {
            for row in feature.rows.take().into_values().rev() {
                self.remove(&row);
            }
        });
        feature.pin.take();
    }
}
