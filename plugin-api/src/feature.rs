//! The trait that a plugin implements, and what its setup is given.

use std::fmt;
use std::ops::Deref;
use std::rc::Rc;

use crate::internal::cell::FeatureCell;
use crate::internal::host_link::HostLink;
use crate::internal::{Client, Plugin, Registrar};
use crate::{Caller, Cx, Error, ErrorKind, Provider, Result, Service, Task};
use plugyard_protocol::messages::Request;

/// One part of an application. Put [`#[plugin]`](crate::plugin) on the `impl`.
///
/// ```
/// # use plugyard_api::prelude::*;
/// struct Greeter {
///     greeting: String,
/// }
///
/// #[plugin]
/// impl Feature for Greeter {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         Ok(Self { greeting: format!("Hello from {}", cx.id()) })
///     }
///
///     fn run(&mut self, _: &Cx) -> Result<Task> {
///         log::info!("{}", self.greeting);
///         Ok(Task::ready(()))
///     }
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// The host calls these methods on its main thread, so a feature need not be `Send`. They should be quick.
///
/// # Errors
/// The host treats a panic as it does an error. If `setup` fails, the feature does not start, and a reload is
/// rolled back. If `run` fails, the feature and its dependents stop. If `dispose` fails, the host logs that.
pub trait Feature: Plugin {
    /// Makes the feature. The host calls this after the setup of the feature's dependencies.
    ///
    /// If it fails, the host removes all that it has registered. With `keep_state`, the saved state replaces
    /// the value that it returns.
    fn setup(cx: &mut Setup<Self>) -> Result<Self>;

    /// Starts the feature's long work, once every feature is set up.
    ///
    /// Return [`Task::thread`] for anything that blocks, and [`Task::future`] for anything that
    /// awaits. If the task fails or panics, the feature and its dependents stop.
    fn run(&mut self, cx: &Cx) -> Result<Task> {
        let _ = cx;
        Ok(Task::ready(()))
    }

    /// Cleans up. The host calls this after the feature's tasks have returned, and before its dependencies stop.
    fn dispose(&mut self, cx: &Cx) -> Result {
        let _ = cx;
        Ok(())
    }
}

/// The argument of [`Feature::setup`]. It is a [`Cx`] that can also read the config and connect to services.
///
/// ```
/// # use plugyard_api::prelude::*;
/// #[service]
/// trait Store {
///     fn get(&self, key: &str) -> Option<String>;
/// }
///
/// #[derive(Default, serde::Serialize, serde::Deserialize)]
/// struct Config {
///     key: String,
/// }
///
/// struct Banner(Option<String>);
///
/// #[plugin(requires(store = "^1"), config = Config)]
/// impl Feature for Banner {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         let store = cx.service::<dyn Store>()?;
///         Ok(Self(store.get(&cx.config().key)?))
///     }
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// It stays on the main thread, and so do the clients that it returns. `client.for_threads()` gives a client for others.
///
/// # Errors
/// Connecting to a service fails with [`ErrorKind::NotFound`] if no dependency provides it, and with
/// [`ErrorKind::Mismatch`] if the provider's types do not fit. For a provider in another environment, the calls fail instead.
pub struct Setup<F: Feature> {
    cx: Cx,
    config: F::Config,
    /// The services of `provides_in_setup` that have not been provided yet.
    promised: Vec<&'static str>,
}

impl<F: Feature> Setup<F> {
    pub(crate) fn new(cx: Cx, config: F::Config, promised: Vec<&'static str>) -> Self {
        Self { cx, config, promised }
    }

    /// The feature's settings, of the type named by `#[plugin(config = ..)]`.
    ///
    /// If the feature stores them, use `keep_state = field` for the rest. Plain `keep_state` would restore the old settings.
    pub fn config(&self) -> &F::Config {
        &self.config
    }

    /// A client for the service `S`, such as `dyn Store`, of one of the declared dependencies.
    ///
    /// Fails if none or several of them provide it, or if a provider in this environment has types that do not fit.
    /// The client keeps working when the provider is reloaded.
    pub fn service<S: Service + ?Sized>(&self) -> Result<S::Client, Error> {
        Client::connect::<S>(&self.cx, None, None)
    }

    /// Like [`service`](Self::service), but names the provider. Use it if several dependencies provide the service.
    pub fn service_of<S: Service + ?Sized>(&self, provider: &str) -> Result<S::Client, Error> {
        Client::connect::<S>(&self.cx, Some(provider), None)
    }

    /// A client for a remote service that this feature, or a dependency, provides in `environment`.
    ///
    /// With `pool` its calls are shared among the instances, and with `pool/1` they go to that one.
    /// Where only one other environment has the service, [`service`](Self::service) finds it.
    pub fn service_in<S: Service + ?Sized>(&self, environment: &str) -> Result<S::Client, Error> {
        Client::connect::<S>(&self.cx, None, Some(environment))
    }

    /// Whether this optional dependency is active in a matching version.
    ///
    /// A feature that has asked is set up again, with its state, when the answer changes.
    pub fn has_dependency(&self, id: &str) -> Result<bool, Error> {
        self.link().ask(&Request::HasDependency(id))
    }

    /// Provides a service that is listed in `provides_in_setup`, with `value` answering its calls.
    ///
    /// The value is borrowed separately from the feature, so it can be called while the feature is busy.
    /// Fails with [`ErrorKind::NotFound`] if the service is not listed, or has already been provided.
    pub fn provide<S: Service + ?Sized>(&mut self, value: impl Provider<S>) -> Result<(), Error> {
        let Some(index) = self.promised.iter().position(|name| *name == S::NAME) else {
            let name = S::NAME;
            let message = format!("`{name}` must be listed in `provides_in_setup`, and given once");
            return Err(Error::new(ErrorKind::NotFound, message));
        };
        self.promised.remove(index);
        Provider::<S>::register(&mut Registrar::new(
            self.cx.clone(),
            Rc::new(FeatureCell::new(Some(value))),
        ))
    }

    pub(crate) fn check_promises(&self) -> Result<(), Error> {
        let Some(name) = self.promised.first() else { return Ok(()) };
        let message = format!(
            "it declares the service `{name}`, but did not provide it\n\
             help: call `cx.provide::<dyn {name}>(value)` in its setup"
        );
        Err(Error::new(ErrorKind::Failed, message))
    }
}

impl<F: Feature> Deref for Setup<F> {
    type Target = Cx;

    fn deref(&self) -> &Cx {
        &self.cx
    }
}

impl<F: Feature> AsRef<Cx> for Setup<F> {
    fn as_ref(&self) -> &Cx {
        &self.cx
    }
}

impl<F: Feature> Caller for Setup<F> {
    fn link(&self) -> HostLink<'_> {
        self.cx.link()
    }
}

impl<F: Feature> fmt::Debug for Setup<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Setup").field(&self.cx.id()).finish()
    }
}
