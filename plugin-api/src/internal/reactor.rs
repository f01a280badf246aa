//! With the Cargo feature `tokio`: a feature's own runtime, which drives the sockets and the timers
//! that its futures wait for.
//!
//! Each library has its own copy of tokio's thread-locals, so a runtime of the host would not do.

use std::cell::{Cell, RefCell};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, EnterGuard, Handle};
use tokio::sync::oneshot;

use crate::{Error, ErrorKind};

/// How long the end of the thread is waited for. If a task blocks it for longer, the library stays
/// mapped until that returns.
const EXIT_TIMEOUT: Duration = Duration::from_millis(250);

/// A way into the runtime.
#[derive(Clone)]
pub(crate) struct Reactor(pub(crate) Handle);

impl Reactor {
    pub(crate) fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }
}

/// The runtime of one instance. It starts when it is first needed, since Cargo turns the feature on
/// for every plugin of a workspace if one of them asks for it.
#[derive(Default)]
pub(crate) struct LazyReactor {
    running: RefCell<Option<Running>>,
    /// Nothing would stop a runtime that started after this.
    is_stopped: Cell<bool>,
}

struct Running {
    reactor: Reactor,
    stop: oneshot::Sender<()>,
    /// Disconnects when the runtime has been dropped.
    alive: mpsc::Receiver<()>,
    thread: JoinHandle<()>,
}

impl LazyReactor {
    pub(crate) fn get(&self) -> Option<Reactor> {
        self.running.borrow().as_ref().map(|running| running.reactor.clone())
    }

    pub(crate) fn start(&self, id: &str) -> Result<Option<Reactor>, Error> {
        if self.is_stopped.get() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                format_args!("this instance of {id} has been stopped"),
            ));
        }
        if self.get().is_none() {
            let running = Running::start(id).map_err(|error| {
                Error::new(ErrorKind::Failed, format_args!("tokio cannot be started: {error}"))
            })?;
            self.running.replace(Some(running));
        }
        Ok(self.get())
    }

    /// Drops every task of the runtime, and ends its thread.
    pub(crate) fn stop(&self) {
        self.is_stopped.set(true);
        let Some(Running { stop, alive, thread, .. }) = self.running.take() else { return };
        drop(stop);
        if alive.recv_timeout(EXIT_TIMEOUT) == Err(mpsc::RecvTimeoutError::Disconnected) {
            drop(thread.join());
        }
    }
}

impl Running {
    fn start(id: &str) -> std::io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().thread_name(id).build()?;
        let reactor = Reactor(runtime.handle().clone());
        let ((stop, stopped), (is_alive, alive)) = (oneshot::channel(), mpsc::channel());
        let thread = thread::Builder::new().name(id.to_owned()).spawn(move || {
            drop(runtime.block_on(stopped));
            drop((runtime, is_alive));
        })?;
        Ok(Self { reactor, stop, alive, thread })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_runtime_starts_after_the_stop() {
        let reactor = LazyReactor::default();
        assert!(reactor.start("a").unwrap().is_some());
        reactor.stop();
        assert_eq!(reactor.start("a").err().unwrap().kind(), ErrorKind::Unavailable);
    }
}
