//! Describes a host, and boots it.

use std::cell::Cell;
use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use plugyard_api::internal::{Plugin, Registrar};
use plugyard_api::{Cx, Error, Feature, Setup};
use plugyard_protocol::{Setting, encode};
use serde::Serialize;

use super::controller::Mailbox;
use super::{Controller, Host};
use crate::catalog::{Manifest, PluginFile};
use crate::config::{self, Origin};
use crate::json;
use crate::reload::{LooseLibrary, Supervisor, Watcher, Wishes};
use crate::runtime::{Code, Instance, Launch, Options, Runtime};
use crate::text::error;

/// Describes a [`Host`]. A mistake in any step is reported by [`start`](Self::start).
#[must_use]
pub struct Builder {
    pub(crate) wishes: Wishes,
    pub(crate) options: Options,
    pub(crate) libraries: Vec<LooseLibrary>,
    watches: bool,
    wake: Option<Box<dyn Fn() + Send + Sync>>,
    controller: Controller,
    mailbox: Mailbox,
    mistake: Option<Error>,
}

impl Default for Builder {
    fn default() -> Self {
        let (controller, mailbox) = Controller::new();
        let (wishes, options, libraries) = Default::default();
        Self {
            wishes,
            options,
            libraries,
            watches: false,
            wake: None,
            controller,
            mailbox,
            mistake: None,
        }
    }
}

impl Builder {
    /// Runs the plugins in this folder, in its `feature/` and in its `fixtures/`, and reads the
    /// presets in it. A bundle is a folder like any other, and is not verified.
    pub fn folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.wishes.folders.push(anchored(folder.into()));
        self
    }

    /// Runs a feature that is linked into this program, as if its library were in a folder.
    pub fn feature<F: Feature>(self) -> Self {
        self.feature_with(F::setup)
    }

    /// As [`feature`](Self::feature), with `setup` in place of the feature's own. This is how a
    /// program hands its own objects to a feature, and so provides services of its own.
    pub fn feature_with<F: Feature>(
        self,
        setup: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Self {
        self.linked(F::MANIFEST, setup)
    }

    /// Runs only the features named this way, and what they require.
    pub fn only(mut self, id: impl Into<String>) -> Self {
        self.wishes.named.push(id.into());
        self
    }

    /// Lays `NAME.config.toml` over `default.config.toml`.
    pub fn preset(mut self, name: impl Into<String>) -> Self {
        self.wishes.sources.preset = Some(name.into());
        self
    }

    /// Takes settings from those of these variables that are named `PLUGYARD_ID__KEY`. Without
    /// this a host reads no variables; pass `std::env::vars()` for the process's own.
    pub fn variables(mut self, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        self.wishes.sources.add_variables(variables);
        self
    }

    /// Sets `id.key`, over every other layer.
    pub fn set(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| this.wishes.sources.assign(path, to_setting(value)?, Origin::Embedder))
    }

    /// Puts a value into the [context](plugyard_api::Caller::context) before any setup.
    pub fn context(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| {
            let value = to_setting(value)?;
            let stored = config::split(path)
                .and_then(|path| config::set(&mut this.options.context, &path, value));
            stored.map_err(|problem| error!(Failed, "{problem}"))
        })
    }

    /// Follows changes to the folders and the presets. Without this, call [`Host::rescan`].
    pub fn watch(mut self) -> Self {
        self.watches = true;
        self
    }

    /// Makes a skipped or failed feature an error of `start`, `run` and `pump`.
    pub fn strict(mut self) -> Self {
        self.wishes.is_strict = true;
        self
    }

    /// Keeps the private copies of libraries in this folder, and not in the temporary one.
    pub fn copies_in(mut self, folder: impl Into<PathBuf>) -> Self {
        self.wishes.copies = Some(anchored(folder.into()));
        self
    }

    /// How long to wait for the tasks of a stopping feature. The default is 5 seconds.
    pub fn stop_timeout(mut self, timeout: Duration) -> Self {
        self.options.stop_timeout = timeout;
        self
    }

    /// How long one call into a feature may take before it is named. The default is 5 seconds.
    pub fn watchdog(mut self, patience: Duration) -> Self {
        self.options.watchdog = patience;
        self
    }

    /// Calls `wake`, from any thread, whenever there is something new to [`pump`](Host::pump).
    pub fn on_wake(mut self, wake: impl Fn() + Send + Sync + 'static) -> Self {
        self.wake = Some(Box::new(wake));
        self
    }

    /// A way to the host from other threads, which already works while it boots.
    pub fn controller(&self) -> Controller {
        self.controller.clone()
    }

    /// Boots the host on this thread. Every feature that can run is running when this returns.
    pub fn start(self) -> Result<Host, Error> {
        let mut host = self.prepare()?;
        host.supervisor.boot()?;
        Ok(host)
    }

    /// A host that has read its folders, and runs nothing yet.
    pub(crate) fn prepare(self) -> Result<Host, Error> {
        let Self { wishes, options, libraries, watches, wake, controller, mailbox, mistake } = self;
        mistake.map_or(Ok(()), Err)?;
        if let Some(wake) = wake {
            controller.waker().set(wake);
        }
        let runtime = Runtime::new(options, controller.board(), controller.waker());
        let watching = controller.clone();
        let watcher = watches.then(|| Watcher::new(move || watching.request_rescan()));
        let mut supervisor = Supervisor::new(runtime.clone(), wishes, watcher);
        supervisor.prepare(&libraries)?;
        Ok(Host { embedder: start_embedder(&runtime)?, supervisor, runtime, controller, mailbox })
    }

    pub(crate) fn linked<F: Feature>(
        self,
        manifest: &str,
        setup: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Self {
        self.attempt(|this| {
            this.wishes
                .linked
                .push((Rc::new(PluginFile::linked(parse(manifest)?)), Code::linked(setup)?));
            Ok(())
        })
    }

    pub(crate) fn attempt(mut self, step: impl FnOnce(&mut Self) -> Result<(), Error>) -> Self {
        if let Err(error) = step(&mut self) {
            self.mistake.get_or_insert(error);
        }
        self
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("folders", &self.wishes.folders).finish_non_exhaustive()
    }
}

