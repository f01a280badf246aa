//! Handles the end of a future, when it has returned or its feature stops.

use std::rc::Rc;
use std::time::Duration;

use plugyard_common::{Error, error};

use crate::deferred::{Deferred, DeferredList};
use crate::futures::{Futures, Purpose};
use crate::in_flight::InFlight;
use crate::instance::{Instance, Phase};
use crate::invoker::{Invoker, failed_in};
use crate::table::RowId;

pub(crate) struct Endings {
    pub(crate) futures: Rc<Futures>,
    pub(crate) in_flight: Rc<InFlight>,
    pub(crate) invoker: Invoker,
    pub(crate) deferred: DeferredList,
}

impl Endings {
    /// The future has given this result, or has panicked.
    pub(crate) fn on_return(&self, id: RowId, result: Result<&[u8], Error>) {
        let Some(label) = self.futures.get(id).and_then(|(row, _)| row.label()) else { return };
        self.end(
            id,
            result.map_err(|error| self.invoker.failure(label.feature, failed_in(label, &error))),
        );
    }

    /// Drops the future, and gives `result` to whomever it concerns.
    pub(crate) fn end(&self, id: RowId, result: Result<&[u8], Error>) {
        let Some((row, purpose)) = self.futures.get(id) else { return };
        let (owner, is_in_library) = (row.owner.clone(), row.is_in_library());
        drop(row);
        self.futures.remove(id);
        let is_wanted = matches!(owner.phase.get(), Phase::Starting | Phase::Running);
        match (purpose, result) {
            (Purpose::Answers(call, _), result) => self.in_flight.conclude(call, result),
            (_, Ok(_)) => {}
            (_, Err(_)) if owner.is_dead() => {}
            (Purpose::Run, Err(error)) if is_wanted => {
                self.deferred.borrow_mut().push(Deferred::RunFailed(Rc::downgrade(&owner), error));
            }
            (_, Err(error)) => self.invoker.report(&owner, &error, is_in_library),
        }
    }

    /// Drops the futures of a feature that stops, whose calls have had `timeout` to finish.
    pub(crate) fn end_futures_of(&self, feature: &Instance, timeout: Duration) {
        if !feature.has_futures() {
            return;
        }
        let (id, mut unanswered) = (feature.id(), 0);
        for future in self.futures.find(|owner, _| std::ptr::eq(owner, feature)) {
            match self.futures.get(future).and_then(|(row, purpose)| Some((row.label()?, purpose)))
            {
                Some((label, Purpose::Answers(..))) => {
                    let error = match feature.process().as_ref().and_then(|process| process.exit())
                    {
                        Some(exit) => failed_in(label, &error!(Unavailable, "its process {exit}")),
                        None => error!(
                            Unavailable,
                            "{id} was stopped before it had answered {}, which did not finish within the `stop-timeout` of {timeout:?}",
                            label.action
                        ),
                    };
                    self.end(future, Err(error));
                    unanswered += 1;
                }
                _ => self.futures.remove(future),
            }
        }
        if unanswered > 0 && !feature.is_dead() {
            log::warn!(target: "plugyard", "{id} did not finish its calls within {timeout:?}, so {unanswered} of them failed");
        }
    }

    pub(crate) fn end_futures_of_dead_processes(&self, instances: &[Rc<Instance>]) {
        let dead = instances.iter().filter(|instance| instance.is_dead());
        dead.for_each(|instance| self.end_futures_of(instance, Duration::ZERO));
    }

    /// Cancels the calls that `feature` has made.
    pub(crate) fn cancel_calls_of(&self, feature: &Instance) {
        let calls =
            self.in_flight.find(|call| call.caller.instance() == Some(feature.link.instance));
        calls.into_iter().for_each(|call| self.in_flight.cancel(call));
    }
}
