//! How other threads reach the main thread: bounded channels, on which they wait their turn.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crossbeam_channel::{
    Receiver, Select, Sender, TrySendError, bounded, select_biased, unbounded,
};
use plugyard_abi::{Buffer, Status};
use plugyard_common::{Error, error};

use crate::item::{ItemId, RemoteItem, Reply};
use crate::notifier::LoopNotifier;

/// How many events, and how many calls, may wait in the inbox.
const CAPACITY: usize = 1_024;

/// Of events larger than this, only a few may wait, which bounds the bytes too.
const LARGE: usize = 64 << 10;
const LARGE_CAPACITY: usize = 4;

pub(crate) const TOO_MANY_CALLS: &[u8] = b"the environment has too many calls waiting";

thread_local! {
    /// Whether a stopping instance has turned this thread away.
    pub(crate) static WAS_TURNED_AWAY: Cell<bool> = const { Cell::new(false) };
}

pub(crate) enum Question {
    Call(ItemId),
    Request,
}

pub(crate) struct Call {
    pub(crate) caller: Caller,
    pub(crate) input: Buffer,
    pub(crate) reply: Reply,
}

pub(crate) enum Caller {
    Thread(Arc<ThreadLink>, Question),
    Elsewhere(RemoteItem),
}

/// Lets in the calls of other environments.
#[derive(Clone)]
pub(crate) struct CallSender(Sender<Call>, LoopNotifier);

impl CallSender {
    pub(crate) fn offer(&self, method: RemoteItem, input: &[u8], reply: Reply) {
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

    pub(crate) fn wake(&self) {
        self.1.wake();
    }
}

#[derive(Clone)]
struct Senders {
    events: Sender<(&'static str, ItemId, Buffer)>,
    /// Holds a permit for each large event that waits.
    permits: (Sender<()>, Receiver<()>),
    calls: Sender<Call>,
    notifier: LoopNotifier,
}

impl Senders {
    fn return_permit(&self) {
        let _ = self.permits.1.try_recv();
    }
}

pub(crate) struct Inbox {
    senders: Senders,
    events: Receiver<(&'static str, ItemId, Buffer)>,
    calls: Receiver<Call>,
    /// Tasks that have returned.
    finished: (Sender<u64>, Receiver<u64>),
    /// Calls that have left the channel, and are yet to be answered.
    deferred: RefCell<VecDeque<Call>>,
}

/// No task has this number, so its notice only wakes the main thread.
pub(crate) const NO_TASK: u64 = 0;

/// Tells the main thread, when dropped, that a task can be joined.
#[derive(Clone)]
pub(crate) struct FinishNotice {
    task: u64,
    finished: Sender<u64>,
    notifier: LoopNotifier,
}

impl Drop for FinishNotice {
    fn drop(&mut self) {
        // If the host is gone, nobody waits for the task.
        let _ = self.finished.send(self.task);
        self.notifier.wake();
    }
}

/// One instance's way in, for its threads.
pub(crate) struct ThreadLink {
    pub(crate) feature: &'static str,
    senders: Senders,
    /// Nothing is ever sent on these. They disconnect, which wakes whoever waits.
    stopping: Receiver<()>,
    closed: Receiver<()>,
    is_closed: AtomicBool,
}

/// The main thread's side of a [`ThreadLink`].
pub(crate) struct LinkCloser {
    stopping: Cell<Option<Sender<()>>>,
    closed: Cell<Option<Sender<()>>>,
    link: Arc<ThreadLink>,
}

impl LinkCloser {
    /// Releases the threads that wait for room in the queue.
    pub(crate) fn release_senders(&self) {
        self.stopping.take();
    }