/// Any plugin can change the working directory. Links are not followed, since they may be swapped.
fn anchored(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

fn to_setting(value: impl Serialize) -> Result<Setting, Error> {
    Ok(json::setting_from_payload(&encode(&value)?)?)
}

fn parse(manifest: &str) -> Result<Manifest, Error> {
    plugyard_protocol::manifest::parse(manifest.as_bytes())
        .map_err(|problem| error!(Failed, "a linked feature is refused: {problem}"))
}

/// The program around a host, as a feature. Callbacks given to [`Host::cx`] take one of these.
#[derive(Debug)]
#[non_exhaustive]
pub struct Embedder;

/// By hand, since `#[plugin]` would export it from every library that links the host.
#[doc(hidden)]
impl Plugin for Embedder {
    type Config = plugyard_api::internal::NoConfig;

    const MANIFEST: &'static str =
        r#"{"format": 1, "id": "_host", "version": "0.0.0", "tier": "service"}"#;

    fn register(_: &mut Registrar<Self>) -> Result<(), Error> {
        Ok(())
    }
}

impl Feature for Embedder {
    fn setup(_: &mut Setup<Self>) -> plugyard_api::Result<Self> {
        Ok(Self)
    }
}

fn start_embedder(runtime: &Runtime) -> Result<(Rc<Instance>, Cx), Error> {
    let kept = Rc::new(Cell::new(None));
    let keep = kept.clone();
    let code = Code::linked(move |cx: &mut Setup<Embedder>| {
        keep.set(Some(cx.clone()));
        Ok(Embedder)
    })?;
    let mut manifest = parse(Embedder::MANIFEST)?;
    // No plugin can have this id.
    "the host".clone_into(&mut manifest.id);
    let launch = Launch {
        is_embedder: true,
        ..Launch::new(Rc::new(PluginFile::linked(manifest)), code, Rc::default())
    };
    let mut batch = runtime.start([&launch]);
    batch.commit();
    batch
        .started
        .pop()
        .zip(kept.take())
        .ok_or_else(|| error!(Failed, "the host cannot start: {:?}", batch.failures))
}
