//! Where events wait: first in, first out, so what an event causes comes after all that was waiting.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use plugyard_abi::Buffer;
use plugyard_common::{Error, error};

use crate::item::ItemId;

/// How many events, and how many bytes of them, may wait before a dispatch is refused.
const MAX_EVENTS: usize = 65_536;
pub(crate) const MAX_BYTES: usize = 256 << 20;

/// How many delivered events are kept to be filled again, and how much memory each may keep.
const MAX_SPARES: usize = 2_048;
const MAX_SPARE_BYTES: usize = 4 << 10;

/// An event that is this far down a chain of events, each caused by the one before, is suspect.
const ENDLESS_CHAIN: u32 = 10_000;

/// Boxed and used again, so a steady stream allocates nothing and its arguments are never moved.
pub(crate) struct Event<Done> {
    pub(crate) item: ItemId,
    pub(crate) arguments: Buffer,
    pub(crate) sender: &'static str,
    /// Who is told once the last listener has had it.
    pub(crate) done: Option<Done>,
    /// How many events led to this one.
    depth: u32,
    is_from_thread: bool,
}

pub(crate) struct Queue<Done> {
    events: VecDeque<Box<Event<Done>>>,
    spares: Vec<Box<Event<Done>>>,
    pub(crate) bytes: usize,
    pub(crate) from_threads: usize,
    /// The sender of the event that is being delivered, and the depth of those that it causes.
    cause: &'static str,
    next_depth: u32,
    last_warning: Option<Instant>,
}

impl<Done> Queue<Done> {
    pub(crate) fn new() -> Self {
        let (events, spares, bytes, from_threads, cause, next_depth, last_warning) =
            Default::default();
        Self { events, spares, bytes, from_threads, cause, next_depth, last_warning }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = ItemId> {
        self.events.iter().map(|event| event.item)
    }

    /// An event with nobody to tell, whose arguments are yet to be written.
    #[inline]
    pub(crate) fn draft(&mut self, sender: &'static str, item: ItemId) -> Box<Event<Done>> {
        let mut event = self.spares.pop().unwrap_or_else(Self::allocate);
        (event.sender, event.item) = (sender, item);
        event
    }

    #[cold]
    fn allocate() -> Box<Event<Done>> {
        let (item, arguments, sender, depth, is_from_thread) = Default::default();
        Box::new(Event { item, arguments, sender, done: None, depth, is_from_thread })
    }

    #[inline]
    pub(crate) fn check_room(&self, bytes: usize) -> Result<(), Error> {
        #[cold]
        fn full() -> Error {
            let mebibytes = MAX_BYTES >> 20;
            error!(
                QueueFull,
                "the event queue is at its limit of {MAX_EVENTS} events or {mebibytes} MiB"
            )
        }
        let has_room = self.events.len() < MAX_EVENTS && self.bytes + bytes <= MAX_BYTES;
        if has_room { Ok(()) } else { Err(full()) }
    }

    /// Adds an event of the main thread.
    #[inline(always)]
    pub(crate) fn push(&mut self, mut event: Box<Event<Done>>) {
        if self.next_depth == ENDLESS_CHAIN {
            self.warn_of_chain(event.sender);
        }
        (event.depth, event.is_from_thread) = (self.next_depth, false);
        self.bytes += event.arguments.len();
        self.events.push_back(event);
    }

    pub(crate) fn push_from_thread(
        &mut self,
        sender: &'static str,
        item: ItemId,
        arguments: Buffer,
    ) {
        let mut event = self.draft(sender, item);
        self.bytes += arguments.len();
        self.from_threads += 1;
        (event.arguments, event.depth, event.is_from_thread) = (arguments, 0, true);
        self.events.push_back(event);
    }

    /// The next event, which counts as the cause of new ones until it is given to `finish`.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Box<Event<Done>>> {
        let event = self.events.pop_front()?;
        self.bytes -= event.arguments.len();
        self.from_threads -= usize::from(event.is_from_thread);
        (self.cause, self.next_depth) = (event.sender, event.depth.saturating_add(1));
        Some(event)
    }

    /// Takes back an event that has nobody left to tell.
    #[inline]
    pub(crate) fn finish(&mut self, event: Box<Event<Done>>) {
        self.next_depth = 0;
        if self.spares.len() < MAX_SPARES && event.arguments.len() <= MAX_SPARE_BYTES {
            self.spares.push(event);
        }
    }

    #[cold]
    fn warn_of_chain(&mut self, sender: &str) {
        if self.may_warn() {
            let who = match self.cause {
                cause if cause == sender => format!("{sender} keeps answering its own events"),
                cause => format!("{cause} and {sender} keep answering each other's events"),
            };
            log::warn!(target: "plugyard", "{who}: {ENDLESS_CHAIN} in a row so far");
        }
    }

    /// Trouble in the queue comes by the million, so it is logged now and then.
    pub(crate) fn may_warn(&mut self) -> bool {
        let may = self.last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(10));
        if may {
            self.last_warning = Some(Instant::now());
        }
        may
    }
}
