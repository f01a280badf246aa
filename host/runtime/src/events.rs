//! Takes events in, and delivers them.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use plugyard_abi::lane::{OwnedOutlet, Ring};
use plugyard_abi::{Buffer, Callback, Sink, Status, Writer};
use plugyard_common::Error;
use plugyard_protocol::{MAX_PAYLOAD, check};

use crate::deferred::DeferredList;
use crate::gateway::{Arrival, Arrivals};
use crate::inbox::Inbox;
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::item::{Digest, ItemId, Key, Kind};
use crate::observe::{EventTap, Interest};
use crate::queue::{ENDLESS_CHAIN, MAX_BYTES, Position, Queue, Route};
use crate::registry::Registry;
use crate::remote::{self, Remote};
use crate::slots;
use crate::table::{Entry, Function, Item, Role, Row, Rows, Table};

/// How many events are delivered before timers, reloads and other threads get their turn.
pub(crate) const BATCH: usize = 1_024;

/// The sender of an event that has come from another environment, and so goes no further.
pub const ELSEWHERE: &str = "another environment";

/// Lets the sender write an event's arguments straight into the queue's storage.
#[inline(always)]
pub(crate) fn write_arguments(writer: Writer<'_>, arguments: &mut Buffer) -> Result<(), Error> {
    arguments.fill(MAX_PAYLOAD, |sink| check(writer.write(sink), sink.written()))
}

type Event = crate::queue::Event<Done>;

/// Who is told once every listener has had an event.
pub(crate) enum Done {
    /// Weak, so that the callback goes with its feature.
    Feature(Weak<Row>),
    /// Gets the first error of a listener.
    Host(Box<dyn FnOnce(Option<Error>)>, Option<Error>),
}

pub(crate) struct Events {
    queue: RefCell<Queue<Done>>,
    /// That of the queue.
    ring: Rc<Ring>,
    /// Set when a feature uses its port, which is its only way to change the table or the queue's front.
    pub(crate) has_host_run: Cell<bool>,
    pub(crate) tap: EventTap,
    registry: Rc<Registry>,
    invoker: Invoker,
    inbox: Rc<Inbox>,
    pub(crate) arrivals: Arrivals,
    remote: Option<Arc<dyn Remote>>,
    deferred: DeferredList,
}

impl Events {
    pub(crate) fn new(
        (registry, invoker): (Rc<Registry>, Invoker),
        inbox: Rc<Inbox>,
        remote: Option<Arc<dyn Remote>>,
        tap: EventTap,
        deferred: DeferredList,
    ) -> Self {
        let arrivals = Arrivals::new(inbox.sender().clone());
        remote.as_ref().inspect(|remote| remote.open(arrivals.gateway.clone()));
        let queue = Queue::new();
        Self {
            ring: queue.ring.clone(),
            queue: queue.into(),
            has_host_run: false.into(),
            tap,
            registry,
            invoker,
            inbox,
            arrivals,
            remote,
            deferred,
        }
    }

    /// Counts the events that wait, on any thread.
    pub(crate) fn counter(&self) -> impl Fn() -> usize + Send + Sync + use<> {
        let (queued, others) = (self.queue.borrow().shown_len.clone(), self.inbox.counter());
        let gateway = self.arrivals.gateway.clone();
        move || queued.load(std::sync::atomic::Ordering::Relaxed) + others() + gateway.waiting()
    }

    /// Whether an event waits, in the queue or from another environment.
    pub(crate) fn has_any(&self) -> bool {
        !self.queue.borrow().is_empty() || !self.arrivals.events.is_empty()
    }

    /// The position after the last event that is queued.
    pub(crate) fn end(&self) -> Position {
        self.queue.borrow().end()
    }

    pub(crate) fn has_any_before(&self, position: Position) -> bool {
        self.queue.borrow().has_any_before(position)
    }

    pub(crate) fn check_room(&self, bytes: usize) -> Result<(), Error> {
        self.queue.borrow().check_room(bytes)
    }

