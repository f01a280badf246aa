//! Stops features: signal, wait, save, dispose, retire.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::Error;
use plugyard_planner::{Failure, SavedState};
use plugyard_protocol::MAX_STATE;
use plugyard_protocol::messages::Stage;

use crate::events::{BATCH, Events};
use crate::futures::Purpose;
use crate::instance::{Instance, Phase};
use crate::invoker::Invoker;
use crate::port;
use crate::registry::Registry;
use crate::scheduler::Scheduler;
use crate::table::Row;
use crate::trees::Trees;
use crate::waiter::Waiter;

/// How many events may follow from the backlog at shutdown, so that an endless chain still ends.
const LAST_EVENTS: usize = 1 << 20;

/// Each method takes features in setup order, and disposes them in reverse.
pub(crate) struct Stopper {
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) events: Rc<Events>,
    pub(crate) scheduler: Rc<Scheduler>,
    pub(crate) waiter: Waiter,
    /// See `Server::off_limits`.
    pub(crate) off_limits: Rc<RefCell<Option<HashSet<String>>>>,
    pub(crate) trees: Rc<Trees>,
    /// How long a stopping feature's tasks are waited for.
    pub(crate) timeout: Duration,
}

impl Stopper {
    /// Stops features that are about to be replaced, and returns their state.
    ///
    /// If one cannot save, none is disturbed, and the failure is returned. Events that are
    /// dispatched while they stop wait for their successors.
    pub(crate) fn suspend(
        &self,
        features: &[Rc<Instance>],
        wants_state: impl Fn(&str) -> bool,
    ) -> Result<Vec<Option<SavedState>>, Failure> {
        self.events.deliver_backlog(BATCH);
        let trial = features.iter().map(|feature| match self.save(feature) {
            Err(error) if wants_state(feature.id()) => Err(cannot_save(feature.id(), &error)),
            saved => Ok(saved.unwrap_or_default()),
        });
        let mut states = trial.collect::<Result<Vec<_>, _>>()?;
        let mut may_have_changed = self.stop_tasks_beside_others(features);
        if self.events.holds_events_private_to(features) {
            self.events.deliver_backlog(BATCH);
            may_have_changed = true;
        }
        for (feature, state) in features.iter().zip(&mut states).rev() {
            if may_have_changed {
                *state = self.last_save(feature).unwrap_or_default().or(state.take());
            }
            self.dispose(feature);
            may_have_changed = true;
        }
        Ok(states)
    }

    /// Stops features that have no successor for now, and returns their state.
    pub(crate) fn stop(&self, features: &[Rc<Instance>]) -> Vec<Option<SavedState>> {
        self.events.deliver_backlog(BATCH);
        self.stop_tasks_beside_others(features);
        self.events.deliver_backlog(BATCH);
        let mut states = vec![None; features.len()];
        for (feature, state) in features.iter().zip(&mut states).rev() {
            *state = self.last_save(feature).unwrap_or_default();
            self.dispose(feature);
        }
        states
    }

    /// Stops the whole application. What one feature dispatches as it goes reaches those still left.
    /// `before_disposal` is shown each in its turn.
    pub(crate) fn shut_down(
        &self,
        features: &[Rc<Instance>],
        mut before_disposal: impl FnMut(&Instance),
    ) {
        self.events.deliver_backlog(BATCH);
        self.stop_tasks(features);
        self.events.deliver_backlog(LAST_EVENTS);
        let left = self.events.drop_events();
        if left > 0 {
            log::warn!(target: "plugyard", "events still cause more events; the last {left} are dropped");
        }
        for feature in features.iter().rev() {
            before_disposal(feature);
            self.dispose(feature);
            self.events.deliver_backlog(if left > 0 { 0 } else { BATCH });
        }
    }

    /// Undoes features that were never committed.
    pub(crate) fn discard(&self, features: &[Rc<Instance>]) {
        self.stop_tasks(features);
        features.iter().rev().for_each(|feature| self.dispose(feature));
    }

