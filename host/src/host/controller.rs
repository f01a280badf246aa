//! A way to a host from other threads.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ThreadId};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, select_biased, unbounded};
use plugyard_api::Error;

use super::Host;
use crate::runtime::{Board, Status, Waker};
use crate::text::error;

const STATUS_PATIENCE: Duration = Duration::from_millis(300);

pub(super) type Errand = Box<dyn FnOnce(&mut Host) + Send>;

/// A way to a [`Host`] from other threads. Cheap to clone.
#[derive(Clone)]
pub struct Controller(Arc<Shared>);

struct Shared {
    errands: Sender<Errand>,
    /// Disconnects when the host is dropped.
    alive: Receiver<()>,
    board: Arc<Board>,
    waker: Waker,
    main_thread: ThreadId,
    is_shutting_down: AtomicBool,
    is_rescan_pending: AtomicBool,
}

/// The host's end of its controllers.
pub(super) struct Mailbox {
    pub(super) errands: Receiver<Errand>,
    _alive: Sender<()>,
}

impl Controller {
    pub(super) fn new() -> (Self, Mailbox) {
        let ((errands, received), (is_alive, alive)) = (unbounded(), bounded(0));
        let (board, waker, is_shutting_down, is_rescan_pending) = Default::default();
        let main_thread = thread::current().id();
        let shared = Shared {
            errands,
            alive,
            board,
            waker,
            main_thread,
            is_shutting_down,
            is_rescan_pending,
        };
        (Self(Arc::new(shared)), Mailbox { errands: received, _alive: is_alive })
    }

    /// How the features are doing. It answers even while a feature keeps the main thread.
    pub fn status(&self) -> Status {
        self.0.board.status()
    }

    /// Calls `errand` on the host's thread, between two events, and waits for its result.
    ///
    /// Fails if the host is gone first, or if this is the host's own thread.
    pub fn with_host<T: Send + 'static>(
        &self,
        errand: impl FnOnce(&mut Host) -> T + Send + 'static,
    ) -> Result<T, Error> {
        if self.is_on_main_thread() {
            return Err(error!(Busy, "the host's own thread cannot wait for the host"));
        }
        let done = self.ask(errand);
        let outcome = select_biased! {
            recv(done) -> outcome => outcome.ok(),
            recv(self.0.alive) -> _ => done.try_recv().ok(),
        };
        outcome.ok_or_else(|| error!(Unavailable, "the host has shut down"))
    }

    /// Makes [`Host::run`] return, and [`Host::pump`] say so.
    pub fn shutdown(&self) {
        self.0.is_shutting_down.store(true, Ordering::Release);
        self.send(|_| {});
    }

    /// As `status`, but gives the main thread a moment to take in what has just happened.
    pub(crate) fn fresh_status(&self) -> Status {
        let _ = self.ask(|host| host.supervisor.catch_up()).recv_timeout(STATUS_PATIENCE);
        self.status()
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        self.0.is_shutting_down.load(Ordering::Acquire)
    }

    /// Any number of these before the host gets to it are one rescan.
    pub(super) fn request_rescan(&self) {
        if !self.0.is_rescan_pending.swap(true, Ordering::AcqRel) {
            self.send(|host| {
                host.controller.0.is_rescan_pending.swap(false, Ordering::AcqRel);
                host.rescan();
            });
        }
    }

    pub(crate) fn board(&self) -> Arc<Board> {
        self.0.board.clone()
    }

    pub(super) fn waker(&self) -> Waker {
        self.0.waker.clone()
    }

    fn is_on_main_thread(&self) -> bool {
        thread::current().id() == self.0.main_thread
    }

    fn ask<T: Send + 'static>(
        &self,
        errand: impl FnOnce(&mut Host) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (result, done) = bounded(1);
        self.send(move |host| drop(result.send(errand(host))));
        done
    }

    /// As `with_host`, without waiting.
    pub(crate) fn send(&self, errand: impl FnOnce(&mut Host) + Send + 'static) {
        if self.0.errands.send(Box::new(errand)).is_ok() {
            self.0.waker.wake();
        }
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").finish_non_exhaustive()
    }
}