    /// Releases every thread that waits for the main thread, and turns later ones away.
    pub(crate) fn close(&self) {
        self.link.is_closed.store(true, Ordering::Release);
        self.release_senders();
        self.closed.take();
    }
}

impl ThreadLink {
    pub(crate) fn send_event(&self, item: ItemId, arguments: Buffer) -> Result<(), Error> {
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
    pub(crate) fn ask(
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

    pub(crate) fn is_open(&self) -> bool {
        !self.is_closed.load(Ordering::Acquire)
    }

    /// Waits until `outcome` has a message, the link is closed, or the deadline passes.
    pub(crate) fn wait_for<T>(&self, outcome: &Receiver<T>, deadline: Option<Instant>) {
        let mut select = Select::new();
        select.recv(outcome);
        select.recv(&self.closed);
        wait(select, deadline);
    }

    /// Waits for room, until `release` disconnects.
    fn send<T>(
        &self,
        channel: &Sender<T>,
        message: T,
        release: &Receiver<()>,
    ) -> Result<(), Error> {
        if !self.is_open() {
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
        self.senders.notifier.wake();
        if is_sent { Ok(()) } else { Err(self.stopped()) }
    }

    pub(crate) fn stopped(&self) -> Error {
        let _ = WAS_TURNED_AWAY.try_with(|flag| flag.set(true));
        error!(Unavailable, "this instance of {} has been stopped", self.feature)
    }
}

impl Inbox {
    pub(crate) fn new(notifier: LoopNotifier) -> Self {
        let ((event_sender, events), (call_sender, calls)) = (bounded(CAPACITY), bounded(CAPACITY));
        let permits = bounded(LARGE_CAPACITY);
        Self {
            senders: Senders { events: event_sender, permits, calls: call_sender, notifier },
            events,
            calls,
            finished: unbounded(),
            deferred: <_>::default(),
        }
    }

    pub(crate) fn link(&self, feature: &'static str) -> (Arc<ThreadLink>, LinkCloser) {
        let ((stop, stopping), (close, closed)) = (bounded(0), bounded(0));
        let link = ThreadLink {
            feature,
            senders: self.senders.clone(),
            stopping,
            closed,
            is_closed: false.into(),
        };
        let link = Arc::new(link);
        (link.clone(), LinkCloser { stopping: Some(stop).into(), closed: Some(close).into(), link })
    }

    pub(crate) fn call_sender(&self) -> CallSender {
        CallSender(self.senders.calls.clone(), self.senders.notifier.clone())
    }

    pub(crate) fn finish_notice(&self, task: u64) -> FinishNotice {
        FinishNotice {
            task,
            finished: self.finished.0.clone(),
            notifier: self.senders.notifier.clone(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
            && self.calls.is_empty()
            && self.finished.1.is_empty()
            && self.deferred.borrow().is_empty()
    }

    pub(crate) fn waiting_events(&self) -> usize {
        self.events.len()
    }

    pub(crate) fn next_event(&self) -> Option<(&'static str, ItemId, Buffer)> {
        let event = self.events.try_recv().ok()?;
        if event.2.len() > LARGE {
            self.senders.return_permit();
        }
        Some(event)
    }

    /// Takes the calls that are waiting now out of their channel, for `next_call`.
    pub(crate) fn admit_calls(&self) {
        self.deferred.borrow_mut().extend(self.calls.try_iter().take(CAPACITY));
    }

    /// The first admitted call that need not wait. The others stay within reach, since answering one
    /// may wait for a thread that made another.
    pub(crate) fn next_call(&self, must_wait: impl Fn(&Caller) -> bool) -> Option<Call> {
        let mut deferred = self.deferred.borrow_mut();
        let index = deferred.iter().position(|call| !must_wait(&call.caller))?;
        deferred.remove(index)
    }

    pub(crate) fn finished_tasks(&self) -> impl Iterator<Item = u64> {
        self.finished.1.try_iter()
    }

    /// Is ready when there is a new call, or a task has returned.
    pub(crate) fn select_calls(&self) -> Select<'_> {
        let mut select = Select::new();
        select.recv(&self.calls);
        select.recv(&self.finished.1);
        select
    }

    /// Is ready when there is anything new.
    pub(crate) fn select_all(&self) -> Select<'_> {
        let mut select = self.select_calls();
        select.recv(&self.events);
        select
    }
}

pub(crate) fn wait(mut select: Select<'_>, deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => drop(select.ready_deadline(deadline)),
        None => drop(select.ready()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::inbox;

    #[test]
    fn a_call_that_must_wait_is_passed_over_and_answered_later() {
        let inbox = inbox();
        let [(a, _a), (b, _b)] = ["a", "b"].map(|id| inbox.link(id));
        let callers =
            [a, b].map(|link| std::thread::spawn(move || link.ask(Question::Request, &[])));
        while inbox.deferred.borrow().len() < 2 {
            wait(inbox.select_calls(), None);
            inbox.admit_calls();
        }
        let is_of_a =
            |caller: &Caller| matches!(caller, Caller::Thread(link, _) if link.feature == "a");
        (inbox.next_call(is_of_a).unwrap().reply)(Status::OK, b"first");
        assert!(inbox.next_call(is_of_a).is_none() && !inbox.is_empty());
        (inbox.next_call(|_| false).unwrap().reply)(Status::OK, b"second");
        assert_eq!(
            callers.map(|own| own.join().unwrap().unwrap().1.to_vec()),
            [&b"second"[..], b"first"]
        );
    }

    #[test]
    fn stopping_releases_a_thread_that_waits_for_room_and_closing_turns_it_away() {
        let inbox = inbox();
        let (link, closer) = inbox.link("a");
        let large = || Buffer::from(&[0; LARGE + 1][..]);
        (0..LARGE_CAPACITY).for_each(|_| link.send_event(0, large()).unwrap());
        closer.release_senders();
        assert!(link.send_event(0, large()).is_err());
        inbox.next_event();
        assert!(link.send_event(0, large()).is_ok());
        closer.close();
        assert!(
            link.send_event(0, Buffer::default()).is_err()
                && link.ask(Question::Request, &[]).is_err()
        );
    }
}
