//! The host as an embedder sees it.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use plugyard_api::internal::Client;
use plugyard_api::{Cx, Error, Service};
use plugyard_common::error;
use plugyard_planner::{Request, StatePolicy};
use plugyard_runtime::{Access, Engine, Owner, Runtime, pump, run_until};
use serde_json::Value;

use crate::facilities::Running;
use crate::{Builder, Controller, Flow, Interface, Status};

/// Runs the features of an application. Dropping it shuts them down in order.
///
/// ```
/// use std::time::Duration;
///
/// use plugyard::{Flow, Host};
/// use plugyard_api::prelude::*;
///
/// struct Quitter;
///
/// #[plugin(id = "quitter")]
/// impl Feature for Quitter {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         cx.after(Duration::from_millis(1), |_: &mut Self, cx| Ok(cx.shutdown()?))?;
///         Ok(Self)
///     }
/// }
///
/// fn main() -> Result {
///     let mut host = Host::builder().feature::<Quitter>().start()?;
///     while host.pump(Duration::from_millis(4))? != Flow::Exit {
///         // Draw a frame here.
///     }
///     Ok(host.shutdown()?)
/// }
/// ```
///
/// Two hosts in one process share only the statics of the features that are linked into the program.
///
/// # Threads
/// A host stays on the thread that started it, and does its work only while that thread calls it. Other threads use a [`Controller`].
///
/// # Errors
/// A feature that fails does not fail the host, unless the host is [strict](Builder::strict). See [`status`](Self::status) for how each is doing.
pub struct Host {
    pub(crate) engine: Engine,
    pub(crate) cx: Cx,
    pub(crate) controller: Controller,
    /// In a test, how long it waits for anything before it fails.
    pub(crate) wait_limit: Option<Duration>,
    /// The id of the program, if it has one.
    pub(crate) program: Option<String>,
    /// Dropped last, since features can call other environments until they have stopped.
    pub(crate) facilities: Running,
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
        run_until(self, None, |_| false).map(drop)
    }

    /// Like [`run`](Self::run), but also returns once the queue is empty and every task and future has
    /// returned.
    pub fn run_until_idle(&mut self) -> Result<(), Error> {
        run_until(self, None, Runtime::is_idle).map(drop)
    }

    /// Does what is waiting, for about as long as `budget`, and never sleeps.
    ///
    /// One handler or one reload is not interrupted, and so may take longer.
    pub fn pump(&mut self, budget: Duration) -> Result<Flow, Error> {
        pump(self, budget)
    }

    /// The program's own [`Cx`]. Use it to dispatch events, to read the [context](plugyard_api::Caller::context), and to use
    /// the slots and hooks of the program and of its linked features. Its callbacks take an [`Embedder`](crate::Embedder).
    ///
    /// An idle host delivers an event before the dispatch returns, and also up to 1,024 events that follow from it.
    /// Other threads dispatch through its [`handle`](Cx::handle), and their events wait in the queue.
    pub fn cx(&self) -> &Cx {
        &self.cx
    }

    /// A client for the service `S`, such as `dyn Store`, of whichever running feature provides it.
    pub fn service<S: Service + ?Sized>(&self) -> Result<S::Client, Error> {
        Client::connect::<S>(self.cx(), None, None)
    }

    /// Like [`service`](Self::service), where several features provide it.
    pub fn service_of<S: Service + ?Sized>(&self, provider: &str) -> Result<S::Client, Error> {
        Client::connect::<S>(self.cx(), Some(provider), None)
    }

    /// Dispatches an event by name, and returns once its listeners have had it.
    ///
    /// The name is `Trait.on_event`, or `on_event` if that is clear. The arguments are an object, by
    /// name, or a list. Fails if they do not fit, or if a listener fails.
    pub fn emit(&mut self, event: &str, arguments: &Value) -> Result<(), Error> {
        self.engine.emit(Access::All, event, arguments)
    }

    /// Calls a method of a feature's service by name, as [`emit`](Self::emit) does for an event. If
    /// the method is async, the host runs until it has answered.
    pub fn call(&mut self, feature: &str, method: &str, arguments: &Value) -> Result<Value, Error> {
        let call =
            self.engine.runtime.by_name.call(Access::All, feature, method, arguments, None)?;
        self.run_while(|_| !call.is_ready())?;
        call.wait()
    }

    /// Runs the host until `future` is done, and returns its output. It needs no async runtime.
    ///
    /// ```
    /// # use plugyard_api::prelude::*;
    /// #[service]
    /// trait Prices {
    ///     async fn quote(&self, item: &str) -> u64;
    /// }
    ///
    /// fn price_of_tea(host: &mut plugyard::Host) -> Result<u64> {
    ///     let prices = host.service::<dyn Prices>()?;
    ///     Ok(host.block_on(prices.quote("tea"))??)
    /// }
    /// ```
    ///
    /// Fails if the host is told to shut down first, or if it is strict and a feature fails.
    pub fn block_on<T>(&mut self, future: impl IntoFuture<Output = T>) -> Result<T, Error> {
        let signal =
            Arc::new(Signal { is_woken: true.into(), controller: self.controller.0.clone() });
        let (waker, mut future, mut output) =
            (Waker::from(signal.clone()), pin!(future.into_future()), Poll::Pending);
        self.run_while(|_| {
            if signal.is_woken.swap(false, Ordering::AcqRel) {
                output = future.as_mut().poll(&mut Context::from_waker(&waker));
            }
            output.is_pending()
        })?;
        let Poll::Ready(output) = output else {
            unreachable!("the host has run until it was ready")
        };
        Ok(output)
    }

    /// Reads the folders again and takes in what has changed, as a [watching](Builder::watch) host
    /// does by itself.
    pub fn rescan(&mut self) {
        self.engine.driver.rescan();
        // What has cut it short is reported by the next `run` or `pump`.
        drop(self.run_while(Runtime::is_draining));
    }

    /// Loads the feature's file again, changed or not, and carries its state over. After an error
    /// the old build runs as before, unless it too fails to be set up again.
    ///
    /// If the feature is answering async calls, the host first runs until they have finished.
    pub fn reload(&mut self, id: &str) -> Result<(), Error> {
        self.request(Request::Reload(vec![id.to_owned()], StatePolicy::Keep))
    }

    /// Like [`reload`](Self::reload), but the new instance starts without the old one's state.
    pub fn reload_fresh(&mut self, id: &str) -> Result<(), Error> {
        self.request(Request::Reload(vec![id.to_owned()], StatePolicy::Drop))
    }

    /// Starts a feature that is disabled, has failed, or is a fixture.
    pub fn enable(&mut self, id: &str) -> Result<(), Error> {
        self.request(Request::Enable(id.to_owned()))
    }

    /// Stops a feature, after its dependents, and keeps their state until it is enabled.
    pub fn disable(&mut self, id: &str) -> Result<(), Error> {
        self.request(Request::Disable(id.to_owned()))
    }

    /// How the features are doing.
    ///
    /// ```
    /// let host = plugyard::Host::builder().search_path(["plugins"]).start()?;
    /// for skipped in host.status().skipped {
    ///     eprintln!("{skipped}");
    /// }
    /// # Ok::<(), plugyard::Error>(())
    /// ```
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// What the program and its linked features offer to plugins.
    pub fn interface(&self) -> Interface {
        let mut features = self.engine.runtime.linked_features();
        features.sort_by_key(|feature| Some(&feature.manifest.id) != self.program.as_ref());
        Interface { features }
    }

    /// The link to the [dashboard](Builder::dashboard), with its token.
    #[cfg(feature = "admin")]
    pub fn dashboard_link(&self) -> Option<&str> {
        self.facilities.servers.dashboard_link()
    }

    /// Shuts the features down, as dropping the host does.
    ///
    /// Fails if their [state](Builder::state) could not be written, or if another environment has
    /// failed a strict host.
    pub fn shutdown(mut self) -> Result<(), Error> {
        self.engine.shut_down().and(self.facilities.shut_down())
    }

    /// Returns a [`Controller`], with which other threads reach this host.
    pub fn controller(&self) -> Controller {
        self.controller.clone()
    }

    fn request(&mut self, request: Request) -> Result<(), Error> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        self.engine.driver.request(request, move |own| drop(reply.send(own)));
        self.run_while(|_| answer.is_empty())?;
        answer.try_recv().unwrap_or(Ok(()))
    }

    /// Does nothing unless it `is_waiting`.
    pub(crate) fn run_while(
        &mut self,
        mut is_waiting: impl FnMut(&Runtime) -> bool,
    ) -> Result<(), Error> {
        let deadline = self.wait_limit.and_then(|limit| Instant::now().checked_add(limit));
        if !is_waiting(&self.engine.runtime)
            || run_until(self, deadline, |runtime| !is_waiting(runtime))?
        {
            return Ok(());
        }
        Err(match self.wait_limit.filter(|_| !self.controller.0.is_shutting_down()) {
            Some(limit) => {
                error!(Failed, "what the test waits for did not happen within {limit:?}")
            }
            None => error!(Unavailable, "the host is shutting down"),
        })
    }
}

/// Wakes [`Host::block_on`].
struct Signal {
    is_woken: AtomicBool,
    controller: plugyard_runtime::Controller,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        if !self.is_woken.swap(true, Ordering::AcqRel) {
            self.controller.send(|_| {});
        }
    }
}

#[doc(hidden)]
impl Owner for Host {
    fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Host").field(&self.status()).finish()
    }
}
