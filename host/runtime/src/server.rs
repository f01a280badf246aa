//! Answers, on the main thread, what features ask of the host from any thread.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use plugyard_abi::{Buffer, Status};
use plugyard_protocol::{MAX_STATE, answer, decode};

use crate::calls::Calls;
use crate::deferred::DeferredList;
use crate::events::{Done, Events};
use crate::holds::Holds;
use crate::inbox::{self, Call, Caller, Inbox, NO_TASK, Question};
use crate::invoker::Invoker;
use crate::item::ItemId;
use crate::notifier::LoopNotifier;
use crate::registry::Registry;
use crate::requests::Requests;
use crate::slots;
use crate::table::Row;
use crate::tasks::{Finished, Tasks};
use crate::timers::Timers;
use crate::waiter::Serve;

pub(crate) struct Server {
    pub(crate) events: Rc<Events>,
    pub(crate) calls: Rc<Calls>,
    pub(crate) requests: Requests,
    pub(crate) tasks: Rc<Tasks>,
    pub(crate) timers: Rc<RefCell<Timers<Row>>>,
    pub(crate) holds: Rc<Holds>,
    pub(crate) inbox: Rc<Inbox>,
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) deferred: DeferredList,
    pub(crate) notifier: LoopNotifier,
}

impl Server {
    /// One fair round: calls from other threads, due timers, then a bounded batch of events.
    pub(crate) fn turn(&self, budget: Duration) {
        self.serve_inbox();
        self.fire_timers();
        self.events.admit_thread_events();
        self.events.deliver_batch(Instant::now().checked_add(budget));
    }

    /// Whether another turn would find something to do at once.
    pub(crate) fn has_work(&self) -> bool {
        self.events.has_any()
            || !self.deferred.borrow().is_empty()
            || self.registry.table.borrow().has_changed_slots()
            || !self.inbox.is_empty()
    }

    /// When the next timer is due in real time.
    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.timers.borrow_mut().next_wake()
    }

    /// Sleeps until another thread or `also` has something, or until the deadline.
    pub(crate) fn sleep<T>(&self, also: &Receiver<T>, deadline: Option<Instant>) {
        let mut select = self.inbox.select_all();
        select.recv(&self.events.arrivals.events);
        select.recv(also);
        inbox::wait(select, deadline);
    }

    /// What the embedder does to an idle host takes effect before its call returns.
    #[inline(never)]
    pub(crate) fn finish_for_embedder(&self) {
        if self.invoker.stack.is_empty() && !self.registry.is_changing.get() {
            self.events.deliver_batch(None);
            self.notifier.wake_if(|| self.has_work() || self.next_timer().is_some());
        }
    }

    fn fire_timers(&self) {
        let due = self.timers.borrow_mut().take_due();
        for timer in due {
            let Some(row) = timer.target.upgrade() else { continue };
            if timer.period.is_none() {
                self.registry.remove(&row);
            }
            self.invoker.notify(&row, &[]);
            self.timers.borrow_mut().repeat(timer);
        }
    }

    /// Answers the calls that are waiting now, and collects the tasks that have returned.
    fn serve_inbox(&self) {
        self.inbox.admit_calls();
        while let Some(call) = self.inbox.next_call(|caller| self.holds.must_wait(caller)) {
            self.serve(call);
            slots::settle(&self.registry, &self.invoker);
        }
        for task in self.inbox.finished_tasks() {
            if task == NO_TASK {
                self.calls.resume_processes(|process| process.has_caller());
            } else if let Some(Finished { feature, callback: Some(row) }) = self.tasks.collect(task)
            {
                self.events.enqueue(feature, ItemId::MAX, Buffer::default(), Done::Feature(row));
            }
        }
    }

    fn serve(&self, Call { caller, input, reply }: Call) {
        let mut output = Buffer::default();
        let status = output.fill(MAX_STATE, |output| match &caller {
            Caller::Elsewhere(method) => self.calls.call_from_elsewhere(method, &input, output),
            Caller::Thread(link, question) => {
                // A caller that has been released was told that its call failed, so it must not happen.
                match (self.registry.instance(link.feature).filter(|_| link.is_open()), question) {
                    (None, _) => answer(output, |_| Err(link.stopped())),
                    (Some(_), Question::Call(item)) => self.calls.call(*item, &input, output),
                    (Some(asker), Question::Request) => answer(output, |output| {
                        self.requests.answer(&asker, decode(&input)?, None, output)
                    }),
                }
            }
        });
        let item = match caller {
            Caller::Thread(_, Question::Call(item)) => Some(item),
            Caller::Elsewhere(method) if status != Status::OK => {
                self.registry.table.borrow().find(&method.key())
            }
            _ => None,
        };
        self.calls.conclude(item, status, &output, reply);
    }
}

impl Serve for Server {
    fn serve_until(&self, deadline: Option<Instant>, is_done: &dyn Fn() -> bool) {
        while !is_done() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            // Calls that have left the channel already would wake nobody.
            let expiry = self.holds.next_expiry();
            self.serve_inbox();
            if !is_done() {
                inbox::wait(self.inbox.select_calls(), deadline.into_iter().chain(expiry).min());
            }
        }
    }
}
