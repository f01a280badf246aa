//! Hands a future to the host, which polls it on the main thread.
//!
//! The host owns the future, as a callback, and so drops it before the library goes. A waker never
//! leaves the library: all that it does is to post the number of the future's row.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use plugyard_abi::{Buffer, Callback, Status, guard};
use plugyard_protocol::messages::{FutureKind, Outcome, Post, Request};

use super::reactor::Reactor;
use super::{Encoder, MAX_PAYLOAD, Raw, answer};
use crate::{Caller, Cx, Error, Handle};

/// Its output is the encoded result.
pub(crate) type LocalFuture = Pin<Box<dyn Future<Output = Result<Buffer, Error>>>>;

/// Returns the future's row.
pub(crate) fn spawn(cx: &Cx, kind: FutureKind, future: LocalFuture) -> Result<u64, Error> {
    let reactor = if kind == FutureKind::Work { cx.reactor().start(cx.id())? } else { None };
    let signal = Arc::new(Signal { handle: cx.handle(), row: 0.into(), state: REQUESTED.into() });
    let spawned = Spawned { future: RefCell::new(Some(future)), signal: signal.clone(), reactor };
    let poll = Callback::new(move |_, _| {
        spawned.poll();
        Status::OK
    });
    let row = cx.link().register(&Request::Future(kind), Some(poll))?.row;
    signal.row.store(row, Ordering::Release);
    Ok(row)
}

/// Spawns the future, and tells the host that its result is that of the current callback.
pub(crate) fn answer_with(
    cx: &Cx,
    future: LocalFuture,
    output: &mut Encoder<'_, '_>,
) -> Result<(), Error> {
    Ok(output.put(&Outcome::Future(spawn(cx, FutureKind::Work, future)?))?)
}

struct Spawned {
    /// Empty once it has returned.
    future: RefCell<Option<LocalFuture>>,
    signal: Arc<Signal>,
    reactor: Option<Reactor>,
}

impl Spawned {
    fn poll(&self) {
        let Ok(mut slot) = self.future.try_borrow_mut() else { return };
        let Some(future) = &mut *slot else { return };
        let Signal { handle, row, state } = &*self.signal;
        // A swap, so that this poll sees all that was done before a wake that it makes needless.
        state.swap(IDLE, Ordering::AcqRel);
        let _context = self.reactor.as_ref().map(Reactor::enter);
        let (waker, mut reply, mut is_pending) =
            (Waker::from(self.signal.clone()), Buffer::default(), false);
        let Status(status) = reply.fill(MAX_PAYLOAD, |reply| {
            guard(reply, |reply| match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => {
                    answer(reply, |reply| Ok(Encoder::new(reply).put_encoded(&result?)?))
                }
                Poll::Pending => {
                    is_pending = true;
                    Status::OK
                }
            })
        });
        if !is_pending {
            let future = row.load(Ordering::Acquire);
            // This can only fail once the feature has stopped, and then its callers have been told.
            drop(handle.link().post(Post::Finish { future, status, reply: Raw(&reply) }));
            *slot = None;
        }
    }
}

impl Drop for Spawned {
    /// Some of tokio's values, such as a connection of a pool, spawn a task as they are dropped.
    fn drop(&mut self) {
        let _context = self.reactor.as_ref().map(Reactor::enter);
        self.future.take();
    }
}

struct Signal {
    handle: Handle,
    row: AtomicU64,
    state: AtomicU8,
}

/// The future has not been woken since its last poll began.
const IDLE: u8 = 0;
/// It has been woken, but the request for a poll may not have reached the host yet.
const REQUESTING: u8 = 1;
/// The host has the request.
const REQUESTED: u8 = 2;

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        // Another thread may be suspended in the middle of its request. If this wake relied on that, the
        // host could find itself idle after it, and a test that has moved the clock would go on too soon.
        if self.state.fetch_max(REQUESTING, Ordering::AcqRel) != REQUESTED {
            // This can only fail once the feature has stopped, and then the future is gone.
            drop(self.handle.link().post(Post::Wake(self.row.load(Ordering::Acquire))));
            let _ = self.state.compare_exchange(
                REQUESTING,
                REQUESTED,
                Ordering::AcqRel,
                Ordering::Relaxed,
            );
        }
    }
}
