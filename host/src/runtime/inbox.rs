//! How other threads reach the main thread: bounded channels, on which they wait their turn.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crossbeam_channel::{
    Receiver, Select, Sender, TrySendError, bounded, select_biased, unbounded,
};
use plugyard_abi::{Buffer, Sink, Status};
use plugyard_api::Error;
use plugyard_protocol::{MAX_STATE, answer, decode};

use super::Runtime;
use super::instance::Instance;
use super::remote::{Reply, Routes, Term};
use super::table::ItemId;
use crate::text::error;

/// How many events, and how many calls, may wait in the inbox.
const CAPACITY: usize = 1_024;

/// Of events larger than this, only a few may wait, which bounds the bytes too.
const LARGE: usize = 64 << 10;
const LARGE_CAPACITY: usize = 4;

pub(super) const TOO_MANY_CALLS: &[u8] = b"the environment has too many calls waiting";

/// Tells somebody, such as an embedder's own loop, to look again. Called from any thread.
#[derive(Clone, Default)]
pub(crate) struct Waker(Arc<std::sync::OnceLock<Box<dyn Fn() + Send + Sync>>>);

impl Waker {
    pub(crate) fn set(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.0.get_or_init(|| Box::new(wake));
    }

    #[inline]
    pub(crate) fn wake(&self) {
        if let Some(wake) = self.0.get() {
            wake();
        }
    }
}

pub(super) enum Question {
    Call(ItemId),
    Request,
}

struct Call {
    caller: Caller,
    input: Buffer,
    reply: Reply,
}

pub(super) enum Caller {
    Thread(Arc<Link>, Question),
    Elsewhere(Term),
}

/// Lets in the calls of other environments.
#[derive(Clone)]
pub(super) struct CallSender(Sender<Call>, Waker);

impl CallSender {
    pub(super) fn offer(&self, method: Term, input: &[u8], reply: Reply) {
        match self.0.try_send(Call {
            caller: Caller::Elsewhere(method),
            input: input.into(),
            reply,
        }) {
            Ok(()) => self.wake(),
            Err(TrySendError::Full(call)) => (call.reply)(Status::QUEUE_FULL, TOO_MANY_CALLS),
            Err(TrySendError::Disconnected(call)) => {
                (call.reply)(Status::UNAVAILABLE, b"the environment has shut down")
            }
        }
    }

    pub(super) fn wake(&self) {
        self.1.wake();
    }
}

#[derive(Clone)]
struct Senders {
    events: Sender<(&'static str, ItemId, Buffer)>,
    /// Holds a permit for each large event that waits.
    permits: (Sender<()>, Receiver<()>),
    calls: Sender<Call>,
    routes: Arc<Routes>,
    waker: Waker,
}

impl Senders {
    fn return_permit(&self) {
        let _ = self.permits.1.try_recv();
    }
}

pub(super) struct Inbox {
    senders: Senders,
    events: Receiver<(&'static str, ItemId, Buffer)>,
    calls: Receiver<Call>,
    /// Tasks that have returned.
    finished: (Sender<u64>, Receiver<u64>),
    /// Calls that have left the channel, and are yet to be answered.
    deferred: RefCell<VecDeque<Call>>,
}

/// No task has this number, so its notice only wakes the main thread.
pub(super) const NO_TASK: u64 = 0;

/// Tells the main thread, when dropped, that a task can be joined.
#[derive(Clone)]
pub(super) struct FinishNotice {
    task: u64,
    finished: Sender<u64>,
    waker: Waker,
}

impl Drop for FinishNotice {
    fn drop(&mut self) {
        // If the host is gone, nobody waits for the task.
        let _ = self.finished.send(self.task);
        self.waker.wake();
    }
}

/// One instance's way in, for its threads.
pub(super) struct Link {
    pub(super) feature: &'static str,
    senders: Senders,
    /// Nothing is ever sent on these. They disconnect, which wakes whoever waits.
    stopping: Receiver<()>,
    closed: Receiver<()>,
    is_closed: AtomicBool,
}

/// The main thread's side of a [`Link`].
pub(super) struct Gate {
    stopping: Cell<Option<Sender<()>>>,
    closed: Cell<Option<Sender<()>>>,
}

impl Instance {
    /// Releases the threads that wait for room in the queue.
    pub(super) fn release_senders(&self) {
        self.gate.stopping.take();
    }

