//! Puts the parts of one running host together.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use plugyard_planner::compat::LinkedFeature;
use plugyard_planner::resolve::Location;
use plugyard_protocol::Setting;

use crate::blocking::Blocking;
use crate::by_name::ByName;
use crate::calls::Calls;
use crate::clock::Clock;
use crate::deferred::DeferredList;
use crate::drain::Drain;
use crate::endings::Endings;
use crate::events::Events;
use crate::futures::Futures;
use crate::holds::Holds;
use crate::hooks::Hooks;
use crate::in_flight::InFlight;
use crate::inbox::Inbox;
use crate::invoker::Invoker;
use crate::notifier::LoopNotifier;
use crate::observe::{EventTap, Interest, Observer};
use crate::registry::Registry;
use crate::remote::{Remote, Routes, announce};
use crate::requests::Requests;
use crate::scheduler::Scheduler;
use crate::server::Server;
use crate::start::Starter;
use crate::status::SharedStatus;
use crate::stop::Stopper;
use crate::tasks::Tasks;
use crate::timers::Timers;
use crate::trace::{Trace, Tracer};
use crate::trees::Trees;
use crate::waiter::Waiter;
use crate::watchdog::{WatchOptions, watched_stack};
use crate::{offers, relations};

/// The default of each time for which the host waits.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// How a runtime behaves, and who watches it.
pub struct RuntimeOptions {
    /// How long a stopping feature's tasks are waited for.
    pub stop_timeout: Duration,
    /// How long one call into a plugin may take before it is named.
    pub watchdog: Duration,
    /// Whether to measure how long each feature has the main thread.
    pub measures_time: bool,
    /// The context that features begin with.
    pub context: Setting,
    /// Gets the trace of each boot or reload.
    pub tracer: Option<Tracer>,
    /// Sees events as they are delivered.
    pub observer: Option<Observer>,
    /// Which events it sees at first.
    pub interest: Interest,
    /// Whether timers wait for `advance_clock` and not for real time.
    pub manual_clock: bool,
    /// The way to other environments.
    pub remote: Option<Arc<dyn Remote>>,
}

impl Default for RuntimeOptions {
    fn default() -> Self {
        let (measures_time, context, tracer, observer, interest, manual_clock, remote) =
            Default::default();
        let (stop_timeout, watchdog) = (DEFAULT_TIMEOUT, DEFAULT_TIMEOUT);
        Self {
            stop_timeout,
            watchdog,
            measures_time,
            context,
            tracer,
            observer,
            interest,
            manual_clock,
            remote,
        }
    }
}

/// The features of one host, and all that they can use.
pub struct Runtime {
    /// Reaches them without their contracts.
    pub by_name: ByName,
    pub(crate) server: Rc<Server>,
    pub(crate) starter: Starter,
    pub(crate) stopper: Rc<Stopper>,
    pub(crate) trees: Rc<Trees>,
}

