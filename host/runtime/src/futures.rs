//! The futures that the main thread polls for features.
//!
//! Each is a row, whose callback polls it once. To drop the row is to drop the future, so none
//! outlives its library.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use plugyard_abi::Callback;
use plugyard_common::{Error, error};
use plugyard_protocol::MAX_PAYLOAD;
use plugyard_protocol::messages::FutureKind;

use crate::call::{CallId, InstanceId};
use crate::chain::{self, Chain};
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::load::MAX_IN_FLIGHT;
use crate::ready_list::ReadyList;
use crate::registry::Registry;
use crate::table::{Entry, Function, Row, RowId};

/// What becomes of a future's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A failure is logged.
    Background,
    /// The same, for a future that awaits the result for a callback.
    Callback,
    /// A failure stops the feature.
    Run,
    /// It is the result of this call.
    Answers(CallId, Chain),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    Ready,
    /// Its poll is on the stack. If it is woken meanwhile, it is polled again after that.
    Polling {
        is_woken: bool,
    },
}

struct Future {
    row: Rc<Row>,
    purpose: Purpose,
    state: State,
}

pub(crate) struct Futures {
    by_row: RefCell<HashMap<RowId, Future>>,
    pub(crate) ready: ReadyList<RowId>,
    registry: Rc<Registry>,
    invoker: Invoker,
}

impl Futures {
    pub(crate) fn new(registry: Rc<Registry>, invoker: Invoker) -> Self {
        Self { by_row: RefCell::default(), ready: ReadyList::default(), registry, invoker }
    }

    pub(crate) fn spawn(
        &self,
        owner: &Rc<Instance>,
        kind: FutureKind,
        callback: Callback,
    ) -> Result<Rc<Row>, Error> {
        // It goes by the name of the handler that has made it.
        let cause = self.invoker.stack.labels().next_back().filter(|own| own.feature == owner.id());
        let label =
            cause.filter(|own| own.action != "setup").unwrap_or_else(|| owner.label("a future"));
        let function = Some(Function::with_label(owner, label, callback));
        if owner.link.load.futures.load(Relaxed) >= MAX_IN_FLIGHT {
            let id = owner.id();
            return Err(error!(QueueFull, "{id} has {MAX_IN_FLIGHT} futures, which is the limit"));
        }
        let row = self.registry.table.borrow_mut().insert(
            owner,
            None,
            Entry { function, ..Entry::default() },
        );
        let purpose =
            if kind == FutureKind::Callback { Purpose::Callback } else { Purpose::Background };
        self.by_row
            .borrow_mut()
            .insert(row.id, Future { row: row.clone(), purpose, state: State::Ready });
        owner.link.load.futures.fetch_add(1, Relaxed);
        self.ready.push(row.id);
        Ok(row)
    }

    /// Says what becomes of the result of a future of `owner`.
    pub(crate) fn assign(
        &self,
        owner: &Instance,
        id: RowId,
        purpose: Purpose,
    ) -> Result<(), Error> {
        let mut futures = self.by_row.borrow_mut();
        let future =
            futures.get_mut(&id).filter(|own| own.row.owner.link.instance == owner.link.instance);
        let missing =
            || error!(Failed, "{} has returned a task whose future is already over", owner.id());
        future.ok_or_else(missing)?.purpose = purpose;
        Ok(())
    }

    pub(crate) fn get(&self, id: RowId) -> Option<(Rc<Row>, Purpose)> {
        self.by_row.borrow().get(&id).map(|future| (future.row.clone(), future.purpose))
    }

    /// For a number that came from a plugin.
    pub(crate) fn belongs_to(&self, owner: InstanceId, id: RowId) -> bool {
        self.by_row.borrow().get(&id).is_some_and(|future| future.row.owner.link.instance == owner)
    }

    pub(crate) fn wake(&self, id: RowId) {
        match self.by_row.borrow_mut().get_mut(&id).map(|future| &mut future.state) {
            Some(state @ State::Idle) => {
                *state = State::Ready;
                self.ready.push(id);
            }
            Some(State::Polling { is_woken }) => *is_woken = true,
            Some(State::Ready) | None => {}
        }
    }

    /// Polls the future, if it has been woken. Fails if its process has ended.
    pub(crate) fn poll(&self, id: RowId) -> Result<(), Error> {
        let is_woken = self.by_row.borrow().get(&id).is_some_and(|own| own.state == State::Ready);
        let Some((row, purpose)) = self.get(id).filter(|_| is_woken) else { return Ok(()) };
        let set = |state| {
            Some(std::mem::replace(&mut self.by_row.borrow_mut().get_mut(&id)?.state, state))
        };
        set(State::Polling { is_woken: false });
        let chain = if let Purpose::Answers(_, chain) = purpose { Some(chain) } else { None };
        let polled = chain::within(chain, || self.invoker.invoke_for(&row, &[], MAX_PAYLOAD));
        if set(State::Idle) == Some(State::Polling { is_woken: true }) {
            self.wake(id);
        }
        polled.map(drop)
    }

    /// Drops the future, which runs code of the plugin.
    pub(crate) fn remove(&self, id: RowId) {
        let Some(Future { row, .. }) = self.by_row.borrow_mut().remove(&id) else { return };
        row.owner.link.load.futures.fetch_sub(1, Relaxed);
        self.registry.remove(&row);
        if let Some(label) = row.label() {
            self.invoker.enter(label, || drop(row));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_row.borrow().is_empty()
    }

    /// Those that are meant, oldest first.
    pub(crate) fn find(&self, is_meant: impl Fn(&Instance, Purpose) -> bool) -> Vec<RowId> {
        let futures = self.by_row.borrow();
        let meant = futures.values().filter(|future| is_meant(&future.row.owner, future.purpose));
        let mut ids = Vec::from_iter(meant.map(|future| future.row.id));
        ids.sort_unstable();
        ids
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Weak;

    use plugyard_abi::Status;

    use super::*;
    use crate::testing::{inbox, instance, invoker};

    #[test]
    fn wakes_are_merged_and_one_that_comes_during_a_poll_is_kept_for_after_it() {
        let (futures, a) =
            (Rc::new(Futures::new(Rc::default(), invoker())), instance("a", 0, &inbox()));
        let (polls, own) = (Rc::new(Cell::new(0)), Rc::downgrade(&futures));
        let work_off = |futures: &Futures| {
            futures.ready.work_off(None, |_| false, |id| futures.poll(id).unwrap())
        };
        let counted = polls.clone();
        let poll = Callback::new(move |_, _| {
            let futures = Weak::upgrade(&own).unwrap();
            if counted.replace(counted.get() + 1) == 0 {
                futures.find(|_, _| true).into_iter().for_each(|id| futures.wake(id));
                work_off(&futures);
            }
            Status::OK
        });
        let id = futures.spawn(&a, FutureKind::Work, poll).unwrap().id;
        futures.wake(id);
        for expected in [1, 2, 2] {
            work_off(&futures);
            assert_eq!(polls.get(), expected);
        }
        futures.remove(id);
        assert_eq!((Rc::strong_count(&polls), a.link.load.futures.load(Relaxed)), (1, 0));
    }
}