    /// Releases every thread that waits for the main thread, and turns later ones away.
    pub(super) fn close_link(&self) {
        self.link.is_closed.store(true, Ordering::Release);
        self.release_senders();
        self.gate.closed.take();
    }
}

impl Link {
    pub(super) fn send_event(&self, item: ItemId, arguments: Buffer) -> Result<(), Error> {
        if arguments.len() <= LARGE {
            return self.send(
                &self.senders.events,
                (self.feature, item, arguments),
                &self.stopping,
            );
        }
        self.send(&self.senders.permits.0, (), &self.stopping)?;
        let sent = self.send(&self.senders.events, (self.feature, item, arguments), &self.stopping);
        sent.inspect_err(|_| self.senders.return_permit())
    }

    /// Asks the main thread, and waits for its answer.
    pub(super) fn ask(
        self: &Arc<Self>,
        question: Question,
        input: &[u8],
    ) -> Result<(Status, Buffer), Error> {
        let (sender, answered) = bounded(1);
        let reply: Reply =
            Box::new(move |status, output| drop(sender.send((status, output.into()))));
        let call =
            Call { caller: Caller::Thread(self.clone(), question), input: input.into(), reply };
        self.send(&self.senders.calls, call, &self.closed)?;
        select_biased! {
            recv(answered) -> answer => answer.map_err(|_| self.stopped()),
            recv(self.closed) -> _ => answered.try_recv().map_err(|_| self.stopped()),
        }
    }

    /// Calls a method of another environment, if `item` is one.
    pub(super) fn call_elsewhere(
        &self,
        item: ItemId,
        input: &[u8],
        reply: &mut Sink<'_>,
    ) -> Option<Status> {
        if self.is_closed.load(Ordering::Acquire) {
            return None;
        }
        self.senders.routes.call(item, input, reply, (), |outcome, deadline| {
            let mut select = Select::new();
            select.recv(outcome);
            select.recv(&self.closed);
            wait(select, deadline);
        })
    }

    /// Waits for room, until `release` disconnects.
    fn send<T>(
        &self,
        channel: &Sender<T>,
        message: T,
        release: &Receiver<()>,
    ) -> Result<(), Error> {
        if self.is_closed.load(Ordering::Acquire) {
            return Err(self.stopped());
        }
        let is_sent = match channel.try_send(message) {
            Ok(()) => true,
            Err(TrySendError::Disconnected(_)) => false,
            Err(TrySendError::Full(message)) => select_biased! {
                send(channel, message) -> sent => sent.is_ok(),
                recv(release) -> _ => false,
            },
        };
        self.senders.waker.wake();
        if is_sent { Ok(()) } else { Err(self.stopped()) }
    }

    pub(super) fn stopped(&self) -> Error {
        error!(Unavailable, "this instance of {} has been stopped", self.feature)
    }
}

impl Inbox {
    pub(super) fn new(waker: Waker, routes: Arc<Routes>) -> Self {
        let ((event_sender, events), (call_sender, calls)) = (bounded(CAPACITY), bounded(CAPACITY));
        let permits = bounded(LARGE_CAPACITY);
        Self {
            senders: Senders { events: event_sender, permits, calls: call_sender, routes, waker },
            events,
            calls,
            finished: unbounded(),
            deferred: <_>::default(),
        }
    }

    pub(super) fn link(&self, feature: &'static str) -> (Arc<Link>, Gate) {
        let ((stop, stopping), (close, closed)) = (bounded(0), bounded(0));
        let link = Link {
            feature,
            senders: self.senders.clone(),
            stopping,
            closed,
            is_closed: false.into(),
        };
        (Arc::new(link), Gate { stopping: Some(stop).into(), closed: Some(close).into() })
    }

    pub(super) fn call_sender(&self) -> CallSender {
        CallSender(self.senders.calls.clone(), self.senders.waker.clone())
    }