    /// Through which a sender can queue an event itself.
    pub(crate) fn outlet(&self, route: Route, follow_up: Option<Callback>) -> Rc<OwnedOutlet> {
        let route = self.queue.borrow_mut().number_of(route);
        Rc::new(OwnedOutlet::new(self.ring.clone(), route, follow_up))
    }

    /// A feature dispatches on the main thread.
    #[inline(always)]
    pub(crate) fn dispatch(
        &self,
        sender: &Rc<Instance>,
        item: ItemId,
        arguments: Writer<'_>,
        done: Option<Callback>,
    ) -> Result<(), Error> {
        let name = sender.link.instance.feature;
        let mut event = self.queue.borrow_mut().draft(name, item);
        write_arguments(arguments, &mut event.arguments)
            .and_then(|()| self.queue.borrow().check_room(event.arguments.len()))
            .inspect_err(|error| self.warn_of_refusal(name, error))?;
        if let Some(callback) = done {
            event.done = Some(self.completion(sender, callback)?);
        }
        self.queue.borrow_mut().push(event);
        Ok(())
    }

    #[cold]
    fn completion(&self, owner: &Rc<Instance>, callback: Callback) -> Result<Done, Error> {
        // Writing the arguments has run the sender's code, which may have had it stopped. Then it
        // has no guard left to give to the callback.
        if owner.is_retired() {
            return Err(owner.link.stopped());
        }
        let function = Some(Function::new(owner, "a completion", callback));
        let row = self.registry.table.borrow_mut().insert(
            owner,
            None,
            Entry { function, ..Entry::default() },
        );
        Ok(Done::Feature(Rc::downgrade(&row)))
    }

    /// The host dispatches, whether or not there is room.
    pub(crate) fn enqueue(
        &self,
        sender: &'static str,
        item: ItemId,
        arguments: Buffer,
        done: Done,
    ) {
        let mut queue = self.queue.borrow_mut();
        let mut event = queue.draft(sender, item);
        (event.arguments, event.done) = (arguments, Some(done));
        queue.push(event);
    }

    /// Schedules `callback` to run after the events that are queued now.
    pub(crate) fn enqueue_callback(&self, sender: &'static str, callback: Weak<Row>) {
        self.enqueue(sender, ItemId::MAX, Buffer::default(), Done::Feature(callback));
    }

    /// A handler has nowhere to return an error, so a refusal is logged as well.
    #[cold]
    pub(crate) fn warn_of_refusal(&self, sender: &str, error: &Error) {
        if self.queue.borrow_mut().may_warn(Instant::now()) {
            log::warn!(target: sender, "an event was refused: {error}");
        }
    }

    /// Lets other threads' events in, but so few at a time that they never fill the queue.
    pub(crate) fn admit_thread_events(&self) {
        self.admit_while(|queue| {
            queue.from_threads < BATCH && (queue.bytes < MAX_BYTES / 4 || queue.from_threads == 0)
        });
    }

    fn admit_while(&self, has_room: impl Fn(&Queue<Done>) -> bool) {
        let mut queue = self.queue.borrow_mut();
        let own = || self.inbox.next_event().map(|event| (event, Digest::default()));
        let foreign = || self.next_arrival();
        // Each comes first in turn, so that neither can starve the other.
        let mut turns = [true, false].into_iter().cycle();
        let mut next =
            || if turns.next()? { own().or_else(foreign) } else { foreign().or_else(own) };
        while has_room(&queue)
            && let Some((event, digest)) = next()
        {
            queue.push_from_thread(event, digest);
        }
    }

