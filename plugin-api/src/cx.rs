//! A feature's way to the host on the main thread.

use std::any::{Any, type_name};
use std::cell::RefCell;
use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use plugyard_abi::lane::{Borrowed, Held, Slot};
use plugyard_abi::{Callback, Port, SharedPort};

use crate::internal::cell::FeatureCell;
use crate::internal::host_link::{HostLink, OwnLane};
use crate::internal::reactor::LazyReactor;
use crate::internal::{Decoder, Encoder, Member, answer, environment_of};
use crate::{Call, Caller, Error, ErrorKind, Feature, Handle, Result, This, task};
use plugyard_protocol::messages::{Request, Start, Target};

/// A feature's access to the host on the main thread. It is cheap to clone.
///
/// Use it to dispatch events, set timers, and start threads and futures. Each callback gets your feature as its
/// first argument. Name its type, as in `|this: &mut Self, cx| ..`, or pass a method, as in `Self::tick`.
///
/// ```
/// # use plugyard_api::prelude::*;
/// # use std::time::Duration;
/// struct Uptime(u64);
///
/// #[plugin]
/// impl Feature for Uptime {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         cx.every(Duration::from_secs(1), Self::tick)?;
///         Ok(Self(0))
///     }
/// }
///
/// impl Uptime {
///     fn tick(&mut self, cx: &Cx) -> Result {
///         self.0 += 1;
///         Ok(cx.context().set("uptime", self.0)?)
///     }
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// It is not `Send`. Other threads use the [`Handle`] that [`handle`](Self::handle) returns.
///
/// # Errors
/// Once the feature has been disposed, every dispatch, call and registration fails with [`ErrorKind::Unavailable`]. Registering a callback fails
/// with [`ErrorKind::Mismatch`] if it takes another type than the feature's. The host logs an error that a callback returns.
#[derive(Clone)]
pub struct Cx(Rc<View>);

struct View {
    inner: Rc<Inner>,
    /// Only the `Cx` inside a client has these, one for each method. They are here and not in the
    /// client, since a client for other threads must have nothing that is bound to this one.
    slots: Box<[Option<Held<Slot>>]>,
}

struct Inner {
    port: Port,
    lane: OwnLane,
    handle: Handle,
    /// A `FeatureCell` of the feature's type.
    feature: Rc<dyn Any>,
    type_name: &'static str,
    reactor: LazyReactor,
}

impl Cx {
    pub(crate) fn new<F: Feature>(
        start: &Start<'_>,
        port: Port,
        threads: SharedPort,
        feature: Rc<FeatureCell<F>>,
    ) -> Self {
        let handle = Handle::new(start, threads);
        let inner = Inner {
            lane: OwnLane::of(&port),
            port,
            handle,
            feature,
            type_name: type_name::<F>(),
            reactor: LazyReactor::default(),
        };
        Self(Rc::new(View { inner: Rc::new(inner), slots: Box::default() }))
    }

    /// The id under which the host runs this feature.
    pub fn id(&self) -> &str {
        self.0.inner.handle.id()
    }

    /// The environment that this instance runs in, as in `main`, or `pool/1` for a multi one.
    pub fn environment(&self) -> &str {
        self.0.inner.handle.environment()
    }

    /// Returns a [`Handle`], with which other threads reach the host.
    pub fn handle(&self) -> Handle {
        self.0.inner.handle.clone()
    }

    /// Calls `callback` once, on the main thread, after `delay`.
    pub fn after<F: Feature>(
        &self,
        delay: Duration,
        callback: impl FnOnce(&mut F, &Cx) -> Result + 'static,
    ) -> Result<Registration, Error> {
        self.register(
            &Request::Timer { after: delay, repeat: false },
            self.callback_once(callback)?,
        )
    }

    /// Calls `callback` on the main thread once every `period`. Ticks that the host was too busy
    /// for are skipped, not bunched. A period of zero is an error.
    pub fn every<F: Feature>(
        &self,
        period: Duration,
        mut callback: impl FnMut(&mut F, &Cx) -> Result + 'static,
    ) -> Result<Registration, Error> {
        let callback = self
            .callback(move |feature, cx, _, _| callback(feature, cx).map_err(Error::from_author))?;
        self.register(&Request::Timer { after: period, repeat: true }, callback)
    }

    /// Runs `work` on a thread of its own, at once. The host waits for it when the feature stops,
    /// and reports its error or panic.
    pub fn spawn(&self, work: impl FnOnce(Handle) -> Result + Send + 'static) -> Result<(), Error> {
        task::spawn(self, Box::new(work)).map(drop)
    }

