//! A feature's way to the host from other threads, and their signal to stop.

use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use plugyard_abi::SharedPort;

use crate::Caller;
use crate::internal::host_link::{ByEvent, HostLink};
use crate::internal::outcomes::Outcomes;
use plugyard_protocol::messages::Start;

/// A feature's access to the host from other threads, and their signal to stop. It is cheap to clone.
///
/// ```
/// # use plugyard_api::prelude::*;
/// # use std::time::Duration;
/// #[events]
/// trait Clock {
///     fn on_tick(&mut self) {}
/// }
///
/// fn start_ticking(cx: &Cx) -> Result {
///     cx.spawn(|handle: Handle| {
///         while handle.sleep(Duration::from_secs(1)) {
///             handle.dispatch_on_tick()?;
///         }
///         Ok(())
///     })?;
///     Ok(())
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// Any thread may use it. Off the main thread, a dispatch blocks while the host's queue is full, and a call blocks until the main thread
/// has answered. Async code should await a [`Call`](crate::Call) instead.
///
/// # Errors
/// Once the feature has been disposed, every dispatch and call fails with [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable).
#[derive(Clone)]
pub struct Handle(Arc<Inner>);

struct Inner {
    id: String,
    environment: String,
    port: SharedPort,
    events: ByEvent<u32>,
    outcomes: Outcomes,
    signal: Mutex<Signal>,
    signalled: Condvar,
}

#[derive(Default)]
struct Signal {
    stopping: bool,
    wakers: Vec<Waker>,
}

impl Handle {
    pub(crate) fn new(start: &Start<'_>, port: SharedPort) -> Self {
        let (events, outcomes, signal, signalled) = Default::default();
        Self(Arc::new(Inner {
            id: start.id.to_owned(),
            environment: start.environment.to_owned(),
            port,
            events,
            outcomes,
            signal,
            signalled,
        }))
    }

    /// The id under which the host runs this feature.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// The environment that this instance runs in, as in `main`, or `pool/1` for a multi one.
    pub fn environment(&self) -> &str {
        &self.0.environment
    }

    /// Whether the feature has been told to stop. Its threads should then return.
    pub fn is_stopping(&self) -> bool {
        self.signal().stopping
    }

    /// Blocks until the feature is told to stop.
    pub fn wait_for_stop(&self) {
        drop(self.0.signalled.wait_while(self.signal(), |signal| !signal.stopping));
    }

    /// Sleeps for `duration` and returns `true`, or returns `false` as soon as the feature is told
    /// to stop. Made for `while handle.sleep(period) { .. }`.
    #[must_use]
    pub fn sleep(&self, duration: Duration) -> bool {
        drop(
            self.0.signalled.wait_timeout_while(self.signal(), duration, |signal| !signal.stopping),
        );
        !self.is_stopping()
    }

    /// Completes when the feature is told to stop. Works with any async runtime.
    pub fn stopped(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut waiter = Waiter { handle: self.clone(), waker: None };
        poll_fn(move |cx| waiter.poll(cx.waker()))
    }

    #[inline]
    pub(crate) fn events(&self) -> &ByEvent<u32> {
        &self.0.events
    }

    pub(crate) fn outcomes(&self) -> &Outcomes {
        &self.0.outcomes
    }

    pub(crate) fn stop(&self) {
        let stopped = Signal { stopping: true, wakers: Vec::new() };
        let Signal { wakers, .. } = std::mem::replace(&mut *self.signal(), stopped);
        self.0.signalled.notify_all();
        wakers.into_iter().for_each(Waker::wake);
    }

    fn signal(&self) -> MutexGuard<'_, Signal> {
        self.0.signal.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Takes its waker off the list when dropped, so that a `select!` in a loop leaves nothing behind.
struct Waiter {
    handle: Handle,
    waker: Option<Waker>,
}

impl Waiter {
    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        self.forget_waker();
        let mut signal = self.handle.signal();
        if signal.stopping {
            return Poll::Ready(());
        }
        signal.wakers.push(self.waker.insert(waker.clone()).clone());
        Poll::Pending
    }

    fn forget_waker(&mut self) {
        let Some(own) = self.waker.take() else { return };
        let wakers = &mut self.handle.signal().wakers;
        if let Some(index) = wakers.iter().position(|waker| waker.will_wake(&own)) {
            wakers.swap_remove(index);
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.forget_waker();
    }
}

impl Caller for Handle {
    #[inline]
    fn link(&self) -> HostLink<'_> {
        HostLink { port: &self.0.port, handle: self, lane: None }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(&self.id()).finish()
    }
}
