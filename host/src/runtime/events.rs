//! The event queue: first in, first out, so what an event causes comes after all that was waiting.

use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use plugyard_abi::{Buffer, Callback, Writer};
use plugyard_api::Error;
use plugyard_api::internal::{MAX_PAYLOAD, check};

use super::instance::Instance;
use super::table::{Entry, Function, Item, ItemId, Kind, Role, Row};
use super::{Interest, Runtime};
use crate::text::error;

/// How many events, and how many bytes of them, may wait before a dispatch is refused.
const MAX_EVENTS: usize = 65_536;
const MAX_BYTES: usize = 256 << 20;

/// How many events are delivered before timers, reloads and other threads get their turn.
pub(super) const BATCH: usize = 1_024;

/// An event that is this far down a chain of events, each caused by the one before, is suspect.
const ENDLESS_CHAIN: u32 = 10_000;

/// The sender of an event that has come from another environment, and so goes no further.
pub(crate) const ELSEWHERE: &str = "another environment";

pub(super) struct Event {
    item: ItemId,
    arguments: Buffer,
    sender: &'static str,
    /// How many events led to this one.
    depth: u32,
    is_from_thread: bool,
    done: Done,
}

pub(super) enum Done {
    Nobody,
    /// Weak, so that the callback goes with its feature.
    Feature(Weak<Row>),
    /// Gets the errors of the listeners.
    Host(Box<dyn FnOnce(Vec<Error>)>),
}

#[derive(Default)]
pub(super) struct Queue {
    events: VecDeque<Event>,
    bytes: usize,
    from_threads: usize,
    /// The sender and the depth of the event that is being delivered.
    current: Option<(&'static str, u32)>,
    last_warning: Option<Instant>,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    #[inline]
    fn push(&mut self, event: Event) {
        self.bytes += event.arguments.len();
        self.from_threads += usize::from(event.is_from_thread);
        self.events.push_back(event);
    }

    #[inline]
    fn pop(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.bytes -= event.arguments.len();
        self.from_threads -= usize::from(event.is_from_thread);
        self.current = Some((event.sender, event.depth));
        Some(event)
    }

    /// Trouble in the queue comes by the million, so it is logged now and then.
    fn may_warn(&mut self) -> bool {
        let may = self.last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(10));
        if may {
            self.last_warning = Some(Instant::now());
        }
        may
    }
}

/// Has the sender write an event's arguments into the storage that they are queued in.
#[inline]
pub(super) fn write_arguments(writer: Writer<'_>) -> Result<Buffer, Error> {
    let mut arguments = Buffer::default();
    check(arguments.fill(MAX_PAYLOAD, |sink| writer.write(sink)), &arguments)?;
    Ok(arguments)
}

impl Runtime {
    /// A feature dispatches on the main thread.
    #[inline]
    pub(super) fn dispatch(
        &self,
        sender: &Rc<Instance>,
        item: ItemId,
        arguments: Writer<'_>,
        done: Option<Callback>,
    ) -> Result<(), Error> {
        let name = sender.link.feature;
        let arguments =
            write_arguments(arguments).inspect_err(|error| self.warn_of_refusal(name, error))?;
        self.check_room(&arguments).inspect_err(|error| self.warn_of_refusal(name, error))?;
        let done = done.map_or(Done::Nobody, |callback| {
            let function = Some(Function::new(sender, "a completion", callback));
            let row = self.table.borrow_mut().insert(
                sender,
                None,
                Entry { function, ..Entry::default() },
            );
            Done::Feature(Rc::downgrade(&row))
        });
        self.enqueue(name, item, arguments, done);
        Ok(())
    }

    #[inline]
    pub(super) fn check_room(&self, arguments: &Buffer) -> Result<(), Error> {
        let queue = self.queue.borrow();
        if queue.events.len() < MAX_EVENTS && queue.bytes + arguments.len() <= MAX_BYTES {
            return Ok(());
        }
        Err(error!(
            QueueFull,
            "the event queue is at its limit of {MAX_EVENTS} events or {} MiB",
            MAX_BYTES >> 20
        ))
    }

    #[inline]
    pub(super) fn enqueue(
        &self,
        sender: &'static str,
        item: ItemId,
        arguments: Buffer,
        done: Done,
    ) {
        let mut queue = self.queue.borrow_mut();
        let (cause, depth) =
            queue.current.map_or((sender, 0), |(cause, depth)| (cause, depth.saturating_add(1)));
        queue.push(Event { item, arguments, sender, depth, is_from_thread: false, done });
        if depth == ENDLESS_CHAIN && queue.may_warn() {
            drop(queue);
            let who = match cause == sender {
                true => format!("{sender} keeps answering its own events"),
                false => format!("{cause} and {sender} keep answering each other's events"),
            };
            log::warn!(target: "plugyard", "{who}: {ENDLESS_CHAIN} in a row so far");
        }
    }

