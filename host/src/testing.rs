//! A test kit for plugin authors: one feature on a real host, in the test's own process.
//!
//! ```
//! use std::time::Duration;
//!
//! use plugyard::testing::Kit;
//! use plugyard_api::prelude::*;
//!
//! #[events]
//! trait Clock {
//!     fn on_tick(&mut self, count: u32) {}
//! }
//!
//! struct Ticker(u32);
//!
//! #[plugin(id = "ticker", emits(Clock))]
//! impl Feature for Ticker {
//!     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
//!         cx.every(Duration::from_secs(60), |this: &mut Self, cx| {
//!             this.0 += 1;
//!             Ok(cx.dispatch_on_tick(this.0)?)
//!         })?;
//!         Ok(Self(0))
//!     }
//! }
//!
//! fn main() -> Result {
//!     let mut test = Kit::<Ticker>::new().start()?;
//!     test.advance(Duration::from_secs(150))?;
//!     assert_eq!(test.take_dispatched(), ["Clock.on_tick(count: 1)", "Clock.on_tick(count: 2)"]);
//!     assert_eq!(test.with_feature(|ticker, _| ticker.0), 2);
//!     Ok(())
//! }
//! ```

use std::cell::RefCell;
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::time::Duration;

use plugyard_api::internal::with_feature;
use plugyard_api::{Cx, Error, Feature, Provider, Registration, Service, Setup, This};
use plugyard_common::error;
use plugyard_runtime::Interest;
use serde::Serialize;
use serde_json::{Value, json};

use crate::{Builder, Embedder, Flow, Host, Interface};

/// How long a test waits for anything.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Describes a test of the feature `F`: its settings, and the features around it.
///
/// ```
/// use plugyard::testing::Kit;
/// use plugyard_api::prelude::*;
///
/// #[derive(Default, serde::Serialize, serde::Deserialize)]
/// struct Config {
///     limit: u32,
/// }
///
/// struct Limiter(u32);
///
/// #[plugin(id = "limiter", requires(http = "^1"), config = Config)]
/// impl Feature for Limiter {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         Ok(Self(cx.config().limit))
///     }
/// }
///
/// fn main() -> Result {
///     let mut test = Kit::<Limiter>::new().stub("http", "1.0.0").set("limit", 5).start()?;
///     assert_eq!(test.with_feature(|limiter, _| limiter.0), 5);
///     assert!(Kit::<Limiter>::new().start().is_err(), "its dependency is missing");
///     Ok(())
/// }
/// ```
///
/// # Threads
/// The test's thread becomes the host's main thread. Each kit has its own host, so tests can run in parallel.
///
/// # Errors
/// [`start`](Self::start) fails if any feature does not start.
#[derive(Debug)]
#[must_use]
pub struct Kit<F> {
    builder: Builder,
    id: String,
    feature: PhantomData<F>,
}

impl<F: Feature> Default for Kit<F> {
    fn default() -> Self {
        Self::new()
    }
}

impl<F: Feature> Kit<F> {
    /// The feature alone, with its default config.
    pub fn new() -> Self {
        let id = plugyard_protocol::manifest::parse(F::MANIFEST.as_bytes())
            .map(|manifest| manifest.id)
            .unwrap_or_default();
        Self { builder: Host::builder().strict(), id, feature: PhantomData }
    }

    /// Runs another feature beside it: a real dependency, or a fake that has its id through
    /// `#[plugin(id = "..", version = "..")]`.
    pub fn feature<Other: Feature>(self) -> Self {
        self.host(Builder::feature::<Other>)
    }

    /// Stands in for a dependency that the feature requires, but never calls.
    pub fn stub(self, id: &str, version: &str) -> Self {
        let manifest = json!({"format": 1, "id": id, "version": version, "tier": "service"});
        self.host(|builder| builder.linked(&manifest.to_string(), Embedder::setup))
    }

