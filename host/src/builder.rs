//! Describes a host, and boots it.

use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use plugyard_api::{Error, Feature, Setup};
use plugyard_common::json;
use plugyard_planner::config::{self, Origin};
use plugyard_protocol::{Setting, encode};
use plugyard_runtime::EngineConfig;
use serde::Serialize;

use crate::embedder::{link, start_embedder};
use crate::{Controller, Host};

/// Describes a [`Host`]. A mistake in any step is reported by [`start`](Self::start).
#[derive(Default)]
#[must_use]
pub struct Builder {
    pub(crate) config: EngineConfig,
    wake: Option<Box<dyn Fn() + Send + Sync>>,
    mistake: Option<Error>,
}

impl Builder {
    /// Runs the plugins in this folder, in its `feature/` and in its `fixtures/`, and reads the
    /// presets in it. A bundle is a folder like any other, and is not verified.
    pub fn folder(mut self, folder: impl Into<PathBuf>) -> Self {
        self.config.folders.folders.push(anchored(folder.into()));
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
        self.config.desired.named.push(id.into());
        self
    }

    /// Lays `NAME.config.toml` over `default.config.toml`.
    pub fn preset(mut self, name: impl Into<String>) -> Self {
        self.config.folders.sources.preset = Some(name.into());
        self
    }

    /// Takes settings from those of these variables that are named `PLUGYARD_ID__KEY`. Without
    /// this a host reads no variables; pass `std::env::vars()` for the process's own.
    pub fn variables(mut self, variables: impl IntoIterator<Item = (String, String)>) -> Self {
        self.config.folders.sources.add_variables(variables);
        self
    }

    /// Sets `id.key`, over every other layer.
    pub fn set(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| {
            this.config.folders.sources.assign(path, to_setting(value)?, Origin::Embedder)
        })
    }

    /// Puts a value into the [context](plugyard_api::Caller::context) before any setup.
    pub fn context(self, path: &str, value: impl Serialize) -> Self {
        self.attempt(|this| {
            config::set(&mut this.config.runtime.context, &config::split(path)?, to_setting(value)?)
        })
    }

    /// Follows changes to the folders and the presets. Without this, call [`Host::rescan`].
    pub fn watch(mut self) -> Self {
        self.config.desired.watches = true;
        self
    }

    /// Makes a skipped or failed feature an error of `start`, `run` and `pump`.
    pub fn strict(mut self) -> Self {
        self.config.desired.is_strict = true;
        self
    }

    /// Keeps the private copies of libraries in this folder, and not in the temporary one.
    pub fn copies_in(mut self, folder: impl Into<PathBuf>) -> Self {
        self.config.libraries.copies = Some(anchored(folder.into()));
        self
    }

    /// How long to wait for the calls that a stopping feature is answering, and then for its tasks.
    /// The default is 5 seconds.
    pub fn stop_timeout(mut self, timeout: Duration) -> Self {
        self.config.runtime.stop_timeout = timeout;
        self
    }

    /// How long one call into a feature may take before it is named. The default is 5 seconds.
    pub fn watchdog(mut self, timeout: Duration) -> Self {
        self.config.runtime.watchdog = timeout;
        self
    }

    /// Calls `wake`, from any thread, whenever there is something new to [`pump`](Host::pump).
    pub fn on_wake(mut self, wake: impl Fn() + Send + Sync + 'static) -> Self {
        self.wake = Some(Box::new(wake));
        self
    }

    /// A way to the host from other threads, which already works while it boots.
    pub fn controller(&self) -> Controller {
        Controller(self.config.controller())
    }

    /// Boots the host on this thread. Every feature that can run is running when this returns.
    pub fn start(self) -> Result<Host, Error> {
        let Self { config, wake, mistake } = self;
        mistake.map_or(Ok(()), Err)?;
        let controller = config.controller();
        wake.into_iter().for_each(|wake| controller.on_wake(wake));
        let mut engine = config.prepare()?;
        let cx = start_embedder(&mut engine)?;
        engine.driver.boot()?;
        Ok(Host { engine, cx, controller: Controller(controller), wait_limit: None })
    }

    pub(crate) fn linked<F: Feature>(
        self,
        manifest: &str,
        setup: impl Fn(&mut Setup<F>) -> plugyard_api::Result<F> + 'static,
    ) -> Self {
        self.attempt(|this| {
            let (file, code) = link(manifest, setup)?;
            this.config.libraries.linked.push((Rc::new(file), code));
            Ok(())
        })
    }

    fn attempt(mut self, step: impl FnOnce(&mut Self) -> Result<(), Error>) -> Self {
        if let Err(error) = step(&mut self) {
            self.mistake.get_or_insert(error);
        }
        self
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("folders", &self.config.folders.folders)
            .finish_non_exhaustive()
    }
}

/// Any plugin can change the working directory. Links are not followed, since they may be swapped.
fn anchored(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

fn to_setting(value: impl Serialize) -> Result<Setting, Error> {
    Ok(json::setting_from_payload(&encode(&value)?)?)
}
