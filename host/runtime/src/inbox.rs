//! How other threads reach the main thread.
//!
//! Events go through a bounded channel, on which their senders wait their turn. All else is a
//! `Message`, which never waits: calls are bounded by their permits instead.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{
    Receiver, Select, Sender, TrySendError, bounded, select_biased, unbounded,
};
use plugyard_abi::{Buffer, Status};
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_protocol::messages::{self, Post};

use crate::call::{Call, CallId, Caller, InstanceId, Message, Target};
use crate::chain::Chain;
use crate::item::ItemId;
use crate::load::Load;
use crate::notifier::LoopNotifier;
use crate::queue::Position;
use crate::reply::reply_channel;

/// How many events may wait in the inbox.
const CAPACITY: usize = 1_024;

/// Of events larger than this, only a few may wait, which bounds the bytes too.
const LARGE: usize = 64 << 10;
const LARGE_CAPACITY: usize = 4;

/// A thread that waits for the main thread gives up once that has been saving the thread's feature for
/// this long. The thread may hold a lock in that state, and then neither would ever go on.
const LONGEST_SAVE: Duration = Duration::from_millis(if cfg!(test) { 20 } else { 5_000 });

thread_local! {
    /// Whether a stopping instance has turned this thread away.
    pub(crate) static WAS_TURNED_AWAY: Cell<bool> = const { Cell::new(false) };
}

/// Sends messages to the main thread.
#[derive(Clone)]
pub(crate) struct MessageSender(Sender<Message>, LoopNotifier);

impl MessageSender {
    /// Gives the message back if the host is gone.
    pub(crate) fn try_send(&self, message: Message) -> Option<Message> {
        let refused = self.0.send(message).err();
        self.wake();
        refused.map(|error| error.0)
    }

    /// For a message that nobody misses once the host is gone.
    pub(crate) fn send(&self, message: Message) {
        self.try_send(message);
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
    messages: MessageSender,
}

impl Senders {
    fn return_permit(&self) {
        let _ = self.permits.1.try_recv();
    }
}

pub(crate) struct Inbox {
    senders: Senders,
    events: Receiver<(&'static str, ItemId, Buffer)>,
    messages: Receiver<Message>,
    last_serial: Cell<u64>,
}

/// One instance's way in, for its threads.
pub(crate) struct ThreadLink {
    pub(crate) instance: InstanceId,
    pub(crate) load: Arc<Load>,
    senders: Senders,
    /// Nothing is ever sent on these. They disconnect, which wakes whoever waits.
    stopping: Receiver<()>,
    closed: Receiver<()>,
    is_closed: AtomicBool,
    /// Whether the instance exchanges anything with a side whose types differ from its own.
    has_met_other_types: AtomicBool,
    /// When the main thread began to save the instance's state, while it does.
    saving_since: Mutex<Option<Instant>>,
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
                (self.instance.feature, item, arguments),
                &self.stopping,
            );
        }
        self.send(&self.senders.permits.0, (), &self.stopping)?;
        let sent = self.send(
            &self.senders.events,
            (self.instance.feature, item, arguments),
            &self.stopping,
        );
        sent.inspect_err(|_| self.senders.return_permit())
    }

    /// Passes on what the feature says about its calls and its futures.
    pub(crate) fn post(&self, post: Post<'_>) -> Result<(), Error> {
        let (instance, call_id) =
            (self.instance, |number| CallId { caller: self.instance.serial, number });
        self.senders.messages.send(match post {
            Post::Call { number, target, arguments, timeout } => {
                let permit = || self.load.permit(instance.feature, arguments.0.len()).map(Some);
                let (target, permit) = match target {
                    messages::Target::Item(item) => (Target::Item(item), permit()?),
                    messages::Target::Hook(name, mode) => {
                        (Target::Hook(name.into(), mode), permit()?)
                    }
                    messages::Target::Sleep => {
                        (Target::Sleep { is_for_call: Chain::current().is_some() }, None)
                    }
                    messages::Target::Deadline => (Target::Deadline, None),
                };
                let (caller, chain) =
                    (Caller::Awaiting(instance), Chain::for_call(Some(instance.feature)));
                let (id, input, after) = (call_id(number), arguments.0.into(), Position::default());
                Message::Call(Call { id, caller, target, input, chain, timeout, permit, after })
            }
            Post::Cancel(number) => Message::Cancel(call_id(number)),
            Post::Wake(future) => Message::Wake(instance, future),
            Post::Finish { future, status, reply } => {
                Message::Finished(instance, future, Status(status), reply.0.into())
            }
        });
        Ok(())
    }

    /// Asks the main thread, and waits for its answer.
    pub(crate) fn ask(&self, target: Target, input: &[u8]) -> Result<(Status, Buffer), Error> {
        if !self.is_open() {
            return Err(self.stopped());
        }
        let (reply, answered) = reply_channel();
        let permit = Some(self.load.permit(self.instance.feature, 0)?);
        let call = Call::new(Caller::Thread(self.instance, reply), target, input);
        self.senders.messages.send(Message::Call(Call { permit, ..call }));
        loop {
            select_biased! {
                recv(answered) -> answer => return answer.map_err(|_| self.stopped()),
                recv(self.closed) -> _ => return answered.try_recv().map_err(|_| self.stopped()),
                default(LONGEST_SAVE / 5) => self.check_save()?,
            }
        }
    }

    /// Runs `save` on the main thread. It may need a lock that one of the instance's threads holds.
    pub(crate) fn saving<T>(&self, save: impl FnOnce() -> T) -> T {
        *lock(&self.saving_since) = Some(Instant::now());
        let result = save();
        *lock(&self.saving_since) = None;
        result
    }

    fn check_save(&self) -> Result<(), Error> {
        if lock(&self.saving_since).is_none_or(|since| since.elapsed() < LONGEST_SAVE) {
            return Ok(());
        }
        Err(error!(
            TimedOut,
            "the main thread cannot answer, since it is stuck saving the state of {}\n\
             help: release any lock on that state before a call or a dispatch",
            self.instance.feature
        ))
    }

    pub(crate) fn meet_other_types(&self) {
        self.has_met_other_types.store(true, Ordering::Relaxed);
    }

    /// What it reads comes through a channel or from this thread, so no further ordering is needed.
    #[inline]
    pub(crate) fn has_met_other_types(&self) -> bool {
        self.has_met_other_types.load(Ordering::Relaxed)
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
            Err(TrySendError::Full(message)) => loop {
                select_biased! {
                    send(channel, message) -> sent => break sent.is_ok(),
                    recv(release) -> _ => break false,
                    default(LONGEST_SAVE / 5) => self.check_save()?,
                }
            },
        };
        self.senders.messages.wake();
        if is_sent { Ok(()) } else { Err(self.stopped()) }
    }

    pub(crate) fn stopped(&self) -> Error {
        let _ = WAS_TURNED_AWAY.try_with(|flag| flag.set(true));
        error!(Unavailable, "this instance of {} has been stopped", self.instance.feature)
    }
}