    /// Stands in for a program that the feature is for, from the text of its [`Interface`].
    ///
    /// The stand-in has the program's ids, versions, slots and hooks, and checks the feature's types against
    /// its own. The test reads and fires those through [`Host::cx`]. A call of one of its services fails,
    /// unless the test [provides](Self::provides) that.
    pub fn program(self, interface: &str) -> Self {
        self.host(|builder| {
            builder.attempt(|this| {
                this.program.stand_ins.extend(interface.parse::<Interface>()?.features);
                Ok(())
            })
        })
    }

    /// Provides a service of the [program](Self::program), with the fake `value` answering its calls.
    pub fn provides<S: Service + ?Sized>(self, value: impl Provider<S>) -> Self {
        self.host(|builder| builder.provides(value))
    }

    /// Sets one key of the feature's own config.
    pub fn set(self, key: &str, value: impl Serialize) -> Self {
        let path = format!("{}.{key}", self.id);
        self.host(|builder| builder.set(&path, value))
    }

    /// Runs the feature as it would in this environment, such as `pool/0`, and not in `main`.
    pub fn in_environment(mut self, address: &str) -> Self {
        address.clone_into(&mut self.builder.config.desired.here.address);
        self
    }

    /// Does anything else that an embedder can, such as setting the context.
    pub fn host(self, configure: impl FnOnce(Builder) -> Builder) -> Self {
        Self { builder: configure(self.builder), ..self }
    }

    /// Boots the host and delivers what boot has dispatched. Fails if any feature does not start.
    pub fn start(self) -> Result<TestHost<F>, Error> {
        let Self { builder, id, feature } = self;
        let (cx, dispatched) = <(Rc<RefCell<_>>, Rc<RefCell<Vec<_>>>)>::default();
        let (latest, record) = (cx.clone(), dispatched.clone());
        let mut builder = builder.feature_with(move |cx: &mut Setup<F>| {
            latest.replace(Some(cx.clone()));
            F::setup(cx)
        });
        builder.config.runtime.manual_clock = true;
        builder.config.runtime.interest = Interest::All;
        builder.config.runtime.observer = Some(Box::new(move |event| {
            let own = || Dispatched { name: event.name().to_owned(), arguments: event.arguments() };
            record.borrow_mut().extend((event.sender == id).then(own));
        }));
        let mut test = TestHost { host: builder.start()?, cx, dispatched, feature };
        test.host.wait_limit = Some(TIMEOUT);
        test.advance(Duration::ZERO)?;
        Ok(test)
    }
}

/// A [`Host`] that runs the feature `F`, with a clock that the test moves. [The module's docs](self) have an example.
///
/// It stays on the test's thread. A method that waits for something fails after 30 seconds.
///
/// # Panics
/// The host catches a feature's panics. So that they still fail the test, this panics when it is dropped if a feature has had any.
#[derive(Debug)]
pub struct TestHost<F> {
    host: Host,
    cx: Rc<RefCell<Option<Cx>>>,
    dispatched: Rc<RefCell<Vec<Dispatched>>>,
    feature: PhantomData<F>,
}

impl<F: Feature> TestHost<F> {
    /// Moves the clock on without sleeping. Timers fire and sleeps end in order, each with what follows
    /// from it.
    pub fn advance(&mut self, mut time: Duration) -> Result<(), Error> {
        loop {
            if self.host.pump(TIMEOUT)? == Flow::Busy {
                return Err(error!(Busy, "events still cause more events after {TIMEOUT:?}"));
            }
            if time.is_zero() {
                return Ok(());
            }
            time = self.host.engine.runtime.advance_clock(time);
        }
    }

    /// Runs the host until `condition` holds, for what the feature does on other threads.
    /// Fails after 30 seconds.
    pub fn wait_until(&mut self, mut condition: impl FnMut(&mut F) -> bool) -> Result<(), Error> {
        let cx = self.cx.clone();
        self.host.pump(Duration::from_millis(2))?;
        self.host.run_while(|_| {
            !cx.borrow().iter().any(|cx| with_feature(cx, &mut condition) == Ok(true))
        })
    }

