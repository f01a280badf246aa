//! The calls that have no outcome yet, and how each of them ends.
//!
//! An answer, a deadline, a cancellation and a stop all end a call through `end`. That also ends whatever was
//! at work on it, so a cancellation travels down a whole chain.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use plugyard_abi::{Buffer, Status};
use plugyard_common::{Error, error};
use plugyard_protocol::{Encoder, MAX_STATE, Raw, check};

use crate::call::{Call, CallId, Caller, InstanceId, Target};
use crate::chain::Answering;
use crate::clock::Clock;
use crate::firing::{Firing, Next};
use crate::futures::Futures;
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::ready_list::ReadyList;
use crate::registry::Registry;
use crate::remote::Routes;
use crate::reply::fail;
use crate::table::RowId;

/// Who is at work on a call.
pub(crate) enum Worker {
    Future(Rc<Instance>, RowId),
    /// A thread cannot be cancelled. If the call ends first, its result is dropped.
    Task(Rc<Instance>),
    /// Another environment, under this number.
    Elsewhere(u64),
    Firing(Box<Firing>),
}

impl Worker {
    fn feature(&self) -> Option<&Instance> {
        match self {
            Self::Future(owner, _) | Self::Task(owner) => Some(owner),
            Self::Elsewhere(_) | Self::Firing(_) => None,
        }
    }
}

struct Record {
    call: Call,
    deadline: Option<Duration>,
    worker: Option<Worker>,
}

pub(crate) struct InFlight {
    /// Boxed, since a table of them is on average half empty.
    records: RefCell<HashMap<CallId, Box<Record>>>,
    deadlines: RefCell<BTreeSet<(Duration, CallId)>>,
    /// Those that have yet to be given to their callee.
    pub(crate) queue: ReadyList<CallId>,
    pub(crate) clock: Rc<Clock>,
    futures: Rc<Futures>,
    registry: Rc<Registry>,
    invoker: Invoker,
    routes: Arc<Routes>,
}

impl InFlight {
    pub(crate) fn new(
        (registry, invoker): (Rc<Registry>, Invoker),
        futures: Rc<Futures>,
        routes: Arc<Routes>,
        clock: Rc<Clock>,
    ) -> Self {
        let (records, deadlines, queue) = Default::default();
        Self { records, deadlines, queue, clock, futures, registry, invoker, routes }
    }

    /// Takes a call in, and queues it if there is anything to call.
    pub(crate) fn enqueue(&self, call: Call) {
        let (id, is_timer) =
            (call.id, matches!(call.target, Target::Sleep { .. } | Target::Deadline));
        self.insert(call);
        if !is_timer {
            self.queue.push(id);
        }
    }

    /// Takes in a call that is begun at once.
    pub(crate) fn insert(&self, call: Call) {
        let (id, timeout) = (call.id, call.timeout);
        self.cancel(id);
        self.records
            .borrow_mut()
            .insert(id, Box::new(Record { call, deadline: None, worker: None }));
        timeout.inspect(|&timeout| self.set_timeout(id, timeout));
    }

    /// For a call that has no deadline so far.
    pub(crate) fn set_timeout(&self, id: CallId, timeout: Duration) {
        if let Some(record) = self.records.borrow_mut().get_mut(&id) {
            let deadline = self.clock.now().saturating_add(timeout);
            (record.call.timeout, record.deadline) = (Some(timeout), Some(deadline));
            self.deadlines.borrow_mut().insert((deadline, id));
        }
    }

    /// Looks at a call, unless it has ended. `look` must not call a plugin.
    pub(crate) fn with<T>(&self, id: CallId, look: impl FnOnce(&mut Call) -> T) -> Option<T> {
        self.records.borrow_mut().get_mut(&id).map(|record| look(&mut record.call))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.borrow().is_empty()
    }

    pub(crate) fn find(&self, is_meant: impl Fn(&Call) -> bool) -> Vec<CallId> {
        let records = self.records.borrow();
        records
            .values()
            .filter(|record| is_meant(&record.call))
            .map(|record| record.call.id)
            .collect()
    }

    /// Each call that a feature or another environment is at work on.
    pub(crate) fn being_answered(&self) -> Vec<Answering> {
        let records = self.records.borrow();
        let each = records.values().filter_map(|record| match record.worker.as_ref()? {
            Worker::Firing(_) => None,
            worker => {
                Some((record.call.chain, worker.feature().map(|own| own.link.instance.feature)))
            }
        });
        each.collect()
    }

    /// Notes who is at work on a call. If the call has ended meanwhile, so does the work.
    pub(crate) fn assign(&self, id: CallId, worker: Worker) {
        worker.feature().map(|owner| owner.link.load.answering.fetch_add(1, Relaxed));
        let mut worker = Some(worker);
        if let Some(record) = self.records.borrow_mut().get_mut(&id) {
            record.worker = worker.take();
        }
        match worker {
            Some(unwanted) => self.dismiss(unwanted),
            None => self.advance_firing(id, |_| {}),
        }
    }

