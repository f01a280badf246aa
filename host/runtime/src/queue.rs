//! Where events wait: first in, first out, so what an event causes comes after all that was waiting.
//!
//! The queue ends in the lane's ring. Whatever is added in another way first moves the ring's events
//! out of it, so there is one order.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use plugyard_abi::Buffer;
use plugyard_abi::lane::Ring;
use plugyard_common::{Error, error};
use plugyard_protocol::{Encoder, WordTypes};

use crate::item::{Digest, ItemId};

/// How many events, and how many bytes of them, may wait before a dispatch is refused.
const MAX_EVENTS: usize = 65_536;
pub(crate) const MAX_BYTES: usize = 256 << 20;

/// How many delivered events are kept to be filled again, and how much memory each may keep.
const MAX_SPARES: usize = 2_048;
const MAX_SPARE_BYTES: usize = 4 << 10;

/// The host warns of an event that is this far down a chain in which each event was caused by the one before.
pub(crate) const ENDLESS_CHAIN: u32 = 10_000;

/// Boxed and used again, so a steady stream allocates nothing and its arguments are never moved.
pub(crate) struct Event<Done> {
    pub(crate) item: ItemId,
    pub(crate) arguments: Buffer,
    pub(crate) sender: &'static str,
    /// Who is told once the last listener has had it.
    pub(crate) done: Option<Done>,
    /// For an event from another environment, what stands for its sender's types.
    pub(crate) digest: Digest,
    /// How many events led to this one.
    depth: u32,
    is_from_thread: bool,
}

/// A place between two events, counted from the first that was ever queued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(u64);

/// What all the events from one outlet have in common.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Route {
    pub(crate) item: ItemId,
    pub(crate) sender: &'static str,
    pub(crate) types: WordTypes,
}

pub(crate) struct Queue<Done> {
    events: VecDeque<Box<Event<Done>>>,
    spares: Vec<Box<Event<Done>>>,
    pub(crate) bytes: usize,
    pub(crate) from_threads: usize,
    pub(crate) ring: Rc<Ring>,
    /// By the number that the ring has for each.
    routes: Vec<Route>,
    /// How many events have been added, apart from those through the ring.
    pushed: u64,
    /// The sender of the event that is being delivered.
    cause: &'static str,
    last_warning: Option<Instant>,
    /// Its length, for other threads. Plugins add to the ring unseen, so those are counted between batches.
    pub(crate) shown_len: Arc<AtomicUsize>,
}

