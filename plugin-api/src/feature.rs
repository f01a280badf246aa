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
/// A feature lives on the host's main thread, so it need not be `Send`, and its methods should be
/// quick. A panic in any of them is caught and reported.
pub trait Feature: Plugin {
    /// Makes the feature, after its dependencies have been made.
    ///
    /// If this fails, all that it registered is undone. With `keep_state`, the saved state replaces
    /// what it returns.
    fn setup(cx: &mut Setup<Self>) -> Result<Self>;

    /// Starts the feature's long work, once every feature is set up.
    ///
    /// Return [`Task::thread`] for anything that blocks, and [`Task::future`] for anything that
    /// awaits. If the task fails or panics, the feature and its dependents stop.
    fn run(&mut self, cx: &Cx) -> Result<Task> {
        let _ = cx;
        Ok(Task::ready(()))
    }

    /// Cleans up, after the feature's tasks have returned and before its dependencies go.
    fn dispose(&mut self, cx: &Cx) -> Result {
        let _ = cx;
        Ok(())
    }
}

/// A [`Cx`], plus what can only be done during setup.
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
    /// A feature that stores them wants `keep_state = field`. With plain `keep_state` the saved
    /// value would bring the old settings back.
    pub fn config(&self) -> &F::Config {
        &self.config
    }

    /// A client for the service `S`, such as `dyn Store`, of one of the declared dependencies.
    ///
    /// Fails if none or several of them provide it, or if the two disagree about a type. The client
    /// keeps working when the provider is reloaded.
    pub fn service<S: Service + ?Sized>(&self) -> Result<S::Client, Error> {
        Client::connect::<S>(&self.cx, None, None)
    }

    /// As [`service`](Self::service), where several dependencies provide it.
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

    /// Lets `value` answer a service listed in `provides_in_setup`.
    ///
    /// The value is borrowed apart from the feature, so it can be called while the feature is busy.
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