    pub(crate) fn finish(&self, id: CallId, status: Status, reply: &[u8]) {
        let Some(Call { caller, .. }) = self.end(id) else { return };
        match caller {
            Caller::Thread(_, send) | Caller::Elsewhere(send) | Caller::Host(send) => {
                send(status, reply)
            }
            Caller::Awaiting(instance) => self.deliver(instance, id.number, status, reply),
            Caller::Firing(firing, position) => {
                let result = check(status, reply).map(|()| reply.to_vec());
                self.advance_firing(firing, |firing| firing.on_result(position, result));
            }
        }
    }

    pub(crate) fn conclude(&self, id: CallId, result: Result<&[u8], Error>) {
        match result {
            Ok(reply) => self.finish(id, Status::OK, reply),
            Err(error) => fail(error, |status, message| self.finish(id, status, message)),
        }
    }

    pub(crate) fn cancel(&self, id: CallId) {
        // The way to another environment keeps a note of each call until its reply has passed.
        if let Some(Call { caller: Caller::Elsewhere(send), .. }) = self.end(id) {
            send(Status::UNAVAILABLE, b"the call has been cancelled");
        }
    }

    /// The time of the next deadline.
    pub(crate) fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.borrow().first().map(|(deadline, _)| *deadline)
    }

    /// Ends each call whose time is up.
    pub(crate) fn expire(&self) {
        let Some(now) = self.next_deadline().map(|_| self.clock.now()) else { return };
        let next =
            || self.deadlines.borrow().first().copied().filter(|(deadline, _)| *deadline <= now);
        while let Some((_, id)) = next() {
            let outcome = self.with(id, |call| self.outcome_at_deadline(call));
            self.conclude(id, outcome.expect("a deadline goes with its call"));
        }
    }

    fn outcome_at_deadline(&self, call: &Call) -> Result<&'static [u8], Error> {
        let (timeout, table) = (call.timeout.unwrap_or_default(), self.registry.table.borrow());
        let name = match &call.target {
            Target::Sleep { .. } => return Ok(&[]),
            Target::Item(item) => match self.routes.get(*item) {
                Some(route) => return Err(route.timed_out(timeout)),
                None => table.get(*item).map(|item| &*item.key.name),
            },
            Target::HookHandler(handler) => Some(&*table[handler.hook].key.name),
            Target::Method(method) => Some(&*method.name),
            Target::Hook(name, _) => Some(&**name),
            Target::Deadline | Target::Request => None,
        };
        Err(match name {
            Some(name) => error!(TimedOut, "`{name}` was not answered within {timeout:?}"),
            None => error!(TimedOut, "it did not finish within {timeout:?}"),
        })
    }

    /// Forgets the call, and stops the work on it.
    fn end(&self, id: CallId) -> Option<Call> {
        let Record { mut call, deadline, worker } = *self.records.borrow_mut().remove(&id)?;
        deadline.map(|deadline| self.deadlines.borrow_mut().remove(&(deadline, id)));
        worker.into_iter().for_each(|worker| self.dismiss(worker));
        // Before the caller hears of it, who may make the next call at once.
        call.permit = None;
        Some(call)
    }

    fn dismiss(&self, worker: Worker) {
        worker.feature().map(|owner| owner.link.load.answering.fetch_sub(1, Relaxed));
        match worker {
            Worker::Future(_, future) => self.futures.remove(future),
            Worker::Task(_) => {}
            Worker::Elsewhere(number) => self.routes.forget(number),
            Worker::Firing(firing) => firing.calls.into_iter().for_each(|call| self.cancel(call)),
        }
    }

    /// Does nothing unless the call is a firing.
    pub(crate) fn advance_firing(&self, id: CallId, change: impl FnOnce(&mut Firing)) {
        let mut records = self.records.borrow_mut();
        let Some(Record { call, worker: Some(Worker::Firing(firing)), .. }) =
            records.get_mut(&id).map(|own| &mut **own)
        else {
            return;
        };
        change(firing);
        match firing.next() {
            Next::Finish(result) => {
                drop(records);
                self.conclude(id, result.as_deref().map_err(Error::clone));
            }
            Next::Call(positions) => {
                let calls = Vec::from_iter(positions.map(|position| {
                    let target = Target::HookHandler(firing.handlers[position].into());
                    Call {
                        chain: call.chain,
                        ..Call::new(Caller::Firing(id, position), target, &firing.argument)
                    }
                }));
                firing.calls.extend(calls.iter().map(|call| call.id));
                drop(records);
                calls.into_iter().for_each(|call| self.enqueue(call));
            }
        }
    }

    fn deliver(&self, caller: InstanceId, number: u64, Status(status): Status, reply: &[u8]) {
        let instance = self.registry.live(caller).filter(|instance| !instance.is_dead());
        let Some(row) = instance.and_then(|own| {
            self.registry.table.borrow().row_of(&own, own.outcomes.get()?).cloned()
        }) else {
            return;
        };
        let mut input = Buffer::default();
        let written = input.fill(MAX_STATE, |sink| {
            let mut input = Encoder::new(sink);
            input
                .put(&number)
                .and_then(|()| input.put(&status))
                .and_then(|()| input.put(&Raw(reply)))
        });
        match written {
            Ok(()) => self.invoker.notify_at_any_depth(&row, &input),
            Err(error) => {
                self.deliver(caller, number, Status::TOO_LARGE, error.to_string().as_bytes())
            }
        }
    }
}
