//! A way to an engine from other threads.

use std::sync::Arc;
use std::time::Duration;

use plugyard_common::status::Status;
use plugyard_common::{Error, error};

use crate::driver::Driver;
use crate::engine::{Engine, Owner};
use crate::mailbox::MailboxSender;
use crate::runtime::DEFAULT_TIMEOUT;
use crate::status::SharedStatus;

/// How long `fresh_status` waits for the main thread.
const STATUS_TIMEOUT: Duration = Duration::from_millis(300);

/// A way to an [`Engine`] from other threads, which already works while it boots.
#[derive(Clone)]
pub struct Controller {
    pub(crate) sender: Arc<MailboxSender<dyn Owner>>,
    pub(crate) status: Arc<SharedStatus>,
}

impl Controller {
    /// How the features are doing. It answers even while a feature keeps the main thread.
    pub fn status(&self) -> Status {
        let mut status = self.status.snapshot();
        status.not_ready.extend(self.is_shutting_down().then(|| "it is shutting down".to_owned()));
        status
    }

    /// As `status`, but gives the main thread a moment to take in what has just happened.
    pub fn fresh_status(&self) -> Status {
        let _ =
            self.sender.ask(|owner| owner.engine().driver.refresh()).recv_timeout(STATUS_TIMEOUT);
        self.status()
    }

    /// Calls `function` on the main thread, between two events, and waits for its result.
    pub fn with_owner<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut dyn Owner) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.sender.call(|owner| function(owner))
    }

    /// As `with_owner`, for the engine alone.
    pub fn with_engine<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Error> {
        self.with_owner(|owner| function(owner.engine()))
    }

    /// Calls `begin` to ask the driver for a change. Waits until the change is over and the state is on the
    /// disk, and returns the status.
    pub fn change(
        &self,
        begin: impl FnOnce(&mut Driver, Box<dyn FnOnce(Result<(), Error>)>) + Send + 'static,
    ) -> Result<Status, Error> {
        let ((sender, outcome), status) = (crossbeam_channel::bounded(1), self.status.clone());
        let done =
            move |answer: Result<(), Error>| drop(sender.send(answer.map(|()| status.snapshot())));
        let writer = self.with_engine(move |engine| {
            begin(&mut engine.driver, Box::new(done));
            engine.driver.state_writer()
        })?;
        let outcome = outcome.recv().map_err(|_| error!(Unavailable, "the host has shut down"))?;
        writer.map(|writer| writer.flush().recv_timeout(DEFAULT_TIMEOUT));
        outcome
    }

    /// As `with_engine`, without waiting.
    pub fn send(&self, function: impl FnOnce(&mut Engine) + Send + 'static) {
        self.sender.send(|owner| function(owner.engine()));
    }

    /// Asks the main loop to end.
    pub fn shutdown(&self) {
        self.sender.shut_down();
    }

    /// Whether it has been asked to.
    pub fn is_shutting_down(&self) -> bool {
        self.sender.is_shutting_down()
    }

    /// Registers `wake`, to be called whenever the main loop has something new to do.
    pub fn on_wake(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.sender.notifier.set(wake);
    }

    /// Registers `wake`, to be called whenever the status, or what the folders hold, may have changed.
    pub fn on_change(&self, wake: impl Fn() + Send + Sync + 'static) {
        self.status.readers.set(wake);
    }
}