impl Inbox {
    pub(crate) fn new(notifier: LoopNotifier) -> Self {
        let ((event_sender, events), (sender, messages)) = (bounded(CAPACITY), unbounded());
        let (permits, sender) = (bounded(LARGE_CAPACITY), MessageSender(sender, notifier));
        let senders = Senders { events: event_sender, permits, messages: sender };
        Self { senders, events, messages, last_serial: Cell::new(0) }
    }

    /// Counts the events that wait here, on any thread.
    pub(crate) fn counter(&self) -> impl Fn() -> usize + Send + Sync + use<> {
        let events = self.senders.events.clone();
        move || events.len()
    }

    pub(crate) fn link(&self, feature: &'static str) -> (Arc<ThreadLink>, LinkCloser) {
        self.last_serial.update(|last| last + 1);
        let ((stop, stopping), (close, closed)) = (bounded(0), bounded(0));
        let link = ThreadLink {
            instance: InstanceId { feature, serial: self.last_serial.get() },
            load: Arc::default(),
            senders: self.senders.clone(),
            stopping,
            closed,
            is_closed: false.into(),
            has_met_other_types: false.into(),
            saving_since: Mutex::default(),
        };
        let link = Arc::new(link);
        (link.clone(), LinkCloser { stopping: Some(stop).into(), closed: Some(close).into(), link })
    }

    pub(crate) fn sender(&self) -> &MessageSender {
        &self.senders.messages
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty() && self.messages.is_empty()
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

    /// The messages that are waiting now. Each stays in the channel until it is taken, since dealing
    /// with one may wait for a thread that has sent the next.
    pub(crate) fn messages(&self) -> impl Iterator<Item = Message> {
        self.messages.try_iter().take(self.messages.len())
    }

    /// The channel of messages, and that of events.
    pub(crate) fn channels(&self) -> [&dyn Channel; 2] {
        [&self.messages, &self.events]
    }
}

/// A channel of any type, to wait on.
pub(crate) trait Channel {
    /// Unlike `Select::try_ready`, this neither spins nor yields.
    fn has_any(&self) -> bool;
    fn add_to<'a>(&'a self, select: &mut Select<'a>);
}

impl<T> Channel for Receiver<T> {
    fn has_any(&self) -> bool {
        !self.is_empty()
    }

    fn add_to<'a>(&'a self, select: &mut Select<'a>) {
        select.recv(self);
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
                && link.ask(Target::Request, &[]).is_err()
        );
    }

    #[test]
    fn a_thread_that_holds_a_lock_which_a_save_needs_stops_waiting_for_the_main_thread() {
        let inbox = inbox();
        let (link, _closer) = inbox.link("a");
        (0..CAPACITY).for_each(|_| link.send_event(0, Buffer::default()).unwrap());
        let errors = link.saving(|| {
            [link.ask(Target::Request, &[]).err(), link.send_event(0, Buffer::default()).err()]
        });
        assert_eq!(
            errors.map(|own| own.unwrap().kind()),
            [plugyard_common::ErrorKind::TimedOut; 2]
        );
    }
}
