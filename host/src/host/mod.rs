//! The host as an embedder sees it.

mod builder;
mod controller;

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use builder::{Builder, Embedder};
pub use controller::Controller;
use plugyard_api::internal::Client;
use plugyard_api::{Cx, Error, Service};
use plugyard_protocol::messages::Order;
use serde_json::Value;

use crate::reload::{StatePolicy, Supervisor};
use crate::runtime::{Chore, Instance, Reach, Runtime, Status};
use controller::Mailbox;

/// How long `run` delivers events before it looks at timers, reloads and signals.
const SLICE: Duration = Duration::from_millis(2);

/// An application of features, running on the thread that started it.
///
/// Dropping it shuts the features down in order. Two hosts in one process share only the statics of
/// the features that are linked into it.
pub struct Host {
    pub(crate) supervisor: Supervisor,
    pub(crate) runtime: Rc<Runtime>,
    embedder: (Rc<Instance>, Cx),
    controller: Controller,
    mailbox: Mailbox,
}

/// What a host wants after [`Host::pump`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// There is more to do: pump again soon.
    Busy,
    /// Nothing is due until this moment, if at all, unless [`Builder::on_wake`] says otherwise.
    Idle(Option<Instant>),
    /// A shutdown has been asked for: drop the host.
    Exit,
}

impl Host {
    /// Begins to describe a host.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Hands this thread to the host, until it is told to shut down.
    ///
    /// Fails only if the host is [strict](Builder::strict) and a feature fails.
    pub fn run(&mut self) -> Result<(), Error> {
        self.run_until(None, |_| false).map(drop)
    }

    /// As [`run`](Self::run), but also returns once the queue is empty and every task has returned.
    pub fn run_until_idle(&mut self) -> Result<(), Error> {
        self.run_until(None, |host| host.is_idle()).map(drop)
    }

    /// Does what is waiting, for about as long as `budget`, and never sleeps.
    ///
    /// One handler or one reload is not interrupted, and so may take longer.
    pub fn pump(&mut self, budget: Duration) -> Result<Flow, Error> {
        let start = Instant::now();
        loop {
            self.runtime.turn(budget.saturating_sub(start.elapsed()).min(SLICE));
            self.do_chores()?;
            if self.controller.is_shutting_down() {
                return Ok(Flow::Exit);
            }
            if !self.runtime.has_work() && self.mailbox.errands.is_empty() {
                let alarms = [self.runtime.next_timer(), self.supervisor.next_alarm()];
                return Ok(Flow::Idle(alarms.into_iter().flatten().min()));
            }
            if start.elapsed() >= budget {
                return Ok(Flow::Busy);
            }
        }
    }

    /// The embedder's own way into the application, for the generated `dispatch_` methods and the
    /// [context](plugyard_api::Caller::context). Its callbacks take an [`Embedder`].
    ///
    /// On an idle host, what it dispatches is delivered before the call returns, with up to 1,024
    /// events that follow from it. Its [`handle`](Cx::handle) does the same for other threads, by the queue.
    pub fn cx(&self) -> &Cx {
        &self.embedder.1
    }

    /// A client for the service `S`, such as `dyn Store`, of whichever running feature provides it.
    pub fn service<S: Service + ?Sized>(&self) -> Result<S::Client, Error> {
        Client::connect::<S>(self.cx(), None, None)
    }

    /// As [`service`](Self::service), where several features provide it.
    pub fn service_of<S: Service + ?Sized>(&self, provider: &str) -> Result<S::Client, Error> {
        Client::connect::<S>(self.cx(), Some(provider), None)
    }

    /// Dispatches an event by name, and returns once its listeners have had it.
    ///
    /// The name is `Trait.on_event`, or `on_event` if that is clear. The arguments are an object, by
    /// name, or a list. Fails if they do not fit, or if a listener fails.
    pub fn emit(&mut self, event: &str, arguments: &Value) -> Result<(), Error> {
        self.emit_within(Reach::All, event, arguments)
    }

