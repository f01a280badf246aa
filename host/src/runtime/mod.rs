//! Runs features: their life cycle, the registration table and the event queue.
//!
//! Plugins call back into the runtime from inside any call into them. So it is shared, its parts
//! are in `RefCell`s, and no borrow is ever held across a call into a plugin or the drop of a row.

mod agreement;
mod board;
mod boot;
mod calls;
mod code;
mod diagnostics;
mod events;
mod halt;
mod hold;
mod hooks;
mod inbox;
mod instance;
mod observe;
mod port;
mod queue;
mod remote;
mod requests;
mod slots;
mod stack;
mod table;
mod tasks;
mod timers;
mod trace;
mod trees;
mod untyped;
mod watchdog;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use board::{Board, EnvironmentStatus};
pub use board::{FeatureStatus, State, Status};
pub(crate) use boot::{Failure, Launch};
pub(crate) use calls::relay;
pub(crate) use code::{Code, Process};
pub(crate) use events::ELSEWHERE;
pub(crate) use halt::Saved;
pub(crate) use inbox::Waker;
pub(crate) use instance::{Instance, Objection};
pub(crate) use observe::{Interest, Observer, Sighting};
use plugyard_protocol::Setting;
use plugyard_protocol::messages::Order;
#[cfg(test)]
pub(crate) use remote::digest;
pub(crate) use remote::{Gateway, MAX_BACKLOG, MAX_BACKLOG_BYTES, Remote, Reply, Term};
pub(crate) use trace::{Action, Tracer};
pub(crate) use untyped::{Member, Reach};

use crate::config::Settings;
use crate::resolve::Here;

/// The default of each time for which the host waits.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Options {
    /// How long a stopping feature's tasks are waited for.
    pub(crate) stop_timeout: Duration,
    /// How long one call into a plugin may take before it is named.
    pub(crate) watchdog: Duration,
    pub(crate) context: Setting,
    pub(crate) tracer: Option<Tracer>,
    pub(crate) observer: Option<Observer>,
    pub(crate) interest: Interest,
    /// Whether timers wait for `advance_clock` and not for real time.
    pub(crate) manual_clock: bool,
    pub(crate) here: Here,
    pub(crate) remote: Option<Arc<dyn Remote>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            stop_timeout: PATIENCE,
            watchdog: PATIENCE,
            context: Setting::Null,
            tracer: None,
            observer: None,
            interest: Interest::None,
            manual_clock: false,
            here: Here::default(),
            remote: None,
        }
    }
}

/// What is to happen between two events, at the wish of a feature or because of one.
pub(crate) enum Chore {
    Order(Order),
    RunFailed(Weak<Instance>, String),
}

pub(crate) struct Runtime {
    this: Weak<Self>,
    table: RefCell<table::Table>,
    queue: RefCell<queue::Queue>,
    timers: RefCell<timers::Timers>,
    tasks: RefCell<tasks::Tasks>,
    trees: RefCell<trees::Trees>,
    trace: RefCell<trace::Trace>,
    /// The one live instance of each feature.
    instances: RefCell<BTreeMap<String, Rc<Instance>>>,
    stack: Arc<stack::Stack>,
    /// While features start or stop, no event is delivered unless that work asks for it.
    in_transition: Cell<bool>,
    next_rank: Cell<u64>,
    chores: RefCell<Vec<Chore>>,
    inbox: inbox::Inbox,
    holds: RefCell<Vec<hold::Hold>>,
    routes: Arc<remote::Routes>,
    arrivals: remote::Arrivals,
    pub(crate) here: Here,
    observer: Option<Observer>,
    interest: Cell<Interest>,
    stop_timeout: Duration,
    pub(crate) board: Arc<Board>,
}

impl Runtime {
    pub(crate) fn new(options: Options, board: Arc<Board>, waker: Waker) -> Rc<Self> {
        let Options {
            stop_timeout,
            watchdog,
            context,
            tracer,
            observer,
            interest,
            manual_clock,
            here,
            remote,
        } = options;
        let routes = Arc::new(remote::Routes::new(remote));
        let inbox = inbox::Inbox::new(waker, routes.clone());
        Rc::new_cyclic(|this| Self {
            this: this.clone(),
            table: <_>::default(),
            queue: <_>::default(),
            timers: timers::Timers::new(manual_clock).into(),
            tasks: <_>::default(),
            trees: trees::Trees::new(context).into(),
            trace: trace::Trace::new(tracer).into(),
            instances: <_>::default(),
            stack: watchdog::watched_stack(watchdog, board.clone()),
            in_transition: Cell::new(false),
            next_rank: Cell::new(0),
            chores: <_>::default(),
            arrivals: remote::Arrivals::new(inbox.call_sender(), routes.remote.as_deref()),
            inbox,
            routes,
            here,
            holds: <_>::default(),
            observer,
            interest: interest.into(),
            stop_timeout,
            board,
        })
    }

    /// One fair round: calls from other threads, due timers, then a bounded batch of events.
    pub(crate) fn turn(&self, budget: Duration) {
        self.serve_inbox();
        self.fire_timers();
        self.admit_thread_events();
        self.deliver_batch(Instant::now().checked_add(budget));
    }

    /// Whether another turn would find something to do at once.
    pub(crate) fn has_work(&self) -> bool {
        !self.queue.borrow().is_empty()
            || !self.chores.borrow().is_empty()
            || self.table.borrow().has_changed_slots()
            || !self.inbox.is_empty()
            || !self.arrivals.events.is_empty()
    }

    pub(crate) fn take_chores(&self) -> Vec<Chore> {
        self.chores.take()
    }

    pub(crate) fn instance(&self, id: &str) -> Option<Rc<Instance>> {
        self.instances.borrow().get(id).cloned()
    }

    /// Runs `change`, which starts and stops features, with events held back.
    pub(crate) fn transition<T>(&self, change: impl FnOnce() -> T) -> T {
        let outer = self.in_transition.replace(true);
        let outcome = change();
        self.in_transition.set(outer);
        self.flush_trace();
        self.announce();
        self.warn_of_unlisted_listeners();
        outcome
    }

    pub(crate) fn set_settings(&self, settings: Rc<Settings>) {
        self.trees.borrow_mut().settings = settings;
    }

    fn add_chore(&self, chore: Chore) {
        self.chores.borrow_mut().push(chore);
    }
}