    /// The next event from elsewhere that anybody here listens to, and its digest.
    fn next_arrival(&self) -> Option<((&'static str, ItemId, Buffer), Digest)> {
        std::iter::from_fn(|| self.arrivals.next()).find_map(
            |Arrival { name, digest, arguments }| {
                let table = self.registry.table.borrow();
                let item = table.find(&Key::new(Kind::Event, None, &name))?;
                table[item].rows(Role::Answers).first()?;
                if table[item].remote.is_none() || table[item].holds_handler() {
                    self.remote
                        .as_ref()?
                        .lose(&format!("`{name}` holds a `Handler` here, or is not marked remote"));
                    return None;
                }
                Some(((ELSEWHERE, item, arguments), digest))
            },
        )
    }

    /// Delivers a batch of events, or fewer if the deadline passes or a feature gives an order.
    #[inline]
    pub(crate) fn deliver_batch(&self, deadline: Option<Instant>) {
        slots::settle(&self.registry, &self.invoker);
        // The clock costs as much as a quick event does, so a long batch reads it less often.
        let stride = if deadline.is_some() { 16 } else { BATCH };
        self.deliver_while(stride, |count| {
            let is_late = |deadline| {
                (count.is_power_of_two() || count % stride == 0) && Instant::now() >= deadline
            };
            count < BATCH && self.deferred.borrow().is_empty() && !deadline.is_some_and(is_late)
        });
        self.queue.borrow().show_len();
    }

    /// Delivers every event that has been accepted so far, and up to `more` that follow from them.
    pub(crate) fn deliver_backlog(&self, more: usize) {
        let limit = self.queue.borrow().from_threads
            + self.inbox.waiting_events()
            + self.arrivals.events.len();
        self.admit_while(|queue| queue.from_threads < limit);
        let backlog = self.queue.borrow().len();
        let mut follow_ups_since = None;
        self.deliver_while(1, |count| {
            count < backlog
                || count < backlog + more
                    && follow_ups_since.get_or_insert_with(Instant::now).elapsed()
                        <= Duration::from_millis(250)
        });
    }

    /// Delivers a batch of events, but stops at the first that concerns a feature that `is_off_limits`.
    /// Returns whether it has stopped for that.
    pub(crate) fn deliver_past(&self, is_off_limits: impl Fn(&Instance) -> bool) -> bool {
        let is_blocked = || {
            let (mut queue, table) = (self.queue.borrow_mut(), self.registry.table.borrow());
            queue.peek().is_some_and(|event| {
                let mut listeners = table
                    .get(event.item)
                    .into_iter()
                    .flat_map(|item| item.rows(Role::Answers).iter());
                event.done.is_some() || listeners.any(|row| is_off_limits(&row.owner))
            })
        };
        self.admit_thread_events();
        if !is_blocked() {
            self.deliver_while(1, |count| count < BATCH && !is_blocked());
        }
        is_blocked()
    }

    /// Empties the queue, and returns how many events it held.
    pub(crate) fn drop_events(&self) -> usize {
        let dropped = self.queue.borrow_mut().clear();
        dropped.len()
    }

    /// Whether an event waits whose types could be forgotten if `features` were swapped. Their
    /// successors are compared with each other, and not with what was sent before.
    pub(crate) fn holds_events_private_to(&self, features: &[Rc<Instance>]) -> bool {
        self.admit_thread_events();
        let (table, waiting) = (
            self.registry.table.borrow(),
            HashSet::<_>::from_iter(self.queue.borrow_mut().items()),
        );
        let is_theirs =
            |row: &Rc<Row>| features.iter().any(|feature| Rc::ptr_eq(feature, &row.owner));
        waiting.into_iter().any(|(item, sender)| {
            let Some(item) =
                table.get(item).filter(|item| item.rows(Role::Answers).iter().any(is_theirs))
            else {
                return false;
            };
            item.all_rows().all(is_theirs) || features.iter().any(|feature| feature.id() == sender)
        })
    }

    /// Delivers an event, and another for as long as `goes_on` says so, given the count so far.
    ///
    /// While listeners do nothing but take words, it is asked only at counts that are a power of two
    /// or a multiple of `stride`.
    #[inline]
    fn deliver_while(&self, stride: usize, mut goes_on: impl FnMut(usize) -> bool) {
        let mut count = 0_usize;
        while !self.queue.borrow().is_empty() {
            let end = (count + 1).next_power_of_two().min((count + 1).next_multiple_of(stride));
            count += self.deliver_from_ring(end - count).unwrap_or_else(|| {
                self.deliver_next();
                1
            });
            slots::settle(&self.registry, &self.invoker);
            if !goes_on(count) {
                break;
            }
        }
    }

    /// Delivers the next event as words, and those of the same route after it, up to `limit` and for
    /// as long as nothing else happens. Returns how many, or `None` if the next needs a payload.
    #[inline(always)]
    fn deliver_from_ring(&self, limit: usize) -> Option<usize> {
        let (ring, stack) = (&*self.ring, &*self.invoker.stack);
        let next = || ring.first().filter(|own| own.depth != ENDLESS_CHAIN - 1);
        let mut record = next().filter(|_| self.queue.borrow().is_at_ring())?;
        let listeners = {
            let (table, route) =
                (self.registry.table.borrow(), self.queue.borrow().route(record.route));
            let item = &table[route.item];
            let is_watched = item.remote.is_some() || self.tap.interest.get() == Interest::All;
            (!is_watched && item.listens_to_words(route.types))
                .then(|| item.rows(Role::Answers).clone())?
        };
        let (frame, mut left) = (stack.push(), limit);
        self.has_host_run.set(false);
        loop {
            ring.remove_first();
            ring.depth.set(record.depth.saturating_add(1));
            for_each_unrolled(
                &listeners,
                #[inline(always)]
                |row| {
                    let Some((callback, label)) = row.entry.flat.get() else { return };
                    frame.enter(label);
                    if let Err(failure) = callback.call(record.words) {
                        self.flat_listener_failed(row, &failure);
                    }
                },
            );
            left -= 1;
            match next() {
                Some(own) if own.route == record.route && left > 0 && !self.has_host_run.get() => {
                    record = own;
                }
                _ => break,
            }
            stack.heartbeat.beat();
        }
        ring.depth.set(0);
        Some(limit - left)
    }

    #[cold]
    #[inline(never)]
    fn flat_listener_failed(&self, row: &Row, (status, message): &(Status, Buffer)) {
        self.listener_failed(row, *status, message, &mut None);
        self.has_host_run.set(true);
    }

    #[inline(never)]
    fn deliver_next(&self) {
        let Some(mut event) = self.queue.borrow_mut().pop() else { return };
        Buffer::default().fill(MAX_PAYLOAD, |reply| self.deliver(&mut event, reply));
        if event.done.is_some() {
            self.complete(&mut event);
        }
        self.queue.borrow_mut().finish(event);
    }

    #[inline(always)]
    fn deliver(&self, event: &mut Event, reply: &mut Sink<'_>) {
        let Some(listeners) = self.listeners(event) else { return };
        let (arguments, frame) = (&*event.arguments, self.invoker.stack.push());
        for row in listeners.iter() {
            let Some(Function { callback, label, .. }) = &row.entry.function else { continue };
            frame.enter(label);
            match callback.call(arguments, reply) {
                Status::OK => {}
                status => {
                    self.listener_failed(row, status, reply.written(), &mut event.done);
                    reply.truncate(0);
                }
            }
        }
    }

    /// Those in this environment. Any others are sent the event on the way.
    #[inline(always)]
    fn listeners(&self, event: &Event) -> Option<Rows> {
        let table = self.registry.table.borrow();
        let item = table.get(event.item).filter(|item| item.key.kind == Kind::Event)?;
        if item.remote.is_some() || self.tap.interest.get() == Interest::All {
            return Some(self.pass_on(event, item, &table));
        }
        Some(item.rows(Role::Answers).clone())
    }

    #[cold]
    fn pass_on(&self, event: &Event, item: &Item, table: &Table) -> Rows {
        self.tap.observe(event.sender, item, &event.arguments);
        match self.remote.as_deref().filter(|_| item.remote.is_some()) {
            Some(remote) if event.sender == ELSEWHERE => {
                return remote::listeners_for(remote, item, event.digest);
            }
            Some(remote) => remote::publish(remote, table, item, event.sender, &event.arguments),
            None => {}
        }
        item.rows(Role::Answers).clone()
    }

    #[cold]
    fn listener_failed(&self, row: &Row, status: Status, message: &[u8], done: &mut Option<Done>) {
        let Err(error) = self.invoker.failed(row, status, message) else { return };
        self.invoker.report(&row.owner, &error, row.is_in_library());
        if let Some(Done::Host(_, first)) = done {
            first.get_or_insert(error);
        }
    }

    #[cold]
    fn complete(&self, event: &mut Event) {
        match event.done.take() {
            Some(Done::Feature(row)) => row.upgrade().iter().for_each(|row| self.fire_once(row)),
            Some(Done::Host(done, error)) => done(error),
            None => {}
        }
    }

    pub(crate) fn fire_once(&self, row: &Rc<Row>) {
        self.registry.remove(row);
        self.invoker.notify(row, &[]);
    }
}

/// Gives each of the first twelve items a copy of `body`. A processor predicts where a call goes by
/// where it comes from, and fails at that if one instruction calls ten libraries in turn.
#[inline(always)]
fn for_each_unrolled<T>(items: &[T], mut body: impl FnMut(&T)) {
    let mut items = items.iter();
    macro_rules! next {
        () => {
            body(match items.next() {
                Some(item) => item,
                None => return,
            })
        };
    }
    macro_rules! four {
        () => {
            [next!(), next!(), next!(), next!()]
        };
    }
    loop {
        _ = [four!(), four!(), four!()];
    }
}

#[cfg(test)]
mod tests {
    use plugyard_common::error;