    /// Runs `work` on the main thread, once the current handler has returned. The host reports its
    /// error or panic, and drops it when the feature stops.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use plugyard_api::prelude::*;
    /// struct Uptime(u64);
    ///
    /// #[plugin]
    /// impl Feature for Uptime {
    ///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
    ///         cx.spawn_local(async |this: This<Self>| loop {
    ///             this.sleep(Duration::from_secs(1)).await;
    ///             this.update(|uptime| uptime.0 += 1)?;
    ///         })?;
    ///         Ok(Self(0))
    ///     }
    /// }
    /// # fn main() {}
    /// ```
    ///
    /// Fails with [`ErrorKind::QueueFull`] if the feature already has 65,536 futures.
    pub fn spawn_local<F: Feature>(
        &self,
        work: impl AsyncFnOnce(This<F>) -> Result + 'static,
    ) -> Result<Registration, Error> {
        Ok(Registration { row: task::spawn_local(self, work)?, cx: self.clone() })
    }

    /// Completes after `duration` on the host's clock, which the test kit can move.
    pub fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + use<> {
        let mut timer = self.timer(Target::Sleep, duration);
        poll_fn(move |cx| Pin::new(&mut timer).poll(cx).map(drop))
    }

    /// Awaits `future` for at most `duration` on the host's clock. After that it drops the future,
    /// and fails with [`ErrorKind::TimedOut`].
    pub async fn timeout<T>(
        &self,
        duration: Duration,
        future: impl IntoFuture<Output = T>,
    ) -> Result<T, Error> {
        let (mut future, mut timer) =
            (pin!(future.into_future()), self.timer(Target::Deadline, duration));
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => match Pin::new(&mut timer).poll(cx) {
                Poll::Ready(Err(error)) => Poll::Ready(Err(error)),
                _ => Poll::Pending,
            },
        })
        .await
    }

    /// The feature's tokio runtime, for code that is not async. It can `spawn` a task, or `enter` the
    /// runtime for a constructor that needs one. Futures are inside it already.
    ///
    /// Its tasks are dropped when the feature has been disposed.
    #[cfg(feature = "tokio")]
    pub fn tokio(&self) -> Result<tokio::runtime::Handle, Error> {
        let reactor = self.reactor().start(self.id())?.map(|reactor| reactor.0);
        reactor.ok_or_else(|| Error::new(ErrorKind::Failed, "tokio cannot be started"))
    }

    /// Lets calls that `body` causes come back to the feature, which would otherwise be busy.
    ///
    /// A feature needs this to reach its own handlers from one of its own methods:
    ///
    /// ```
    /// # use plugyard_api::prelude::*;
    /// # struct Links;
    /// # #[plugin] impl Feature for Links { fn setup(_: &mut Setup<Self>) -> Result<Self> { Ok(Self) } }
    /// const CLEAN: Hook<String, String> = Hook::new("links.clean");
    ///
    /// impl Links {
    ///     fn clean(&mut self, cx: &Cx, url: String) -> Result<String> {
    ///         Ok(cx.lend(self, || CLEAN.waterfall(cx, &url))?)
    ///     }
    /// }
    /// # fn main() {}
    /// ```
    pub fn lend<F: Feature, T>(&self, feature: &mut F, body: impl FnOnce() -> T) -> T {
        match self.0.inner.feature.downcast_ref::<FeatureCell<F>>() {
            Some(cell) => cell.lend(feature, body),
            None => body(),
        }
    }

    fn timer(&self, target: Target<'static>, duration: Duration) -> Call<()> {
        Call::with_reader(self, target, |_| Ok(()), |_| Ok(())).timeout(duration)
    }

    pub(crate) fn reactor(&self) -> &LazyReactor {
        &self.0.inner.reactor
    }

    pub(crate) fn this<F: Feature>(&self) -> Result<This<F>, Error> {
        Ok(This::new(self.clone(), self.cell()?))
    }

    pub(crate) fn is_in(&self, environment: &str) -> bool {
        environment_of(self.environment()) == environment
    }

    pub(crate) fn declare_events(&self, events: &[&'static Member]) -> Result<(), Error> {
        self.link().add_events(events, true)
    }

    /// The same context, for a client of these methods.
    pub(crate) fn with_slots(&self, methods: &[u32]) -> Self {
        let (inner, lane) = (self.0.inner.clone(), self.0.inner.port.lane());
        Self(Rc::new(View { inner, slots: methods.iter().map(|&item| lane?.slot(item)).collect() }))
    }

    /// Gives `body` what the caller of the current callback has lent it.
    #[inline]
    pub(crate) fn borrow<T>(&self, body: impl FnOnce(&mut Borrowed<'_>) -> T) -> T {
        match self.link().loans() {
            Some(loans) => loans.borrow(body),
            None => body(&mut Borrowed::default()),
        }
    }

    pub(crate) fn cell<F: Feature>(&self) -> Result<Rc<FeatureCell<F>>, Error> {
        self.0.inner.feature.clone().downcast().map_err(|_| {
            let (id, own, given) = (self.id(), self.0.inner.type_name, type_name::<F>());
            let message = format!("a callback of {id} takes `&mut {own}`, not `&mut {given}`");
            Error::new(ErrorKind::Mismatch, message)
        })
    }

    /// A callback for the host that borrows the feature for each call.
    pub(crate) fn callback<F: Feature>(
        &self,
        body: impl FnMut(&mut F, &Cx, &mut Decoder<'_>, &mut Encoder<'_, '_>) -> Result<(), Error>
        + 'static,
    ) -> Result<Callback, Error> {
        let (cell, cx, body) = (self.cell::<F>()?, self.clone(), RefCell::new(body));
        Ok(Callback::new(move |input, reply| {
            answer(reply, |reply| {
                let mut body =
                    body.try_borrow_mut().map_err(|_| Error::new(ErrorKind::Busy, ""))?;
                let (input, output) = (&mut Decoder::new(input), &mut Encoder::new(reply));
                cell.exclusive(|feature| body(feature, &cx, input, output))
            })
        }))
    }

    pub(crate) fn callback_once<F: Feature>(
        &self,
        body: impl FnOnce(&mut F, &Cx) -> Result + 'static,
    ) -> Result<Callback, Error> {
        let mut body = Some(body);
        self.callback(move |feature, cx, _, _| {
            body.take().map_or(Ok(()), |body| body(feature, cx)).map_err(Error::from_author)
        })
    }

    pub(crate) fn register(
        &self,
        request: &Request<'_>,
        callback: impl Into<Option<Callback>>,
    ) -> Result<Registration, Error> {
        Ok(Registration {
            row: self.link().register(request, callback.into())?.row,
            cx: self.clone(),
        })
    }
}

impl Caller for Cx {
    #[inline]
    fn link(&self) -> HostLink<'_> {
        HostLink {
            port: &self.0.inner.port,
            handle: &self.0.inner.handle,
            lane: Some(&self.0.inner.lane),
        }
    }

    #[inline(always)]
    fn slot(&self, index: usize) -> Option<&Slot> {
        self.0.slots.get(index)?.as_deref()
    }
}

impl AsRef<Cx> for Cx {
    fn as_ref(&self) -> &Cx {
        self
    }
}

impl fmt::Debug for Cx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cx").field(&self.id()).finish()
    }
}