    /// A handler has nowhere to return an error, so a refusal is logged as well.
    #[cold]
    pub(super) fn warn_of_refusal(&self, sender: &str, error: &Error) {
        if self.queue.borrow_mut().may_warn() {
            log::warn!(target: sender, "an event was refused: {error}");
        }
    }

    /// Lets other threads' events in, but so few at a time that they never fill the queue.
    pub(super) fn admit_thread_events(&self) {
        self.admit_while(|queue| {
            queue.from_threads < BATCH && (queue.bytes < MAX_BYTES / 4 || queue.from_threads == 0)
        });
    }

    fn admit_while(&self, has_room: impl Fn(&Queue) -> bool) {
        let mut queue = self.queue.borrow_mut();
        let own = || self.inbox.next_event();
        let foreign = || self.next_arrival().map(|(item, arguments)| (ELSEWHERE, item, arguments));
        // Each comes first in turn, so that neither can starve the other.
        let mut turns = [true, false].into_iter().cycle();
        let mut next =
            || if turns.next()? { own().or_else(foreign) } else { foreign().or_else(own) };
        while has_room(&queue)
            && let Some((sender, item, arguments)) = next()
        {
            queue.push(Event {
                item,
                arguments,
                sender,
                depth: 0,
                is_from_thread: true,
                done: Done::Nobody,
            });
        }
    }

    /// Delivers a batch of events, or fewer if `budget` runs out or a feature gives an order.
    pub(super) fn deliver_batch(&self, budget: Duration) {
        self.settle_slots();
        let start = Instant::now();
        for count in 1..=BATCH {
            // The clock costs as much as a quick event does, so a long batch reads it less often.
            let reads_clock = count.is_power_of_two() || count % 16 == 0;
            if !self.deliver_next()
                || !self.chores.borrow().is_empty()
                || reads_clock && start.elapsed() >= budget
            {
                break;
            }
        }
    }

    /// Delivers every event that has been accepted so far, and up to `more` that follow from them.
    pub(super) fn deliver_backlog(&self, more: usize) {
        let limit = self.queue.borrow().from_threads
            + self.inbox.waiting_events()
            + self.arrivals.events.len();
        self.admit_while(|queue| queue.from_threads < limit);
        let backlog = self.queue.borrow().events.len();
        let mut follow_ups_since = None;
        for count in 0..backlog + more {
            let is_overdue = count >= backlog
                && follow_ups_since.get_or_insert_with(Instant::now).elapsed()
                    > Duration::from_millis(250);
            if is_overdue || !self.deliver_next() {
                break;
            }
        }
    }

    /// Empties the queue, and returns how many events it held.
    pub(super) fn drop_events(&self) -> usize {
        self.queue.take().events.len()
    }

    /// Whether an event waits that only `features` know, so that its types could change with them.
    pub(super) fn holds_events_private_to(&self, features: &[Rc<Instance>]) -> bool {
        self.admit_thread_events();
        let table = self.table.borrow();
        let items: std::collections::HashSet<_> =
            self.queue.borrow().events.iter().map(|event| event.item).collect();
        let is_theirs =
            |row: &Rc<Row>| features.iter().any(|feature| Rc::ptr_eq(feature, &row.owner));
        let items = items.into_iter().filter_map(|item| table.get(item));
        items
            .filter(|item| !item.rows(Role::Answers).is_empty())
            .any(|item| item.all_rows().all(is_theirs))
    }

    #[inline]
    fn deliver_next(&self) -> bool {
        let Some(event) = self.queue.borrow_mut().pop() else { return false };
        let listeners = {
            let table = self.table.borrow();
            let item = table.get(event.item).filter(|item| item.key.kind == Kind::Event);
            if let Some(Item { remote: Some(digest), key, .. }) = item
                && let Some(remote) =
                    self.routes.remote.as_ref().filter(|_| event.sender != ELSEWHERE)
            {
                remote.publish(&key.name, *digest, &event.arguments);
            }
            item.map(|item| item.rows(Role::Answers).clone())
        };
        if self.interest.get() != Interest::None {
            self.observe(event.sender, event.item, &event.arguments);
        }
        let mut errors = Vec::new();
        Buffer::default().fill(MAX_PAYLOAD, |reply| {
            for row in listeners.iter().flat_map(|rows| rows.iter()) {
                if let Err(error) = self.invoke(row, &event.arguments, reply) {
                    self.report(row, &error);
                    errors.push(error);
                }
            }
        });
        match event.done {
            Done::Nobody => {}
            Done::Feature(row) => row.upgrade().iter().for_each(|row| self.fire_once(row)),
            Done::Host(done) => done(errors),
        }
        self.queue.borrow_mut().current = None;
        self.settle_slots();
        true
    }

    pub(super) fn fire_once(&self, row: &Rc<Row>) {
        self.remove(row);
        self.notify(row, &[]);
    }
}