    /// Calls a method of a feature's service by name, as [`emit`](Self::emit) does for an event.
    pub fn call(&mut self, feature: &str, method: &str, arguments: &Value) -> Result<Value, Error> {
        self.runtime.begin_call_json(Reach::All, feature, method, arguments)?.wait()
    }

    /// Reads the folders again and takes in what has changed, as a [watching](Builder::watch) host
    /// does by itself.
    pub fn rescan(&mut self) {
        self.supervisor.rescan();
    }

    /// Loads the feature's file again, changed or not, and carries its state over. After an error
    /// the old build runs as before, unless it too fails to be set up again.
    pub fn reload(&mut self, id: &str) -> Result<(), Error> {
        self.supervisor.reload(&[id], StatePolicy::Keep)
    }

    /// As [`reload`](Self::reload), but the new instance starts without the old one's state.
    pub fn reload_fresh(&mut self, id: &str) -> Result<(), Error> {
        self.supervisor.reload(&[id], StatePolicy::Drop)
    }

    /// Starts a feature that is disabled, has failed, or is a fixture.
    pub fn enable(&mut self, id: &str) -> Result<(), Error> {
        self.supervisor.enable(id)
    }

    /// Stops a feature, after its dependents, and keeps their state until it is enabled.
    pub fn disable(&mut self, id: &str) -> Result<(), Error> {
        self.supervisor.disable(id)
    }

    /// How the features are doing.
    pub fn status(&self) -> Status {
        self.runtime.board.status()
    }

    /// A way to this host from other threads.
    pub fn controller(&self) -> Controller {
        self.controller.clone()
    }

    pub(crate) fn emit_within(
        &mut self,
        reach: Reach,
        event: &str,
        arguments: &Value,
    ) -> Result<(), Error> {
        let outcome = Rc::new(Cell::new(None));
        let done = outcome.clone();
        self.runtime.emit_json(reach, event, arguments, move |error| done.set(Some(error)));
        loop {
            match outcome.take() {
                Some(error) => return error.map_or(Ok(()), Err),
                None => self.runtime.turn(SLICE),
            }
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.runtime.has_tasks() && !self.runtime.has_work()
    }

    /// Runs until `is_done`, the deadline or a shutdown. Returns whether it `is_done`.
    pub(crate) fn run_until(
        &mut self,
        deadline: Option<Instant>,
        mut is_done: impl FnMut(&mut Self) -> bool,
    ) -> Result<bool, Error> {
        loop {
            let flow = self.pump(SLICE)?;
            if is_done(self) {
                return Ok(true);
            }
            match flow {
                _ if deadline.is_some_and(|deadline| deadline <= Instant::now()) => {
                    return Ok(false);
                }
                Flow::Exit => return Ok(false),
                Flow::Idle(until) if !self.runtime.has_work() => self
                    .runtime
                    .sleep(&self.mailbox.errands, until.into_iter().chain(deadline).min()),
                Flow::Idle(_) | Flow::Busy => {}
            }
        }
    }

    /// What may only happen between two events.
    fn do_chores(&mut self) -> Result<(), Error> {
        // A feature that asks for its own reload each time that it starts must not hold this up.
        for chore in self.runtime.take_chores() {
            let outcome = match chore {
                Chore::Order(Order::Reload(id)) => self.reload(&id),
                Chore::Order(Order::Disable(id)) => self.disable(&id),
                Chore::Order(Order::Shutdown) => {
                    self.controller.shutdown();
                    Ok(())
                }
                Chore::RunFailed(instance, reason) => {
                    instance
                        .upgrade()
                        .inspect(|instance| self.supervisor.run_failed(instance, reason));
                    Ok(())
                }
            };
            outcome.unwrap_or_else(|error| log::warn!(target: "plugyard", "{error}"));
        }
        for _ in 0..self.mailbox.errands.len() {
            let Ok(errand) = self.mailbox.errands.try_recv() else { break };
            errand(self);
        }
        self.supervisor.ring();
        self.supervisor.verdict()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.controller.shutdown();
        self.supervisor.shut_down(self.embedder.0.clone());
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Host").field(&self.status()).finish()
    }
}