impl<Done> Queue<Done> {
    pub(crate) fn new() -> Self {
        let (events, spares, bytes, from_threads, routes, pushed, cause, last_warning, shown_len) =
            Default::default();
        Self {
            events,
            spares,
            bytes,
            from_threads,
            ring: Ring::new(),
            routes,
            pushed,
            cause,
            last_warning,
            shown_len,
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty() && self.ring.waiting() == 0
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len() + self.ring.waiting()
    }

    pub(crate) fn show_len(&self) {
        self.shown_len.store(self.len(), Ordering::Relaxed);
    }

    /// Whether the next event, if there is one, is in the ring.
    #[inline]
    pub(crate) fn is_at_ring(&self) -> bool {
        self.events.is_empty()
    }

    pub(crate) fn number_of(&mut self, route: Route) -> u32 {
        let known = self.routes.iter().position(|&own| own == route);
        known.unwrap_or_else(|| {
            self.routes.push(route);
            self.routes.len() - 1
        }) as u32
    }

    #[inline]
    pub(crate) fn route(&self, number: u32) -> Route {
        self.routes[number as usize]
    }

    /// Empties it, and returns what it held.
    pub(crate) fn clear(&mut self) -> VecDeque<Box<Event<Done>>> {
        self.empty_ring();
        (self.bytes, self.from_threads) = (0, 0);
        self.ring.set_room(MAX_EVENTS);
        std::mem::take(&mut self.events)
    }

    #[inline]
    fn empty_ring(&mut self) {
        while self.ring.waiting() > 0 {
            self.take_from_ring();
        }
    }

    #[inline(never)]
    fn take_from_ring(&mut self) {
        let Some(record) = self.ring.first() else { return };
        self.ring.remove_first();
        let Route { item, sender, types } = self.route(record.route);
        let mut event = self.draft(sender, item);
        // A few numbers always fit.
        drop(
            event
                .arguments
                .fill(MAX_BYTES, |sink| types.encode(record.words, &mut Encoder::new(sink))),
        );
        (event.depth, event.is_from_thread) = (record.depth, false);
        self.append(event);
    }

    #[inline(always)]
    fn append(&mut self, event: Box<Event<Done>>) {
        self.bytes += event.arguments.len();
        self.events.push_back(event);
        self.limit_ring();
    }

    /// Shrinks the ring's room, so that any event that could exceed a limit or need a warning goes through
    /// the host.
    #[inline(always)]
    fn limit_ring(&self) {
        self.shown_len.store(self.events.len(), Ordering::Relaxed);
        let is_closed =
            self.ring.depth.get() == ENDLESS_CHAIN || self.bytes > MAX_BYTES - size_of::<Ring>();
        self.ring.set_room(if is_closed {
            0
        } else {
            MAX_EVENTS.saturating_sub(self.events.len())
        });
    }

    /// The position after the last event.
    pub(crate) fn end(&self) -> Position {
        Position(self.pushed + self.ring.written())
    }

    pub(crate) fn has_any_before(&self, position: Position) -> bool {
        self.end().0 - (self.len() as u64) < position.0
    }

    pub(crate) fn peek(&mut self) -> Option<&Event<Done>> {
        self.empty_ring();
        self.events.front().map(|event| &**event)
    }

    /// The item and the sender of each event.
    pub(crate) fn items(&mut self) -> impl Iterator<Item = (ItemId, &'static str)> {
        self.empty_ring();
        self.events.iter().map(|event| (event.item, event.sender))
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
        let (item, arguments, sender, digest, depth, is_from_thread) = Default::default();
        Box::new(Event { item, arguments, sender, done: None, digest, depth, is_from_thread })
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
        let has_room = self.len() < MAX_EVENTS && self.bytes + bytes <= MAX_BYTES;
        if has_room { Ok(()) } else { Err(full()) }
    }

    /// Adds an event of the main thread.
    #[inline(always)]
    pub(crate) fn push(&mut self, mut event: Box<Event<Done>>) {
        if self.ring.depth.get() == ENDLESS_CHAIN {
            self.warn_of_chain(event.sender);
        }
        (event.depth, event.is_from_thread) = (self.ring.depth.get(), false);
        self.empty_ring();
        self.pushed += 1;
        self.append(event);
    }

    pub(crate) fn push_from_thread(
        &mut self,
        (sender, item, arguments): (&'static str, ItemId, Buffer),
        digest: Digest,
    ) {
        let mut event = self.draft(sender, item);
        event.digest = digest;
        self.empty_ring();
        self.from_threads += 1;
        self.pushed += 1;
        (event.arguments, event.depth, event.is_from_thread) = (arguments, 0, true);
        self.append(event);
    }

    /// The next event, which counts as the cause of new ones until it is given to `finish`.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Box<Event<Done>>> {
        if self.events.is_empty() {
            self.take_from_ring();
        }
        let event = self.events.pop_front()?;
        self.bytes -= event.arguments.len();
        self.from_threads -= usize::from(event.is_from_thread);
        self.cause = event.sender;
        self.ring.depth.set(event.depth.saturating_add(1));
        self.limit_ring();
        Some(event)
    }

    /// Takes back an event that has nobody left to tell.
    #[inline]
    pub(crate) fn finish(&mut self, event: Box<Event<Done>>) {
        self.ring.depth.set(0);
        self.limit_ring();
        if self.spares.len() < MAX_SPARES && event.arguments.len() <= MAX_SPARE_BYTES {
            self.spares.push(event);
        }
    }

    #[cold]
    fn warn_of_chain(&mut self, sender: &str) {
        if self.may_warn(Instant::now()) {
            log::warn!(target: "plugyard", "{}: {ENDLESS_CHAIN} in a row so far", self.describe_chain(sender));
        }
    }

    fn describe_chain(&self, sender: &str) -> String {
        match self.cause {
            cause if cause == sender => format!("{sender} keeps answering its own events"),
            cause => format!("{cause} and {sender} keep answering each other's events"),
        }
    }

    /// A problem in the queue can repeat millions of times, so it is logged only now and then.
    pub(crate) fn may_warn(&mut self, now: Instant) -> bool {
        let may = self.last_warning.is_none_or(|last| now - last >= Duration::from_secs(10));
        if may {
            self.last_warning = Some(now);
        }
        may
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn push(queue: &mut Queue<()>, sender: &'static str, item: ItemId, len: usize) {
        let mut event = queue.draft(sender, item);
        event.arguments = vec![0; len][..].into();
        queue.push(event);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        /// Each step pops, or pushes so many bytes from the main thread or from another.
        #[test]
        fn it_is_a_plain_list_with_its_sums(steps: Vec<Option<(bool, u8)>>) {
            let (mut queue, mut model) = (Queue::new(), VecDeque::new());
            for (item, step) in (0..).zip(steps) {
                match step {
                    Some((true, len)) => queue.push_from_thread(("t", item, vec![0; len.into()][..].into()), Digest::default()),
                    Some((false, len)) => push(&mut queue, "m", item, len.into()),
                    None => {
                        let event = queue.pop();
                        let seen = event.as_ref().map(|own| (own.item, own.sender == "t", own.arguments.len()));
                        prop_assert_eq!(seen, model.pop_front());
                        event.into_iter().for_each(|event| queue.finish(event));
                    }
                }
                model.extend(step.map(|(is_from_thread, len)| (item, is_from_thread, usize::from(len))));
                prop_assert_eq!(queue.peek().map(|own| own.item), model.front().map(|own| own.0));
                prop_assert!(queue.items().map(|own| own.0).eq(model.iter().map(|own| own.0)));
                prop_assert_eq!((queue.len(), queue.is_empty()), (model.len(), model.is_empty()));
                prop_assert_eq!(queue.from_threads, model.iter().filter(|own| own.1).count());
                prop_assert_eq!(queue.bytes, model.iter().map(|own| own.2).sum::<usize>());
            }
        }
    }

    #[test]
    fn it_has_room_up_to_its_limits_exactly() {
        let mut queue = Queue::new();
        push(&mut queue, "a", 0, 10);
        assert!(queue.check_room((256 << 20) - 10).is_ok());
        let error = queue.check_room((256 << 20) - 9).unwrap_err();
        assert_eq!(
            format!("{error:?}"),
            "QueueFull: the event queue is at its limit of 65536 events or 256 MiB"
        );
        (2..MAX_EVENTS).for_each(|_| push(&mut queue, "a", 0, 0));
        assert!(queue.check_room(0).is_ok());
        push(&mut queue, "a", 0, 0);
        assert!(queue.check_room(0).is_err());
    }

    #[test]
    fn it_keeps_only_so_many_small_events_to_fill_again() {
        let mut queue = Queue::new();
        let lengths = [(4 << 10) + 1, 4 << 10].into_iter().chain([0; MAX_SPARES]);
        lengths.for_each(|len| push(&mut queue, "a", 0, len));
        while let Some(event) = queue.pop() {
            queue.finish(event);
        }
        assert_eq!((queue.spares.len(), queue.spares[0].arguments.len()), (MAX_SPARES, 4 << 10));
    }

    #[test]
    fn an_endless_chain_is_named_once_and_a_long_stream_is_not() {
        for (senders, is_chain, warning) in [
            (["a", "a"], true, Some("a keeps answering its own events")),
            (["a", "b"], true, Some("b and a keep answering each other's events")),
            (["a", "b"], false, None),
        ] {
            let mut queue = Queue::new();
            push(&mut queue, senders[0], 0, 0);
            for count in 1..=ENDLESS_CHAIN as usize {
                assert!(queue.last_warning.is_none());
                let (cause, sender) = (queue.pop().unwrap(), senders[count % 2]);
                if !is_chain {
                    queue.finish(cause);
                }
                push(&mut queue, sender, 0, 0);
            }
            assert_eq!(queue.last_warning.map(|_| queue.describe_chain("a")).as_deref(), warning);
        }
    }

    #[test]
    fn a_warning_is_allowed_every_ten_seconds() {
        let (mut queue, start) = (Queue::<()>::new(), Instant::now());
        let allowed =
            [0, 9, 10, 11, 20].map(|seconds| queue.may_warn(start + Duration::from_secs(seconds)));
        assert_eq!(allowed, [true, false, true, false, true]);
    }
}