/// Stands for a timer, a future, a value in a slot, a watcher or a hook's handler, and can cancel it.
///
/// What it stands for lasts until it is cancelled or its feature stops. Dropping a `Registration` cancels nothing.
/// It stays on the main thread.
///
/// ```
/// # use plugyard_api::prelude::*;
/// # use std::time::Duration;
/// # use plugyard_api::Registration;
/// struct Editor {
///     autosave: Option<Registration>,
/// }
/// # #[plugin] impl Feature for Editor { fn setup(_: &mut Setup<Self>) -> Result<Self> { Ok(Self { autosave: None }) } }
///
/// impl Editor {
///     /// Saves one second after the last edit.
///     fn on_edit(&mut self, cx: &Cx) -> Result {
///         let timer = cx.after(Duration::from_secs(1), Self::save)?;
///         if let Some(earlier) = self.autosave.replace(timer) {
///             earlier.cancel();
///         }
///         Ok(())
///     }
/// #   fn save(&mut self, _: &Cx) -> Result { Ok(()) }
/// }
/// # fn main() {}
/// ```
#[derive(Debug)]
pub struct Registration {
    cx: Cx,
    row: u64,
}

impl Registration {
    /// Removes it, if it is still there.
    pub fn cancel(self) {
        // This can only fail once the feature has stopped, and then it is gone anyway.
        drop(self.cx.link().tell(&Request::Remove(self.row)));
    }
}