    use super::*;
    use crate::testing::{calling, inbox, instance, invoker};

    fn events() -> (Rc<Events>, Rc<Instance>) {
        let events = Events::new(
            (Rc::default(), invoker()),
            inbox(),
            None,
            EventTap::default(),
            Rc::default(),
        );
        let feature = instance("a", 0, &events.inbox);
        (Rc::new(events), feature)
    }

    fn listen(
        events: &Events,
        owner: &Rc<Instance>,
        body: impl Fn(u8) -> Result<(), Error> + 'static,
    ) {
        let entry = calling(owner, move |input| body(input[0]));
        events
            .registry
            .register(owner, Key::new(Kind::Event, None, "e"), Role::Answers, None, entry)
            .unwrap();
    }

    fn send(events: &Events, number: u8) {
        events.enqueue("a", 0, [number][..].into(), Done::Host(Box::new(drop), None));
    }

    #[test]
    fn what_an_event_causes_comes_after_all_that_was_waiting() {
        let ((events, a), seen) = (events(), Rc::new(RefCell::new(Vec::new())));
        let (own, record) = (events.clone(), seen.clone());
        listen(&events, &a, move |number| {
            record.borrow_mut().push(number);
            (number < 10).then(|| send(&own, number + 10));
            Ok(())
        });
        [1, 2].into_iter().for_each(|number| send(&events, number));
        events.deliver_batch(None);
        assert_eq!((seen.take(), events.has_any()), (vec![1, 2, 11, 12], false));
    }