    /// Runs the host while `client`, on a thread of its own, does something that waits for it, such
    /// as a request to a server in a plugin. Fails after 30 seconds.
    pub fn in_thread<T: Send + 'static>(
        &mut self,
        client: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (controller, (result, done)) = (self.controller(), crossbeam_channel::bounded(1));
        std::thread::spawn(move || {
            drop(result.send(std::panic::catch_unwind(std::panic::AssertUnwindSafe(client))));
            controller.with_host(|_| {})
        });
        self.host.run_while(|_| done.is_empty())?;
        let outcome = done.recv().map_err(|_| error!(Failed, "the thread gave no result"))?;
        Ok(outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }

    /// Starts `future`, such as a call, and runs the host until that has to wait. Then
    /// [`advance`](Self::advance) moves it on.
    ///
    /// [`Host::block_on`] and [`Host::call`] move the clock themselves, past each sleep of the call.
    pub fn spawn<T: 'static>(
        &mut self,
        future: impl IntoFuture<Output = T> + 'static,
    ) -> Result<Spawned<T>, Error> {
        let output = Rc::new(RefCell::new(None));
        let own = output.clone();
        let registration = self.cx().spawn_local(async move |_: This<Embedder>| {
            let output = future.await;
            own.replace(Some(output));
            Ok(())
        })?;
        let spawned = Spawned { output, registration: Some(registration) };
        self.advance(Duration::ZERO).map(|()| spawned)
    }

    /// The events that the feature has dispatched, and that were delivered, since the last call.
    pub fn take_dispatched(&self) -> Vec<Dispatched> {
        self.dispatched.take()
    }

    /// Calls `action` as the host calls a handler, to look at the feature or to try one of its
    /// methods. Then delivers what it has dispatched.
    ///
    /// # Panics
    /// If the feature is not running, or fails meanwhile.
    #[track_caller]
    pub fn with_feature<T>(&mut self, action: impl FnOnce(&mut F, &Cx) -> T) -> T {
        let cx = self.cx.borrow().clone();
        let outcome = cx.and_then(|cx| with_feature(&cx, |feature| action(feature, &cx)).ok());
        let outcome = outcome.expect("the feature under test is not running");
        self.advance(Duration::ZERO).expect("a feature has failed");
        outcome
    }
}

impl<F> Deref for TestHost<F> {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

impl<F> DerefMut for TestHost<F> {
    fn deref_mut(&mut self) -> &mut Host {
        &mut self.host
    }
}

impl<F> Drop for TestHost<F> {
    fn drop(&mut self) {
        for feature in self.status().features.iter().filter(|_| !std::thread::panicking()) {
            assert!(
                feature.panics == 0,
                "{}",
                feature.last_error.as_deref().unwrap_or(&feature.id)
            );
        }
    }
}

/// A future that a test has [spawned](TestHost::spawn). Dropping this drops the future.
#[derive(Debug)]
pub struct Spawned<T> {
    output: Rc<RefCell<Option<T>>>,
    registration: Option<Registration>,
}

impl<T> Spawned<T> {
    /// Takes its output, if it has finished.
    pub fn take(&self) -> Option<T> {
        self.output.take()
    }
}

impl<T> Drop for Spawned<T> {
    fn drop(&mut self) {
        self.registration.take().into_iter().for_each(Registration::cancel);
    }
}

/// One event. It equals the text that it displays as, such as `Clock.on_tick(count: 1)`.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct Dispatched {
    /// `Trait.on_event`.
    pub name: String,
    /// Each argument's name, and its value as JSON.
    pub arguments: Vec<(String, Value)>,
}

impl Display for Dispatched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arguments = self.arguments.iter().map(|(name, value)| format!("{name}: {value}"));
        write!(f, "{}({})", self.name, arguments.collect::<Vec<_>>().join(", "))
    }
}

impl fmt::Debug for Dispatched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.to_string())
    }
}

impl PartialEq<&str> for Dispatched {
    fn eq(&self, text: &&str) -> bool {
        self.to_string().as_str() == *text
    }
}
