//! A call that is awaited.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use plugyard_abi::Buffer;
use plugyard_protocol::messages::{Post, Request, Target};
use serde::de::DeserializeOwned;

use crate::internal::{Encoder, MAX_PAYLOAD, PayloadError, Raw, decode};
use crate::{Caller, Error, ErrorKind, Handle};

/// A call of a method, a handler or a hook, as a future.
///
/// Any executor can await it, on any thread, and it costs no thread while it waits. It starts when it
/// is first polled. Dropping it cancels the call: the future that was answering it is dropped too.
///
/// ```
/// # use std::time::Duration;
/// # use plugyard_api::prelude::*;
/// #[service]
/// trait Prices {
///     async fn quote(&self, item: &str) -> Result<u64>;
/// }
///
/// async fn price_of_tea(prices: &PricesClient) -> Result<u64> {
///     Ok(prices.quote("tea").timeout(Duration::from_secs(1)).await?)
/// }
/// ```
///
/// # Errors
/// It fails if the callee fails, panics or is not running, and with [`ErrorKind::TimedOut`] after its
/// [`timeout`](Self::timeout). It fails with [`ErrorKind::QueueFull`] if the caller already has 65,536 calls in
/// flight, or 256 MiB of their arguments.
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<T> {
    handle: Handle,
    state: State,
    timeout: Option<Duration>,
    read: fn(&[u8]) -> Result<T, Error>,
}

enum State {
    Unsent(Target<'static>, Vec<u8>),
    InFlight(u64),
    Refused(Error),
    Over,
}

impl<T: DeserializeOwned> Call<T> {
    /// A call whose reply is one value.
    pub(crate) fn new(
        caller: &(impl Caller + ?Sized),
        target: Target<'static>,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    ) -> Self {
        Self::with_reader(caller, target, write, |reply| Ok(decode(reply)?))
    }
}

impl<T> Call<T> {
    pub(crate) fn with_reader(
        caller: &(impl Caller + ?Sized),
        target: Target<'static>,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
        read: fn(&[u8]) -> Result<T, Error>,
    ) -> Self {
        let mut arguments = Buffer::default();
        let state = match arguments.fill(MAX_PAYLOAD, |sink| write(&mut Encoder::new(sink))) {
            Ok(()) => State::Unsent(target, arguments.to_vec()),
            Err(error) => State::Refused(error.into()),
        };
        Self { handle: caller.link().handle.clone(), state, timeout: None, read }
    }

    /// Cancels the call if it takes longer than `timeout`. It then fails with [`ErrorKind::TimedOut`].
    ///
    /// Without this, a call to another environment has the host's `call-timeout`, and any other has
    /// no deadline. It has no effect on a call that has started.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Blocks until the result is there, for code that is not async.
    ///
    /// On the main thread the calling feature stays busy meanwhile, and no event is delivered. Only
    /// the calls and futures that cannot reach the caller go on. So prefer to await it there.
    pub fn wait(mut self) -> Result<T, Error> {
        let parker = Arc::new(Parker::default());
        let waker = Waker::from(parker.clone());
        let mut has_ended = false;
        loop {
            if let Poll::Ready(result) = self.poll_with(&waker) {
                return result;
            }
            let (State::InFlight(number), false) = (&self.state, has_ended) else {
                // An isolated process that has fallen behind gets its outcomes after its current handler.
                let message =
                    "the call has ended, but its outcome cannot reach a caller that blocks";
                return Err(Error::new(ErrorKind::Busy, message));
            };
            has_ended = self.handle.link().ask(&Request::Wait(*number))?;
            if !has_ended {
                parker.park();
            }
        }
    }

    /// Sends the call, unless that has been done. Fails if it is refused at once.
    pub(crate) fn start(&mut self) -> Result<(), Error> {
        let State::Unsent(target, arguments) = &self.state else {
            return if let State::Refused(error) = &self.state {
                Err(error.clone())
            } else {
                Ok(())
            };
        };
        let (number, timeout) = (self.handle.outcomes().expect(), self.timeout);
        let call = Post::Call { number, target: *target, arguments: Raw(arguments), timeout };
        self.state = match self.handle.link().post(call) {
            Ok(()) => State::InFlight(number),
            Err(error) => {
                self.handle.outcomes().forget(number);
                State::Refused(error)
            }
        };
        self.start()
    }

    fn poll_with(&mut self, waker: &Waker) -> Poll<Result<T, Error>> {
        self.start()?;
        let State::InFlight(number) = self.state else {
            let error = Error::new(ErrorKind::Failed, "this call has already given its result");
            return Poll::Ready(Err(error));
        };
        let outcome = std::task::ready!(self.handle.outcomes().poll(number, waker));
        self.state = State::Over;
        Poll::Ready(outcome.and_then(|reply| (self.read)(&reply)))
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(cx.waker())
    }
}

impl<T> Drop for Call<T> {
    fn drop(&mut self) {
        if let State::InFlight(number) = self.state
            && self.handle.outcomes().forget(number)
        {
            // This can only fail once the feature has stopped, and that cancels all its calls.
            drop(self.handle.link().post(Post::Cancel(number)));
        }
    }
}

impl<T> fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

/// Not `thread::park`, which would leave a thread-local of this library on a thread that may outlive it.
#[derive(Default)]
struct Parker {
    is_woken: Mutex<bool>,
    woken: Condvar,
}

impl Parker {
    fn park(&self) {
        let is_woken = self.is_woken.lock().unwrap_or_else(PoisonError::into_inner);
        let woken = self.woken.wait_while(is_woken, |is_woken| !*is_woken);
        *woken.unwrap_or_else(PoisonError::into_inner) = false;
    }
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        *self.is_woken.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.woken.notify_one();
    }
}
