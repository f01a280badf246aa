//! One host's main loop.

use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::catalog::PluginFile;
use plugyard_common::problem::attach;
use plugyard_common::status::Status;
use plugyard_common::{Error, ErrorKind};
use plugyard_planner::{Launch, Request, StatePolicy};
use plugyard_protocol::messages::Order;
use serde_json::Value;

use crate::by_name::Access;
use crate::code::Code;
use crate::deferred::Deferred;
use crate::driver::Driver;
use crate::instance::Instance;
use crate::mailbox::Mailbox;
use crate::runtime::Runtime;
use crate::server::SLICE;
use crate::start::{Batch, Prepared};

/// A runtime and its driver, on the thread that made them. Dropping it shuts the features down.
pub struct Engine {
    /// Changes what runs.
    pub driver: Driver,
    /// Runs it.
    pub runtime: Rc<Runtime>,
    pub(crate) mailbox: Mailbox<dyn Owner>,
    pub(crate) embedder: Option<Rc<Instance>>,
}

/// Whatever holds an engine. A controller hands it to other threads' functions.
pub trait Owner: Any {
    /// The engine that it holds.
    fn engine(&mut self) -> &mut Engine;
}

/// The result of `Host::pump`, which tells the program what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// There is more to do: pump again soon.
    Busy,
    /// There is nothing to do until this moment, or with `None` at all. New work calls the callback of `Builder::on_wake`.
    Idle(Option<Instant>),
    /// A shutdown has been asked for: drop the host.
    Exit,
}

/// Does what is waiting, for about as long as `budget`, and never sleeps.
pub fn pump(owner: &mut dyn Owner, budget: Duration) -> Result<Flow, Error> {
    let start = Instant::now();
    loop {
        let engine = owner.engine();
        engine.runtime.server.turn(budget.saturating_sub(start.elapsed()).min(SLICE));
        engine.do_deferred();
        for _ in 0..engine.mailbox.received.len() {
            let Ok(function) = owner.engine().mailbox.received.try_recv() else { break };
            function(owner);
        }
        let Engine { driver, runtime, mailbox, .. } = owner.engine();
        driver.tick()?;
        if mailbox.sender.is_shutting_down() {
            return Ok(Flow::Exit);
        }
        if !runtime.server.has_work() && mailbox.received.is_empty() {
            return Ok(Flow::Idle(
                runtime.server.next_timer().into_iter().chain(driver.next_wake()).min(),
            ));
        }
        if start.elapsed() >= budget {
            return Ok(Flow::Busy);
        }
    }
}

/// Runs until `is_done`, the deadline or a shutdown. Returns whether it `is_done`.
pub fn run_until(
    owner: &mut dyn Owner,
    deadline: Option<Instant>,
    mut is_done: impl FnMut(&Runtime) -> bool,
) -> Result<bool, Error> {
    loop {
        let flow = pump(owner, SLICE)?;
        let Engine { runtime, mailbox, .. } = owner.engine();
        match flow {
            _ if is_done(runtime) => return Ok(true),
            _ if deadline.is_some_and(|deadline| deadline <= Instant::now()) => return Ok(false),
            Flow::Exit => return Ok(false),
            Flow::Idle(until) if !runtime.server.has_work() => {
                runtime.server.sleep(&mailbox.received, until.into_iter().chain(deadline).min());
            }
            Flow::Idle(_) | Flow::Busy => {}
        }
    }
}

impl Engine {
    /// Starts the program around the host as a feature that reaches every service and stops last.
    pub fn start_embedder(&mut self, file: PluginFile, code: Code) -> Result<(), Error> {
        let launch = Launch::first(file);
        let Batch { mut started, failures } = self.runtime.starter.set_up(vec![Prepared {
            launch,
            code,
            crash_marker: None,
            is_embedder: true,
        }]);
        self.runtime.starter.commit(&started);
        self.embedder = started.pop();
        failures.into_iter().next().map_or(Ok(()), |failure| Err(failure.error))
    }

    /// Dispatches an event by name, and returns once its listeners have had it.
    pub fn emit(&self, access: Access, event: &str, arguments: &Value) -> Result<(), Error> {
        let outcome = Rc::new(Cell::new(None));
        let done = outcome.clone();
        self.runtime.by_name.emit(access, event, arguments, move |error| done.set(Some(error)));
        loop {
            match outcome.take() {
                Some(error) => return error.map_or(Ok(()), Err),
                None => self.runtime.server.turn(SLICE),
            }
        }
    }

    /// Shuts the features down, as dropping it does. Fails if their state could not be written.
    pub fn shut_down(self) -> Result<(), Error> {
        let status = self.runtime.server.invoker.status.clone();
        drop(self);
        status.state_problem().map_or(Ok(()), |problem| Err(attach(ErrorKind::Failed, problem)))
    }

    /// How the features are doing.
    pub fn status(&self) -> Status {
        self.runtime.server.invoker.status.snapshot()
    }

    /// Takes only what waits now, so a feature that asks for a reload at each start holds nothing up.
    fn do_deferred(&mut self) {
        for deferred in self.runtime.server.deferred.take() {
            let request = match deferred {
                Deferred::Order(Order::Reload(id)) => Request::Reload(vec![id], StatePolicy::Keep),
                Deferred::Order(Order::Disable(id)) => Request::Disable(id),
                Deferred::Order(Order::Shutdown) => {
                    self.mailbox.sender.shut_down();
                    continue;
                }
                Deferred::RunFailed(instance, error) => {
                    self.driver.run_failed(instance, error);
                    continue;
                }
            };
            self.driver.request(request, |answer| {
                answer.unwrap_or_else(|error| log::warn!(target: "plugyard", "{error}"));
            });
        }
    }
}

impl Owner for Engine {
    fn engine(&mut self) -> &mut Engine {
        self
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.mailbox.sender.shut_down();
        self.driver.shut_down(self.embedder.take());
    }
}