impl Runtime {
    pub(crate) fn new(
        options: RuntimeOptions,
        here: Location,
        status: Arc<SharedStatus>,
        notifier: LoopNotifier,
    ) -> Self {
        let RuntimeOptions {
            stop_timeout,
            watchdog,
            measures_time,
            context,
            tracer,
            observer,
            interest,
            manual_clock,
            remote,
        } = options;
        let (registry, deferred) = <(Rc<Registry>, DeferredList)>::default();
        let invoker = Invoker {
            stack: watched_stack(WatchOptions { timeout: watchdog, measures_time }, status.clone()),
            status: status.clone(),
        };
        if let Some(remote) = remote.as_ref().map(Arc::downgrade) {
            notifier
                .set_interrupt(move || drop(remote.upgrade().inspect(|remote| remote.interrupt())));
        }
        let inbox = Rc::new(Inbox::new(notifier.clone()));
        let clock = Rc::new(if manual_clock { Clock::manual() } else { Clock::real() });
        let timers = Rc::new(RefCell::new(Timers::new(clock.clone())));
        let trees = Rc::new(Trees::new(context, registry.clone()));
        let (trace, routes) = (Rc::new(Trace::new(tracer)), Arc::new(Routes::new(remote.clone())));
        let tap = EventTap { observer, interest: interest.into() };
        let events = Rc::new(Events::new(
            (registry.clone(), invoker.clone()),
            inbox.clone(),
            remote,
            tap,
            deferred.clone(),
        ));

        status.queued.get_or_init(|| Box::new(events.counter()));

        let futures = Rc::new(Futures::new(registry.clone(), invoker.clone()));
        let parts = (registry.clone(), invoker.clone());
        let in_flight =
            Rc::new(InFlight::new(parts, futures.clone(), routes.clone(), clock.clone()));
        let endings = Rc::new(Endings {
            futures: futures.clone(),
            in_flight: in_flight.clone(),
            invoker: invoker.clone(),
            deferred: deferred.clone(),
        });

        let server = Rc::new_cyclic(|server: &Weak<Server>| {
            let waiter = Waiter(server.clone());
            let tasks = Rc::new(Tasks::new(
                invoker.clone(),
                inbox.clone(),
                waiter.clone(),
                deferred.clone(),
            ));
            let holds = Rc::new(Holds::new(registry.clone(), invoker.stack.clone(), tasks.clone()));
            let blocking = Rc::new(Blocking {
                in_flight: in_flight.clone(),
                futures: futures.clone(),
                holds: holds.clone(),
                stack: invoker.stack.clone(),
                waiter,
            });
            let calls = Calls {
                registry: registry.clone(),
                invoker: invoker.clone(),
                routes: routes.clone(),
                blocking: blocking.clone(),
                inbox: inbox.clone(),
                here: here.clone(),
            };
            let hooks = Rc::new(Hooks {
                registry: registry.clone(),
                invoker: invoker.clone(),
                tasks: tasks.clone(),
                blocking,
                trace: trace.clone(),
            });
            let requests = Requests {
                registry: registry.clone(),
                events: events.clone(),
                hooks,
                tasks: tasks.clone(),
                futures: futures.clone(),
                timers: timers.clone(),
                trees: trees.clone(),
                routes,
                deferred: deferred.clone(),
                here: here.clone(),
            };
            let scheduler = Rc::new(Scheduler {
                in_flight,
                futures,
                endings,
                drain: Drain::default(),
                last_effect: Default::default(),
                holds,
                calls: calls.clone(),
                requests,
                tasks,
                events: events.clone(),
                inbox: inbox.clone(),
                registry: registry.clone(),
                invoker: invoker.clone(),
            });
            let (descriptors, off_limits) = Default::default();
            let (events, registry, invoker) = (events.clone(), registry.clone(), invoker.clone());
            Server {
                events,
                calls,
                scheduler,
                timers,
                clock,
                descriptors,
                inbox,
                registry,
                invoker,
                deferred,
                notifier,
                off_limits,
                // So that the tests can be run both ways.
                has_lane: !cfg!(debug_assertions) || std::env::var_os("PLUGYARD_NO_LANE").is_none(),
                loans: Rc::default(),
            }
        });

        let scheduler = server.scheduler.clone();
        let stopper = Rc::new(Stopper {
            registry: registry.clone(),
            invoker,
            events: events.clone(),
            scheduler: scheduler.clone(),
            waiter: server.calls.blocking.waiter.clone(),
            off_limits: server.off_limits.clone(),
            trees: trees.clone(),
            timeout: stop_timeout,
        });
        let starter = Starter {
            server: server.clone(),
            stopper: stopper.clone(),
            hooks: scheduler.requests.hooks.clone(),
            trees: trees.clone(),
            trace,
            here: here.clone(),
        };
        let by_name = ByName { registry, events, scheduler, status, here };
        Self { by_name, server, starter, stopper, trees }
    }

    /// What the features that are linked into the program offer.
    pub fn linked_features(&self) -> Vec<LinkedFeature> {
        offers::linked_features(&self.server.registry)
    }

    /// Changes which events the observer sees.
    pub fn set_interest(&self, interest: Interest) {
        self.server.events.tap.interest.set(interest);
    }

    /// Moves a manual clock on by `time`, or less if a timer is due sooner. Returns what is left.
    pub fn advance_clock(&self, time: Duration) -> Duration {
        self.server.advance_clock(time)
    }

    /// Serves the isolated features that the host has stopped waiting for.
    pub fn resume_processes(&self) {
        self.server.calls.resume_processes(|_, _| true);
    }

    /// Whether the queue is empty, every task and future has returned, and every call has ended.
    pub fn is_idle(&self) -> bool {
        let Scheduler { tasks, futures, in_flight, .. } = &*self.server.scheduler;
        !tasks.has_any()
            && futures.is_empty()
            && in_flight.is_empty()
            && !self.server.has_work()
            && !self.is_draining()
    }

    /// Whether a change is waiting for calls to finish.
    pub fn is_draining(&self) -> bool {
        self.server.scheduler.drain.is_active()
    }

    /// Features are about to start and stop. Events are held back until `end_change`.
    pub(crate) fn begin_change(&self) {
        self.server.registry.is_changing.set(true);
        self.starter.trace.start();
    }

    pub(crate) fn end_change(&self) {
        let Server { registry, calls, scheduler, .. } = &*self.server;
        registry.is_changing.set(false);
        scheduler.holds.has_changed.set(true);
        self.starter.trace.flush();
        calls.routes.remote.iter().for_each(|remote| announce(&**remote, &registry.table.borrow()));
        relations::warn_of_unlisted_listeners(registry);
    }
}