    /// As `stop_tasks`. Meanwhile the features that cannot reach these get their events and timers.
    fn stop_tasks_beside_others(&self, features: &[Rc<Instance>]) -> bool {
        self.off_limits.replace(Some(self.scheduler.holds.callers_of(features)));
        let had_work = self.stop_tasks(features);
        self.off_limits.take();
        had_work
    }

    /// Signals the features and waits for their tasks. Returns whether they had tasks or futures.
    fn stop_tasks(&self, features: &[Rc<Instance>]) -> bool {
        for feature in features.iter().rev() {
            feature.phase.set(Phase::Stopping);
            self.registry
                .stage(feature, Stage::Stop)
                .iter()
                .for_each(|row| self.invoker.notify(row, &[]));
            feature.closer.release_senders();
        }
        let has_futures = features.iter().any(|feature| feature.has_futures());
        if has_futures {
            // One that awaits `stopped()` gets to see that.
            self.scheduler.poll_woken(features);
        }
        self.wait_for_work() || has_futures
    }

    /// Waits for the tasks and the `_then` callbacks of stopping features. Returns whether there were any.
    fn wait_for_work(&self) -> bool {
        let (Scheduler { tasks, futures, .. }, deadline) =
            (&*self.scheduler, Instant::now().checked_add(self.timeout));
        let callbacks = || {
            futures.find(|owner, purpose| {
                purpose == Purpose::Callback && owner.phase.get() == Phase::Stopping
            })
        };
        let had_work = !callbacks().is_empty() | tasks.wait_for_stopping(self.timeout);
        self.waiter.wait_until(deadline, || callbacks().is_empty());
        callbacks().into_iter().for_each(|late| futures.remove(late));
        had_work
    }

    /// After this, nothing of the feature runs unless the host calls it.
    fn end_work(&self, feature: &Instance) {
        self.wait_for_work();
        self.scheduler.endings.end_futures_of(feature, self.timeout);
    }

    pub(crate) fn save(&self, feature: &Instance) -> Result<Option<SavedState>, Error> {
        let save =
            |row: Rc<Row>| feature.link.saving(|| self.invoker.invoke_for(&row, &[], MAX_STATE));
        Ok(self.registry.stage(feature, Stage::Save).map(save).transpose()?.map(Rc::new))
    }

    /// Comes after the disposal of its dependents, which may have called it one last time.
    pub(crate) fn last_save(&self, feature: &Instance) -> Result<Option<SavedState>, Error> {
        self.end_work(feature);
        self.save(feature).inspect_err(|error| log::error!(target: feature.id(), "{error}"))
    }

    fn dispose(&self, feature: &Rc<Instance>) {
        // A last event, or `dispose` itself, may spawn another task or future.
        self.end_work(feature);
        // So that `dispose` can join a thread that is waiting for this one.
        feature.closer.close();
        self.scheduler.endings.cancel_calls_of(feature);
        self.registry
            .stage(feature, Stage::Dispose)
            .iter()
            .for_each(|row| self.invoker.notify(row, &[]));
        self.end_work(feature);
        feature.phase.set(Phase::Retired);
        self.registry.close_ways_of(feature);
        // Dropping a future runs the plugin's code, which may have spawned another.
        self.scheduler.endings.end_futures_of(feature, self.timeout);
        self.scheduler.endings.cancel_calls_of(feature);
        port::close(feature);
        self.trees.forget(feature.id());
        self.invoker.enter(feature.label("dispose"), || self.registry.retire(feature));
        feature.guard.take();
    }
}

fn cannot_save(id: &str, error: &Error) -> Failure {
    let error = error.with_message(format_args!(
        "the running build cannot save its state: {error}\n\
         help: drop the state with `plugyard reload {id} --fresh`"
    ));
    Failure { id: id.to_owned(), error, conflict: None }
}