    pub(super) fn finish_notice(&self, task: u64) -> FinishNotice {
        FinishNotice { task, finished: self.finished.0.clone(), waker: self.senders.waker.clone() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.events.is_empty()
            && self.calls.is_empty()
            && self.finished.1.is_empty()
            && self.deferred.borrow().is_empty()
    }

    pub(super) fn waiting_events(&self) -> usize {
        self.events.len()
    }

    pub(super) fn next_event(&self) -> Option<(&'static str, ItemId, Buffer)> {
        let event = self.events.try_recv().ok()?;
        if event.2.len() > LARGE {
            self.senders.return_permit();
        }
        Some(event)
    }

    /// Asks `is_due` only if there is somebody to wake.
    #[inline]
    pub(super) fn wake_if(&self, is_due: impl FnOnce() -> bool) {
        if let Some(wake) = self.senders.waker.0.get().filter(|_| is_due()) {
            wake();
        }
    }

    fn select(&self) -> Select<'_> {
        let mut select = Select::new();
        select.recv(&self.calls);
        select.recv(&self.finished.1);
        select
    }
}

fn wait(mut select: Select<'_>, deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => drop(select.ready_deadline(deadline)),
        None => drop(select.ready()),
    }
}

impl Runtime {
    /// Sleeps until another thread or `also` has something, or until the deadline.
    pub(crate) fn sleep<T>(&self, also: &Receiver<T>, deadline: Option<Instant>) {
        let mut select = self.inbox.select();
        select.recv(&self.inbox.events);
        select.recv(&self.arrivals.events);
        select.recv(also);
        wait(select, deadline);
    }

    /// Serves calls from other threads, but delivers no events, until `is_done` or the deadline.
    pub(super) fn serve_until(&self, deadline: Option<Instant>, is_done: impl Fn() -> bool) {
        while !is_done() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            // Calls that have left the channel already would wake nobody.
            let end_of_hold = self.end_of_hold();
            self.serve_inbox();
            if !is_done() {
                wait(self.inbox.select(), deadline.into_iter().chain(end_of_hold).min());
            }
        }
    }

    /// Answers the calls that are waiting now, and collects the tasks that have returned.
    pub(super) fn serve_inbox(&self) {
        let mut waiting = self.inbox.deferred.take();
        waiting.extend(self.inbox.calls.try_iter().take(CAPACITY));
        // They stay within reach, since answering one may wait for a thread that made another.
        self.inbox.deferred.replace(waiting);
        while let Some(call) = self.next_call() {
            self.serve(call);
            self.settle_slots();
        }
        for task in self.inbox.finished.1.try_iter() {
            match task {
                NO_TASK => self.resume_processes(|process| process.has_caller()),
                task => self.collect(task),
            }
        }
    }

    fn next_call(&self) -> Option<Call> {
        let mut deferred = self.inbox.deferred.borrow_mut();
        let index = deferred.iter().position(|call| !self.must_wait(&call.caller))?;
        deferred.remove(index)
    }

    fn serve(&self, Call { caller, input, reply }: Call) {
        let mut output = Buffer::default();
        let status = output.fill(MAX_STATE, |output| match &caller {
            Caller::Elsewhere(method) => self.call_from_elsewhere(method, &input, output),
            Caller::Thread(link, question) => {
                // A caller that has been released was told that its call failed, so it must not happen.
                let is_open = !link.is_closed.load(Ordering::Acquire);
                match (self.instance(link.feature).filter(|_| is_open), question) {
                    (None, _) => answer(output, |_| Err(link.stopped())),
                    (Some(_), Question::Call(item)) => self.call(*item, &input, output),
                    (Some(asker), Question::Request) => {
                        answer(output, |output| self.request(&asker, decode(&input)?, None, output))
                    }
                }
            }
        });
        let item = match caller {
            Caller::Thread(_, Question::Call(item)) => Some(item),
            Caller::Elsewhere(method) if status != Status::OK => {
                self.table.borrow().find(&method.key())
            }
            _ => None,
        };
        self.conclude(item, status, &output, reply);
    }
}