    #[test]
    fn a_listener_that_fails_keeps_no_other_from_the_event() {
        let ((events, a), (first_error, errors)) = (events(), crossbeam_channel::unbounded());
        for name in ["one", "two"] {
            let tell = first_error.clone();
            listen(&events, &a, move |_| {
                tell.send(name.to_owned()).map_or(Ok(()), |()| Err(error!(Failed, "{name}")))
            });
        }
        let done =
            move |error: Option<Error>| first_error.send(error.unwrap().to_string()).unwrap();
        events.enqueue("a", 0, [0][..].into(), Done::Host(Box::new(done), None));
        events.deliver_batch(None);
        assert_eq!(Vec::from_iter(errors.try_iter()), ["one", "two", "a failed in a test: one"]);
    }

    #[test]
    fn a_batch_ends_at_its_size_and_other_threads_never_fill_the_queue() {
        let (events, a) = events();
        (0..BATCH + 3).for_each(|_| send(&events, 0));
        events.deliver_batch(None);
        assert_eq!(events.drop_events(), 3);
        for _ in 0..2 {
            (0..BATCH).for_each(|_| a.link.send_event(0, Buffer::default()).unwrap());
            events.admit_thread_events();
        }
        assert_eq!((events.queue.borrow().len(), events.inbox.waiting_events()), (BATCH, BATCH));
        events.deliver_backlog(0);
        assert!(!events.has_any() && events.inbox.is_empty());
    }
}
