//! One turn of the main thread, and the ways in which it waits.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Select};
use plugyard_abi::lane::Loans;

use crate::call::{Call, Target};
use crate::calls::Calls;
use crate::clock::Clock;
use crate::deferred::DeferredList;
use crate::descriptors::DescriptorStore;
use crate::events::Events;
use crate::inbox::{self, Channel, Inbox};
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::notifier::LoopNotifier;
use crate::registry::Registry;
use crate::scheduler::Scheduler;
use crate::table::Row;
use crate::timers::Timers;
use crate::waiter::Serve;

/// How long one turn lasts, before the main thread looks at timers, reloads and signals.
pub(crate) const SLICE: Duration = Duration::from_millis(2);

pub(crate) struct Server {
    pub(crate) events: Rc<Events>,
    /// By value, since each pointer on the way costs a call time.
    pub(crate) calls: Calls,
    pub(crate) scheduler: Rc<Scheduler>,
    pub(crate) timers: Rc<RefCell<Timers<Row>>>,
    pub(crate) clock: Rc<Clock>,
    pub(crate) descriptors: DescriptorStore,
    pub(crate) inbox: Rc<Inbox>,
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) deferred: DeferredList,
    pub(crate) notifier: LoopNotifier,
    /// Whether plugins are offered the lane.
    pub(crate) has_lane: bool,
    pub(crate) loans: Rc<Loans>,
    /// While the tasks of stopping features are waited for: the features that could reach those.
    /// All others get their events and their timers meanwhile.
    pub(crate) off_limits: Rc<RefCell<Option<HashSet<String>>>>,
}

impl Server {
    /// One fair round: calls and futures, due timers, then a bounded batch of events.
    pub(crate) fn turn(&self, budget: Duration) {
        self.scheduler.turn(Instant::now().checked_add(budget));
        self.fire_timers(|_| true);
        self.events.admit_thread_events();
        self.events.deliver_batch(Instant::now().checked_add(budget));
    }

    /// Whether another turn would find something to do at once.
    pub(crate) fn has_work(&self) -> bool {
        self.has_work_but_orders() || !self.deferred.borrow().is_empty()
    }

    /// The same, apart from what only the engine can do.
    pub(crate) fn has_work_but_orders(&self) -> bool {
        self.events.has_any()
            || self.registry.table.borrow().has_changed_slots()
            || !self.inbox.is_empty()
            || self.scheduler.has_work()
    }

    /// When the next timer or deadline is due in real time.
    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.clock.instant(self.next_due()?)
    }

    /// Moves a manual clock on by `time`, or less if something is due sooner. Returns what is left.
    pub(crate) fn advance_clock(&self, time: Duration) -> Duration {
        self.clock.advance(time, self.next_due())
    }

    /// Sleeps until another thread or `also` has something, or until the deadline.
    pub(crate) fn sleep<T>(&self, also: &Receiver<T>, deadline: Option<Instant>) {
        if !self.skip_sleep(|| self.next_due()) {
            let [messages, events, arrivals] = self.channels();
            self.wait(&[messages, events, arrivals, also], deadline);
        }
    }

    /// What the embedder does to an idle host takes effect before its call returns.
    #[inline(never)]
    pub(crate) fn finish_for_embedder(&self) {
        if self.invoker.stack.is_empty() && !self.registry.is_changing.get() {
            self.events.deliver_batch(None);
            self.notifier.wake_if(|| self.has_work() || self.next_timer().is_some());
        }
    }

    fn wait(&self, channels: &[&dyn Channel], deadline: Option<Instant>) {
        let (remote, mut has_work) =
            (self.calls.routes.remote.as_ref(), || channels.iter().any(|own| own.has_any()));
        if !remote.is_some_and(|remote| remote.wait(&mut has_work, deadline)) {
            let mut select = Select::new();
            channels.iter().for_each(|channel| channel.add_to(&mut select));
            inbox::wait(select, deadline);
        }
    }

    fn next_due(&self) -> Option<Duration> {
        let timer = self.timers.borrow_mut().next_due(|_| true);
        timer.into_iter().chain(self.scheduler.in_flight.next_deadline()).min()
    }

    /// Nobody can move a manual clock while the main thread waits. So if a call or the embedder is
    /// asleep, this moves it to what is due next, and returns `true`.
    fn skip_sleep(&self, next_due: impl FnOnce() -> Option<Duration>) -> bool {
        let is_awaited = |call: &Call| {
            let by_embedder = || {
                call.caller
                    .instance()
                    .and_then(|id| self.registry.live(id))
                    .is_some_and(|own| own.is_embedder)
            };
            matches!(call.target, Target::Sleep { is_for_call } if is_for_call || by_embedder())
        };
        let skips = matches!(*self.clock, Clock::Manual(_))
            && self.inbox.is_empty()
            && !self.scheduler.in_flight.find(is_awaited).is_empty();
        if skips {
            self.clock.advance(Duration::MAX, next_due());
        }
        skips
    }

    /// That of messages, and then those of events.
    fn channels(&self) -> [&dyn Channel; 3] {
        let [messages, events] = self.inbox.channels();
        [messages, events, &self.events.arrivals.events]
    }

    fn fire_timers(&self, may_fire: impl Fn(&Row) -> bool) {
        let due = self.timers.borrow_mut().take_due(may_fire);
        for timer in due {
            let Some(row) = timer.target.upgrade() else { continue };
            if timer.period.is_none() {
                self.registry.remove(&row);
            }
            self.invoker.notify(&row, &[]);
            self.timers.borrow_mut().repeat(timer);
        }
    }

    /// Gives the features that are not off limits their timers and their events. Returns whether
    /// to wait for events too, and until when, or `None` if there is more to do.
    fn serve_bystanders(&self) -> Option<(bool, Option<Duration>)> {
        let off_limits = self.off_limits.borrow();
        let Some(off_limits) = off_limits.as_ref().filter(|_| self.invoker.stack.is_empty()) else {
            return Some((false, None));
        };
        let is_off_limits = |instance: &Instance| off_limits.contains(instance.id());
        self.fire_timers(|row| !is_off_limits(&row.owner));
        let takes_events = !self.events.deliver_past(is_off_limits);
        if takes_events && self.events.has_any() {
            return None;
        }
        Some((takes_events, self.timers.borrow_mut().next_due(|row| !is_off_limits(&row.owner))))
    }
}

impl Serve for Server {
    fn serve_until(&self, deadline: Option<Instant>, is_done: &dyn Fn() -> bool) {
        let Scheduler { holds, in_flight, .. } = &*self.scheduler;
        while !is_done() && deadline.is_none_or(|deadline| Instant::now() < deadline) {
            // Calls that have left the channel already would wake nobody.
            let expiry = holds.next_expiry();
            self.scheduler.turn_ahead_of_events(Instant::now().checked_add(SLICE));
            if is_done() {
                break;
            }
            let Some((takes_events, timer)) = self.serve_bystanders() else { continue };
            if !self.scheduler.has_work()
                && !is_done()
                && !self.skip_sleep(|| in_flight.next_deadline())
            {
                let due = timer.into_iter().chain(in_flight.next_deadline());
                let due = due.filter_map(|time| self.clock.instant(time));
                let channels = &self.channels()[..if takes_events { 3 } else { 1 }];
                self.wait(channels, due.chain(deadline).chain(expiry).min());
            }
        }
        holds.has_changed.set(true);
    }
}
